"""Choosing the columns that a site offers."""

from dataclasses import replace
from pathlib import Path

from fedsparse.admission import choosing
from fedsparse.data import doubts
from fedsparse.preparation.offer import Offer
from fedsparse.preparation.step import AddFlag, Premises, Step
from fedsparse.protocol.job import Job
from fedsparse.text import as_list

# A longer list would swamp a suggested command.
_MOST_LISTED = 20


class Choosing(Step):
    goes_with_noise = True

    def add_flags(self, add: AddFlag) -> None:
        names = {"action": "append", "metavar": "LIST"}
        add("--columns", help="names or positions, as age,sex,5-10", **names)
        add("--exclude", help="columns to leave out", **names)
        add("--columns-file", type=Path, metavar="FILE", help="names to use, one on each line")
        add("--exclude-file", type=Path, metavar="FILE", help="names to leave out, likewise")
        add("--common-columns", action="store_true", help="use the columns that all sites have")

    def as_flags(self, job: Job) -> list[str]:
        flags = ["--common-columns"] if job.common_columns else []
        for flag, names in (("columns", job.columns), ("exclude", job.exclude)):
            if names:
                short = len(names) <= _MOST_LISTED and not job.names_only
                flags.append(f"--{flag}={as_list(names)}" if short else f"--{flag}-file=FILE")
        return flags

    def prepare(self, offer: Offer, job: Job, premises: Premises) -> Offer:
        names = choosing.offered(offer.table, job, premises.observer)
        for doubt in doubts.about_an_offer(premises.whole_file, offer.table, names, job):
            premises.observer.warning(doubt)
        return replace(offer, columns=names)

    def applied_once(self) -> tuple[str, ...]:
        return "columns", "exclude"
