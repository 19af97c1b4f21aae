"""fedsparse check"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from fedsparse.admission import persons
from fedsparse.cli import options
from fedsparse.cli.terminal import say, say_table
from fedsparse.clients.data_file import DataFile
from fedsparse.clients.site import Site
from fedsparse.clients.trial import budget_of, try_job
from fedsparse.data.dictionary_file import as_rows
from fedsparse.data.reader import read_table
from fedsparse.describing.disclosure import disclosures, warn_site
from fedsparse.errors import InputError, RefusedError
from fedsparse.identity.authority import Authority
from fedsparse.launch.settings import Settings
from fedsparse.observer import Observer
from fedsparse.planning import choosing_epsilon
from fedsparse.preparation import steps
from fedsparse.preparation.offer import Offer
from fedsparse.protocol.dictionary import Variable
from fedsparse.protocol.job import Job
from fedsparse.resources import traffic
from fedsparse.storage import save_csv
from fedsparse.tables.base import dense, take
from fedsparse.text import listing
from fedsparse.trusted.policy import Policy

_SHOWN_COLUMNS = 30


class _Printer(Observer):
    def notice(self, text: str) -> None:
        say(f"Note: {text}")

    def warning(self, text: str) -> None:
        say(f"Warning: {text}")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="one site's table")
    parser.add_argument(
        "--policy", type=Path, metavar="FILE", help="this site's rules, if not the default"
    )
    add = parser.add_argument
    add(
        "--rows",
        type=options.count,
        metavar="N",
        help="with --epsilon: the rows at all sites together",
    )
    add("--template", type=Path, metavar="NEW", help="only write a dictionary to fill in")
    options.add_job_flags(parser)
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> None:
    settings = Settings.of(arguments)
    if arguments.template:
        _write_template(arguments, settings)
        return
    job = settings.job(settings.given.get("sites", ["this site", "a second", "a third"]))
    data = DataFile(arguments.file, settings.reading())
    file = data.read(private=job.privacy is not None)
    policy = Policy.load(arguments.policy)
    policy = policy if arguments.policy else policy.for_own(job)
    # Who else takes part is not known offline, so pins and the fewest rows are only reported.
    lenient = policy.model_copy(
        update={"pins": {}, **({} if arguments.policy else {"min_rows": 1})}
    )
    site = Site(Authority.create().issue(job.sites[0]), data, lenient, None, _Printer())
    refusal = None
    try:
        offer = try_job(site, job)
    except RefusedError as error:
        if arguments.policy:
            raise
        # The rest is still worth showing, and holds for `run`, whose sites follow the job.
        refusal = RefusedError(error.rule, f"{error} That is a client's default; see --policy.")
        eased = Policy.matching(job).model_copy(update={"min_rows": 1})
        offer = try_job(replace(site, policy=eased), job)
    unvouched = job.privacy and not arguments.policy
    if unvouched and job.person and not persons.is_plainly_the_person(file, job.person):
        say(f"Note: a client needs person = {job.person!r} in its policy")
    _describe(arguments, site, job, offer, policy.min_rows)
    if refusal:
        raise refusal


def _describe(arguments: Namespace, site: Site, job: Job, offer: Offer, min_rows: int) -> None:
    names, values = offer.columns, offer.values(offer.columns)
    unit = "people" if job.person else "rows"
    say(f"{arguments.file}: {len(values)} {unit} and {len(names)} columns would be used.")
    if len(values) < min_rows:
        say(f"Note: a site with under {min_rows} {unit} refuses, unless min_rows is lowered")
    rows: list[tuple[object, ...]] = [("column", "missing", "min", "mean", "max")]
    shown = dense(take(values, range(min(len(names), _SHOWN_COLUMNS))))
    for name, column in zip(names, shown.T, strict=False):
        present = column[~np.isnan(column)]
        figures = [f"{f(present):.6g}" if len(present) else "" for f in (np.min, np.mean, np.max)]
        rows.append((name, len(column) - len(present), *figures))
    say_table(rows)
    if len(names) > _SHOWN_COLUMNS:
        say(f"and {len(names) - _SHOWN_COLUMNS} more columns")
    warn_site(site.observer, job, names, values, None)
    say()
    say(f"Nothing has been sent. Joining this {job.algorithm} job would disclose:")
    for line in disclosures(job, len(values), len(names)):
        say(f"- {line}")
    say()
    say(traffic.estimate(job, names, genotypes=bool(offer.alleles)))
    if job.privacy and job.privacy.releases:
        _help_to_choose(arguments, site, job, offer)
    elif not job.privacy:
        say("Add --epsilon 3 to see what a run with a proved limit would keep and protect.")


def _help_to_choose(arguments: Namespace, site: Site, job: Job, offer: Offer) -> None:
    rows, columns = arguments.rows or offer.count_rows() * len(job.sites), len(offer.columns)
    text, too_few = choosing_epsilon.expectation(job, rows, columns)
    say()
    (site.observer.warning if too_few else say)(text)
    if doubt := choosing_epsilon.on_finding_ranges(
        job, rows, columns, genotypes=bool(offer.alleles)
    ):
        site.observer.warning(doubt)
    if not arguments.rows:
        say(f"That assumes {len(job.sites)} sites of this size. --rows N gives another total.")
    needed = budget_of(site, job, offer).needed_for
    say_table([choosing_epsilon.HEADINGS, *choosing_epsilon.table(job, rows, columns, needed)])
    say(choosing_epsilon.KEY)


def _write_template(arguments: Namespace, settings: Settings) -> None:
    """The ranges stay blank, as any that were read from the data would leak."""
    if arguments.template.exists():
        raise InputError(f"{arguments.template} exists. Give --template a new name.")
    table = read_table(arguments.file, settings.reading())
    if "long" in settings.given:
        # Without --epsilon, as that would need the list which is yet to be written.
        plain = {name: settings.given.get(name) for name in ("long", "person")}
        table = steps.renamed(table, Settings(plain).job(["this site"]), Observer())
    excluded = [*settings.given.get("exclude", ()), *filter(None, [settings.given.get("person")])]
    chosen = table.choose(settings.given.get("columns", ()), excluded)
    save_csv(arguments.template, as_rows([Variable(name=table.names[j]) for j in chosen]))
    unlisted = table.unsuited.keys() - {*chosen, *table.find(excluded, required=False)}
    if worded := [table.names[j] for j in sorted(unlisted) if table.unsuited[j] == "text"]:
        _Printer().warning(
            f"the template leaves out {listing(worded)}, for holding words. To use such a column, "
            "add a line with its name and its levels, as in smoker,,,,,,no|yes"
        )
    if table.is_long:
        _Printer().warning("it lists every measurement here. Delete any that few people have.")
    say(
        f"Wrote {arguments.template}, which can serve as --dictionary or as --bounds. Fill in what "
        "all sites agree on. Take any range from public knowledge, not from the data."
    )
