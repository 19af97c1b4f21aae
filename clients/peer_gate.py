"""The one way in and out of a peer: validate, write the ledger, and only then send."""

from collections import deque
from collections.abc import Sequence
from typing import TypeVar

from fedsparse.errors import FedsparseError, InputError, ProtocolError, RefusedError, ResumeError
from fedsparse.ledger.writer import Recorder
from fedsparse.protocol import wire
from fedsparse.protocol.message import Message, Sizes
from fedsparse.protocol.peers import Halt
from fedsparse.protocol.wire import Payload
from fedsparse.transport.channels import Channel

Expected = TypeVar("Expected", bound=Message)

# No peer is ever more messages ahead of a neighbour than this, so a new link resends this many.
BACKLOG = 6


def is_halt(frame: bytes) -> bool:
    """Among a peer's own messages, a halt alone has round zero."""
    return Payload.from_frame(frame).round == 0


class HaltedError(FedsparseError):
    """Word from a neighbour that the run has stopped."""

    def __init__(self, halt: Halt) -> None:
        self.halt = halt
        if halt.reason in ("lost", "stopped"):
            fate = "was lost" if halt.reason == "lost" else "stopped"
            cause = f"{fate}. Restart every peer with --resume"
        elif halt.reason == "data":
            cause, self.exit_status = "cannot use its file or this job", InputError.exit_status
        else:
            cause = f"refused to go on, under the rule {halt.reason}"
            self.exit_status = RefusedError.exit_status
        super().__init__(f"Site {halt.peer!r} {cause}.")


class PeerGate:
    """On resuming, the ledger's entries stand in for the neighbours until they run out."""

    def __init__(
        self, ledger: Recorder, channel: Channel, neighbours: Sequence[str], timeout: float
    ) -> None:
        self._ledger, self._channel, self._timeout = ledger, channel, timeout
        self._neighbours = neighbours
        self.past = deque(entry for entry in ledger.past if entry.kind != Halt.kind)
        self._early: dict[str, dict[int, Payload]] = {name: {} for name in neighbours}
        self._heard = dict.fromkeys(neighbours, 0)
        self.bytes_sent = self.bytes_received = 0

    def send(self, number: int, message: Message, names: Sequence[str]) -> None:
        if not names:
            return
        payload = wire.encode(number, message)
        if not self.past:
            self._ledger.record("sent", names, payload)
            self._ledger.commit()
        elif not self.past.popleft().carries(payload):
            raise ResumeError.in_round(number)
        self.bytes_sent += payload.size * len(names)
        for name in names:
            self._channel.send(name, payload.frame())

    def receive(self, number: int, name: str, schema: type[Expected], sizes: Sizes) -> Expected:
        recorded = bool(self.past)
        payload = self.past.popleft().payload() if recorded else self._await(number, name)
        self._heard[name] = number
        self.bytes_received += payload.size
        try:
            stated, message = wire.decode(payload)
            if not recorded:
                self._ledger.record("received", [name], payload)
            if stated != number or not isinstance(message, schema) or message.kind != schema.kind:
                raise ProtocolError(f"it sent {message.kind} where {schema.kind} was due")
            message.check_shapes(sizes)
        except ProtocolError as error:
            raise ProtocolError(f"Site {name!r} broke the protocol: {error}.") from None
        return message

    def _await(self, number: int, name: str) -> Payload:
        awaited = set() if number in self._early[name] else {name}
        for sender, frame in self._channel.receive(awaited, self._timeout):
            payload = Payload.from_frame(frame)
            if payload.round == 0 and isinstance(halt := wire.decode(payload)[1], Halt):
                self._ledger.record("received", [sender], payload)
                raise HaltedError(halt)
            # A new link starts with messages that may have been heard already.
            if payload.round > self._heard[sender]:
                self._early[sender][payload.round] = payload
            if len(self._early[sender]) > 2 * BACKLOG:
                raise ProtocolError(f"Site {sender!r} sends messages out of turn.")
            if number in self._early[name]:
                awaited.clear()
        return self._early[name].pop(number)

    def halt(self, halt: Halt) -> None:
        """Round zero, because it belongs to no round."""
        self.past.clear()
        self.send(0, halt, self._neighbours)
