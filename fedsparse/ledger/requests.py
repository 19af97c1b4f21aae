"""What each noisy release in a ledger is a sum of, in the words of the request behind it."""

from collections.abc import Iterable

from fedsparse.ledger.reader import Entry
from fedsparse.protocol.message import KINDS, Query
from fedsparse.protocol.private import Noisy
from fedsparse.protocol.session import Moments


def holds_a_release(entry: Entry) -> bool:
    return entry.fields.get("of", entry.kind) in (Noisy.kind, Moments.kind)


_OVER = {
    "rows": "",
    "differences": ", all for differences between two people of the site",
    "signs": ", all for the signs of differences between two people of the site",
}


class Requests:
    def __init__(self, entries: Iterable[Entry]) -> None:
        self._by_round = {
            entry.round: entry for entry in entries if getattr(KINDS.get(entry.kind), "sum_of", "")
        }

    def behind(self, reply: Entry) -> str:
        """Empty for any other message. Among peers, a reply has a later number than its request."""
        earlier = [number for number in self._by_round if number <= reply.round]
        if not (earlier and holds_a_release(reply)):
            return ""
        request = self._by_round[max(earlier)].message()
        assert isinstance(request, Query)
        return request.in_words() + _OVER[getattr(request, "over", "rows")]
