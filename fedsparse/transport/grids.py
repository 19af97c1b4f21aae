"""The two grids that fedsparse brings: over mutual TLS, and within one process."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from flwr.app import Message
from flwr.clientapp import ClientApp

from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Refusal
from fedsparse.protocol.wire import Payload
from fedsparse.transport import flower
from fedsparse.transport.flower import NamedGrid
from fedsparse.transport.links import Links, PartyLostError

_GRACE_SECONDS = 8.0


class LocalGrid(NamedGrid):
    def __init__(self, apps: Mapping[str, ClientApp]) -> None:
        super().__init__(apps)
        self._apps = apps
        self._contexts = {name: flower.new_context(node) for name, node in self.nodes.items()}

    def _exchange(self, messages: dict[str, Message], timeout: float | None) -> dict[str, Message]:
        return {name: self._apps[name](m, self._contexts[name]) for name, m in messages.items()}


class StreamGrid(NamedGrid):
    """Only payloads cross the link. Flower's envelope, which holds the sender's clock and which
    no ledger would show, is put back at the other end. So a reply's sender is whoever the link's
    certificate says it is."""

    def __init__(self, links: Links, names: Sequence[str]) -> None:
        super().__init__(names)
        self._links = links

    def _exchange(self, messages: dict[str, Message], timeout: float | None) -> dict[str, Message]:
        number = 0
        for name, message in messages.items():
            request = flower.to_payload(message)
            self._links.send(name, request.frame())
            number = request.round
        replies: dict[str, Message] = {}
        awaited = set(messages)
        refused = False

        def take(name: str, frame: bytes) -> bool:
            payload = Payload.from_frame(frame)
            # A site that reconnects may answer an earlier round a second time. One that starts
            # afresh before all have joined has a new key, so its latest greeting counts.
            if (
                name in awaited or (number == 1 and name in messages)
            ) and not 0 < payload.round < number:
                replies[name] = flower.reply(payload, messages[name])
                awaited.discard(name)
                return payload.is_a(Refusal)
            return False

        for name, frame in self._links.receive(awaited, timeout):
            if refused := take(name, frame):
                break
        if refused and awaited:
            self._links.observer.warning(f"site {name!r} has refused, which ends the run")
            # A moment more, so that sites which are just joining hear of it.
            with suppress(PartyLostError):
                for name, frame in self._links.receive(awaited, _GRACE_SECONDS):
                    take(name, frame)
        return replies


def serve(app: ClientApp, links: Links, after_each: Callable[[], None]) -> None:
    """A site's end of a StreamGrid. Only an exception ends it, from the link or `after_each`."""
    flower.act_as_runtime()
    context = flower.new_context()
    for _, frame in links.receive({SERVER}, None):
        (request,) = flower.requests(Payload.from_frame(frame), [context.node_id])
        links.send(SERVER, flower.to_payload(app(request, context)).frame())
        after_each()
