"""The messages of the algorithm `private`."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from fedsparse.arrays import Array
from fedsparse.errors import ProtocolError
from fedsparse.protocol import limits
from fedsparse.protocol.message import Axes, Query, Share, Sizes, array_fields
from fedsparse.protocol.schema import added
from fedsparse.protocol.session import PerColumn, Places, Roster

ALL_PARTS = 10_000
"""A run's privacy loss, rho, is divided into this many parts."""
# The powers of four between which a site's values lie, but for zero and the very smallest.
LOWEST_POWER, HIGHEST_POWER = -167, 167
LENGTH_BUCKETS = 16
"""In a histogram of vectors' lengths."""

Directions = Annotated[Array, Axes("columns", "scores")]
PerComponent = Annotated[Array, Axes("scores")]
Power = Annotated[int, Field(ge=LOWEST_POWER, le=HIGHEST_POWER)]


class Begin(Roster):
    """The server names the participants."""

    kind = "begin"
    measured: bool = added(False, since=4)
    """Whether the run will end by measuring its lists, as every site has said that it can."""


class Noisy(Share):
    """One release: a sum of the site's clipped rows, or of products of them, plus noise."""

    kind = "noisy"
    encoding = "whole"
    values: Annotated[Array, Axes("released")]
    """Whole numbers. The request says what they are sums of."""


class Clipped(Query[Noisy]):
    """Any request for a release. The guarantee holds whatever its numbers are."""

    centre: PerColumn
    """What to subtract from each row."""
    scales: PerColumn
    """What to divide it by then. The row is then clipped to length one."""
    parts: Annotated[int, Field(ge=0, le=ALL_PARTS)] = added(0, since=3)
    """What this release costs, in parts of 10,000 of the run's rho. If 0, the job's fixed
    schedule says."""
    places: Places = added((), since=3)
    """The columns that it is about, by their places in the roster. If empty, all of them."""
    cap: Annotated[float, Field(ge=0)] = added(0.0, since=3)
    """Unless it is 0, no entry counts for more than this once it has been divided."""
    over: Literal["rows", "differences", "signs"] = added("rows", since=4)
    """What stands for the rows: they themselves, the differences between neighbours in a secret
    cycle of the site's people, or the signs of those differences."""

    @property
    def length(self) -> int:
        """How many values the release has."""
        raise NotImplementedError

    def check_shapes(self, sizes: Sizes) -> None:
        if self.places:
            columns = sizes.get("columns")
            distinct = len(set(self.places)) == len(self.places)
            if not (distinct and isinstance(columns, int) and max(self.places) < columns):
                raise ProtocolError(f"{self.kind} names a column twice, or one that the job lacks")
            sizes = {**sizes, "columns": len(self.places)}
        # A reference's directions may outnumber the job's components.
        arrays = array_fields(type(self)).items()
        scores = [getattr(self, name).shape[-1] for name, axes in arrays if "scores" in axes.names]
        super().check_shapes({**sizes, "scores": min(max([1, *scores]), limits.COMPONENTS)})

    def share_sizes(self, sizes: Sizes) -> Sizes:
        return {**sizes, "released": self.length}

    def bounds(self, total_variance: float) -> Mapping[str, float]:
        # Low enough for the secure sum to hold every whole number exactly.
        return {"values": 2.0**50}


class SumRows(Clipped):
    """The server asks for the count and the sum of the rows."""

    kind = "sum-rows"
    sum_of = "a head count, and each measurement"

    @property
    def length(self) -> int:
        return 1 + len(self.centre)


class SumSizes(SumRows):
    """The server asks for the count and the sum of the sizes of the rows' entries."""

    kind = "sum-sizes"
    sum_of = "a head count, and each measurement's distance from the average"
    squared: bool
    """Whether each entry is squared before the row is clipped."""

    def in_words(self) -> str:
        return self.sum_of + ", squared" * self.squared


class SumSquares(Clipped):
    """The server asks for the products of all pairs of columns, with a constant one in front."""

    kind = "sum-squares"
    sum_of = "a head count, each measurement, and the product of each pair of measurements"

    @property
    def length(self) -> int:
        return (len(self.centre) + 1) * (len(self.centre) + 2) // 2


class SumProducts(Clipped):
    """The server asks for each row times its scores, which are scaled to length one."""

    kind = "sum-products"
    sum_of = "each measurement times the person's score on each trial pattern"
    directions: Directions
    """Along which the rows are scored."""

    @property
    def length(self) -> int:
        return self.directions.size


class SumScores(Clipped):
    """The server asks for the products of all pairs of scores, which are clipped to length one."""

    kind = "sum-scores"
    sum_of = "the product of each pair of the person's scores on the trial patterns"
    directions: Directions
    """Along which the rows are scored."""
    gain: float
    """A factor on the scores, before they are clipped."""

    @property
    def length(self) -> int:
        return math.comb(self.directions.shape[1] + 1, 2)


class Nominate(Clipped):
    """The server asks each site to pick, by chance and merit, columns that have close partners.

    The answer is 1 for each pick, and 0 for any other column.
    """

    kind = "nominate"
    sum_of = "a mark on a few measurements, picked by chance among those that go with others"
    picks: Annotated[int, Field(ge=1, le=limits.COMPONENTS)]
    """How many."""
    rate: Annotated[float, Field(gt=0, le=1)]
    """The chance with which each person enters the differences, so that it takes less time."""

    @property
    def length(self) -> int:
        return len(self.centre)


class SumLevels(Clipped):
    """The server asks for the count, and the sums of each row's mean and of its log length."""

    kind = "sum-levels"
    sum_of = "a head count, and the average and overall size of the person's measurements"

    @property
    def length(self) -> int:
        return 3


class SumBuckets(Clipped):
    """The server asks for the count, and how many values have each sign and power of four."""

    kind = "sum-buckets"
    sum_of = "a head count, and a tally of which broad range each measurement falls in"
    lowest: Power
    """The first bucket of each sign holds all sizes under four to this power."""
    highest: Power
    """The last holds all from four to one less than this power on."""
    together: bool
    """Whether all columns fill one histogram, which leaves zeros out. If not, each has its own."""

    @property
    def buckets(self) -> int:
        """In one histogram: those of negative values, one for zero, and those of positive ones."""
        return 2 * max(self.highest - self.lowest + 1, 1) + 1

    @property
    def length(self) -> int:
        return 1 + self.buckets * (1 if self.together else len(self.centre))


class Scoring(Clipped):
    """Any request for which each row is first given scores, which are clipped to length one."""

    directions: Directions
    """Along which the rows are scored."""
    gains: PerComponent
    """A factor on each score."""
    offsets: PerComponent
    """What to subtract from it then."""


class SumScoreSquares(Scoring):
    """The server asks for the products of all pairs of scores, with a constant one in front."""

    kind = "sum-score-squares"
    sum_of = "a head count, the person's scores on the trial patterns, and their products"

    @property
    def length(self) -> int:
        return math.comb(len(self.gains) + 2, 2)


class SumCovariances(Scoring):
    """The server asks for some of each row's entries times its scores."""

    kind = "sum-covariances"
    sum_of = "some of the measurements times the person's score on each trial pattern"
    measured: Annotated[int, Field(ge=1, le=limits.FEATURES)]
    """How many of the request's columns, from the first on. The rest serve only for scoring."""
    radius: float
    """These entries are clipped to the length that they would have if each were this large."""

    @property
    def length(self) -> int:
        return min(self.measured, len(self.centre)) * len(self.gains)


class Measuring(Clipped):
    """Any request for which each row gives a vector. It asks for the count, and for their sum."""

    radius: float
    """Each vector is divided by this, and then clipped to length one."""
    histogram: bool
    """Whether it asks, in place of their sum, how many vectors are at most 1, 2, 4 and so on times
    the radius long. That tells the server which radius would clip few rows."""

    @property
    def entries(self) -> int:
        """How many each vector has."""
        raise NotImplementedError

    @property
    def length(self) -> int:
        return 1 + (LENGTH_BUCKETS if self.histogram else self.entries)

    def in_words(self) -> str:
        tally = "a tally of the rough overall size of " * self.histogram
        return f"a head count, and {tally}{self._vector_in_words()}"

    def _vector_in_words(self) -> str:
        return self.sum_of


class SumEntries(Measuring):
    """The server asks for one figure of each column."""

    kind = "sum-entries"
    sum_of = "each measurement"
    of: Literal["gaps", "values", "sizes", "squares"]
    """What the vector holds for each of the row's entries. For gaps, that is 1 or 0."""

    @property
    def entries(self) -> int:
        return len(self.centre)

    def _vector_in_words(self) -> str:
        return {
            "gaps": "whether each measurement is missing",
            "values": self.sum_of,
            "sizes": "each measurement's distance from the average",
            "squares": "each measurement's squared distance from the average",
        }[self.of]


class SumHalves(Measuring):
    """The server splits each finished list in two, and asks about the two halves' scores."""

    kind = "sum-halves"
    sum_of = "the person's scores on the two halves of each pattern"
    first: Directions
    """The loadings of each list's first half."""
    second: Directions
    """Those of its second half."""
    first_offsets: PerComponent
    """What to subtract from the first half's score."""
    second_offsets: PerComponent
    """What to subtract from the second half's."""
    gains: PerComponent
    """A factor on both scores then."""
    signs: bool
    """If set, the vector holds the product of the two scores' signs, and half of each sign.
    Otherwise it holds the two scores."""

    @property
    def entries(self) -> int:
        return len(self.gains) * (3 if self.signs else 2)

    def _vector_in_words(self) -> str:
        return "the signs of " * self.signs + self.sum_of


class SumVariances(Measuring):
    """The server asks for the variances of the finished lists' scores, and their covariances."""

    kind = "sum-variances"
    sum_of = "the squares and products of the person's scores on the patterns"
    directions: Directions
    """The loadings."""
    offsets: PerComponent
    """What to subtract from each score."""
    gains: PerComponent
    """A factor on each score then. Its square is sent less its *own part*, which is the sum of the
    squares of its terms, and is all that unrelated columns would leave on average."""
    own_gains: PerComponent
    """A factor on each own part, which is sent too."""
    cross_gain: float
    """A further factor on the products of two scores."""

    @property
    def entries(self) -> int:
        return 2 * len(self.gains) + math.comb(len(self.gains), 2)
