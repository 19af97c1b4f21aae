"""Servers, clients and peers started as they would be on separate machines."""

import grpc
import pytest
import tomli_w

from fedsparse.cli.main import invoke
from fedsparse.identity.authority import tls_name
from fedsparse.identity.keys import Certificate, key_pem
from fedsparse.launch.children import free_addresses
from fedsparse.transport import tls

PATH = f"/{tls.SERVICE}/{tls.METHOD}"


class Deployment:
    def __init__(self, processes, folder, files):
        self.fresh = False
        """Whether each party is a new interpreter, and not a fork that saves the imports."""
        self.processes, self.out, self.certs = processes, folder / "out", folder / "certs"
        self.files = {path.stem: path for path in files}
        self.address, *others = free_addresses(1 + len(files))
        self.peer_addresses = dict(zip(self.files, others, strict=True))
        self._sites = ("--sites", ",".join(self.files))
        assert (
            invoke(["certs", "init", str(self.certs), "--sites", f"{self._sites[1]},outsider"]) == 0
        )

    def start(self, *arguments, **options):
        return (self.processes.start if self.fresh else self.processes.fork)(*arguments, **options)

    def server(self, *options, **process_options):
        where = ("--certs", self.certs, "--listen", self.address, "--out", self.out)
        return self.start("server", *self._sites, *where, *options, **process_options)

    def site(self, name):
        file = self.files.get(name, self.files["site0"])
        return file, "--name", name, "--certs", self.certs, "--out", self.out / "sites" / name

    def client(self, name, *options, **process_options):
        command = ("client", *self.site(name), "--server", self.address, *options)
        return self.start(*command, **process_options)

    def peer(self, name, *options, **process_options):
        others = [f"--neighbour={n}={address}" for n, address in self.peer_addresses.items()]
        listen = ("--listen", self.peer_addresses[name])
        return self.start(
            "peer", *self.site(name), *self._sites, *listen, *others, *options, **process_options
        )

    def opt_in(self):
        path = self.certs / "policy.toml"
        if not path.exists():
            path.write_text("require_secure_aggregation = false")
        return "--policy", path

    def pinning(self):
        """A policy for peers that pins every site's present key."""
        keys = {n: Certificate.load(self.certs / f"{n}.crt").fingerprint for n in self.files}
        path = self.certs / "pinned.toml"
        path.write_text(tomli_w.dumps({"require_secure_aggregation": False, "pins": keys}))
        return "--policy", path

    def knock(self, identity, party="server"):
        """The status that a caller with this identity, or none, gets before any message."""
        pair = (key_pem(identity.key), identity.certificate.pem.encode()) if identity else ()
        credentials = grpc.ssl_channel_credentials((self.certs / "ca.crt").read_bytes(), *pair)
        options = [
            ("grpc.ssl_target_name_override", tls_name(party)),
            ("grpc.enable_http_proxy", 0),
        ]
        with (
            grpc.secure_channel(self.address, credentials, options) as channel,
            pytest.raises(grpc.RpcError) as refusal,
        ):
            next(channel.stream_stream(PATH)(iter([b"junk"]), timeout=20))
        return refusal.value.code()
