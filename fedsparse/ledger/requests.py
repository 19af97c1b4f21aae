"""What each noisy release in a ledger is a sum of, in the words of the request behind it."""

from collections.abc import Iterable
from typing import Any

from fedsparse.ledger.reader import Entry
from fedsparse.protocol.message import KINDS, Query
from fedsparse.protocol.private import Noisy, Nominate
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
        """What it is a sum of. Empty for any other message."""
        request = self._request(reply)
        return request.in_words() + _OVER[getattr(request, "over", "rows")] if request else ""

    def in_a_sentence(self, reply: Entry) -> str:
        is_sum = not isinstance(self._request(reply), Nominate)
        opening = "With noise, the sum over people of" if is_sum else "No sum, but the site's picks"
        return f"{opening}: {self.behind(reply)}."

    def _request(self, reply: Entry) -> Query[Any] | None:
        """Among peers, a reply has a later number than its request."""
        earlier = [number for number in self._by_round if number <= reply.round]
        if not (earlier and holds_a_release(reply)):
            return None
        request = self._by_round[max(earlier)].message()
        assert isinstance(request, Query)
        return request
