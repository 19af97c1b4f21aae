"""The two grids that fedsparse brings: over mutual TLS, and within one process."""

from collections.abc import Callable, Mapping, Sequence

from flwr.app import Message
from flwr.clientapp import ClientApp

from fedsparse.errors import ProtocolError
from fedsparse.protocol.schema import SERVER
from fedsparse.transport.flower import NamedGrid, from_bytes, new_context, to_bytes
from fedsparse.transport.links import Links


class LocalGrid(NamedGrid):
    def __init__(self, apps: Mapping[str, ClientApp]) -> None:
        super().__init__(apps)
        self._apps = apps
        self._contexts = {name: new_context(node) for name, node in self.nodes.items()}

    def _exchange(self, messages: dict[str, Message], timeout: float | None) -> dict[str, Message]:
        return {name: self._apps[name](m, self._contexts[name]) for name, m in messages.items()}


class StreamGrid(NamedGrid):
    def __init__(self, links: Links, names: Sequence[str]) -> None:
        super().__init__(names)
        self._links = links

    def _exchange(self, messages: dict[str, Message], timeout: float | None) -> dict[str, Message]:
        for name, message in messages.items():
            self._links.send(name, to_bytes(message))
        replies: dict[str, Message] = {}
        awaited = set(messages)
        for name, data in self._links.receive(awaited, timeout):
            try:
                reply = from_bytes(data)
            except ProtocolError as error:
                raise ProtocolError(f"Site {name!r} broke the protocol: {error}.") from None
            # A site that reconnects may answer an earlier round a second time.
            if name in awaited and reply.metadata.group_id == messages[name].metadata.group_id:
                replies[name] = reply
                awaited.remove(name)
        return replies


def serve(app: ClientApp, links: Links, after_each: Callable[[], None]) -> None:
    """A site's end of a StreamGrid. Only an exception ends it, from the link or `after_each`."""
    context = new_context()
    for _, data in links.receive({SERVER}, None):
        links.send(SERVER, to_bytes(app(from_bytes(data), context)))
        after_each()
