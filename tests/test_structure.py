"""The rules on which module may import which."""

import ast
import re
import subprocess
import sys

import pytest

from fedsparse.protocol.catalogue import ALGORITHMS
from support import ROOT

PACKAGES = ("fedsparse", "clients", "server", "attacks")
# From the bottom up, as in docs/development.md. A part imports only from earlier rows.
LAYERS = [
    "arrays colours errors interrupts observer room text __version__",
    "protocol geometry",
    "tables storage",
    "problems formats identity",
    "algorithms ledger transport study",
    "stored extensions",
    "trusted",
    "admission secure_sum",
    "data",
    "preparation decentralized",
    "describing",
    "planning",
    "reference resources",
    "results",
    "verification clients server",
    "attacks relay",
    "in_process",
    "audits estimator tuning refitting",
    "launch",
    "demo recovery viewer",
    "cli",
    "__init__ __main__",
]
HEIGHT = {part: row for row, parts in enumerate(LAYERS) for part in parts.split()}
IO = ("flwr", "grpc", "os", "pathlib", "socket", "fedsparse.storage", "fedsparse.formats")
READERS = ("fedsparse.data.reader", "fedsparse.formats", "fedsparse.tables.table")
FORBIDDEN = {
    "server": READERS,
    "attacks": ("fedsparse.clients", "fedsparse.server"),
    "attacks/methods": ("fedsparse.attacks.scoring", *READERS),
    **{f"fedsparse/{part}": IO for part in ("geometry", "problems", "algorithms", "tables")},
}
FLOWER_PUBLIC = ("flwr.app", "flwr.clientapp", "flwr.serverapp")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which these rules would miss"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def within(name, packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def sources(*folders):
    return [path for folder in folders for path in (ROOT / folder).rglob("*.py")]


def test_no_import_runs_upward_or_sideways():
    wrong = []
    for path in sources(*PACKAGES):
        own = path.relative_to(ROOT).with_suffix("").parts
        own = own[1] if own[0] == "fedsparse" else own[0]
        parts = {name.split(".")[1] for name in imports(path) if name.startswith("fedsparse.")}
        wrong += [(path, part) for part in parts - {own} if HEIGHT[part] >= HEIGHT[own]]
    assert not wrong


# The schemas, the table types, the ledger, identities, studies, stored formats and the basics.
CORE_MAY_IMPORT = "trusted protocol tables ledger identity study stored storage"
CORE_MAY_IMPORT += " arrays errors observer text"
ADMISSION_MAY_IMPORT = f"{CORE_MAY_IMPORT} admission formats"
NEVER_IN_THE_CORE = "algorithms attacks geometry planning problems server preparation data clients"


def lines_in(*folders):
    return sum(len(path.read_text().splitlines()) for path in sources(*folders))


@pytest.mark.parametrize(
    ("tier", "allowed"), [("trusted", CORE_MAY_IMPORT), ("admission", ADMISSION_MAY_IMPORT)]
)
def test_the_trusted_tiers_import_only_what_they_may(tier, allowed):
    names = {name for path in sources(f"fedsparse/{tier}") for name in imports(path)}
    parts = {name.split(".")[1] for name in names if name.startswith("fedsparse.")}
    assert parts <= set(allowed.split())
    # What those import in turn counts too.
    code = "import sys, fedsparse.trusted.gate, fedsparse.trusted.peer_gate, "
    code += "fedsparse.admission.reader, fedsparse.admission.sealing; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    never = [f"fedsparse.{part}" for part in NEVER_IN_THE_CORE.split()]
    assert not [name for name in loaded if within(name, never)]


def test_the_core_stays_small_enough_to_read():
    assert lines_in("fedsparse/trusted") < 3500


def test_the_guide_to_the_core_names_each_file_and_only_tests_that_exist():
    page = (ROOT / "docs/core.md").read_text()
    for path in sources("fedsparse/trusted", "fedsparse/admission"):
        assert path.name == "__init__.py" or f"(../{path.relative_to(ROOT)})" in page
    tests = "".join(path.read_text() for path in sources("tests"))
    assert all(f"def {name}(" in tests for name in re.findall(r"`(test_\w+)`", page))


def test_no_module_tests_an_algorithms_name():
    def is_name(node):
        is_default = isinstance(node, ast.Name) and node.id in ("DEFAULT", "PRIVATE")
        return is_default or (isinstance(node, ast.Constant) and node.value in ALGORITHMS)

    for path in sources(*PACKAGES):
        for test in (
            n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Compare)
        ):
            # "gram" is also what the attacks call a matrix.
            if "target" not in ast.unparse(test):
                assert not any(map(is_name, ast.walk(test))), (path, test.lineno)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_parts_keep_to_what_they_may_see(folder):
    wrong = [(p, n) for p in sources(folder) for n in imports(p) if within(n, FORBIDDEN[folder])]
    assert not wrong


def test_one_module_holds_flowers_private_names_and_none_pickles():
    found = {p: list(imports(p)) for p in sources(*PACKAGES)}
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
    claims = dict(re.findall(r"^(\d+)\. (.*(?:\n .*)*)", page, re.M))
    tests = "".join(path.read_text() for path in sources("tests"))
    cited = re.findall(r"(?<![*\w])proved([^)]{0,10})", " ".join(page.split()), re.I)
    assert all(text.startswith(", ") for text in cited)
    assert {number for text in cited for number in re.findall(r"\d+", text)} == claims.keys()
    for named in claims.values():
        assert (names := re.findall(r"`(test_\w+)`", named))
        assert all(f"def {name}(" in tests for name in names)


def test_every_benchmark_still_imports_and_is_in_the_makefile_and_the_manual():
    names = {path.stem for path in sources("benchmarks")} - {"common", "large_files", "people"}
    subprocess.run(
        [sys.executable, "-c", f"import {', '.join(names)}"], cwd=ROOT / "benchmarks", check=True
    )
    (listed,) = re.findall(r"^BENCHMARKS \?= (.*)", (ROOT / "Makefile").read_text(), re.M)
    assert set(listed.split()) == names
    assert names <= set(re.findall(r"`(\w+)`", (ROOT / "docs/benchmarks.md").read_text()))
