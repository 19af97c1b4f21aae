"""The kinds of release. Each file here registers the statistic that a kind of request asks for.

A site refuses a request of any other kind. It adds the noise itself, after the statistic, so a
file here can neither skip the noise nor choose its size. It only has to state a true sensitivity.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from fedsparse.arrays import Array
from fedsparse.errors import ProtocolError
from fedsparse.protocol.message import Message, Query
from fedsparse.protocol.private import Clipped, Nominate
from fedsparse.trusted import differences
from fedsparse.trusted.clipping import Rows
from fedsparse.trusted.differences import Differences
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.transformations import Merits, Statistic

Maker = Callable[[Any, Ranges], Statistic | Merits]
"""It sees no data, so it may refuse a request."""
AnyMaker = TypeVar("AnyMaker", bound=Maker)


@dataclass(frozen=True)
class Kind:
    make: Maker
    since: int
    """The first version of fedsparse that answers it, as in `added`."""


KINDS: dict[type[Message], Kind] = {}


def release(request: type[Query[Any]], *, since: int) -> Callable[[AnyMaker], AnyMaker]:
    def register(make: AnyMaker) -> AnyMaker:
        KINDS.setdefault(request, Kind(make, since))
        return make

    return register


def statistic(
    request: Message, ranges: Ranges, covariates: Array | None = None
) -> Statistic | Merits:
    """By the request's own type. A subclass inherits nothing."""
    if (kind := KINDS.get(type(request))) is None:
        raise ProtocolError(f"{request.kind} is not part of this job at this point")
    if not isinstance(request, Clipped) or request.over == "rows":
        return kind.make(request, ranges)
    # The values are limited to their ranges before they are subtracted, and not again.
    inner = kind.make(request, Ranges.endless(len(ranges.low)))
    signs, rate = request.over == "signs", request.rate if isinstance(request, Nominate) else 1

    def function(table: Rows) -> Array:
        assert not isinstance(table, Differences)
        return inner.function(Differences.of(table, ranges, covariates, signs=signs, rate=rate))

    factor = differences.sensitivity_factor(acute=isinstance(inner, Statistic) and inner.acute)
    return replace(inner, function=function, sensitivity=factor * inner.sensitivity)


for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
