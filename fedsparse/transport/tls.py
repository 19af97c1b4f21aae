"""gRPC over mutual TLS: addresses, credentials and keepalive."""

import re
from concurrent.futures import ThreadPoolExecutor

import grpc

from fedsparse.errors import InputError
from fedsparse.privacy.authority import tls_name
from fedsparse.privacy.identity import Identity, key_pem
from fedsparse.protocol import limits

SERVICE, METHOD = "fedsparse.Link", "Exchange"

_LARGEST = limits.MESSAGE_BYTES + limits.HEADER_BYTES
_OPTIONS = [
    ("grpc.max_receive_message_length", _LARGEST),
    ("grpc.max_send_message_length", _LARGEST),
    # Pings find a dead link, and keep a firewall from dropping one that waits on a slow site.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.max_ping_strikes", 0),
]


def check_address(address: str) -> str:
    match = re.fullmatch(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):(\d{1,5})", address)
    if match is None or int(match[2]) > 65535:
        raise InputError(f"{address!r} is not an address. Write HOST:PORT, as in 127.0.0.1:9470.")
    return address


def server(
    identity: Identity, address: str, handler: "grpc.RpcMethodHandler[bytes, bytes]", threads: int
) -> tuple[grpc.Server, str]:
    """A started server that demands a certificate from our authority, and its actual address."""
    credentials = grpc.ssl_server_credentials(
        [(key_pem(identity.key), identity.certificate.pem.encode())],
        root_certificates=identity.authority.pem.encode(),
        require_client_auth=True,
    )
    listener = grpc.server(
        ThreadPoolExecutor(threads),
        [grpc.method_handlers_generic_handler(SERVICE, {METHOD: handler})],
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


def channel(identity: Identity, address: str, party: str) -> grpc.Channel:
    """A channel that accepts only the certificate that our authority issued to `party`."""
    credentials = grpc.ssl_channel_credentials(
        identity.authority.pem.encode(), key_pem(identity.key), identity.certificate.pem.encode()
    )
    options = [
        *_OPTIONS,
        ("grpc.ssl_target_name_override", tls_name(party)),
        ("grpc.enable_http_proxy", 0),
        ("grpc.service_config_disable_resolution", 1),
        # A shared pool would carry its own backoff from one attempt over to the next.
        ("grpc.use_local_subchannel_pool", 1),
    ]
    return grpc.secure_channel(f"dns:///{address}", credentials, options)
