"""All use of Flower's private names, and the Flower envelope around a payload."""

import uuid
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.serverapp import Grid
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from fedsparse.errors import ProtocolError
from fedsparse.protocol.wire import Payload

_RECORD = "fedsparse"
_RUN_ID = _SERVER_NODE = 1


def to_content(payload: Payload) -> RecordDict:
    content, record = RecordDict(), ConfigRecord()
    _items(record).update(header=payload.header, arrays=payload.arrays)
    _items(content)[_RECORD] = record
    return content


def to_payload(message: Message) -> Payload:
    """A message that holds anything more than a payload is refused."""
    if message.has_content() and list(content := _items(message.content)) == [_RECORD]:
        record = _items(content[_RECORD])
        header, arrays = record.get("header"), record.get("arrays")
        if len(record) == 2 and isinstance(header, bytes) and isinstance(arrays, bytes):
            return Payload(header, arrays)
    raise ProtocolError("the message holds no fedsparse payload")


def _items(record: RecordDict | ConfigRecord) -> dict[str, Any]:
    """Flower's own accessors build type objects at every call, a tenth of a round's time."""
    items: dict[str, Any] = vars(record)["_data"]
    return items


def requests(payload: Payload, nodes: Iterable[int]) -> list[Message]:
    content = to_content(payload)
    return [Message(content, node, "query") for node in nodes]


def reply(payload: Payload, to: Message) -> Message:
    return Message(to_content(payload), reply_to=to)


def act_as_runtime() -> None:
    """Flower's own runtime sets these, and no message can be made without them."""
    TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = _RUN_ID, _SERVER_NODE, 1


def new_context(node: int = _SERVER_NODE) -> Context:
    return Context(_RUN_ID, node, {}, RecordDict(), {})


class NamedGrid(Grid):
    """A grid whose nodes are known by name before the first message."""

    def __init__(self, names: Iterable[str]) -> None:
        self.nodes = {name: node for node, name in enumerate(names, _SERVER_NODE + 1)}
        self._names = {node: name for name, node in self.nodes.items()}
        self._run = Run.create_empty(_RUN_ID)
        self._replies: dict[str, Message] = {}
        act_as_runtime()

    @abstractmethod
    def _exchange(self, messages: dict[str, Message], timeout: float | None) -> dict[str, Message]:
        """Each named node's reply to its message. Raises unless all reply, or one refuses."""

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        by_name = {self._names[message.metadata.dst_node_id]: message for message in messages}
        replies = self._exchange(by_name, timeout)
        return [replies[name] for name in by_name if name in replies]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        replies = {str(uuid.uuid4()): answer for answer in self.send_and_receive(messages)}
        self._replies |= replies
        return list(replies)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(key) for key in message_ids if key in self._replies]

    def get_node_ids(self) -> list[int]:
        return list(self._names)

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)
