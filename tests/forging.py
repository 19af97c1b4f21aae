"""A party that rewrites its own ledger and result, and signs them with its true key."""

import json
import shutil

import pytest

from fedsparse.identity.authority import Authority
from fedsparse.ledger.reader import Ledger
from fedsparse.ledger.writer import LedgerWriter
from support import fit


def fit_keeping_keys(tables, folder, **options):
    """The fit, each party's identity by its name, and the authority."""
    authority, issued, issue = Authority.create(), {}, Authority.issue
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Authority, "create", lambda: authority)
        patch.setattr(Authority, "issue", lambda a, n: issued.setdefault(n, issue(a, n)))
        return fit(tables, folder=folder, **options), issued, authority


def entries_of(folder):
    return [(e.event, e.parties, e.payload()) for e in Ledger(folder).messages]


def write(folder, identity, entries, outcome="finished", result=b""):
    shutil.rmtree(folder)
    writer = LedgerWriter(folder, identity)
    for entry in entries:
        writer.record(*entry)
        writer.commit()
    writer.close(outcome, result)


def edit_result(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
