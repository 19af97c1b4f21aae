"""A run pays for each release as it is made, and no order of runs overdraws the budget."""

import json
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

import killed
from fedsparse.clients.gate import Gate
from fedsparse.errors import RefusedError
from fedsparse.protocol.guarantee import Privacy, Range, ReleasePlan
from fedsparse.protocol.private import ALL_PARTS, Begin, SumRows
from fedsparse.trusted.account import Account, Claim
from fedsparse.trusted.policy import Policy
from hostile import Puppets
from support import ROOT, needed_sigma, unlike_sites

SAMPLE = ROOT / "tests/formats/4/accounts"


def rho(epsilon):
    return 1 / (2 * needed_sigma(epsilon, 1e-6) ** 2)


def account(folder, token, epsilon, site="a"):
    claim = Claim(token, token, Privacy(epsilon=epsilon, colluders=1))
    return Account(Policy(budget_folder=folder), site, claim)


def stored(path):
    content = json.loads(path.read_text())
    return content["format_version"], [each.get("share", 1) for each in content["spent"].values()]


@pytest.fixture
def job(files, tmp_path):
    (tmp_path / "policy.toml").write_text("epsilon_budget = 3\nbudget_folder = 'spent'")
    policy = ("--policy", tmp_path / "policy.toml")
    return ("run", *files, "--bounds=-9:9", "--mu", 0, "--in-process", *policy)


def test_a_killed_run_costs_only_what_it_released(cli, processes, job, tmp_path):
    first = (*job, "--epsilon", 3, "--out", tmp_path / "first")
    # Three sites send their first release and the server records it. The next one is not sent.
    processes.command(sys.executable, killed.__file__, "masked", 7, *first).ends(killed.STATUS)
    version, (share,) = stored(tmp_path / "spent/site0.json")
    assert (version, 0 < share < 0.2) == (4, True)
    assert cli(*job, "--epsilon", 3, "--out", tmp_path / "whole").status == 4
    assert cli(*job, "--epsilon", 2, "--out", tmp_path / "second").status == 0
    assert stored(tmp_path / "spent/site0.json") == (4, [share, 1])

    refused = cli(*first, "--resume")
    assert refused.status == 4
    needed = refused.err.split("epsilon_budget = ")[1].rstrip(".\n")
    assert rho(float(needed)) == pytest.approx(rho(3) + rho(2), rel=0.01)
    (tmp_path / "policy.toml").write_text(f"epsilon_budget = {needed}\nbudget_folder = 'spent'")
    assert cli(*first, "--resume").status == 0
    assert stored(tmp_path / "spent/site0.json") == (2, [1, 1])


@pytest.mark.parametrize("seed", range(6))
def test_no_interleaving_of_runs_exceeds_the_budget(tmp_path, seed):
    """The loss is added up from the answers that left, and not from the account."""
    rng, runs, released = np.random.default_rng(seed), [], 0.0
    policy = Policy(budget_folder=tmp_path / "spent")
    for number, epsilon in enumerate(rng.choice([1.0, 2.0, 3.0], 7)):
        privacy = Privacy(
            epsilon=epsilon, colluders=1, common=Range(low=-9, high=9), releases=ReleasePlan()
        )
        job = {"algorithm": "private", "components": 1, "privacy": privacy}
        sites = Puppets(unlike_sites(), lambda _: policy, tmp_path / str(number), **job)
        sites.all(2, Begin(members=sites.members, columns=sites.columns))
        runs.append(
            (sites, rho(epsilon), list(np.diff([0, *sorted(rng.choice(9, 3, False) + 1), 10])))
        )
    while runs:
        sites, whole, tenths = runs[place := rng.integers(len(runs))]
        tenth, answered = int(tenths.pop()), False
        request = SumRows(centre=np.zeros(8), scales=np.ones(8), parts=tenth * ALL_PARTS // 10)
        with suppress(RefusedError):
            if rng.random() < 0.3:
                sites.gates[0].close()
                sites.gates[0] = Gate(sites.sites[0], resume=True)
            answered = sites.one(sites.gates[0].rounds + 1, request).kind == "masked"
        # It is refused exactly if the rest of it does not fit.
        rest = whole * (tenth + sum(tenths)) / 10
        assert answered == (released + rest <= rho(3) * (1 + 1e-6))
        released += answered * whole * tenth / 10
        if not (answered and tenths) or rng.random() < 0.2:
            runs.pop(place)
            for gate in sites.gates:
                gate.close()
    assert 0 < released <= rho(3) * (1 + 1e-6)


def test_runs_at_the_same_moment_cannot_share_the_last_of_the_budget(tmp_path):
    def quarters_released(number):
        own = account(tmp_path, str(number), 2, site=f"site{number % 3}")
        for index in range(4):
            try:
                own.charge(bytes([index]) * 32, index, (index + 1) / 4)
            except RefusedError:
                return index
        return 4

    account(tmp_path, "", 2).require_room()  # Loads OpenDP before the threads race.
    with ThreadPoolExecutor(12) as pool:
        quarters = sum(pool.map(quarters_released, range(12)))
    assert rho(3) - rho(2) < quarters / 4 * rho(2) <= rho(3)


def test_a_run_counts_by_the_site_that_released_the_most(tmp_path):
    for site, share in (("a", 0.1), ("b", 0.6)):
        account(tmp_path, "run", 3, site).charge(bytes(32), 0, share)
    assert rho(account(tmp_path, "next", 1).spent()) == pytest.approx(0.6 * rho(3), rel=1e-4)


def test_a_run_that_an_earlier_release_charged_in_full_stays_so(tmp_path):
    entry = {"epsilon": 3, "delta": 1e-6, "run": "run", "release": "00" * 32}
    (tmp_path / "a.json").write_text(json.dumps({"format_version": 2, "spent": {"run": entry}}))
    for index in range(2):
        account(tmp_path, "run", 3).charge(bytes(32), index, 0.1 * (index + 1))
    assert stored(tmp_path / "a.json") == (2, [1])


def test_the_frozen_account_with_an_unfinished_run_counts_as_it_did():
    spent = account(SAMPLE, "next", 1).spent()
    assert rho(spent) == pytest.approx(rho(1) + 0.25 * rho(3), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["first_release", "second_release", "third_release"])
def test_earlier_releases_refuse_an_account_with_an_unfinished_run(
    processes, files, tmp_path, request, release
):
    (tmp_path / "spent").mkdir()
    shutil.copy(SAMPLE / "a.json", tmp_path / "spent/site0.json")
    (tmp_path / "policy.toml").write_text("epsilon_budget = 9\nbudget_folder = 'spent'")
    (tmp_path / "bounds.csv").write_text("".join(f"f{j},-9,9\n" for j in range(8)))
    job = ("--algorithm", "gram", "--epsilon", 1, "--bounds", "bounds.csv", "--in-process")
    old = os.environ | request.getfixturevalue(release)
    run = processes.fork("run", *files, *job, "--policy", "policy.toml", "--out", "out", env=old)
    assert "site0.json" in run.ends(2)
