"""Whole records and membership, against the true rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fedsparse
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.attacks.methods import least_squares
from fedsparse.errors import InputError
from fedsparse.protocol.guarantee import Bound, Privacy
from fedsparse.protocol.job import Peers
from fedsparse.protocol.solving import Multiply, Product, job_sizes
from fedsparse.secure_sum.fixed_point import ring_for, unmask_sum
from hostile import Puppets
from rebuilding import from_the_servers_ledger, one, pooled_records, rebuild, true_among
from support import (
    Findings,
    fit,
    genotypes,
    hapmap,
    heart,
    tissue,
    unlike_sites,
    with_rare_value,
    write_sites,
)


def test_a_small_studys_rows_are_rebuilt_from_the_recommended_mode(cli, tmp_path):
    table = np.random.default_rng(0).permutation(np.vstack(tissue()))[:45].round(2)
    fit(np.split(table, 3), algorithm="nystrom", components=5, folder=tmp_path)
    assert true_among(from_the_servers_ledger(tmp_path).rows, table) >= 43
    outcome = cli("audit", tmp_path / "server", "--fail-on", "recovered")
    assert outcome.status == 1
    assert outcome.out.startswith("The coordinator could rebuild 45 of 45 people's records.")
    found = Findings(tmp_path / "server")
    assert all((f["records"] is None) == (f["target"] != "record") for f in found.where())


@pytest.mark.slow
def test_a_hundred_hapmap_people_once_the_matrix_is_complete(tmp_path):
    table = np.random.default_rng(0).permutation(hapmap())[:100, :1500]
    fit(np.split(table, 4), algorithm="gram", mu=0, folder=tmp_path)
    assert true_among(from_the_servers_ledger(tmp_path, least_squares.plain).rows, table) >= 95


def test_the_heart_patient_with_a_rare_value_until_it_is_screened(cli, tmp_path):
    tables = with_rare_value(heart())
    for name, screen in (("open", False), ("screened", True)):
        fit(tables, algorithm="nystrom", mu=0.2, screen=screen, folder=tmp_path / name)
    (row,) = from_the_servers_ledger(tmp_path / "open").rows
    np.testing.assert_allclose(row, tables[1][3], atol=1e-9)
    assert not len(from_the_servers_ledger(tmp_path / "screened").rows)
    # A site by itself can tell from the published means, and the coordinator from its ledger.
    for party in ("server", "sites/site0"):
        assert cli("audit", tmp_path / "open" / party, "--fail-on", "recovered").status == 1
        assert cli("audit", tmp_path / "screened" / party, "--fail-on", "recovered").status == 0
    assert not any(f.records for f in fedsparse.audit(tmp_path / "screened", tables))


@pytest.mark.parametrize("data", ["heart", "continuous", "continuous and wide"])
@pytest.mark.parametrize("secure", [True, False])
@pytest.mark.slow
def test_no_record_is_claimed_where_there_is_none_to_find(tmp_path, data, secure):
    wide = unlike_sites(rows=(12, 12, 12), features=90)
    tables = heart() if data == "heart" else unlike_sites() if data == "continuous" else wide
    fit(tables, algorithm="nystrom", secure_aggregation=secure, folder=tmp_path)
    for given_data in (None, tables):
        found = [f for f in fedsparse.audit(tmp_path, given_data) if f.target == "record"]
        assert not any(f.records or f.leaks for f in found)
        assert pooled_records(found).verdict == "not-recovered"


@given(st.integers(0, 10**6), st.integers(3, 60), st.integers(2, 14), st.integers(0, 3))
def test_whatever_passes_the_attacks_own_check_is_a_true_row(seed, rows, columns, decimals):
    rng = np.random.default_rng(seed)
    table = (rng.normal(size=(rows, columns)) * rng.uniform(0.2, 3, columns)).round(decimals)
    table[:, 0] = rng.permutation(np.arange(rows) % 3) * 5 + 100
    table[rng.random(table.shape) < 0.01 * (seed % 2)] = np.nan
    true_among(rebuild(table, scale=bool(seed % 3)).rows, table, 1e-5)


@pytest.mark.parametrize(("usual", "rare"), [(0, 1), (1, 0), (0, np.pi), (36.6, 41.25), (0, 500)])
def test_a_rare_value_needs_no_whole_numbers(usual, rare):
    table = np.c_[np.random.default_rng(0).normal(size=(100, 5)), np.full(100, float(usual))]
    table[7, -1] = rare
    np.testing.assert_allclose(rebuild(table).rows, table[7:8], atol=1e-8)


@pytest.mark.parametrize("mimic", [[1, 1, 1, -1], [1] * 55 + [-1] * 45])
def test_values_that_only_mimic_a_rare_one_give_no_record(mimic):
    table = np.c_[np.random.default_rng(0).normal(size=(100, 5)), np.zeros(100)]
    table[: len(mimic), -1] = mimic
    found = rebuild(table)
    assert (len(found.rows), "cannot confirm" in found.unsettled) == (0, True)


def test_a_rare_value_among_many_columns_of_which_some_seem_to_have_fewer_decimals():
    table = np.random.default_rng(0).normal(size=(400, 3000)).round(1)
    table[:, -1] = np.arange(400) == 7
    np.testing.assert_allclose(rebuild(table, seconds=1e-9).rows, table[7:8], atol=1e-8)


def test_each_columns_decimals_are_worked_out():
    rng = np.random.default_rng(0)
    table = rng.integers(0, 9, (12, 40)) / 10.0 ** (np.arange(40) % 4) + 1000 * (np.arange(40) % 3)
    table[:, 5], table[2, 6] = rng.normal(size=12), np.nan
    assert true_among(rebuild(table).rows, table) == 12


@pytest.mark.parametrize("blur", ["gaps", "noise"])
def test_a_row_that_nearly_makes_up_a_column_is_no_pass(tmp_path, blur):
    tables = with_rare_value(unlike_sites())
    tables[0][:5, -1] = np.nan if blur == "gaps" else 0.02
    fit(tables, algorithm="gram", folder=tmp_path)
    assert pooled_records(fedsparse.audit(tmp_path, tables)).verdict == "partly-recovered"
    assert blur == "noise" or pooled_records(fedsparse.audit(tmp_path)).leaks


@pytest.mark.parametrize(("outlier", "verdict"), [(9999999, "recovered"), (99999, "inconclusive")])
def test_a_gross_outlier_is_no_pass_with_or_without_the_data(tmp_path, outlier, verdict):
    tables = [table.round(1) for table in unlike_sites()]
    tables[1][3, 0] = outlier
    fit(tables, algorithm="nystrom", folder=tmp_path)
    assert pooled_records(fedsparse.audit(tmp_path)).verdict == verdict
    assert pooled_records(fedsparse.audit(tmp_path, tables)).leaks
    for row in from_the_servers_ledger(tmp_path).rows:
        np.testing.assert_allclose(row, tables[1][3], rtol=1e-6)


def test_a_plain_runs_screen_does_not_bind_a_dishonest_server(tmp_path):
    fit(
        with_rare_value(unlike_sites()),
        algorithm="gram",
        screen=True,
        secure_aggregation=False,
        folder=tmp_path,
    )
    assert [f.adversary for f in fedsparse.audit(tmp_path) if f.records] == ["active-server"]


def test_a_site_subtracts_its_own_rows_and_rebuilds_the_few_that_are_left(tmp_path):
    tables = [table.round(1) for table in unlike_sites(rows=(200, 5))]
    fit(tables, algorithm="manpg-ada", max_rounds=60, folder=tmp_path)
    found = fedsparse.audit(tmp_path / "sites/site0", {"site0": tables[0]})
    assert one(found, adversary="site", target="record", site="site1").records == 5


def test_two_private_runs_do_not_give_the_record_between_them(tmp_path):
    tables, bounds = unlike_sites(), [Bound(column=f"x{j + 1}", low=-9, high=9) for j in range(8)]
    privacy = Privacy(epsilon=1, colluders=1, bounds=bounds)
    for name, rows in (("a", tables), ("b", [tables[0][1:], *tables[1:]])):
        fit(rows, algorithm="gram", mu=0, privacy=privacy, folder=tmp_path / name)
    for data in (tables, None):
        found = fedsparse.audit(tmp_path / "a", data, versus=tmp_path / "b")
        assert not any(f.leaks for f in found if f.attack == "differencing")


def test_a_dishonest_server_is_judged_on_the_whole_matrix(tmp_path):
    tables = with_rare_value(unlike_sites(rows=(150, 150, 150), features=300))
    fit(tables, algorithm="nystrom", components=1, mu=0, folder=tmp_path)
    for data, basis in ((tables, "data"), (None, "protocol")):
        found = fedsparse.audit(tmp_path, data)
        assert pooled_records(found).records == 0
        asked = one(found, adversary="active-server", target="record", site=None)
        assert (asked.records, asked.basis) == (1, basis)


def test_a_dishonest_server_gets_the_one_row_with_a_gap(tmp_path):
    tables = unlike_sites()
    tables[1][3, 0] = np.nan
    means = np.nanmean(np.vstack(tables), axis=0) - 1e8 * np.eye(8)[0]
    sites = Puppets(tables, algorithm="nystrom").set_up(means=means, scales=10 + 1e8 * np.eye(8)[0])
    query = Multiply(z=np.eye(8, 1))
    total = unmask_sum(Product, ring_for(query, job_sizes(8, 8, 3), 3, 8.0), sites.all(5, query))
    np.testing.assert_allclose(means[1:] - 1240 * total.product[1:, 0], tables[1][3, 1:], atol=1e-4)
    for screen in (False, True):
        fit(tables, algorithm="nystrom", screen=screen, folder=tmp_path / str(screen))
        found = fedsparse.audit(tmp_path / str(screen) / "server")
        asked = one(found, adversary="active-server", target="record", site=None)
        assert asked.verdict == ("inconclusive" if screen else "recovered")


@pytest.mark.parametrize("adversary", ["server", "server-and-sites", "neighbours"])
def test_a_single_sites_matrix_gives_up_its_rows(tmp_path, adversary):
    tables = np.split(genotypes(200, 30), [12, 100])
    options = {"algorithm": "nystrom", "secure_aggregation": adversary == "server-and-sites"}
    if adversary == "neighbours":
        options |= {"algorithm": "dr-proxgt", "peers": Peers(edges=Graph.named("ring", 3).edges)}
    fit(tables, mu=0.1, max_rounds=80, folder=tmp_path, **options)
    found = one(
        fedsparse.audit(tmp_path, tables), adversary=adversary, attack="records", site="site0"
    )
    assert (found.records, found.people, found.inherent) == (
        12,
        12,
        adversary == "server-and-sites",
    )


def test_an_attack_that_is_cut_short_is_inconclusive(tmp_path):
    fit(np.split(genotypes(60, 200), 3), algorithm="gram", mu=0, folder=tmp_path)
    hurried = pooled_records(fedsparse.audit(tmp_path, record_seconds=1e-3))
    assert (hurried.verdict, hurried.records, "cut short" in hurried.note) == ("inconclusive", 0, 1)
    assert pooled_records(fedsparse.audit(tmp_path, record_seconds=120)).records == 60


def test_differential_privacy_defeats_the_same_attack(tmp_path):
    tables = np.split(genotypes(30, 60), 3)
    bounds = [Bound(column=f"x{j + 1}", low=0, high=2) for j in range(60)]
    privacy = Privacy(epsilon=3, colluders=1, bounds=bounds)
    fit(tables, algorithm="gram", mu=0, privacy=privacy, folder=tmp_path)
    found = pooled_records(fedsparse.audit(tmp_path, tables))
    assert (found.verdict, found.records) == ("not-recovered", 0)


def test_a_reader_and_a_site_tell_who_took_part_and_nothing_of_strangers(tmp_path):
    members, strangers, holdout = np.split(genotypes(900, 5000), 3)
    fit(np.split(members, 3), algorithm="nystrom", components=5, mu=0, tol=1e-3, folder=tmp_path)
    own = tmp_path / "sites/site0"
    for rows, (low, high) in ((members, (0.95, 1)), (strangers, (0.4, 0.62))):
        found = fedsparse.audit(
            own, {"site0": rows[:100], "site1": rows[100:]}, holdout, record_seconds=0.01
        )
        tests = [f for f in found if f.target == "membership" and f.adversary in ("reader", "site")]
        assert [f.attack for f in tests] == ["means", "loadings", "requests"]
        assert all(low <= f.auc <= high and f.leaks == (rows is members) for f in tests), tests
        assert "inconclusive" not in {f.verdict for f in found if f.adversary == "site"}


@pytest.mark.parametrize("algorithm", ["manpg-ada", "soc"])
def test_a_site_solves_the_warm_up_for_the_matrix_and_so_for_a_record(tmp_path, algorithm):
    tables = with_rare_value(unlike_sites())
    fit(tables, algorithm=algorithm, max_rounds=60, folder=tmp_path)
    found = fedsparse.audit(tmp_path, tables)
    assert one(found, adversary="site", attack="requests", target="gram").relative_error < 1e-7
    assert [
        f.records
        for f in fedsparse.audit(tmp_path / "sites/site0")
        if f.adversary == "site" and f.records
    ] == [1]


def test_what_follows_from_the_protocol_is_stated_without_data(tmp_path):
    fit(unlike_sites(rows=(9, 9, 9), features=40), algorithm="nystrom", folder=tmp_path)
    found = fedsparse.audit(tmp_path / "sites/site1")
    assert {(f.adversary, f.site, f.target) for f in found if f.basis == "protocol"} == {
        *((who, None, "moments") for who in ("reader", "site", "server")),
        *(("active-server", None, target) for target in ("gram", "membership")),
        *(("server-and-sites", "site1", target) for target in ("moments", "gram", "membership")),
    }
    assert found.headline.startswith("A dishonest coordinator could tell whether a given person")


def test_the_audit_from_python(cli, tmp_path):
    tables = with_rare_value(unlike_sites())
    files = write_sites(tmp_path / "in", tables)
    cli("run", *files, "--out", tmp_path, "--algorithm", "gram", "--in-process")
    holdout = with_rare_value(unlike_sites(seed=1))[0]
    found = fedsparse.audit(str(tmp_path), data=map(str, files), holdout=holdout)
    assert all(isinstance(finding, fedsparse.Finding) for finding in found.findings)
    assert (found.verdict, pooled_records(found).records) == ("recovered", 1)
    assert not (tmp_path / "audit").exists()
    assert "could rebuild 1 of 125" in found.write_report().read_text()
    assert len(Findings(tmp_path).where()) == len(found)
    for bad in ({"nowhere": tables[0]}, tables[:2], [table[:, :3] for table in tables]):
        with pytest.raises(InputError):
            fedsparse.audit(tmp_path, bad)
