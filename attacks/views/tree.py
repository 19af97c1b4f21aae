"""A protected run of peers, read as a server's: the first peer is in the server's place."""

from typing import Any

from fedsparse.algorithms.peers.graph import Graph
from fedsparse.attacks.views.server import Transcript
from fedsparse.ledger.reader import Entry
from fedsparse.protocol.message import Message
from fedsparse.protocol.peers import Probe, Signed, Verify
from fedsparse.protocol.session import Masked
from fedsparse.protocol.solving import Multiply
from fedsparse.verification.verify import Record


class TreeTranscript(Transcript):
    """A peer's ledger keeps its own masked share, which its neighbours can isolate between them."""

    def _read(self, record: Record) -> None:
        self._led: dict[int, list[Entry]] = {}
        for name, ledger in record.ledgers.items():
            for entry in ledger.messages:
                number, step = divmod(entry.round + 1, 3)
                if step == 0 and number and entry.kind != Signed.kind:
                    self._requests[number] = entry
                elif step == 1 and entry.kind == Masked.kind:
                    self._replies.setdefault(name, {})[number] = entry
                if step and name == self.job.sites[0] and entry.kind in (Masked.kind, Signed.kind):
                    self._led.setdefault(number, []).append(entry)
        # The last two products are like any other.
        self._kinds = dict.fromkeys((Probe.kind, Verify.kind), Multiply.kind)
        if self.job.peers and self._led:
            parts = 1 + len(Graph(len(self.job.sites), self.job.peers.edges).children(0))
            self._led = {k: found for k, found in self._led.items() if len(found) == parts}

    @property
    def complete(self) -> bool:
        return bool(self._led) or super().complete

    def _answers(self, sources: tuple[str, ...]) -> dict[int, list[Entry]]:
        return self._led if sources == self.job.sites and self._led else super()._answers(sources)

    def _unpacked(self, entry: Entry) -> list[Message]:
        message: Any = entry.message()
        if isinstance(message, Signed):
            return [Masked(of=message.of, words=words) for words in message.words]
        return [message]
