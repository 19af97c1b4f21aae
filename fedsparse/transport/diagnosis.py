"""Why another party cannot be reached, found one step at a time: name, port, TLS, certificate."""

import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import grpc
from cryptography import x509

from fedsparse.errors import LinkError
from fedsparse.identity.authority import NAME
from fedsparse.identity.keys import UNREADABLE, Certificate, Identity, how_to_renew
from fedsparse.transport import proxies, tls
from fedsparse.transport.proxies import Proxy, TunnelError

FIRST_CALL = b"first"
ASK_WHY = "Ask the coordinator why. A certificate that was renewed needs a new study."
_ADDRESS = "Check the address with the coordinator."


def round_trip(
    identity: Identity,
    party: str,
    address: str,
    proxy: Proxy | None,
    only: Certificate | None,
    seconds: float,
) -> float:
    """In seconds, over mutual TLS as in a run. Raises a LinkError that names the step at fault."""
    try:
        link = tls.connect(address, proxy, seconds)
    except OSError as error:
        raise LinkError(no_connection(error, address, proxy)) from None
    try:
        shown = tls.shown_over(link)
    except OSError:
        raise LinkError(
            f"Something answers at {address}, but does not complete TLS. It is another service, or "
            f"a firewall that cuts TLS off. {_ADDRESS}{_hint(proxy)}"
        ) from None
    if fault := _fault_in(shown, identity, party, only):
        raise LinkError(f"{address} {fault}")
    with tls.channel(identity, address, party, only, proxy) as channel:
        ping: Any = channel.unary_unary(f"/{tls.SERVICE}/{tls.PING}")
        # The first call includes the handshake.
        return min(_timed(ping, call, identity, seconds) for call in (FIRST_CALL, b"", b""))


def _timed(ping: Callable[..., bytes], request: bytes, identity: Identity, seconds: float) -> float:
    began = time.monotonic()
    try:
        ping(request, timeout=seconds)
    except grpc.RpcError as error:
        if error.code() == grpc.StatusCode.PERMISSION_DENIED:
            raise LinkError(
                f"The connection and the keys work, but the job there does not name "
                f"{identity.name!r}. Ask the coordinator to add this site."
            ) from None
        # Release 0.2 has no such call, and can say so only once TLS has succeeded.
        if error.code() != grpc.StatusCode.UNIMPLEMENTED:
            raise LinkError(
                "The other end is the right one, but did not accept this site's certificate, or "
                "the link broke. Have both ends check their clocks and their ca.crt."
            ) from None
    return time.monotonic() - began


def _hint(proxy: Proxy | None) -> str:
    return "" if proxy else proxies.unused_hint()


def no_connection(error: OSError, address: str, proxy: Proxy | None) -> str:
    blocked = f"Ask the network's administrator to allow connections to {address}."
    if isinstance(error, TunnelError):
        if error.status in proxies.WANTS_CREDENTIALS:
            return (
                "The proxy wants a user and a password, or does not accept those given. Set "
                f"{proxies.USER} and {proxies.PASSWORD}. Only Basic authentication is supported."
            )
        if error.status == proxies.FORBIDDEN:
            return f"The port is blocked by the proxy. Many allow only port 443. {blocked}"
        if not error.status:
            return "What answers at --proxy is no HTTP proxy. Check its address."
        cause = (
            "is blocked beyond it" if error.status == proxies.TIMED_OUT else "is wrong or not open"
        )
        return f"The proxy could not reach {address} ({error.status}), which {cause}. {_ADDRESS}"
    if proxy:
        return f"The proxy at {proxy.address} did not answer. Check --proxy."
    if isinstance(error, socket.gaierror):
        said = f"The address is wrong: no machine of that name is known here. {_ADDRESS}"
    elif isinstance(error, ConnectionRefusedError):
        said = (
            f"Nothing listens at {address}. The address is wrong, the other end has not been "
            f"started, or a firewall turns the connection away. {_ADDRESS}"
        )
    else:
        said = f"No answer came from {address}, so the port is probably blocked. {blocked}"
    return said + _hint(proxy)


def _fault_in(pem: str, identity: Identity, party: str, only: Certificate | None) -> str | None:
    issuer = "nobody that can be read"
    with suppress(*UNREADABLE):
        issuer = x509.load_pem_x509_certificate(pem.encode()).issuer.rfc4514_string()[:200]
    shown = None
    with suppress(ValueError):
        shown = Certificate(pem)
    if shown is None or not shown.issued_by(identity.authority):
        if issuer.startswith(f"CN={NAME}"):
            return (
                "has a certificate from another fedsparse authority than this site's. One end has "
                "the wrong ca.crt, or this is another consortium's server. Ask the coordinator."
            )
        return (
            f"showed a certificate from {issuer!r}, and not from this consortium. A proxy probably "
            "intercepts TLS: ask the network's administrator to exempt this address from "
            "inspection. Otherwise another service is at that address."
        )
    if shown.name != party:
        return f"is {shown.name!r}, and not {party!r}. {_ADDRESS}"
    if only and shown.pem != only.pem:
        return f"has another certificate than the study names. {ASK_WHY}"
    return (unfit := shown.unfit()) and f"has a certificate that {unfit}. {how_to_renew(party)}"
