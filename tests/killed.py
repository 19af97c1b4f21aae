"""Runs a command of whichever release Python finds, and kills it at a chosen message.

    python killed.py KIND COUNT run a.csv b.csv --in-process ...

The process ends, with no cleaning up, just before its ledgers would record a message of that kind
for the COUNT-th time.
"""

import os
import sys
from itertools import count

from fedsparse.cli.main import main
from fedsparse.protocol import wire

try:
    # Where release 0.1 has it. The other way round, an editable install would supply today's.
    from fedsparse.privacy.ledger import LedgerWriter
except ImportError:
    from fedsparse.ledger.writer import LedgerWriter

STATUS = 9


def kill_at(kind, times):
    record, seen = LedgerWriter.record, count(1)

    def record_or_die(ledger, event, parties, payload):
        is_message = event in ("sent", "received")
        if is_message and wire.decode(payload)[1].kind == kind and next(seen) >= times:
            os._exit(STATUS)
        record(ledger, event, parties, payload)

    LedgerWriter.record = record_or_die


if __name__ == "__main__":
    kill_at(sys.argv.pop(1), int(sys.argv.pop(1)))
    main()
