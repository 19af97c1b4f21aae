"""A site's own rules. They come from its own file, and nothing the server sends can alter them."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, ValidationError

from fedsparse.errors import InputError, RefusedError
from fedsparse.identity.keys import Certificate
from fedsparse.identity.members import unpinned
from fedsparse.protocol.catalogue import ALGORITHMS
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import ColumnName, Hex32, Schema, added, explain
from fedsparse.protocol.session import refuse
from fedsparse.storage import read_toml
from fedsparse.tables.columns import key, keys
from fedsparse.text import listing


def refuse_person(cause: str) -> RefusedError:
    """It goes out as the rule `columns`, which servers of every version know."""
    return RefusedError("columns", f"The policy rule person forbids this job: {cause}.")


class Policy(Schema):
    require_secure_aggregation: bool = True
    """Admit only jobs whose answers are masked. The papers' peer methods need false."""
    require_privacy: bool = False
    """Admit only jobs with --epsilon."""
    require_screen: bool = False
    """Admit only jobs with --screen or --epsilon."""
    require_study: bool = False
    """Admit only the job that the site gives as --study."""
    require_approval: bool = added(False, since=4)
    """Admit only a study that `study approve` has recorded. The server hears `require_study`."""
    min_sites: Annotated[int, Field(ge=1)] = 3
    """Of two sites, each can learn the other's part."""
    min_rows: Annotated[int, Field(ge=1)] = 5
    """Counted after rows with gaps are dropped, or with --epsilon before."""
    min_colluders: Annotated[int, Field(ge=0)] = 1
    """The least --colluders of a private job."""
    algorithms: tuple[str, ...] = tuple(ALGORITHMS)
    """A list of those allowed (default: all). A user's own algorithm is called `custom`."""
    columns: tuple[str, ...] | None = None
    """A list of the file's own names (default: all). The site answers as if it had no others, so
    positions count these only. Asking for another is refused whether or not the file has it."""
    person: ColumnName | None = None
    """Admit only jobs with this --person; `min_rows` then counts people. Without it, a private
    job's --person must be the file's one column with a name such as `id` or `patient_id`. The
    server hears either refusal as `columns`."""
    max_rounds: Annotated[int, Field(ge=1)] = 10_000
    """Under 50, a private run keeps to the weaker fixed schedule. Peers take up to five more."""
    epsilon_budget: Annotated[float, Field(ge=0)] = 3.0
    """The limit for all private runs in the account together."""
    delta_budget: Annotated[float, Field(ge=0)] = 1e-5
    """The largest delta at which that total may be stated."""
    budget_folder: Path | None = None
    """The privacy account (default: fedsparse/budgets in $XDG_STATE_HOME, or ~/.local/state)."""
    pins: dict[str, Hex32] = Field(default_factory=dict)
    """A table of each other site's fingerprint, as `certs fingerprint` prints it. If there are any,
    the job's other sites must be exactly these."""

    @classmethod
    def load(cls, path: Path | None) -> Self:
        """From a file, or the defaults. Either way the site keeps a privacy account."""
        fields = read_toml(path) if path else {}
        if path and isinstance(folder := fields.get("budget_folder"), str):
            fields["budget_folder"] = (path.parent / Path(folder).expanduser()).absolute()
        state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
        fields.setdefault("budget_folder", Path(state) / "fedsparse" / "budgets")
        try:
            policy = cls.model_validate(fields)
        except ValidationError as error:
            raise InputError(f"{path}: {explain(error)}.") from None
        if unknown := [name for name in policy.algorithms if name not in ALGORITHMS]:
            raise InputError(
                f"{path}: {listing(unknown)} is no algorithm. Use {', '.join(ALGORITHMS)}."
            )
        return policy

    @classmethod
    def matching(cls, job: Job) -> Self:
        """The defaults, eased just enough for this job: for sites that the job's owner runs."""
        return cls(
            require_secure_aggregation=job.secure_aggregation,
            require_privacy=job.privacy is not None,
            min_sites=1,
            min_colluders=0,
            person=job.person,
            max_rounds=job.round_limit,
            epsilon_budget=job.privacy.epsilon if job.privacy else 0,
            delta_budget=job.privacy.delta if job.privacy else 0,
        )

    def for_own(self, job: Job) -> Self:
        """For a job that this site's operator gave, who so vouches for its --person."""
        return self.model_copy(update={"person": self.person or job.person})

    def check_job(self, job: Job, site: str) -> None:
        if self.require_secure_aggregation and not job.secure_aggregation:
            raise refuse("require_secure_aggregation", "it would send this site's numbers unmasked")
        if self.require_privacy and job.privacy is None:
            raise refuse("require_privacy", "it does not use differential privacy")
        if self.require_screen and not (job.screen or job.privacy):
            raise refuse("require_screen", "it has neither --screen nor --epsilon")
        if len(job.sites) < self.min_sites:
            raise refuse("min_sites", f"it has {len(job.sites)} site(s), not {self.min_sites}")
        if job.algorithm not in self.algorithms:
            raise refuse("algorithms", f"{job.algorithm!r} is not on the list")
        if (rounds := job.fixed_round_limit) > self.max_rounds:
            raise refuse("max_rounds", f"it may take {rounds}, over {self.max_rounds}")
        if job.privacy and job.privacy.colluders < min(self.min_colluders, len(job.sites) - 1):
            raise refuse("min_colluders", f"its noise withstands {job.privacy.colluders} site(s)")
        if self.person and key(job.person or "") != key(self.person):
            raise refuse_person(f"it needs --person {self.person!r}")
        if job.person and not self.person:
            self.check_columns([job.person])
        if self.pins and (odd := (self.pins.keys() ^ set(job.sites)) - {site}):
            raise refuse("pins", f"its sites and the pinned ones differ by {listing(sorted(odd))}")

    def lets_adapt(self, job: Job) -> bool:
        """Whether it allows the rounds that the adaptive schedule of releases may take."""
        return job.may_adapt and job.round_limit <= self.max_rounds

    def check_study(self, pins: Mapping[str, str] | None) -> None:
        """`pins` are the keys in the study that the site was given, if it was given one."""
        if self.require_study and pins is None:
            raise refuse("require_study", "this site was given no --study")
        for name, fingerprint in (pins or {}).items():
            if self.pins.get(name, fingerprint) != fingerprint:
                raise unpinned(name)

    def check_columns(self, asked: Iterable[str]) -> None:
        """Whether the site has them does not enter, or a refusal would tell."""
        allowed = keys(self.columns or ())
        if self.columns is not None and (odd := [n for n in asked if key(n) not in allowed]):
            raise refuse("columns", f"it asks for {listing(odd)}")

    def check_rows(self, rows: int) -> None:
        if rows < self.min_rows:
            unit = "people" if self.person else "usable row(s)"
            raise refuse("min_rows", f"the site has {rows} {unit}, not {self.min_rows}")

    def check_pins(self, certificates: Mapping[str, Certificate]) -> None:
        for name, found in certificates.items():
            if self.pins.get(name, found.fingerprint) != found.fingerprint:
                raise unpinned(name)
