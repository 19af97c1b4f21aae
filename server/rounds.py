"""One round: send every site the same request, record all, and check each reply."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeVar

from flwr.serverapp import Grid

from fedsparse.errors import (
    FedsparseError,
    InputError,
    LinkError,
    ProtocolError,
    RefusedError,
    ResumeError,
)
from fedsparse.ledger.reader import Entry
from fedsparse.ledger.writer import Recorder
from fedsparse.protocol import wire
from fedsparse.protocol.message import Message, Sizes
from fedsparse.protocol.session import Hello, Refusal
from fedsparse.protocol.wire import Payload
from fedsparse.text import listing
from fedsparse.transport import flower

Reply = TypeVar("Reply", bound=Message)


class Exchanges(Protocol):
    """What the coordinator needs of the sites, however it reaches them."""

    count: int
    bytes_from_sites: int
    bytes_to_sites: int

    def exchange(self, request: Message, schema: type[Reply], sizes: Sizes) -> list[Reply]:
        """Each site's reply in the job's order or, if masked, any parts that add up to all."""

    def on_record(self) -> Message | None: ...


class Rounds:
    """The server's ledger is its checkpoint: on resuming, recorded replies stand in for sites."""

    def __init__(self, grid: Grid, sites: Sequence[str], ledger: Recorder, timeout: float) -> None:
        self._grid, self._sites, self._ledger, self._timeout = grid, sites, ledger, timeout
        # On Flower's own runtime, which node is which site comes out in the first round.
        self._nodes: Mapping[str, int] = grid.nodes if isinstance(grid, flower.NamedGrid) else {}
        self._past: dict[int, list[Entry]] = {}
        for entry in ledger.past:
            self._past.setdefault(entry.round, []).append(entry)
        self.count = self.bytes_from_sites = self.bytes_to_sites = 0

    def exchange(self, request: Message, schema: type[Reply], sizes: Sizes) -> list[Reply]:
        """Every site's reply, in the job's order. Raises if even one is missing or malformed."""
        self.count += 1
        payload = wire.encode(self.count, request)
        wire.require_sendable(payload)
        payloads = self._recall(payload)
        fresh = self._send(payload, [name for name in self._sites if name not in payloads])
        payloads |= fresh
        replies, faults = {}, []
        # After a refusal, not every site may have been waited for.
        for name in (name for name in self._sites if name in payloads):
            try:
                number, replies[name] = wire.decode(payloads[name])
                if number != self.count:
                    raise ProtocolError(f"it answered round {number} in round {self.count}")
                if name in fresh:
                    self._ledger.record("received", [name], fresh[name])
                if not isinstance(replies[name], schema | Refusal):
                    raise ProtocolError(f"it sent {replies[name].kind} for {schema.kind}")
                replies[name].check_shapes(sizes)
            except ProtocolError as error:
                faults.append(f"Site {name!r} broke the protocol: {error}.")
        refusals = {name: r.rule for name, r in replies.items() if isinstance(r, Refusal)}
        if refusals:
            refusal = _refused(refusals)
            refusal.party = next(iter(refusals))
            raise refusal
        if faults:
            raise ProtocolError(f"{faults[0]} Check that it runs the same release.")
        self.bytes_to_sites += payload.size * len(self._sites)
        self.bytes_from_sites += sum(reply.size for reply in payloads.values())
        return [reply for reply in replies.values() if isinstance(reply, schema)]

    def on_record(self) -> Message | None:
        """What the interrupted run asked in the round that comes next."""
        recorded = self._past.get(self.count + 1)
        return recorded[0].message() if recorded else None

    def _recall(self, payload: Payload) -> dict[str, Payload]:
        """Record the request, or find it on record along with the replies it has had."""
        recorded = self._past.pop(self.count, [])
        if not recorded:
            # This also writes the last round's replies.
            self._ledger.record("sent", self._sites, payload)
            self._ledger.commit(durable=self.count == 1)
        elif not recorded[0].carries(payload):
            raise ResumeError.in_round(self.count)
        return {entry.parties[0]: entry.payload() for entry in recorded[1:]}

    def _send(self, payload: Payload, names: list[str]) -> dict[str, Payload]:
        if not names:
            return {}
        nodes = [self._nodes[name] for name in names] if self._nodes else self._grid.get_node_ids()
        requests = flower.requests(payload, nodes)
        by_node = {
            reply.metadata.src_node_id: flower.to_payload(reply)
            for reply in self._grid.send_and_receive(requests, timeout=self._timeout)
            if not reply.has_error()
        }
        self._nodes = self._nodes or self._identify(by_node)
        silent = [name for name in names if self._nodes.get(name) not in by_node]
        if silent and not any(payload.is_a(Refusal) for payload in by_node.values()):
            raise LinkError(
                f"Site {listing(silent)} failed or did not answer in round {self.count}. "
                "See its own output for the cause."
            )
        return {name: by_node[self._nodes[name]] for name in names if name not in silent}

    @staticmethod
    def _identify(replies: Mapping[int, Payload]) -> dict[str, int]:
        """By the name each node claims. Its signature is checked before that name is relied on."""
        nodes: dict[str, int] = {}
        for node, payload in replies.items():
            reply = wire.decode(payload)[1]
            if isinstance(reply, Hello | Refusal) and nodes.setdefault(reply.site, node) != node:
                raise ProtocolError(f"Two nodes answer as site {reply.site!r}. Stop one of them.")
        return nodes


def _refused(refusals: Mapping[str, str]) -> FedsparseError:
    name, rule = next(iter(refusals.items()))
    names = listing(other for other in refusals if refusals[other] == rule)
    if rule == "data":
        return InputError(
            f"Site {names} cannot use its file for this job. Its own output says why."
        )
    if rule == "study":
        return RefusedError(
            rule,
            f"Site {names} refused the job, as it is not the study that the site approved, or that "
            "has expired. Run the sites' study with --study.",
        )
    if rule in ("protocol", "identity", "overflow"):
        return RefusedError(rule, f"Site {name!r} refused a request that failed its {rule} check.")
    also = " That rule also covers which column --person must name." * (rule == "columns")
    also += " It also stands for require_approval: the board's approval of this study." * (
        rule == "require_study"
    )
    return RefusedError(
        rule,
        f"Site {names} refused the job under its policy rule {rule}. Change the job, or ask the "
        f"site to change its policy.{also}",
    )
