"""Following docs/deployment.md, with the commands as it prints them and a folder for each party."""

import re
import shlex
import shutil
import sys
from pathlib import Path

from fedsparse.launch.children import free_addresses
from support import ROOT, write_table

SITES = ("north", "south", "west")
PAGE = (ROOT / "docs/deployment.md").read_text()
_BLOCKS = re.findall(r"```sh\n(.*?)```", PAGE, re.S)
COMMANDS = [line for block in _BLOCKS for line in block.replace("\\\n", "").splitlines()]


class Walk:
    def __init__(self, processes, folder, tables):
        self._processes, self.folder = processes, folder
        self.port, *ports = (address.split(":")[1] for address in free_addresses(1 + len(SITES)))
        self._node_ports = dict(zip(SITES, ports, strict=True))
        (folder / "coordinator").mkdir()
        for site, table in zip(SITES, tables, strict=True):
            header = [*(f"f{j}" for j in range(1, table.shape[1])), "outcome"]
            write_table(folder / site / "data.csv", table, header)

    def start(self, party, beginning, site=None):
        """The first command that begins so. Only names, addresses and paths are filled in."""
        text = next(command for command in COMMANDS if command.startswith(beginning))
        text = re.sub(
            r"(DNS:HOST)|HOST|0\.0\.0\.0", lambda m: "IP:" * bool(m[1]) + "127.0.0.1", text
        )
        places = {"9470": self.port, "8000": self.port, "9094": self._node_ports.get(party)}
        places |= {"north": site or party if party in SITES or site else "north"}
        text = re.sub("|".join(places), lambda m: places[m[0]], text)
        program, *words = shlex.split(text.replace("/srv", str(self.folder / party)))
        installed = Path(sys.executable).with_name(program)
        program = installed if installed.exists() else program
        return self._processes.command(program, *words, cwd=self.folder / party)

    def run(self, party, beginning, site=None):
        return self.start(party, beginning, site).ends(0, seconds=420)

    def at_sites(self, beginning):
        return [process.ends(0) for process in [self.start(site, beginning) for site in SITES]]

    def send(self, path, folder):
        shutil.copy(self.folder / path, self.folder / folder)

    def up_to_the_study(self):
        """Gives its fingerprint."""
        self.run("coordinator", "fedsparse certs init")
        self.at_sites("fedsparse certs request")
        for site in SITES:
            self.send(f"{site}/keys/{site}.csr", "coordinator")
        self.run("coordinator", "fedsparse certs sign")
        fingerprint = self.run("coordinator", "fedsparse study new").split()[-1]
        for site in SITES:
            self.send(f"coordinator/{site}.crt", f"{site}/keys")
            self.send("coordinator/hub/ca.crt", f"{site}/keys")
            self.send("coordinator/study.toml", site)
        return fingerprint
