"""What every message has in common: a kind, and arrays of declared shape and type."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np
from pydantic_core import core_schema

from fedsparse.errors import ProtocolError
from fedsparse.protocol.schema import Schema

# The allowed lengths of each named axis, as known to the receiver.
Sizes = Mapping[str, int | range]

KINDS: dict[str, type["Message"]] = {}


class Axes:
    """Marks a field as an array with these named axes. No axes make it a single number."""

    def __init__(self, *names: str, dtype: str = "<f8") -> None:
        self.names = names
        self.dtype = np.dtype(dtype)

    def __get_pydantic_core_schema__(self, *_: object) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(self._validate)

    def _validate(self, value: object) -> np.ndarray[Any, Any]:
        if not isinstance(value, np.ndarray):
            raise ValueError("must be an array")
        if value.dtype != self.dtype or value.ndim != len(self.names):
            raise ValueError(f"must have {len(self.names)} axes and type {self.dtype.name}")
        # The bound also rules out NaN, and keeps sums and products of received numbers finite.
        if (
            self.dtype.kind == "f"
            and value.size
            and not -1e290 < value.min() <= value.max() < 1e290
        ):
            raise ValueError("must be finite")
        return value


@dataclass(frozen=True)
class Layout:
    """Where an array field's values sit in a message."""

    name: str
    shape: tuple[int, ...]


class Message(Schema):
    """Subclasses that set `kind` are all that may cross a link."""

    kind: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    def check_shapes(self, sizes: Sizes) -> None:
        for name, axes in array_fields(type(self)).items():
            shape = getattr(self, name).shape
            for axis, length in zip(axes.names, shape, strict=True):
                allowed = sizes.get(axis, range(0))
                if length != allowed and not (isinstance(allowed, range) and length in allowed):
                    raise ProtocolError(
                        f"{self.kind}.{name} has shape {shape}, which does not fit the job"
                    )


class Share(Message):
    """One site's part of a sum. All its fields are arrays."""

    # How a secure sum turns the values into integers: see privacy/fixed_point.py.
    encoding: ClassVar[Literal["exact", "bounded", "whole"]] = "bounded"

    @classmethod
    def layout(cls, sizes: Sizes) -> list[Layout]:
        lengths = {axis: size for axis, size in sizes.items() if isinstance(size, int)}
        return [
            Layout(name, tuple(lengths[axis] for axis in axes.names))
            for name, axes in array_fields(cls).items()
        ]


ShareT = TypeVar("ShareT", bound=Share)


class Query(Message, Generic[ShareT]):
    """A request that each site answers with its share of a sum."""

    changes_the_site: ClassVar[bool] = False
    """Whether the site's later answers depend on this one."""
    sum_of: ClassVar[str] = ""
    """For a noisy release: what each person adds to it, for a reader with no background."""

    def in_words(self) -> str:
        return self.sum_of

    @classmethod
    def share(cls) -> type[ShareT]:
        """The schema of the answer."""
        for base in cls.__mro__:
            if arguments := getattr(base, "__pydantic_generic_metadata__", {}).get("args"):
                schema: type[ShareT] = arguments[0]
                return schema
        raise TypeError(f"{cls.__name__} names no share")

    def share_sizes(self, sizes: Sizes) -> Sizes:
        """The axes' lengths in the answer."""
        return sizes

    def bounds(self, total_variance: float) -> Mapping[str, float]:
        """For a bounded share, a size that each field's entries cannot honestly exceed."""
        return dict.fromkeys(array_fields(self.share()), 2 * total_variance)


@cache
def array_fields(schema: type[Message]) -> dict[str, Axes]:
    return {
        name: marker
        for name, field in schema.model_fields.items()
        for marker in field.metadata
        if isinstance(marker, Axes)
    }


def add(shares: Sequence[ShareT]) -> ShareT:
    """The sum of plain shares, in the order given."""
    return _combine(shares[0], shares[1:], np.add)


def subtract(total: ShareT, parts: Sequence[ShareT]) -> ShareT:
    return _combine(total, parts, np.subtract)


def _combine(first: ShareT, others: Sequence[ShareT], operation: np.ufunc) -> ShareT:
    fields = {name: np.array(getattr(first, name)) for name in array_fields(type(first))}
    for share in others:
        for name, field in fields.items():
            operation(field, getattr(share, name), out=field)
    return first.model_copy(update=fields)
