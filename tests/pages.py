"""The manual's pages, and the examples on them."""

import re
import shlex
import shutil
import sys
from glob import glob

from support import ROOT

README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
GENERATED = [DOCS / "messages.md", DOCS / "reference.md"]
WRITTEN = [page for page in PAGES if page not in GENERATED]

# One person follows each of these, in a folder that holds the demo's files.
ALONE = [README, DOCS / "guides/researcher.md", DOCS / "guides/analyst.md", DOCS / "python.md"]
# Several parties follow these together: see walk.py.
TOGETHER = [DOCS / "guides/coordinator.md", DOCS / "guides/hospital.md", DOCS / "deployment.md"]
ACTIVATE = ". .venv/bin/activate"


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def commands(text):
    lines = "".join(blocks(text, "sh")).replace("\\\n", "").splitlines()
    return [" ".join(line.partition(" #")[0].split()) for line in lines]


def words(command, folder):
    """As a shell would split and expand it there. Output is kept, and not sent to a file."""
    given = shlex.split(command.partition(" > ")[0])
    return [each for word in given for each in sorted(glob(word, root_dir=folder)) or [word]]


def is_set_up(command):
    return command == ACTIVATE or command.startswith("make ")


def make(processes, folder, target):
    """In a folder of its own, on the environment that is installed already."""
    shutil.copy(ROOT / "Makefile", folder)
    if not (folder / ".venv").exists():
        (folder / ".venv").symlink_to(sys.prefix)
    installed = ("--assume-old=.venv/.installed", "--assume-old=.venv/.dev")
    return processes.command("make", *installed, target, cwd=folder)
