"""fedsparse audit"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fedsparse.attacks.audit import Audit
from fedsparse.attacks.findings import VERDICTS, Verdict
from fedsparse.attacks.methods.records import SECONDS
from fedsparse.audits.folder import Evidence, audit_folder
from fedsparse.cli import options
from fedsparse.cli.terminal import Terminal, say
from fedsparse.errors import FedsparseError
from fedsparse.launch.settings import Settings


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a run's folder, or one site's")
    for flag, meaning in (
        ("--data", "the sites' files, or SITE=FILE, to score the attacks against"),
        ("--holdout", "rows that were in no site's data, to score membership"),
    ):
        add(flag, type=Path, nargs="+", action="extend", default=[], metavar="FILE", help=meaning)
    add("--versus", type=Path, metavar="DIR", help="a run that differs by one record")
    add("--collude", metavar="LIST", help="sites that help the server (default: all but one)")
    add("--no-matrices", action="store_true", help="show no site's matrix, for wider circulation")
    add("--show-records", action="store_true", help="put rebuilt records in the report")
    add(
        "--record-seconds",
        type=options.seconds,
        default=SECONDS,
        metavar="S",
        help="time for rebuilding records from each matrix (%(default)g)",
    )
    add("--fail-on", choices=VERDICTS[:3], help="exit with 1 on this verdict or a graver one")
    add(
        "--strict", action="store_true", help="with --fail-on: count pooled summaries and collusion"
    )
    add("--unsealed", action="store_true", help="admit the ledger of a party that was killed")
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> None:
    from fedsparse.attacks.report import decision, page, summary

    evidence = Evidence(
        data=arguments.data,
        holdout=arguments.holdout,
        versus=arguments.versus,
        helpers=[name.strip() for name in arguments.collude.split(",")]
        if arguments.collude
        else (),
        reading=Settings.of(arguments).reading().given(),
        unsealed=arguments.unsealed,
        record_seconds=arguments.record_seconds,
    )
    with Terminal(pace=1) as terminal:
        audit = audit_folder(arguments.folder, evidence, terminal)
        terminal.progress("writing the report")
        shown = page.Shown(matrices=not arguments.no_matrices, records=arguments.show_records)
        path = page.write_report(arguments.folder, audit, shown)
        for warning in audit.warnings:
            terminal.warning(warning)
    decided = decision.decide(audit.public.job, audit, under_study=bool(audit.record.study))
    for line in [summary.headline(audit).text, *decided.as_lines(), *summary.as_lines(audit)]:
        say(line)
    if not arguments.data:
        say("No --data was given, so verdicts rest on the protocol or on an attack's self-check.")
    say(f"Report: {path}")
    if arguments.fail_on:
        _enforce(audit, arguments.fail_on, strict=arguments.strict)


def _enforce(audit: Audit, threshold: Verdict, *, strict: bool) -> None:
    counted = [finding for finding in audit.findings if strict or not finding.inherent]
    grave = [f for f in counted if VERDICTS.index(f.verdict) <= VERDICTS.index(threshold)]
    if grave:
        raise FedsparseError(f"{len(grave)} finding(s) are {threshold} or graver. See the report.")
    if audit.truth.mismatched:
        raise FedsparseError("The audit is void. Give --data the files that the run used.")
    if unsettled := sum(finding.verdict == "inconclusive" for finding in counted):
        Terminal().warning(
            f"{unsettled} attack(s) were inconclusive, which is not a pass; "
            "--fail-on inconclusive fails on them"
        )
