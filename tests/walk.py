"""Following the guides, with the commands as they print them and a folder for each party."""

import os
import re
import shutil
import sys
from pathlib import Path

import pages
from fedsparse.launch.children import free_addresses
from support import write_table

SITES = ("north", "south", "west")
GUIDES, FLOWER = "".join(page.read_text() for page in pages.TOGETHER).split("## A stock Flower")


class Walk:
    def __init__(self, processes, folder, tables, text):
        """It follows `text`, and takes from the guides what that leaves to them."""
        self._processes, self.folder = processes, folder
        self._commands = pages.commands(text + GUIDES)
        self.left = {line for line in pages.commands(text) if not pages.is_set_up(line)}
        self.port, *ports = (address.split(":")[1] for address in free_addresses(1 + len(SITES)))
        self._ports = dict(zip(SITES, ports, strict=True))
        header = [*(f"f{j}" for j in range(1, tables[0].shape[1])), "outcome"]
        write_table(folder / "coordinator/example.csv", tables[0][:10], header)
        for site, table in zip(SITES, tables, strict=True):
            write_table(folder / site / "data.csv", table, header)

    def take(self, beginning):
        """The first command that begins so."""
        command = next(command for command in self._commands if command.startswith(beginning))
        self.left.discard(command)
        return command

    def start(self, party, beginning, site=None, *, fresh=False):
        """Only names, addresses and paths are filled in."""
        text, own = self.take(beginning), self._ports.get(party, self.port)
        places = {f"{name.upper()}:9470": f"127.0.0.1:{at}" for name, at in self._ports.items()}
        places |= {"DNS:HOST": "IP:127.0.0.1", "0.0.0.0:9470": f"127.0.0.1:{own}"}
        places |= {"HOST": "127.0.0.1", "0.0.0.0": "127.0.0.1", "/srv": str(self.folder / party)}
        places |= {"9470": self.port, "8000": self.port, "9094": own}
        if (site or party) in SITES and "north,south" not in text:
            places["north"] = site or party
        text = re.sub("|".join(map(re.escape, places)), lambda found: places[found[0]], text)
        program, *words = pages.words(text, self.folder / party)
        # Each party has a machine, and so a privacy account, of its own.
        state = {"XDG_STATE_HOME": str(self.folder / party / "state")}
        where = {"cwd": self.folder / party, "env": os.environ | state}
        if program == "fedsparse" and not fresh:
            return self._processes.fork(*words, **where)
        installed = Path(sys.executable).with_name(program)
        program = installed if installed.exists() else program
        return self._processes.command(program, *words, **where)

    def run(self, party, beginning, site=None):
        return self.start(party, beginning, site).ends(0, seconds=420)

    def at_sites(self, beginning):
        """The first starts afresh, and the others as forks."""
        started = [self.start(site, beginning, fresh=site == SITES[0]) for site in SITES]
        return [process.ends(0) for process in started]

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
