"""What a preparation step of an exact run can do. It overrides only the parts that it needs.

A step may act on a site's own rows before anything is sent, and it may have the server ask the
sites for sums. It also says what that discloses, so that no other module need know of it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic, Protocol

from fedsparse.arrays import Array
from fedsparse.identity.keys import Certificate, Identity
from fedsparse.observer import Observer
from fedsparse.preparation.offer import Offer
from fedsparse.protocol.adjustment import Adjustment
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Query, Share, ShareT
from fedsparse.protocol.result import Result
from fedsparse.protocol.session import Count, Masked, Spread, Standardise, Totals
from fedsparse.secure_sum.exact_rows import ColumnSums, Integers, as_integers
from fedsparse.tables.base import Values
from fedsparse.tables.table import Table
from fedsparse.trusted import options

AddFlag = Callable[..., object]
"""argparse's `add_argument`."""


@dataclass(frozen=True)
class Premises:
    """The site at which a table is prepared for a new run."""

    observer: Observer
    whole_file: Table
    """By the usual reading, and with the columns that the policy withholds. For warnings only."""
    under_study: bool = False


class Memory(Protocol):
    """What a site's checkpoint keeps of its offer, so that other rows can be prepared alike."""

    @property
    def totalled(self) -> tuple[str, ...]: ...

    @property
    def complete_in(self) -> tuple[str, ...]: ...


@dataclass(frozen=True)
class Summed(Generic[ShareT]):
    """The outcome of one request to all sites."""

    total: ShareT
    masked: Sequence[Masked] = ()
    """Under secure aggregation, each site's answer."""
    own: ShareT | None = None
    """At a gossiping peer, its own share."""


class SumOverSites(Protocol):
    def __call__(self, query: Query[ShareT], /) -> Summed[ShareT]: ...


@dataclass
class Pooled:
    """What the server has learned in the set-up so far. The steps fill it in, in their order."""

    first_request: Count
    totals: Totals = field(init=False)
    means: Array = field(init=False)
    """Of the sites' sums as they stated them."""
    centre: Array = field(init=False)
    """The means about which the spread was asked for."""
    spread: Spread = field(init=False)
    rule: Standardise = field(init=False)
    variances: Array = field(init=False)
    """The diagonal of the pooled matrix, for the columns that the rule keeps."""
    adjustment: Adjustment | None = None


@dataclass
class OwnRows:
    """What a site knows during the set-up. All its steps share this."""

    job: Job
    values: Values
    """As they enter the sums."""
    uncentred: Values
    genotypes: bool
    identity: Identity
    certificates: Sequence[Certificate] = ()
    """Of all sites, in the job's order."""
    history: bytes = b""
    """A digest of every request so far."""
    offer: Offer | None = None
    columns: Sequence[str] = ()
    """The values are this offer's, on these columns."""
    centre: Array = field(init=False)
    """The means that the server sent first."""

    def go_on_with(self, values: Values, uncentred: Values) -> None:
        self.values, self.uncentred, self.genotypes = values, uncentred, False
        vars(self).pop("exact_sums", None)

    @cached_property
    def exact_sums(self) -> ColumnSums:
        return ColumnSums(self.values, centred=self.job.centre == "site")


@dataclass(frozen=True)
class Objection:
    """A fault of the server's that only this site's rows reveal, so that it cannot be told."""

    fault: str
    """Follows the words "The server"."""
    withhold: bool = False
    """Whether the site sends random words from now on, in place of its shares."""


class Answers:
    """One step's side of the set-up, at one site in one run."""

    def __init__(self, own: OwnRows) -> None:
        self.own = own

    def receive(self, query: Query[Any]) -> None:
        """Check one of the step's requests, and note it. A resumed site does this again."""

    def share(self, query: Query[Any]) -> Share:
        """This site's part of the sum."""
        raise NotImplementedError

    def exact_share(self, query: Query[Any]) -> Mapping[str, Integers]:
        """The same for a secure sum. Rounding would show how the rows are divided among sites, so
        a step must override this unless its share holds only whole numbers."""
        return {name: as_integers(values.ravel()) for name, values in self.share(query)}

    def signed(self, masked: Masked) -> Masked:
        return masked

    def check_rule(self, rule: Standardise) -> Objection | None:
        """Raises for what is wrong by public figures alone, which every site refuses alike."""
        return None


class Step:
    option: ClassVar[str | None] = None
    """The field of the job that turns it on. Without one, every job takes the step."""
    requests: ClassVar[tuple[type[Query[Any]], ...]] = ()
    """What the server asks for it, each once and in this order. A private run asks none."""
    answers: ClassVar[type[Answers]] = Answers
    protection: ClassVar[str] = ""
    """What a report calls it, if it is meant to make attacks harder."""

    @property
    def goes_with_noise(self) -> bool:
        """Whether the trusted core has a form of it. If not, a site refuses it with --epsilon.

        A private run takes none of these steps. Four that every job has are built into the core.
        """
        return self.option is not None and options.is_declared(self.option)

    def is_on(self, job: Job) -> bool:
        if self.option is None:
            return True
        return bool(getattr(job, self.option) != type(job).model_fields[self.option].default)

    def add_flags(self, add: AddFlag) -> None:
        """Its flags on the command line."""

    def as_flags(self, job: Job) -> list[str]:
        """The flags that would take this step again in another run."""
        if self.option is None:
            return []
        flag, value = f"--{self.option.replace('_', '-')}", getattr(job, self.option)
        return [flag] if value is True else [flag, str(value)]

    # At a site, before anything is sent.

    def renamed(self, table: Table, job: Job, observer: Observer, *, partly: bool) -> Table:
        """The table under the job's names for its columns. With `partly`, it may lack some."""
        return table

    def prepare(self, offer: Offer, job: Job, premises: Premises) -> Offer:
        """For a new run."""
        return self.repeat(offer, job, (), premises.observer)

    def repeat(
        self, offer: Offer, job: Job, memories: Sequence[Memory], observer: Observer
    ) -> Offer:
        """For a run that has begun or ended: to resume it, to audit it, or to score new rows."""
        return offer

    def as_summed(self, values: Values) -> Values:
        """A last change, once the run's rows and columns are settled."""
        return values

    def applied_once(self) -> tuple[str, ...]:
        """The options that must be cleared from a job whose tables are prepared already."""
        return (self.option,) if self.option and not self.requests else ()

    # At the server, or at every gossiping peer.

    def ask(self, pooled: Pooled, job: Job, summed: SumOverSites) -> None:
        """Make the step's requests, and add to `pooled` what follows from them."""

    # In words.

    def summary(self, job: Job) -> str:
        """A clause for the job's description."""
        return ""

    def disclosures(self, job: Job) -> list[str]:
        """What it discloses beyond the pooled moments and matrix, and to whom."""
        return []

    def outcome(self, rule: Standardise) -> str:
        """A sentence for the report on what it did."""
        return ""

    def result_warnings(self, result: Result) -> list[str]:
        return []

    # These two are for runs without --epsilon, and are called even if the step is off.

    def warn_site(
        self,
        observer: Observer,
        job: Job,
        names: Sequence[str],
        table: Values,
        rule: Standardise | None,
    ) -> None:
        """What the site's own rows show. Before a run there is no `rule`."""

    def board_warnings(
        self, job: Job, names: Sequence[str], table: Values, rehearsed: Result | None
    ) -> Iterable[str]:
        """The same for a study's review."""
        return ()
