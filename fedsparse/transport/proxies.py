"""--proxy: reaching another party through an HTTP proxy's tunnel. TLS stays end to end."""

import http.client
import os
import re
import socket
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit

from fedsparse.errors import InputError

USER, PASSWORD = "FEDSPARSE_PROXY_USER", "FEDSPARSE_PROXY_PASSWORD"
_USUAL = ("https_proxy", "HTTPS_PROXY", "http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY")
_HTTP_PORT = 80
FORBIDDEN, WANTS_CREDENTIALS, TIMED_OUT = 403, (401, 407), 504


class TunnelError(OSError):
    """The proxy answered, and made no tunnel."""

    def __init__(self, status: int) -> None:
        super().__init__(f"the proxy answered {status}")
        self.status = status
        self.is_refusal = status in (FORBIDDEN, *WANTS_CREDENTIALS)


@dataclass(frozen=True)
class Proxy:
    host: str
    port: int
    headers: dict[str, str] = field(repr=False)
    """With the credentials, if there are any."""

    @classmethod
    def parse(cls, url: str) -> Self:
        # No message repeats the URL, which might hold a password.
        if "@" in url:
            raise InputError(
                "--proxy takes no credentials, as other users of this machine can see a command's "
                f"flags. Set {USER} and {PASSWORD} in the environment."
            )
        if not (place := _place_in(url)):
            raise InputError("--proxy must be http://HOST:PORT. TLS runs inside its tunnel.")
        pair = _credentials_for(place)
        encoded = b64encode(os.fsencode(pair)).decode()
        return cls(*place, {"Proxy-Authorization": f"Basic {encoded}"} if pair else {})

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def tunnel(self, host: str, port: int, seconds: float) -> socket.socket:
        link = http.client.HTTPConnection(self.host, self.port, timeout=seconds)
        link.set_tunnel(host, port, self.headers)
        try:
            link.connect()
        except http.client.HTTPException:
            link.close()
            raise TunnelError(0) from None
        except OSError as error:
            link.close()
            status = re.match(r"Tunnel connection failed: (\d+)", str(error))
            raise (TunnelError(int(status[1])) if status else error) from None
        assert isinstance(link.sock, socket.socket)
        return link.sock

    def channel_options(self, address: str) -> list[tuple[str, str]]:
        """For a gRPC channel to the proxy. gRPC's `http_proxy` option would obey no_proxy."""
        headers = [("grpc.http_connect_headers", f"{k}:{v}") for k, v in self.headers.items()]
        return [("grpc.http_connect_server", address), *headers]


def _place_in(url: str) -> tuple[str, int] | None:
    with suppress(ValueError):
        # A login goes first, as a password may hold characters that end a URL's host.
        scheme, rest = url.split("://", 1) if "://" in url else ("http", url)
        parts = urlsplit(f"{scheme}://{rest.rpartition('@')[2]}")
        plain = parts.scheme == "http" and parts.path in ("", "/") and not parts.query
        if plain and re.fullmatch(r"[\w.:-]+", parts.hostname or "", re.ASCII):
            return str(parts.hostname), parts.port or _HTTP_PORT
    return None


def _credentials_for(place: tuple[str, int]) -> str:
    """As USER:PASSWORD. Those in a usual variable go only to the proxy that it names."""
    if user := os.environ.get(USER):
        return f"{user}:{os.environ.get(PASSWORD, '')}"
    for url in (os.environ.get(name, "") for name in _USUAL):
        if "@" in url and _place_in(url) == place:
            return unquote(url.removeprefix("http://").rpartition("@")[0])
    return ""


def unused_hint() -> str:
    """For a connection that failed without --proxy. Empty unless the environment names one."""
    for name in _USUAL:
        if url := os.environ.get(name):
            host, port = _place_in(url) or ("HOST", "PORT")
            return (
                f" {name} is set, but fedsparse uses a proxy only when it is told to. If this "
                f"network needs one, pass --proxy http://{host}:{port}."
            )
    return ""
