"""The messages that open, set up and close a run, whatever its algorithm."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from fedsparse.arrays import Array
from fedsparse.errors import ProtocolError, RefusedError
from fedsparse.protocol import limits
from fedsparse.protocol.adjustment import Adjustment, Terms
from fedsparse.protocol.job import Alleles, Columns, Job
from fedsparse.protocol.message import Axes, Message, Query, Share
from fedsparse.protocol.schema import Hex32, Pem, Protocol, Schema, SiteName, added

PerColumn = Annotated[Array, Axes("columns")]
Number = Annotated[Array, Axes()]
Places = Annotated[
    tuple[Annotated[int, Field(ge=0, lt=limits.FEATURES)], ...], Field(max_length=limits.FEATURES)
]

OptionalSignature = Annotated[str, Field(pattern="^([0-9a-f]{2}){0,104}$")]

Rule = Literal[
    "require_secure_aggregation",
    "require_privacy",
    "require_screen",
    "require_study",
    "min_sites",
    "min_rows",
    "min_colluders",
    "algorithms",
    "columns",
    "max_rounds",
    "epsilon_budget",
    "delta_budget",
    "pins",
    "study",
    "identity",
    "protocol",
    "overflow",
    "data",
]


def refuse(rule: Rule, cause: str) -> RefusedError:
    return RefusedError(rule, f"The policy rule {rule} forbids this job: {cause}.")


Purpose = Annotated[str, Field(min_length=1, max_length=2000)]


class StudyName(Schema):
    """The signed study that a run is under."""

    fingerprint: Hex32
    """The SHA-256 of its file, up to the signature."""
    purpose: Purpose
    """In the coordinator's words."""


class Invite(Message):
    """The server proposes a job."""

    kind = "invite"
    protocol: Protocol = 1
    """1, or else the release that the job needs."""
    run: Hex32
    """A random name for this run."""
    job: Job
    """The job's options."""
    certificate: Pem
    """The certificate of the key that signs the server's ledger."""
    study: StudyName | None = added(None, since=2)
    """The study, if there is one."""


class Member(Schema):
    """A site's identity and its one-time public key."""

    certificate: Pem
    """The site's certificate."""
    exchange_key: Hex32
    """A public key made for this run alone, from which masks are agreed."""
    signature: Annotated[str, Field(pattern="^([0-9a-f]{2}){8,104}$")]
    """The site's signature over that key and the invitation."""


class Hello(Message):
    """A site accepts the job."""

    kind = "hello"
    site: SiteName
    """The site's name."""
    member: Member
    """The site's certificate and a signed one-time public key. Not derived from its data."""
    columns: Columns
    """The names of the columns that the site offers."""
    alleles: Alleles = added((), since=2)
    """If they are variants, each one's other allele, which sorts after the counted one."""
    study: Hex32 | None = added(None, since=2)
    """The fingerprint of the study, if the site holds the run to it."""
    terms: Terms = added((), since=4)
    """With --adjust and no --epsilon, the site's categories, and which covariates are numbers."""


class Refusal(Message):
    """A site declines, which ends the run."""

    kind = "refusal"
    site: SiteName
    """The site's name."""
    rule: Rule
    """Which rule was broken, from a fixed list. The details stay at the site."""


class Roster(Message):
    """Who takes part, and on which columns."""

    members: Annotated[tuple[Member, ...], Field(max_length=limits.SITES)]
    """Every site's certificate and signed one-time key, in the job's order."""
    columns: Columns
    """The columns to use, in order."""


class Totals(Share):
    """A site's counts and sums, from which the pooled means follow."""

    kind = "totals"
    encoding = "exact"
    rows: Number
    """How many rows the site uses."""
    counts: PerColumn
    """How many values each column has, missing ones not counted."""
    sums: PerColumn
    """The sum of each column."""


class Count(Roster, Query[Totals]):
    """The server names the participants and asks for counts and sums."""

    kind = "count"
    genotypes: bool = added(False, since=2)
    """Every site offered variants, so the set-up sums need only three words a value."""
    terms: Terms = added((), since=4)
    """With --adjust, those of all sites."""


class Spread(Share):
    """A site's scatter about the pooled means, from which the pooled variances follow."""

    kind = "spread"
    encoding = "exact"
    deviations: PerColumn
    """The sum of each column's differences from the pooled mean, which corrects rounding."""
    squares: PerColumn
    """The sum of the squares of those differences."""


class Centre(Query[Spread]):
    """The server asks for the scatter about the pooled means."""

    kind = "centre"
    genotypes: bool = added(False, since=2)
    """As in the count. The means are then from 0 to 2, and whole numbers of 2^-60."""
    means: PerColumn
    """Each column's pooled mean."""


class Dominance(Share):
    """How many of a site's rows stand far out in each column."""

    kind = "dominance"
    encoding = "exact"
    checks: Annotated[Array, Axes("checks")]
    """Random combinations of the site's counts and sums, by which the sites check the server."""
    counts: PerColumn
    """How many rows hold over a fifth of the column's pooled sum of squares."""


class Screen(Query[Dominance]):
    """With --screen, the server states the pooled sums and asks which columns one row dominates."""

    kind = "screen"
    rows: Annotated[int, Field(ge=2, lt=2**53)]
    """The number of rows at all sites together."""
    counts: PerColumn
    """How many values each column has at all sites together."""
    deviations: PerColumn
    """The pooled sum of each column's differences from the mean that was sent before."""
    squares: PerColumn
    """The pooled sum of the squares of those differences."""


class Attestation(Schema):
    """A site's masked checks from the screen's sum, passed on to all sites."""

    words: Annotated[str, Field(pattern="^([0-9a-f]{2})*$", max_length=8192)]
    """The masked words. They can be read only in the sum over all sites."""
    signature: OptionalSignature
    """The site's signature over them and over every request until then."""


class Standardise(Message):
    """The server tells the sites how to centre and scale."""

    kind = "standardise"
    rows: Annotated[int, Field(ge=2, lt=2**53)]
    """The number of rows at all sites together."""
    means: PerColumn
    """Each column's pooled mean."""
    scales: PerColumn
    """Each column's pooled standard deviation; 1 without scaling; 0 if it is constant."""
    total_variance: Annotated[float, Field(ge=1e-280, le=1e280)]
    """The trace of the pooled matrix, which sets the precision of secure sums."""
    screened: Places = added((), since=2)
    """The places of the columns that the screen leaves out. Their means and scales are 0."""
    attestations: Annotated[tuple[Attestation, ...], Field(max_length=limits.SITES)] = added(
        (), since=2
    )
    """After a screen by secure sum, every site's checks, in the job's order."""
    filtered: Places = added((), since=3)
    """The places of the columns that the pooled filters leave out. Their means and scales are 0."""
    unmeasured: Places = added((), since=3)
    """Never sent. In the server's own notes of `private`, the columns that it did not measure."""
    adjustment: Adjustment | None = added(None, since=4)
    """With --adjust, the regression again. The means and scales are of the adjusted values."""

    @property
    def features(self) -> int:
        """How many columns vary, and so enter the algorithm."""
        return int(np.count_nonzero(self.scales))

    @property
    def dropped(self) -> tuple[int, ...]:
        """The places of the columns that are left out, although they may vary."""
        return (*self.screened, *self.filtered, *self.unmeasured)

    @property
    def published_adjustment(self) -> Adjustment | None:
        """A screened column's coefficients would show the covariates of whoever stands out."""
        if not (self.adjustment and self.screened):
            return self.adjustment
        slopes = np.array(self.adjustment.coefficients)
        slopes[:, np.isin(range(slopes.shape[1]), self.screened)] = 0
        return Adjustment(**dict(self.adjustment) | {"coefficients": slopes.tolist()})

    def left_out(self, names: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """The names of the columns with no scale, under the keys that a result has for them."""
        unused, screened = np.flatnonzero(self.scales == 0).tolist(), set(self.screened)
        dropped = set(self.dropped)
        return {
            "constant_features": tuple(names[j] for j in unused if j not in dropped),
            "screened_features": tuple(names[j] for j in unused if j in screened),
            "filtered_features": tuple(names[j] for j in self.filtered if j < len(names)),
            "unmeasured_features": tuple(names[j] for j in self.unmeasured),
        }

    def require_only_steps_of(self, job: Job) -> None:
        if self.filtered and not job.filters:
            raise ProtocolError("the job has no filter")
        if self.unmeasured:
            raise ProtocolError("a run without noise measures every column")
        if not job.screen and (self.screened or self.attestations):
            raise ProtocolError("the job has no screen")
        if self.adjustment and not job.adjust:
            raise ProtocolError("the job has no covariates")

    def without_optional_steps(self) -> "Standardise":
        """The same means and scales, with no word of why a column was dropped."""
        return self.model_copy(update={"screened": (), "attestations": (), "adjustment": None})


class Finish(Message):
    """The server hands out the result."""

    kind = "finish"
    loadings: Annotated[Array, Axes("columns", "components")]
    """The components, one to a column."""
    means: PerColumn
    """What to subtract from a row before scoring it."""
    scales: PerColumn
    """What to divide it by then."""
    explained_variance_ratio: Annotated[Array, Axes("components")]
    """The share of the variance that each component adds."""
    converged: bool
    """Whether the loadings passed the stationarity test."""
    noise_components: Annotated[tuple[int, ...], Field(max_length=limits.COMPONENTS)] = added(
        (), since=2
    )
    """With `private`, the components that cannot be told from the noise, numbered from 1."""
    unmeasured: Places = added((), since=3)
    """With `private`, the places of the columns that were not measured. Their loadings are 0."""
    unlocated: Places = added((), since=3)
    """Those among them whose range was looked for and not found."""
    explained_variance_interval: Annotated[
        tuple[tuple[float, float], ...], Field(max_length=limits.COMPONENTS)
    ] = added((), since=4)
    """Where `private` measured its lists, the ends between which each true share should lie."""
    reference_share: Annotated[tuple[float, ...], Field(max_length=limits.COMPONENTS)] = added(
        (), since=4
    )
    """With a reference, how much of each list came from it and not from the sites."""


class Moments(Share):
    """All that a site discloses under differential privacy."""

    kind = "moments"
    encoding = "whole"
    moments: Annotated[Array, Axes("moments")]
    """The row count, column sums and feature-by-feature products of clipped rows, plus noise."""


class Release(Roster, Query[Moments]):
    """The server names the participants and asks for the one noisy release."""

    kind = "release"
    sum_of = "a head count, each measurement, and the product of each pair of measurements"

    def bounds(self, total_variance: float) -> Mapping[str, float]:
        # Low enough for the secure sum to hold every whole number exactly.
        return {"moments": 2.0**50}


class Ready(Message):
    """A site acknowledges a message. It carries nothing."""

    kind = "ready"


class Masked(Message):
    """A site's share of a sum, hidden under masks that cancel when all sites' are added."""

    kind = "masked"
    of: Annotated[str, Field(max_length=40)]
    """The kind of the share underneath."""
    words: Annotated[NDArray[np.uint64], Axes("words", dtype="<u8")]
    """The share's fields as integers plus the masks, then one masked word that checks the sum."""
    signature: OptionalSignature = added("", since=2)
    """In answer to a screen, the site's signature over the words that hold its checks."""
