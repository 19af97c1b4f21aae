"""gRPC over mutual TLS: addresses, credentials and keepalive."""

import re
import socket
import ssl
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import grpc

from fedsparse.errors import InputError
from fedsparse.identity.authority import tls_name
from fedsparse.identity.keys import Certificate, Identity, key_pem
from fedsparse.protocol import limits
from fedsparse.protocol.schema import ADDRESS
from fedsparse.transport.proxies import Proxy

SERVICE, METHOD, STATUS, PING = "fedsparse.Link", "Exchange", "Status", "Ping"
Handler: TypeAlias = "grpc.RpcMethodHandler[bytes, bytes]"

_OPTIONS = [
    ("grpc.max_receive_message_length", limits.FRAME_BYTES),
    ("grpc.max_send_message_length", limits.FRAME_BYTES),
    # Pings find a dead link, and keep a firewall from dropping one that waits on a slow site.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.max_ping_strikes", 0),
]


def check_address(address: str) -> str:
    match = re.fullmatch(ADDRESS, address)
    if match is None or int(match[2]) > 65535:
        raise InputError(f"{address!r} is not an address. Write HOST:PORT, as in 127.0.0.1:9470.")
    return address


def server(
    identity: Identity,
    address: str,
    handler: Handler,
    threads: int,
    calls: "Mapping[str, Handler] | None" = None,
    on_connection: Callable[[], None] = lambda: None,
) -> tuple[grpc.Server, str]:
    """A started server that demands a certificate from our authority, and its actual address."""
    configuration = grpc.ssl_server_certificate_configuration(
        [(key_pem(identity.key), identity.certificate.pem.encode())],
        root_certificates=identity.authority.pem.encode(),
    )
    # gRPC asks before each handshake whether the certificate has changed. None means no.
    fetcher: Any = on_connection
    credentials = grpc.dynamic_ssl_server_credentials(configuration, fetcher, True)
    methods = {METHOD: handler, **(calls or {})}
    listener = grpc.server(
        ThreadPoolExecutor(threads),
        [grpc.method_handlers_generic_handler(SERVICE, methods)],
        # Otherwise a second server could bind the same port and take half the sites.
        options=[*_OPTIONS, ("grpc.so_reuseport", 0)],
    )
    try:
        port = listener.add_secure_port(check_address(address), credentials)
    except RuntimeError:
        raise InputError(
            f"Cannot listen on {address}: the port is taken, or the address is not this "
            "machine's. Choose another with --listen."
        ) from None
    listener.start()
    return listener, f"{address.rpartition(':')[0]}:{port}"


def caller(context: grpc.ServicerContext) -> str:
    """The name in the certificate that the caller showed."""
    names: list[Any] = list(context.auth_context().get("x509_common_name", ()))
    return names[0].decode(errors="replace") if len(names) == 1 else ""


def connect(address: str, proxy: Proxy | None, seconds: float = 5) -> socket.socket:
    host, _, port = address.rpartition(":")
    try:
        if proxy:
            return proxy.tunnel(host.strip("[]"), int(port), seconds)
        return socket.create_connection((host.strip("[]"), int(port)), timeout=seconds)
    except UnicodeError:
        raise socket.gaierror("no machine can have that name") from None


def shown_over(plain: socket.socket) -> str:
    """The certificate that a listener shows, unchecked, as PEM. gRPC does not tell a caller."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    with plain, context.wrap_socket(plain) as link:
        return ssl.DER_cert_to_PEM_cert(link.getpeercert(True) or b"")


def shown_at(address: str, proxy: Proxy | None = None) -> Certificate | None:
    try:
        return Certificate(shown_over(connect(address, proxy)))
    except (OSError, ValueError):
        return None


def channel(
    identity: Identity,
    address: str,
    party: str,
    only: Certificate | None = None,
    proxy: Proxy | None = None,
) -> grpc.Channel:
    """A channel that accepts only a certificate that our authority issued to `party`.

    With `only`, it accepts that certificate and no other, whatever the authority has signed.
    """
    trusted = (only or identity.authority).pem.encode()
    credentials = grpc.ssl_channel_credentials(
        trusted, key_pem(identity.key), identity.certificate.pem.encode()
    )
    options = [
        *_OPTIONS,
        ("grpc.ssl_target_name_override", tls_name(party)),
        ("grpc.enable_http_proxy", 0),
        ("grpc.service_config_disable_resolution", 1),
        # A shared pool would carry its own backoff from one attempt over to the next.
        ("grpc.use_local_subchannel_pool", 1),
    ]
    if proxy:
        address, options = proxy.address, [*options, *proxy.channel_options(address)]
    return grpc.secure_channel(f"dns:///{address}", credentials, options)
