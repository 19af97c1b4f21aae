"""The job: what all parties agree to compute. It is public, and holds no path."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fedsparse.errors import ResumeError
from fedsparse.protocol import catalogue, limits
from fedsparse.protocol.dictionary import Variable

# Estimators that earlier releases pickled look for all four classes in this module.
from fedsparse.protocol.guarantee import Bound, Privacy, Range, ReleasePlan  # noqa: F401
from fedsparse.protocol.schema import (
    ColumnName,
    Hex32,
    Protocol,
    Schema,
    SiteName,
    added,
    protocol_of,
)

# The invitation, two rounds of sums and the rule.
_SET_UP_ROUNDS = 4
# The covariates' sums, the normal equations and the coefficients.
_ADJUSTING_ROUNDS = 3
# One to evaluate the loadings, and one to hand them out.
_CLOSING_ROUNDS = 2

ADAPTIVE_ROUNDS = 50
"""The most that `private` takes where the server chooses the releases as it learns."""

# Without scaling, the server's estimates hold fourth powers of a range, which must stay finite.
_WIDEST_UNSCALED = 1e40

STUDIES_SINCE = 2
"""The first release that has signed studies."""

_PRIVATE_WITHIN_SITES_SINCE = 4

_FILTERS = ("max_missing", "min_frequency", "top_variable")
Columns = Annotated[tuple[ColumnName, ...], Field(max_length=limits.FEATURES)]

Alleles = Columns


StepSchedule = Literal["constant", "harmonic", "sqrt", "geometric"]


class Reference(Schema):
    """A public table on the same columns, from which a private run starts."""

    digest: Hex32
    """The SHA-256 of its file. For a PLINK set, that of the .bed, .bim and .fam files in turn."""
    name: Annotated[str, Field(max_length=255)] = ""
    """What the coordinator's file is called."""


class Peers(Schema):
    """The options of a job that has no server."""

    edges: Annotated[tuple[tuple[int, int], ...], Field(max_length=limits.SITES**2)]
    """The pairs of sites that talk to each other, by their places in the list of sites."""
    step: Annotated[float, Field(gt=0, le=limits.MAGNITUDE)] | None = None
    """The first step size, if it is not to be worked out from the data."""
    schedule: StepSchedule | None = None
    """How the step shrinks, if not in the method's default way."""
    decay: Annotated[float, Field(gt=0, lt=1)] = 0.98
    """The ratio of the geometric schedule."""
    consensus_steps: Annotated[int, Field(ge=1, le=1000)] = 1
    """Exchanges in each iteration."""
    batch: Annotated[int, Field(ge=1)] = 16
    """Rows in each of DRSGD's gradients."""


class Job(Schema):
    """The options of a run."""

    sites: Annotated[tuple[SiteName, ...], Field(min_length=1, max_length=limits.SITES)]
    """The sites that take part, in the order in which their messages are added."""
    algorithm: Annotated[str, Field(max_length=40)] = catalogue.DEFAULT
    """The algorithm's name."""
    components: Annotated[int, Field(ge=1, le=limits.COMPONENTS)] = 3
    """How many components to compute."""
    mu: Annotated[float, Field(ge=0, le=limits.MAGNITUDE)] | None = None
    """The penalty's weight."""
    sparsity: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The share of zero loadings to aim for, in place of a weight."""
    nonzeros: Annotated[
        tuple[Annotated[int, Field(ge=1)], ...], Field(max_length=limits.COMPONENTS)
    ] = added((), since=2)
    """In place of a penalty, the most features in every component, or in each."""
    penalty: Literal["l1", "l21"] = "l1"
    """Whether single loadings (l1) or whole features (l21) become zero."""
    paper_rules: bool = False
    """Use the DSSAL1 paper's exact parameter and stopping rules."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """Seeds the starting point. Keys, masks and noise never depend on it."""
    tol: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The stationarity residual at which the run has converged."""
    max_rounds: Annotated[int, Field(ge=1, le=10**7)] = 10_000
    """The most exchanges, set-up included."""
    dictionary: Annotated[tuple[Variable, ...], Field(max_length=limits.FEATURES)] = added(
        (), since=3
    )
    """The agreed columns. If there are any, the next two lists choose among their features."""
    columns: Columns = ()
    """Columns to use, by name or position. If empty, all that hold measurements."""
    exclude: Columns = ()
    """Columns to leave out."""
    names_only: bool = added(False, since=3)
    """Take no entry of those two lists for a position, as in a file of numbered genes."""
    common_columns: bool = False
    """Where sites' columns differ, use those that all have."""
    transform: Literal["log1p", "log-cpm"] | None = added(None, since=2)
    """Applied to each row at its site, before anything else."""
    person: ColumnName | None = added(None, since=4)
    """Rows with one value in this column are one person's. Their site then averages them."""
    long: Columns = added((), since=4)
    """For files with a line for each person and measurement, the columns of names and of values."""
    missing: Literal["mean", "drop", "error"] = "mean"
    """What to do about a missing value."""
    centre: Literal["pooled", "site"] = added("pooled", since=3)
    """Whose means are subtracted: the pooled ones, or at each site its own."""
    adjust: Annotated[tuple[ColumnName, ...], Field(max_length=limits.COVARIATES)] = added(
        (), since=4
    )
    """Covariates, whose effects are taken out of all other columns. They are no features."""
    max_missing: Annotated[float, Field(ge=0, le=1)] | None = added(None, since=3)
    """Leave out every column with a larger pooled share of gaps."""
    min_frequency: Annotated[float, Field(ge=0, le=0.5)] | None = added(None, since=3)
    """Leave out every variant whose rarer allele has a lower pooled frequency."""
    top_variable: Annotated[int, Field(ge=1)] | None = added(None, since=3)
    """Of the columns that remain, use this many of the highest pooled variance."""
    scale: bool = True
    """Scale each column to unit variance."""
    screen: bool = added(False, since=2)
    """Leave out every column in which one row holds over a fifth of the pooled sum of squares."""
    secure_aggregation: bool = True
    """Mask each site's numbers so that the server can read only their sum."""
    privacy: Privacy | None = None
    """Differential privacy, if any."""
    reference: Reference | None = added(None, since=4)
    """Only the server reads it, and the guarantee does not depend on what it holds."""
    peers: Peers | None = None
    """Set if the algorithm has no server."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({name.casefold() for name in self.sites}) < len(self.sites):
            raise ValueError("two sites have the same name; give each its own")
        if self.mu is not None and self.sparsity is not None:
            raise ValueError("--mu and --sparsity both set the penalty; give one of them")
        if self.peers and len(self.sites) < 2:
            raise ValueError("a job without a server needs two or more sites; add some")
        if self.peers and self.secure_aggregation and not self.capabilities.relayed:
            raise ValueError(
                f"{self.algorithm}'s messages cannot be securely summed; drop "
                "--secure-aggregation, or choose nystrom, gram or private"
            )
        if self.peers and self.capabilities.relayed and not self.secure_aggregation:
            raise ValueError(
                "peers pass each other's sums on, which must be masked; drop "
                "--no-secure-aggregation"
            )
        if self.secure_aggregation and len(self.sites) < 2:
            raise ValueError(
                "a sum over one site hides nothing; add a site or pass --no-secure-aggregation"
            )
        return self

    @model_validator(mode="after")
    def _counted(self) -> Self:
        if not self.nonzeros:
            return self
        if not self.capabilities.takes_nonzeros:
            raise ValueError(
                f"{self.algorithm} cannot take --nonzeros; use nystrom or gram, or with --epsilon "
                "use private"
            )
        if self.mu is not None or self.sparsity is not None or self.penalty != "l1":
            raise ValueError(
                "--nonzeros stands in place of --mu, --sparsity and --penalty; give one of them"
            )
        if len(self.nonzeros) not in (1, self.components):
            raise ValueError(
                f"--nonzeros takes one count, or one for each of the {self.components} components"
            )
        return self

    @model_validator(mode="after")
    def _prepared(self) -> Self:
        if self.privacy and self.within_sites and not self.may_adapt:
            raise ValueError(
                "with --epsilon, --centre site and --adjust need --algorithm private and at least "
                f"{ADAPTIVE_ROUNDS} rounds; drop --algorithm or --max-rounds"
            )
        if self.reference and not (self.may_adapt and self.scale):
            raise ValueError(
                f"--reference needs --epsilon, --algorithm private, at least {ADAPTIVE_ROUNDS} "
                "rounds and scaled columns; change those, or drop it"
            )
        if self.reference and self.within_sites:
            raise ValueError("--reference cannot go with --centre site or --adjust; drop one")
        if self.adjust and self.long:
            raise ValueError("--adjust needs one column for each measurement; drop it or --long")
        if self.adjust and self.gossips:
            raise ValueError(
                f"{self.algorithm}'s peers cannot take --adjust; use nystrom or gram, which also "
                "run with --topology"
            )
        if self.privacy and self.filters:
            raise ValueError(
                f"--{next(iter(self.filters)).replace('_', '-')} needs exact sums, which --epsilon "
                "does not release. On a wide table the run picks promising columns by itself; or "
                "give --columns-file a list from public data"
            )
        if self.max_missing is not None and self.missing != "mean":
            raise ValueError(f"--missing {self.missing} leaves no gaps for --max-missing; drop one")
        if self.centre == "site" and self.min_frequency is not None and not self.secure_aggregation:
            raise ValueError(
                "--min-frequency needs each site's means, which --centre site sends only under "
                "secure aggregation; drop one of them, or use --columns-file"
            )
        if self.min_frequency is not None and self.transform:
            raise ValueError(
                "--min-frequency is for genotypes, and --transform for counts; drop one"
            )
        if self.top_variable and self.top_variable < self.components:
            raise ValueError(f"--top-variable must be at least the {self.components} components")
        return self

    @model_validator(mode="after")
    def _long(self) -> Self:
        if not self.long:
            return self
        if len(self.long) != 2:
            raise ValueError("--long takes two columns, as in --long test,result")
        if not self.person:
            raise ValueError("--long needs --person, for the column that says whose each line is")
        if self.privacy and not (self.dictionary or self.measurements):
            raise ValueError(
                "with --epsilon, one person's rare test must not add a column; list the "
                "measurements for --long in --columns, a --dictionary or a --bounds file"
            )
        if self.dictionary and self.transform == "log-cpm":
            raise ValueError("--long with log-cpm takes no --dictionary; give --columns")
        return self

    @model_validator(mode="after")
    def _private(self) -> Self:
        noise = self.capabilities.noise
        if self.privacy is None:
            if noise == "schedule":
                raise ValueError(f"--algorithm {self.algorithm} needs --epsilon")
            return self
        if noise == "none":
            raise ValueError(
                f"--epsilon cannot protect {self.algorithm}, which touches the data in every "
                "round; pass --algorithm private"
            )
        if (noise == "schedule") != (self.privacy.releases is not None):
            raise ValueError("a schedule of releases goes with the algorithm private")
        if self.screen:
            raise ValueError(
                "--screen would disclose counts that the noise does not cover, and --epsilon "
                "protects rare values already; drop --screen"
            )
        given: list[Bound | Range] = [*self.privacy.bounds, *filter(None, [self.privacy.common])]
        usable = all(
            1 / _WIDEST_UNSCALED < each.high - each.low < _WIDEST_UNSCALED for each in given
        )
        if noise == "schedule" and not (self.scale or usable):
            raise ValueError("these bounds are too wide or too narrow for --no-scale; drop it")
        others = len(self.sites) - 1
        if self.privacy.colluders > others:
            raise ValueError(f"--colluders can be at most {others}, the number of other sites")
        if not self.secure_aggregation and self.privacy.colluders < others:
            raise ValueError(
                "without secure aggregation each site must add all the noise itself; "
                f"pass --colluders {others}"
            )
        picked = noise == "one release" and self.privacy.bounds
        if (picked and (self.columns or self.exclude)) or self.missing == "error":
            raise ValueError(
                "with --epsilon nothing but the noisy release may depend on the data: the bounds "
                "file picks the columns, so delete its lines in place of --columns or --exclude; "
                "and --missing is mean or drop"
            )
        return self

    @property
    def capabilities(self) -> catalogue.Algorithm:
        return catalogue.capabilities(self.algorithm)

    @property
    def labels(self) -> dict[str, str]:
        """What pages and pictures call each of the dictionary's features."""
        return {n: label for each in self.dictionary for n, label in each.features.items()}

    @property
    def within_sites(self) -> bool:
        """Whether differences between sites are taken out. A private run adjusts by comparing
        people who are alike, which it can do only at one site."""
        return self.centre == "site" or bool(self.privacy and self.adjust)

    @property
    def filters(self) -> dict[str, float]:
        """Those of the pooled filters that are set."""
        return {name: getattr(self, name) for name in _FILTERS if getattr(self, name) is not None}

    @property
    def picked_by_bounds(self) -> tuple[str, ...]:
        """The columns of a private job, if its bounds are what names them."""
        if self.privacy is None or self.columns or self.exclude or self.dictionary:
            return ()
        return tuple(bound.column for bound in self.privacy.bounds)

    @property
    def measurements(self) -> tuple[str, ...]:
        """What a job with `long` and no dictionary lists."""
        bounds = self.privacy.bounds if self.privacy else ()
        return self.columns or tuple(bound.column for bound in bounds)

    @property
    def set_up_rounds(self) -> int:
        """Of a run without --epsilon. A step with a request of its own adds one."""
        return _SET_UP_ROUNDS + self.screen + _ADJUSTING_ROUNDS * bool(self.adjust)

    @property
    def relayed(self) -> bool:
        """Whether the first peer takes the server's steps, on sums that come along a tree."""
        return self.peers is not None and self.secure_aggregation

    @property
    def gossips(self) -> bool:
        """Whether peers show their neighbours their own numbers."""
        return self.peers is not None and not self.secure_aggregation

    @property
    def counts(self) -> tuple[int, ...]:
        """With --nonzeros, the most features in each component."""
        return self.nonzeros * self.components if len(self.nonzeros) == 1 else self.nonzeros

    @property
    def fills_gaps_by_range(self) -> bool:
        """With the middle of each range, as no mean is known before the one release of `gram`."""
        once = self.privacy is not None and self.capabilities.noise == "one release"
        return once and self.missing == "mean"

    @property
    def may_adapt(self) -> bool:
        """Whether the server may leave the fixed schedule of releases, if all sites agree."""
        return bool(self.privacy and self.privacy.releases) and self.max_rounds >= ADAPTIVE_ROUNDS

    @property
    def round_limit(self) -> int:
        return ADAPTIVE_ROUNDS if self.may_adapt else self.fixed_round_limit

    @property
    def fixed_round_limit(self) -> int:
        """The same, but with the fixed schedule of releases, on which any site may insist."""
        if self.privacy and (plan := self.privacy.releases):
            # Two to set up and one to close. The schedule alone says how many lie between.
            return len(plan.sums) + len(plan.products) + 4
        return max(self.max_rounds, self.set_up_rounds + _CLOSING_ROUNDS)

    @property
    def since(self) -> int:
        """The first release that can run it, and so the version of a file that holds it."""
        # The first release had neither relaying peers, nor noise without a list of bounds.
        beyond_the_first = self.relayed or (self.privacy and not self.privacy.bounds)
        if self.privacy and self.within_sites:
            return max(super().since, _PRIVATE_WITHIN_SITES_SINCE)
        return max(super().since, self.capabilities.since, 2 if beyond_the_first else 1)

    @property
    def protocol(self) -> Protocol:
        return protocol_of(self.since)

    @property
    def protocol_under_a_study(self) -> Protocol:
        return protocol_of(max(self.since, STUDIES_SINCE))

    def differences(self, other: "Job") -> str:
        return ", ".join(name for name, value in self if value != getattr(other, name))

    def require_same(self, other: "Job") -> None:
        """For resuming, where this is the interrupted job."""
        if changed := self.differences(other):
            raise ResumeError(
                f"The interrupted run had other settings for {changed}. Give the same "
                "ones, or start afresh with another --out."
            )

    def tolerance(self, n_features: int) -> float:
        if self.tol is not None:
            return self.tol
        if self.paper_rules:
            return 1e-8 * n_features * self.components
        # Plain PCA is compared with eigenvectors, whose error is the residual over the eigengap.
        return 1e-8 if self.mu == 0 else 1e-6
