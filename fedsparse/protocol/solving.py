"""The messages of the server algorithms."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from fedsparse.arrays import Array
from fedsparse.protocol import limits
from fedsparse.protocol.message import Axes, Query, Share, Sizes
from fedsparse.protocol.session import Number

MAX_STIFFNESS = 1000.0

Frame = Annotated[Array, Axes("features", "components")]


def job_sizes(columns: int, features: int, components: int) -> Sizes:
    """The lengths of the axes that these messages name."""
    return {
        "columns": columns,
        "checks": limits.CHECKS,
        "features": features,
        "components": components,
        "one": 1,
        "width": range(1, widest_block(features, components) + 1),
        "triangle": features * (features + 1) // 2,
        "moments": (columns + 1) * (columns + 2) // 2,
    }


def widest_block(features: int, components: int) -> int:
    return min(features, 2 * components)


class Product(Share):
    """A site's Gram matrix times the block it was sent."""

    kind = "product"
    product: Annotated[Array, Axes("features", "width")]
    """The site's matrix of feature-by-feature products, multiplied by the block."""


class Multiply(Query[Product]):
    """The server asks for a plain product."""

    kind = "multiply"
    z: Annotated[Array, Axes("features", "width")]
    """Orthonormal columns to multiply by: at most twice as many as there are components."""

    def share_sizes(self, sizes: Sizes) -> Sizes:
        return {**sizes, "width": self.z.shape[1]}


class Dssal1Share(Share):
    """A site's answer in one DSSAL1 iteration."""

    kind = "dssal1-share"
    product: Frame
    """The current loadings times a matrix built from the site's data and its private estimate."""
    beta: Number
    """The weight that ties the site's private estimate to the shared loadings."""
    distance: Number
    """How far the site's private estimate is from the shared loadings."""


class Dssal1Step(Query[Dssal1Share]):
    """The server starts one DSSAL1 iteration."""

    kind = "dssal1-step"
    changes_the_site = True
    z: Frame
    """The current loadings, orthonormal."""
    mu: Annotated[float, Field(ge=0, le=1e280)]
    """The penalty's weight, which enters the site's beta."""
    stiffness: Annotated[float, Field(ge=1, le=MAX_STIFFNESS)]
    """A factor on every site's beta, raised when the iteration goes in circles."""

    def bounds(self, total_variance: float) -> Mapping[str, float]:
        size = 4 * self.stiffness * (total_variance + self.mu)
        return {"product": size, "beta": size, "distance": 2.0 * self.z.shape[1]}


class Triangle(Share):
    """A site's whole Gram matrix."""

    kind = "triangle"
    triangle: Annotated[Array, Axes("triangle")]
    """The site's feature-by-feature products: the upper triangle, row by row."""


class SendGram(Query[Triangle]):
    """The server asks for the Gram matrix."""

    kind = "send-gram"
