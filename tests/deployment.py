"""A server and clients started as they would be on separate machines."""

from fedsparse.cli.main import invoke
from support import free_address


class Deployment:
    def __init__(self, processes, folder, files):
        self.processes, self.out, self.address = processes, folder / "out", free_address()
        self.files = {path.stem: path for path in files}
        self.certs = folder / "certs"
        sites = ",".join([*self.files, "outsider"])
        assert invoke(["certs", "init", str(self.certs), "--sites", sites]) == 0

    def server(self, *options):
        where = ("--certs", self.certs, "--listen", self.address, "--out", self.out)
        return self.processes.start("server", "--sites", ",".join(self.files), *where, *options)

    def client(self, name, *options, **process_options):
        file = self.files.get(name, self.files["site0"])
        where = (
            "--certs",
            self.certs,
            "--server",
            self.address,
            "--out",
            self.out / "sites" / name,
        )
        command = ("client", file, "--name", name, *where, *options)
        return self.processes.start(*command, **process_options)
