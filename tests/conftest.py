import os

# Set before NumPy loads: tests run side by side, and spinning BLAS threads would fight.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import gc
import signal
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

import released
from fedsparse.cli.main import _tune_memory, invoke
from fedsparse.trusted import differences, noise
from support import Processes, unlike_sites, write_sites

# A shell starts background jobs with SIGINT ignored, and children would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Begun last, one of these would keep a worker going long after the others."""
    longest = ("test_the_demo_tells_the_whole_story", "test_a_study_on_a_stock_deployment")
    items.sort(key=lambda item: item.name not in longest)


def pytest_collection_finish():
    """Most commands run in this process, so it treats memory as they do in their own."""
    _tune_memory()
    gc.freeze()


@pytest.fixture(autouse=True)
def private_state(tmp_path_factory, monkeypatch):
    home = tmp_path_factory.mktemp("state")
    monkeypatch.setenv("XDG_STATE_HOME", str(home))
    monkeypatch.setenv("FLWR_HOME", str(home / "flwr"))


@pytest.fixture
def cli(capsys):
    """Runs a command in this process. A traceback would fail the test."""

    def call(*arguments):
        try:
            status = invoke([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    return call


@pytest.fixture
def files(tmp_path):
    return write_sites(tmp_path / "data", unlike_sites())


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.end_all()


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    return released.unpack(tmp_path_factory.mktemp("released"))


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    return released.unpack(tmp_path_factory.mktemp("released"), released.SECOND)


@pytest.fixture(scope="session")
def third_release(tmp_path_factory):
    return released.unpack(tmp_path_factory.mktemp("released"), released.THIRD)


@pytest.fixture
def seeded(monkeypatch):
    """OpenDP takes no seed, so NumPy stands in for it. The list holds a factor on the noise."""
    rng, factor = np.random.default_rng(0), [1.0]

    def added_to(exact, scale):
        return exact + np.rint(rng.normal(0, factor[0] * scale, len(exact))).astype(np.int64)

    def secret_words(rows):
        return rng.integers(2**64, size=(rows, 2), dtype=np.uint64)

    def top(picks, scale, real=noise.top):
        def choose(merits):
            return np.argsort(-rng.gumbel(merits, scale))[:picks]

        choose.map = real(picks, scale).map
        return choose

    monkeypatch.setattr(noise, "top", top)
    monkeypatch.setattr(noise, "added_to", added_to)
    monkeypatch.setattr(differences, "secret_words", secret_words)
    return factor
