"""The rules on which module may import which."""

import ast
import re
import subprocess
import sys

import pytest

from support import ROOT

IO = ("flwr", "grpc", "os", "pathlib", "socket", "fedsparse.storage", "fedsparse.data")
PARTS = ("fedsparse.clients", "fedsparse.server", "fedsparse.attacks", "fedsparse.cli")
READERS = tuple(f"fedsparse.data.{name}" for name in ("reader", "table", "delimited", "workbook"))
LOWER = ("protocol", "privacy", "ledger", "data", "transport", "runs")
FORBIDDEN = {
    "server": ("fedsparse.clients", "fedsparse.attacks", "fedsparse.cli", *READERS),
    "clients": ("fedsparse.server", "fedsparse.attacks", "fedsparse.cli"),
    "attacks": ("fedsparse.clients", "fedsparse.server", "fedsparse.cli", "fedsparse.federation"),
    **dict.fromkeys(
        ("fedsparse/geometry", "fedsparse/problems", "fedsparse/algorithms", "fedsparse/tables"),
        IO + PARTS,
    ),
    **{f"fedsparse/{n}": PARTS for n in LOWER},
    "fedsparse/launch": ("fedsparse.cli",),
    "attacks/methods": ("fedsparse.attacks.scoring", *READERS),
}
FLOWER_PUBLIC = ("flwr.app", "flwr.clientapp", "flwr.serverapp")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def within(name, packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def sources(*folders):
    return [path for folder in folders for path in (ROOT / folder).rglob("*.py")]


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_point_one_way(folder):
    wrong = [(p, n) for p in sources(folder) for n in imports(p) if within(n, FORBIDDEN[folder])]
    assert not wrong


def test_one_module_holds_flowers_private_names_and_none_pickles():
    found = {p: list(imports(p)) for p in sources("fedsparse", "clients", "server", "attacks")}
    private = {
        path.name
        for path, names in found.items()
        if any(within(n, ["flwr"]) and not within(n, FLOWER_PUBLIC) for n in names)
    }
    assert private == {"flower.py"}
    assert not any("pickle" in names for names in found.values())


@pytest.mark.parametrize(
    ("module", "heavy"),
    [
        ("fedsparse.cli.main", {"numpy", "flwr", "pydantic"}),
        ("fedsparse.cli.client", {"sklearn", "scipy", "matplotlib", "opendp", "pyarrow", "h5py"}),
    ],
)
def test_heavy_libraries_load_late(module, heavy):
    code = f"import sys, {module}; print(*sys.modules)"
    assert not heavy & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_every_proved_claim_names_a_test_that_exists():
    page = (ROOT / "docs/threat-model.md").read_text()
    claims = dict(re.findall(r"^\| (\d+) \|.*\|(.*)\|$", page, re.M))
    tests = "".join(path.read_text() for path in sources("tests"))
    cited = re.findall(r"(?<![*\w])proved(.{0,10})", page, re.I)
    assert all(text.startswith(", ") for text in cited)
    assert {number for text in cited for number in re.findall(r"\d+", text)} == claims.keys()
    for named in claims.values():
        assert (names := re.findall(r"`(test_\w+)`", named))
        assert all(f"def {name}(" in tests for name in names)
