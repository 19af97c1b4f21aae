"""fedsparse audit"""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

from fedsparse.attacks.findings import VERDICTS, Finding
from fedsparse.attacks.methods.records import SECONDS
from fedsparse.audits.folder import Evidence
from fedsparse.audits.logged import audit_file
from fedsparse.audits.own import audit_with
from fedsparse.cli import options
from fedsparse.cli.terminal import Terminal, say, say_table
from fedsparse.errors import FedsparseError, InputError
from fedsparse.launch.settings import Settings


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    folder = "a run's folder, or one site's; or FILE.npz, with messages that another tool logged"
    add("folder", type=Path, metavar="DIR", help=folder)
    add("--out", type=Path, metavar="DIR", help="where the folder audit/ goes (default: in DIR)")
    options.add_attack_flag(parser)
    options.add_code_flag(parser)
    for flag, meaning in (
        ("--data", "the sites' files, or SITE=FILE, to score the attacks against"),
        (
            "--holdout",
            "ten or more rows that were in no site's data, to score membership inference",
        ),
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
        help="time for rebuilding records from each matrix (default %(default)g)",
    )
    add("--fail-on", choices=VERDICTS[:3], help="exit with 1 on this verdict or a graver one")
    add(
        "--strict",
        action="store_true",
        help="have --fail-on also count the pooled matrix and moments, and what takes sites' help",
    )
    add("--unsealed", action="store_true", help="admit the ledger of a party that was killed")
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> None:
    if arguments.folder.suffix.lower() == ".npz" and not arguments.folder.is_dir():
        _audit_log(arguments)
    else:
        _audit_run(arguments)


def _audit_log(arguments: Namespace) -> None:
    from fedsparse.attacks.report.wording import VERDICT_WORDS

    if arguments.out is None:
        raise InputError("A file of messages has no folder for the report. Pass --out DIR.")
    for flag in ("holdout", "versus", "collude", "show_records"):
        if getattr(arguments, flag):
            raise InputError(f"--{flag.replace('_', '-')} needs a run's ledgers. Drop it.")
    reading, attacks = Settings.of(arguments).reading().given(), options.own_attacks(arguments)
    with Terminal(pace=1) as terminal:
        audit = audit_file(arguments.folder, arguments.data, reading, attacks, terminal)
        path = audit.write_report(arguments.out)
        for warning in audit.stored.warnings:
            terminal.warning(warning)
    say(audit.headline)
    say_table((f.attack, VERDICT_WORDS[f.verdict], _error(f), f.note) for f in audit.findings)
    say("Only the matrix was attacked, and not people's records. A failed attack proves nothing.")
    say(f"Report: {path}")
    _enforce(audit.findings, arguments, void=audit.void)


def _error(finding: Finding) -> str:
    return "" if finding.relative_error is None else f"error {finding.relative_error:.1e}"


def _audit_run(arguments: Namespace) -> None:
    from fedsparse.attacks.report import closeout, decision, page, summary, wording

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
    attacks = options.own_attacks(arguments)
    with Terminal(pace=1) as terminal:
        audit = audit_with(arguments.folder, evidence, terminal, attacks)
        terminal.progress("writing the report")
        shown = page.Shown(matrices=not arguments.no_matrices, records=arguments.show_records)
        path = page.write_report(arguments.out or arguments.folder, audit, shown)
        for warning in audit.warnings:
            terminal.warning(warning)
    decided = decision.decide(audit.public.job, audit, under_study=bool(audit.record.study))
    closing = found.as_lines() if (found := closeout.CloseOut.of(audit)) else []
    for line in [
        summary.headline(audit).text,
        *decided.as_lines(),
        *closing,
        *summary.as_lines(audit, only_tested=bool(closing)),
    ]:
        say(line)
    if own := [f for f in audit.findings if f.attack in {code.name for code in attacks}]:
        say("Your attacks:")
        words = wording.VERDICT_WORDS
        say_table(
            (f"  {f.attack}", f.site or "all sites together", words[f.verdict], _error(f), f.note)
            for f in own
        )
    if not arguments.data:
        say("No --data was given, so verdicts rest on the protocol or on an attack's self-check.")
    say(f"Report: {path}")
    _enforce(audit.findings, arguments, void=bool(audit.truth.mismatched))


def _enforce(findings: Sequence[Finding], arguments: Namespace, *, void: bool) -> None:
    if not (threshold := arguments.fail_on):
        return
    counted = [finding for finding in findings if arguments.strict or not finding.inherent]
    grave = [f for f in counted if VERDICTS.index(f.verdict) <= VERDICTS.index(threshold)]
    if grave:
        raise FedsparseError(f"{len(grave)} finding(s) are {threshold} or graver. See the report.")
    if void:
        raise FedsparseError("The audit is void. Give --data the files that the run used.")
    if unsettled := sum(finding.verdict == "inconclusive" for finding in counted):
        Terminal().warning(
            f"{unsettled} attack(s) were inconclusive, which is not a pass; "
            "--fail-on inconclusive fails on them"
        )
