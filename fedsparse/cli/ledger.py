"""fedsparse ledger"""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from fedsparse.cli.actions import add_action
from fedsparse.cli.terminal import Terminal, say, say_table
from fedsparse.errors import InputError, LedgerError, RefusedError
from fedsparse.identity.keys import Certificate
from fedsparse.ledger import follow, rounds
from fedsparse.ledger.export import export
from fedsparse.ledger.inventory import inventory
from fedsparse.ledger.reader import Ledger
from fedsparse.protocol.schema import SERVER
from fedsparse.stored import result_file
from fedsparse.study import Study
from fedsparse.text import listing, size
from fedsparse.verification.outputs import check_outputs
from fedsparse.verification.study import check_study, describe_approvals, describe_study
from fedsparse.verification.verify import Record, ledger_folders, verify

_OUTCOMES = {
    "finished": "the run finished",
    "stopped": "the run STOPPED EARLY",
    "refused": "the job was REFUSED",
    None: "NO SEAL, so later entries may be missing",
}


def configure(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    check = add_action(actions, "verify", "check chains, signatures and that ledgers agree")
    show = add_action(actions, "show", "list what each site sent, or one round in full")
    export = add_action(actions, "export", "write every message as JSON and .npy files")
    page = add_action(actions, "page", "write one offline page that steps through the rounds")
    for child, action in ((check, _verify), (show, _show), (export, _export), (page, _page)):
        child.add_argument("folder", type=Path, metavar="DIR", help="a run's or one party's")
        child.add_argument("--unsealed", action="store_true", help="admit a killed party's ledger")
        child.set_defaults(action=action, against=[], ca=None, site=None, follow=False)
    check.add_argument("--against", type=Path, nargs="+", metavar="DIR", help="others' ledgers")
    check.add_argument("--ca", type=Path, metavar="FILE", help="the authority they must be under")
    check.add_argument("--study", type=Path, metavar="FILE", help="the study that must have run")
    either = show.add_mutually_exclusive_group().add_argument
    either("--round", type=int, metavar="N", help="print this round's messages")
    either("--follow", action="store_true", help="print a line for each round, as it happens")
    export.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder")
    page.add_argument("--out", type=Path, required=True, metavar="FILE.html", help="the page")
    for child in (show, export, page):
        child.add_argument("--site", metavar="NAME", help="this party's ledger only")


def execute(arguments: Namespace) -> None:
    if arguments.follow:
        _follow(arguments.folder, arguments.site)
        return
    authority = Certificate.load(arguments.ca) if arguments.ca else None
    record = verify(
        arguments.folder,
        against=arguments.against,
        authority=authority,
        unsealed=arguments.unsealed,
    )
    if arguments.site and arguments.site not in record.ledgers:
        raise InputError(f"No ledger is {arguments.site!r}'s. Use {listing(record.ledgers)}.")
    arguments.action(record, arguments)


def _verify(record: Record, arguments: Namespace) -> None:
    study = _load_study(arguments.study) if arguments.study else None
    if study:
        check_study(record, study)
    outputs = check_outputs(record, [arguments.folder, *arguments.against])
    for line in [*describe_study(record, study), *describe_approvals(record)]:
        say(line)
    for name, ledger in record.ledgers.items():
        say(f"{name}: {len(ledger.entries)} entries intact; {_OUTCOMES[ledger.outcome]}")
        say(f"  ledger {ledger.fingerprint}")
        say(f"  key    {ledger.certificate.fingerprint}")
    if len(record.ledgers) > 1:
        say(f"The {len(record.ledgers)} ledgers agree on every message between them.")
    if record.absent:
        say(
            f"Could not cross-check against {listing(record.absent)}, for lack of their ledgers. "
            "Whoever holds a key can rewrite that key's ledger; pass --against with the others'."
        )
    for line in outputs:
        say(line)
    if arguments.ca and not study:
        say(
            "Whoever holds the authority's key can issue a key in any party's name. Compare each "
            "key above with its owner, or pass --study."
        )
    elif not study:
        say("Keys were taken from the ledgers themselves; --ca checks who issued them.")


def _load_study(path: Path) -> Study:
    try:
        return Study.load(path)
    except RefusedError as error:
        # Here that is a failed verification, and no site's refusal.
        raise LedgerError(str(error)) from None


def _chosen(record: Record, site: str | None) -> list[Ledger]:
    return [ledger for name, ledger in record.ledgers.items() if site in (None, name)]


def _show(record: Record, arguments: Namespace) -> None:
    ledgers = _chosen(record, arguments.site)
    if arguments.round is None:
        for ledger in ledgers:
            say(f"Sent by {ledger.name} ({_OUTCOMES[ledger.outcome]}):")
            rows = [
                (item.kind, item.field, item.messages, item.values, size(item.size), item.meaning)
                for item in inventory(record.sent_by(ledger.name), record.requests)
            ]
            say_table([("message", "field", "times", "values", "size", "meaning"), *rows])
            say()
        return
    if len(ledgers) > 1 and SERVER in record.ledgers:
        # The server's ledger holds every message once.
        ledgers = [record.ledgers[SERVER]]
    found = [(b.name, e) for b in ledgers for e in b.messages if e.round == arguments.round]
    if not found:
        raise InputError(f"There is no round {arguments.round}. Rounds are counted from 1.")
    for name, entry in found:
        way = "to" if entry.event == "sent" else "from"
        say(f"{entry.time} {name} {entry.event} {entry.kind} {way} {', '.join(entry.parties)}")
        if record.requests.behind(entry):
            say(f"  {record.requests.in_a_sentence(entry)}")
        for field, value in entry.message():
            for line in f"  {field}: {value}".split("\n") if isinstance(value, np.ndarray) else ():
                say(line)
        for field, value in entry.fields.items():
            say(f"  {field}: {json.dumps(value, ensure_ascii=False)}")


def _follow(folder: Path, site: str | None) -> None:
    if site and (folder / result_file.FILE).exists():
        # The run is over, so a ledger that is not there will not come.
        places = ledger_folders(folder)
        if places != [folder] and site not in [place.name for place in places]:
            raise InputError(f"No ledger is {site!r}'s. Use {listing(p.name for p in places)}.")
    terminal = Terminal()
    ledger = follow.wait_for_ledger(folder, site, terminal)
    for entries in follow.rounds_as_they_come(ledger, terminal):
        if site not in (None, ledger.name):
            raise InputError(f"No ledger is {site!r}'s. Use {ledger.name!r}.")
        say(rounds.one_line(entries, ledger.name))
    say(f"The ledger of {ledger.name} is sealed: {_OUTCOMES[ledger.outcome]}.")


def _page(record: Record, arguments: Namespace) -> None:
    # The attacks take long to import, and the other actions need none.
    from fedsparse.viewer.page import write_page

    ledgers = {ledger.name: ledger for ledger in _chosen(record, arguments.site)}
    with Terminal() as terminal:
        write_page(Record(ledgers, record.agreed), arguments.out, terminal)
    say(f"Wrote {arguments.out} ({size(arguments.out.stat().st_size)}).")
    say("It shows values from the messages, and what they give away. Guard it like the ledgers.")


def _export(record: Record, arguments: Namespace) -> None:
    count = export(_chosen(record, arguments.site), arguments.out)
    say(f"Wrote {count} messages to {arguments.out}; messages.csv lists them.")
