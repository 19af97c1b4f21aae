"""One party's long-lived streams to the others. A stream that breaks is made again."""

import contextlib
import queue
import random
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import grpc

from fedsparse.errors import LinkError, RefusedError
from fedsparse.identity.keys import NEW_AUTHORITY, Certificate, Identity, how_to_renew
from fedsparse.identity.members import unpinned
from fedsparse.observer import Observer
from fedsparse.protocol.schema import SERVER
from fedsparse.text import listing
from fedsparse.transport import diagnosis, proxies, status, tls
from fedsparse.transport.proxies import Proxy, TunnelError

_ADMITTED = ("fedsparse", "admitted")
_UNTRUSTED = re.compile("verif|peer name|certificate|wrong.version", re.IGNORECASE)
_DATED = re.compile("certificate (has expired|is not yet valid)")
_Outbox = queue.SimpleQueue[bytes | None]


def _renewal(party: str) -> str:
    return f"{how_to_renew(party)} Then go on with --resume."


@dataclass(frozen=True)
class Patience:
    timeout: float = 600.0
    """Seconds to wait for a party to join, or to answer."""
    reconnect: float = 60.0
    """Seconds to wait for a party whose link has broken."""


@dataclass(frozen=True)
class Pins:
    """The keys that parties must show in TLS, by their fingerprints."""

    keys: Mapping[str, str] = field(default_factory=dict)
    harmless: Callable[[bytes], bool] = lambda _: False
    """What a party with another key may still be sent, so that it learns why the run ended."""


class PartyLostError(LinkError):
    party: str

    def __init__(self, party: str, message: str) -> None:
        super().__init__(message)
        self.party = party


class _Line:
    """The state of the link to one party, across its connections."""

    def __init__(self, backlog: int) -> None:
        self.lock = threading.Lock()
        self.recent: deque[bytes] = deque(maxlen=backlog)
        self.outbox: _Outbox | None = None
        self.only: Callable[[bytes], bool] | None = None
        self.down_since: float | None = time.monotonic()
        self.joined = False
        self.ended: str | None = None
        self.hint = ""
        self.trouble = ""
        """What a proxy, or the lack of one, has to do with the last failure to connect."""
        self.doubled = False
        """Whether the other end has another connection in our name."""
        self.channel: grpc.Channel | None = None
        self.certificate: Certificate | None = None
        """If set, the only one that the other end may show."""

    def attach(self, only: Callable[[bytes], bool] | None) -> _Outbox | None:
        """A new connection's outbox, holding what the last one may have lost. None if taken.

        It is given `only` the messages that pass this test, if there is one.
        """
        with self.lock:
            if self.outbox is not None:
                return None
            self.outbox, self.only = queue.SimpleQueue(), only
            for data in self.recent:
                self.offer(data)
            return self.outbox

    def offer(self, data: bytes) -> None:
        if self.outbox is not None and (self.only is None or self.only(data)):
            self.outbox.put(data)

    def detach(self, outbox: _Outbox) -> None:
        with self.lock:
            outbox.put(None)
            if self.outbox is outbox:
                self.outbox, self.down_since = None, self.down_since or time.monotonic()


class Links:
    """`backlog` is how many of the last messages are sent again on a new connection."""

    def __init__(
        self,
        identity: Identity,
        patience: Patience,
        observer: Observer,
        *,
        backlog: int,
        pins: Pins | None = None,
        proxy: Proxy | None = None,
    ) -> None:
        self._proxy = proxy
        self._identity, self._patience, self.observer = identity, patience, observer
        self._backlog, self._pins = backlog, pins or Pins()
        self._lines: dict[str, _Line] = {}
        self._callers: set[str] = set()
        self._tested: set[str] = set()
        # A message, or the reason why a party's link has ended for good.
        self._inbox: queue.SimpleQueue[tuple[str, bytes | str | RefusedError]] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._listener: grpc.Server | None = None
        self._dialers: list[threading.Thread] = []
        self._waiting, self._farewell, self._asked = "", "", 0.0
        self._handshakes = status.Handshakes(observer)
        self.watch: Callable[[Collection[str]], None] = lambda _: None
        """Told who is awaited, whenever nothing arrives. It may raise to end the wait."""

    def listen(self, address: str, names: Iterable[str]) -> str:
        """Admit these parties only. Returns the address, with the port filled in if it was 0."""
        self._callers = set(names)
        self._lines |= {name: _Line(self._backlog) for name in self._callers}
        handler: Any = grpc.stream_stream_rpc_method_handler(self._accept)
        threads = len(self._callers) + 8
        answers = {tls.STATUS: self._tell, tls.PING: self._answer_a_test}
        calls: Any = {name: grpc.unary_unary_rpc_method_handler(f) for name, f in answers.items()}
        # Peers look at a listener's certificate before they call, which would count as a failure.
        counted = self._handshakes.begin if self._identity.name == SERVER else lambda: None
        self._listener, address = tls.server(
            self._identity, address, handler, threads, calls, counted
        )
        return address

    def dial(
        self, name: str, address: str, *, rejoining: bool = False, only: Certificate | None = None
    ) -> None:
        """With `rejoining`, the party is awaited only as long as one whose link has broken."""
        self._lines[name] = _Line(self._backlog)
        self._lines[name].joined, self._lines[name].certificate = rejoining, only
        self._lines[name].hint = f" at {tls.check_address(address)}"
        self._dialers.append(threading.Thread(target=self._call, args=(name, address), daemon=True))
        self._dialers[-1].start()

    def send(self, name: str, data: bytes) -> None:
        line = self._lines[name]
        with line.lock:
            line.recent.append(data)
            line.offer(data)

    def receive(
        self, awaited: Collection[str], timeout: float | None
    ) -> Iterator[tuple[str, bytes]]:
        """Messages from anyone, until the caller has emptied `awaited`."""
        began = checked = time.monotonic()
        self._waiting = ""
        self._handshakes.report()
        while awaited:
            try:
                name, item = self._inbox.get(timeout=0.1)
            except queue.Empty:
                self.watch(awaited)
            else:
                if isinstance(item, bytes):
                    yield name, item
                elif isinstance(item, RefusedError):
                    raise item
                else:
                    self._lines[name].ended, checked = item, 0.0
            if awaited and time.monotonic() - checked >= 0.1:
                checked = time.monotonic()
                self._check(awaited, checked - began, timeout)

    def _check(self, awaited: Collection[str], waited: float, timeout: float | None) -> None:
        for name in sorted(awaited):
            line = self._lines[name]
            who = "The server" if name == SERVER else f"Site {name!r}"
            down = time.monotonic() - (line.down_since or time.monotonic())
            if line.ended:
                raise PartyLostError(name, f"{who}{line.hint} {line.ended}")
            if line.doubled and down > min(self._patience.reconnect, self._patience.timeout):
                raise PartyLostError(
                    name,
                    f"{who}{line.hint} turned this process away, as another is connected as "
                    f"{self._identity.name!r}. Use that one. If it is not this site's own, its key "
                    "has been copied: tell the coordinator.",
                )
            if not line.joined and down > self._patience.timeout:
                fault = f"was not reached in {down:.0f} s. Check its address and certificate,"
            elif line.joined and down > self._patience.reconnect:
                fault = f"was lost, and did not come back in {down:.0f} s. Restart it,"
            elif timeout is not None and waited > timeout:
                fault = f"did not answer in {waited:.0f} s. Raise --timeout,"
            else:
                continue
            cause = line.trouble if line.down_since else ""
            raise PartyLostError(name, f"{who}{line.hint} {fault} and go on with --resume.{cause}")
        absent = sorted(name for name in awaited if self._lines[name].down_since)
        self._handshakes.report()
        if waited > 2:
            self._waiting = f"{listing(absent)} to connect" if absent else listing(sorted(awaited))
            if any(self._lines[name].doubled for name in absent):
                return
            if absent or timeout is not None:
                self.observer.progress(f"waiting for {self._waiting} ({waited:.0f} s)")
            elif (channel := self._lines[SERVER].channel) and time.monotonic() - self._asked > 1:
                whom, self._asked = status.ask(channel), time.monotonic()
                why = f", which waits for {whom}" if whom else ""
                self.observer.progress(f"waiting for the server{why} ({waited:.0f} s)")

    def await_joins(self) -> None:
        """For a while, let parties that have not yet connected do so and get what is queued."""
        deadline = time.monotonic() + self._patience.reconnect
        while time.monotonic() < deadline and not all(line.joined for line in self._lines.values()):
            time.sleep(0.05)

    def explain(self, error: BaseException) -> None:
        """Callers will be told why their streams end."""
        self._farewell = status.ending(error)

    def close(self) -> None:
        """Deliver what is queued, then end every stream."""
        self._closing.set()
        for line in self._lines.values():
            if outbox := line.outbox:
                line.detach(outbox)
        if self._listener is not None:
            self._listener.stop(grace=5).wait()
        for dialer in self._dialers:
            dialer.join(5)

    def _tell(self, _: bytes, context: grpc.ServicerContext) -> bytes:
        return self._waiting.encode() if tls.caller(context) in self._callers else b""

    def _answer_a_test(self, request: bytes, context: grpc.ServicerContext) -> bytes:
        """For `fedsparse ping`. Its first call stands for two connections, as it looked first."""
        for _ in range(2 if request == diagnosis.FIRST_CALL else 0):
            self._handshakes.succeed()
        if (name := tls.caller(context)) not in self._tested:
            self._tested.add(name)
            self.observer.notice(f"{name!r} has tested its connection")
        if self._callers and name not in self._callers:
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "")
        return b""

    def _accept(self, incoming: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        self._handshakes.succeed()
        if (name := tls.caller(context)) not in self._callers:
            self.observer.warning(f"refused {name!r}, which the job does not let connect here")
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "")
        line = self._lines[name]
        shown: Any = context.auth_context()["x509_pem_cert"]
        pinned = name not in self._pins.keys or self._is_pinned(
            name, Certificate(shown[0].decode())
        )
        only = None if pinned else self._pins.harmless
        outbox = None if self._closing.is_set() else line.attach(only)
        if outbox is None:
            self.observer.warning(f"refused a second connection as {name!r}")
            context.abort(grpc.StatusCode.ALREADY_EXISTS, "")
        self._admit(name, pinned)

        def read() -> None:
            self._hear(name, incoming, pinned)
            line.detach(outbox)

        threading.Thread(target=read, daemon=True).start()
        context.send_initial_metadata((_ADMITTED,))
        yield from iter(outbox.get, None)
        if self._farewell:
            context.set_trailing_metadata(((status.ENDING, self._farewell.encode()),))

    def _is_pinned(self, name: str, shown: Certificate) -> bool:
        issued = shown.issued_by(self._identity.authority)
        return issued and shown.fingerprint == self._pins.keys[name]

    def _admit(self, name: str, pinned: bool) -> None:
        self._lines[name].joined, self._lines[name].down_since = True, None
        if not pinned:
            self._inbox.put((name, unpinned(name)))

    def _hear(self, name: str, incoming: Iterable[bytes], pinned: bool) -> None:
        with contextlib.suppress(grpc.RpcError):
            for data in incoming:
                if pinned:
                    self._inbox.put((name, data))

    def _call(self, name: str, address: str) -> None:
        delay = 0.05
        while not self._closing.is_set():
            shown = tls.shown_at(address, self._proxy) if name in self._pins.keys else None
            admitted = False
            if shown or name not in self._pins.keys:
                admitted, ending = self._connect(name, address, shown)
                if ending:
                    self._inbox.put((name, ending))
                    return
                delay = 0.05 if admitted else delay
            if not admitted and (refusal := self._look_at_the_proxy(name, address)):
                self._inbox.put((name, refusal))
                return
            self._closing.wait(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, 3.0)

    def _look_at_the_proxy(self, name: str, address: str) -> str | None:
        """After a failure. Gives a reason to stop, where trying again could lock an account."""
        line, trouble = self._lines[name], proxies.unused_hint()
        if self._proxy:
            try:
                tls.connect(address, self._proxy).close()
                trouble = ""
            except OSError as error:
                trouble = f" {diagnosis.no_connection(error, address, self._proxy)}"
                if isinstance(error, TunnelError) and error.is_refusal:
                    return f"cannot be reached.{trouble}"
        if trouble and not line.trouble:
            self.observer.caution(f"cannot connect to {address} yet.{trouble}")
        line.trouble = trouble or line.trouble
        return None

    def _connect(
        self, name: str, address: str, shown: Certificate | None
    ) -> tuple[bool, str | RefusedError | None]:
        """One connection, until it ends. Whether it was admitted, and why not to try again."""
        line, admitted = self._lines[name], False
        pinned = shown is None or self._is_pinned(name, shown)
        outbox = line.attach(None if pinned else self._pins.harmless)
        assert outbox is not None
        only = line.certificate or (shown if pinned else None)
        with tls.channel(self._identity, address, name, only, self._proxy) as channel:
            method: Any = channel.stream_stream(f"/{tls.SERVICE}/{tls.METHOD}")
            call = method(iter(outbox.get, None))
            with contextlib.suppress(grpc.RpcError):
                admitted = _ADMITTED in (call.initial_metadata() or ())
            if admitted:
                line.channel = channel
                self._admit(name, pinned)
            self._hear(name, call, pinned)
            line.detach(outbox)
            line.channel = None
            return admitted, self._ending(call, name, line)

    def _ending(self, call: grpc.Call, name: str, line: _Line) -> str | RefusedError | None:
        """Why to stop dialling, if the fault is one that trying again cannot mend."""
        code, details, joined = call.code(), call.details() or "", line.joined
        was_doubled, line.doubled = (
            line.doubled,
            code == grpc.StatusCode.ALREADY_EXISTS and not joined,
        )
        if code == grpc.StatusCode.OK:
            return status.heard(call.trailing_metadata())
        if code == grpc.StatusCode.PERMISSION_DENIED:
            return f"refused {self._identity.name!r}, which its job does not let connect there."
        if line.doubled and not was_doubled:
            self.observer.warning(f"{self._identity.name!r} is connected already; trying again")
        if code == grpc.StatusCode.UNAVAILABLE:
            for whose, own, remedy in (
                ("the authority's", self._identity.authority, NEW_AUTHORITY),
                ("this site's", self._identity.certificate, _renewal(self._identity.name)),
            ):
                if fault := own.unfit():
                    return f"cannot be reached: {whose} certificate {fault}. {remedy}"
            if dated := _DATED.search(details):
                fault = f"showed a certificate that {dated[1]} by this machine's clock"
                return f"{fault}. {_renewal(name)}"
        if code == grpc.StatusCode.UNAVAILABLE and not joined and _UNTRUSTED.search(details):
            if line.certificate:
                cause = f"The server{line.hint} did not show the certificate that is in the study"
                return RefusedError("study", f"{cause}. Nothing was sent. {diagnosis.ASK_WHY}")
            return (
                "is not trusted: it did not show the certificate that the authority in ca.crt "
                "issued to it. Nothing was sent. Check the address and ca.crt. `fedsparse ping` "
                "tells whether a proxy intercepts TLS."
                + ("" if self._proxy else proxies.unused_hint())
            )
        return None
