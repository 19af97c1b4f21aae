"""A finished run as any of its parties holds it, and the scores that it gives a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from fedsparse.admission import persons
from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from fedsparse.ledger.reader import ENTRIES, Ledger
from fedsparse.observer import Observer
from fedsparse.preparation import site_centring, steps
from fedsparse.protocol.adjustment import Adjustment
from fedsparse.protocol.job import Job
from fedsparse.protocol.peers import ColumnList
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Finish, Hello, Invite, Standardise
from fedsparse.results import scoring
from fedsparse.results.conclude import Fit
from fedsparse.stored import checkpoint, loadings, result_file
from fedsparse.stored.checkpoint import Checkpoint, OwnScores
from fedsparse.stored.loadings import Loadings
from fedsparse.stored.reading_notes import ReadingNotes, SiteNotes
from fedsparse.tables.base import Values
from fedsparse.tables.columns import key
from fedsparse.tables.people import People
from fedsparse.tables.table import Table
from fedsparse.text import counted, listing

_NAMED_ROWS = 12


@dataclass(frozen=True)
class Finished:
    job: Job
    features: tuple[str, ...]
    finish: Finish
    folder: Path
    adjustment: Adjustment | None

    @classmethod
    def load(cls, folder: Path) -> Self:
        if (folder / result_file.FILE).exists():
            result, found = result_file.load(folder)
            aligned = Loadings(result.features, found.rows_for(result.features))
            lengths = len(result.means), len(result.scales), len(result.explained_variance_ratio)
            fitted = result.adjustment.columns if result.adjustment else 0
            due = len(result.features) if result.job.adjust and not result.job.privacy else 0
            if lengths != (len(result.features), *aligned.values.shape) or fitted != due:
                raise InputError(f"{folder / result_file.FILE} is damaged. Restore it from a copy.")
            ending = Fit(result, aligned).finish()
            return cls(result.job, result.features, ending, folder, result.adjustment)
        if (folder / ENTRIES).exists() and (folder / loadings.FILE).exists():
            messages = Ledger(folder).messages
            for entry in messages[-2:]:
                invite, finish = messages[0].message(), entry.message()
                if isinstance(invite, Invite) and isinstance(finish, Finish):
                    features = Loadings.load(folder / loadings.FILE).features
                    rules = (e.read(Standardise) for e in messages if e.holds(Standardise))
                    stated = next((rule.adjustment for rule in rules), None)
                    return cls(invite.job, features, finish, folder, stated)
        raise InputError(
            f"{folder} holds no finished run. Give the folder that was passed as --out."
        )

    def scores(self, table: Table, observer: Observer) -> Array:
        """One row for each of the table's, or each of its `people`. NaN has no value to go by."""
        table = steps.renamed(table, self.job, observer, partly=True)
        finish, used = self.finish, self._held_by(table, observer)
        names = [self.features[j] for j in used]
        chosen = table.named(names)
        table.require_alleles(chosen, alleles_of(self.folder) if table.alleles else {})
        offer = steps.repeat(table, names, self.job, [*_site_notes(self.folder).values()], observer)
        values = scoring.as_the_run_took(offer.every_row(names), names, self.job)
        means = finish.means[used]
        if self.job.adjust:
            stated, own = self.adjustment, self._term_means()
            values = scoring.adjusted(values, table, self.job, stated, used, observer, own)
        if self.job.within_sites:
            means = self._site_means(table.source, names, values, observer)
        filling = "middle" if self.job.fills_gaps_by_range else "mean"
        filling = "fitted" if self.job.adjust else "site" if self.job.within_sites else filling
        for notice in offer.table.notices(chosen, filling):
            observer.notice(notice)
        found, thin = scoring.scores(values, means, finish.scales[used], finish.loadings[used])
        if thin:
            places = ", ".join(str(offer.table.place(row)) for row in thin[:_NAMED_ROWS])
            observer.warning(
                f"{table.source}: {counted(len(thin), table.sample_word)} ({places}"
                f"{' and more' * (len(thin) > _NAMED_ROWS)}) lack over half of the listed "
                "features' values. So that their scores do not shrink towards the average, they "
                "are fitted on the values that are there, which makes them uncertain. A score "
                "with no value to go by is left empty."
            )
        return found

    def people(self, table: Table) -> People | None:
        """After --person, those whose rows are scored together."""
        if self.job.person and persons.has_column(table, self.job.person):
            return persons.identify(table, self.job).people
        return None

    def _held_by(self, table: Table, observer: Observer) -> list[int]:
        """The places of the listed features that this table has."""
        listed = np.flatnonzero(self.finish.loadings.any(axis=1)).tolist()
        held = [j for j in listed if table.holds(self.features[j])]
        if not held:
            table.named([self.features[j] for j in listed])  # Raises, and names them.
        if len(held) < len(listed):
            absent = (self.features[j] for j in sorted({*listed} - {*held}))
            weights = (self.finish.loadings[held] ** 2).sum(axis=0)
            tell = observer.warning if weights.min() < scoring.MOSTLY else observer.notice
            tell(
                f"{table.source} lacks {len(listed) - len(held)} of the {len(listed)} listed "
                f"features: {listing(absent)}. The scores are fitted on the others, which hold "
                f"{weights.min():.0%} of the weight of PC{weights.argmin() + 1}."
            )
        return held

    def _term_means(self) -> tuple[float, ...]:
        if not (self.adjustment and self.job.within_sites and (own := self._own())):
            return ()
        if len(own.term_means) != len(self.adjustment.terms):
            raise InputError(f"{self.folder / checkpoint.FILE} is damaged. Restore it.")
        return own.term_means

    def _own(self) -> OwnScores | None:
        held = (self.folder / checkpoint.FILE).exists()
        return Checkpoint.load(self.folder).own if held else None

    def _site_means(
        self, source: str, names: Sequence[str], values: Values, observer: Observer
    ) -> Array:
        if own := self._own():
            if not own.column_means.keys() >= set(names):
                raise InputError(f"{self.folder / checkpoint.FILE} is damaged. Restore it.")
            return np.array([own.column_means[name] for name in names])
        remedy = "Give the folder of the site that they come from, such as DIR/sites/NAME."
        if self.job.privacy:
            remedy = "Score them together with the other rows of their site."
        site_centring.require_enough_rows(len(values), source, remedy)
        observer.notice(f"{source} is centred on its own means, as each site was in the run")
        return site_centring.own_means(values)


def reading_of(folder: Path, file: Path) -> FileOptions:
    """How the run read its files, as far as this folder says and as suits this file."""
    readings = {site: own.reading for site, own in _site_notes(folder).items()}
    reading = next(iter(readings.values()), FileOptions())
    other_kind = {} if file.suffix == ".h5ad" else {"layer": None, "raw": False}
    # One site's codes must not be applied to another's file.
    if len(set(readings.values())) > 1:
        if file.stem in readings:
            return readings[file.stem]
        reading = reading.model_copy(update={"recode": ()})
    return reading.model_copy(update=other_kind)


def alleles_of(folder: Path) -> dict[str, str]:
    """Each variant's other allele, by the key of its name, from the first ledger at hand."""
    if notes := ReadingNotes.load(folder):
        return notes.alleles
    for party in [party for party in _parties(folder) if (party / ENTRIES).exists()][:1]:
        for entry in Ledger(party, torn_tail=True).messages:
            if entry.kind in (Hello.kind, ColumnList.kind) and entry.fields.get("alleles"):
                offer = entry.message()
                assert isinstance(offer, Hello | ColumnList)
                return dict(zip(map(key, offer.columns), offer.alleles, strict=False))
    return {}


def notes_on_reading(folder: Path, found: Loadings) -> ReadingNotes:
    """What it takes to score files by other loadings, away from this run's folder."""
    listed = {key(found.features[j]) for j in np.flatnonzero(found.values.any(axis=1))}
    alleles = {name: allele for name, allele in alleles_of(folder).items() if name in listed}
    return ReadingNotes(sites=_site_notes(folder), alleles=alleles)


def _site_notes(folder: Path) -> dict[str, SiteNotes]:
    if notes := ReadingNotes.load(folder):
        return notes.sites
    return {
        party.name: SiteNotes.model_validate(Checkpoint.load(party), from_attributes=True)
        for party in _parties(folder)
        if (party / checkpoint.FILE).exists()
    }


def _parties(folder: Path) -> list[Path]:
    return [folder, *sorted(folder.glob("sites/*")), folder / SERVER]
