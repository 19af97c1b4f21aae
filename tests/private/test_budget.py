"""A budget must not be spent twice."""

import json
import shutil

import numpy as np
import pytest

from fedsparse.errors import RefusedError
from fedsparse.ledger.writer import LedgerWriter
from fedsparse.protocol.guarantee import Bound, Privacy
from fedsparse.protocol.session import Release
from fedsparse.trusted.account import Account, Claim
from fedsparse.trusted.policy import Policy
from hostile import Puppets
from support import needed_sigma, unlike_sites, write_sites, write_table


@pytest.fixture
def spend(cli, tmp_path):
    bounds = write_table(tmp_path / "bounds.csv", [(f"f{j}", -9, 9) for j in range(8)])
    (tmp_path / "policy.toml").write_text("epsilon_budget = 1.6\nbudget_folder = 'budgets'")
    job = ("--algorithm", "gram", "--epsilon", 1, "--bounds", bounds, "--in-process")

    def run(files, out, *flags):
        policy = ("--policy", tmp_path / "policy.toml")
        return cli("run", *files, *job, *policy, "--out", tmp_path / out, *flags)

    return run


def renamed(folder, tables, stem):
    header = [f"f{j}" for j in range(8)]
    return [write_table(folder / f"{stem}{k}.csv", t, header) for k, t in enumerate(tables)]


def test_a_table_keeps_its_account_under_another_name(spend, files, tmp_path):
    tables = unlike_sites()
    edited = [np.vstack([table[::-1][3:], np.ones(8)]) for table in tables]
    assert spend(files, "a").status == 0
    assert spend(renamed(tmp_path, tables, "new"), "b").status == 0
    outcome = spend(renamed(tmp_path, edited, "newer"), "c")
    assert outcome.status == 4
    assert "1.45 of 1.6 is spent" in outcome.err


def test_other_people_get_their_own_account_only_when_the_operator_says_so(spend, files, tmp_path):
    assert [spend(files, name).status for name in "ab"] == [0, 0]
    others = renamed(tmp_path, unlike_sites(seed=1), "other")
    outcome = spend(others, "c")
    assert (outcome.status, "a budget_folder of its own" in outcome.err) == (4, True)
    (tmp_path / "policy.toml").write_text("epsilon_budget = 1.6\nbudget_folder = 'others'")
    assert spend(others, "d").status == 0


@pytest.mark.parametrize("algorithm", ["gram", "private"])
def test_other_identifiers_do_not_buy_a_second_budget(cli, tmp_path, algorithm):
    flags = np.random.default_rng(0).integers(2, size=(3, 300, 8))
    (policy := tmp_path / "policy.toml").write_text("epsilon_budget = 3\nbudget_folder = 'spent'")
    job = ("--algorithm", algorithm, "--epsilon", 3, "--bounds", "0:1", "--mu", 0, "--in-process")
    statuses = []
    for first_id in (1000, 5000):
        ids, header = first_id + np.arange(300), ["id", *"abcdefgh"]
        files = [
            write_table(tmp_path / f"from{first_id}-{k}.csv", np.c_[ids, table], header)
            for k, table in enumerate(flags)
        ]
        out = tmp_path / f"out{first_id}"
        statuses.append(cli("run", *files, *job, "--policy", policy, "--out", out).status)
    assert statuses == [0, 4]


def test_a_damaged_file_of_another_site_stops_a_run_and_a_foreign_one_does_not(
    spend, files, tmp_path
):
    (tmp_path / "budgets").mkdir()
    (tmp_path / "budgets/notes.json").write_text('{"ward": 3}')
    assert spend(files, "a").status == 0
    (tmp_path / "budgets/old.json").write_text('{"format_version": 2, "sp')
    outcome = spend(files, "b")
    assert (outcome.status, "old.json is damaged" in outcome.err) == (2, True)
    assert "An older backup would forget" in outcome.err


def test_nor_does_a_row_counter_that_is_sorted_or_renumbered_hide_it(spend, tmp_path):
    def counted(stem, order):
        header = ["n", *(f"f{j}" for j in range(8))]
        tables = [order(np.c_[np.arange(len(t)), t]) for t in unlike_sites()]
        return [write_table(tmp_path / f"{stem}{k}.csv", t, header) for k, t in enumerate(tables)]

    orders = {"a": lambda t: t, "b": lambda t: t[::-1], "c": lambda t: t + np.eye(9)[0]}
    assert [spend(counted(stem, order), stem).status for stem, order in orders.items()] == [0, 0, 4]


def test_a_server_gains_nothing_by_repeating_its_invitation(tmp_path):
    privacy = Privacy(epsilon=1, colluders=1, bounds=[Bound(column="x1", low=-9, high=9)])
    policy = Policy(epsilon_budget=1, budget_folder=tmp_path)
    own, *others = (t[:, :1] for seed in (0, 1) for t in unlike_sites(seed))
    runs = [
        Puppets(tables, lambda _: policy, algorithm="gram", components=1, privacy=privacy)
        for tables in ([own, *others[:2]], [others[2], own, others[3]])
    ]
    answers = [
        run.one(2, Release(members=run.members, columns=("x1",)), site).kind
        for site, run in enumerate(runs)
    ]
    assert answers == ["masked", "refusal"]


def test_sites_that_look_alike_pay_once_for_a_run(spend, tmp_path):
    files = write_sites(tmp_path / "in", [np.eye(8)] * 3)
    assert [spend(files, name).status for name in "abc"] == [0, 0, 4]


@pytest.mark.parametrize("moment", ["before the draw", "after a draw that never left"])
def test_a_restored_folder_does_not_release_again(spend, files, tmp_path, monkeypatch, moment):
    def stop(ledger, **options):
        commit(ledger, **options)
        if (ledger._folder.name, ledger._seq) == next_stop:
            raise KeyboardInterrupt

    commit, out = LedgerWriter.commit, tmp_path / "out"
    monkeypatch.setattr(LedgerWriter, "commit", stop)
    next_stop = ("site2", 3)
    assert spend(files, "out").status == 1
    shutil.copytree(out, tmp_path / "copy")
    if moment == "after a draw that never left":
        next_stop = ("site0", 5)
        assert spend(files, "copy", "--resume").status == 1
    next_stop = None
    assert spend(files, "out", "--resume").status == 0
    outcome = spend(files, "copy", "--resume")
    assert outcome.status == 4
    assert "release was made" in outcome.err
    heard = (tmp_path / "copy/server/ledger.jsonl").read_text()
    assert '"kind":"masked"' not in heard
    assert len(json.loads((tmp_path / "budgets/site0.json").read_text())["spent"]) == 1


def runs_that_fit(folder, privacy, **policy):
    policy = Policy(budget_folder=folder, **policy)
    for count in range(100):
        try:
            Account(policy, "a", Claim(str(count), "", privacy)).charge(bytes(32), 0, 1)
        except RefusedError as error:
            return count, str(error)
    raise AssertionError


@pytest.mark.parametrize(("epsilon", "budget"), [(1, 3), (0.5, 2), (3, 3), (4, 3)])
def test_runs_add_up_in_rho(tmp_path, epsilon, budget):
    privacy = Privacy(epsilon=epsilon, colluders=1)
    count, refusal = runs_that_fit(tmp_path, privacy, epsilon_budget=budget)
    assert count == int((needed_sigma(epsilon, 1e-6) / needed_sigma(budget, 1e-6)) ** 2)
    # The line that the refusal names allows just one more.
    named = float(refusal.split("epsilon_budget = ")[1].rstrip("."))
    assert runs_that_fit(tmp_path, privacy, epsilon_budget=named)[0] == count + 1


def test_a_larger_delta_cannot_stretch_a_budget_beyond_the_policys_own(tmp_path):
    loose = Privacy(epsilon=1, delta=1e-5, colluders=1)
    fitting = int((needed_sigma(1, 1e-5) / needed_sigma(3, 1e-5)) ** 2)
    assert runs_that_fit(tmp_path / "a", loose)[0] == fitting
    count, refusal = runs_that_fit(tmp_path / "b", loose, delta_budget=1e-6)
    assert (count, "delta_budget" in refusal) == (0, True)
