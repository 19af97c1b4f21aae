"""Rows that exact sums give away through a gap or through unusual decimals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedsparse
from clinics import (
    CHOL,
    CLINIC,
    HDL,
    ODD_CELLS,
    PATIENT,
    clinic,
    clinic_with,
    imputed_mean,
    odd_decimals,
    one_gap,
    skipped_panel,
)
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.attacks.methods import lattice
from fedsparse.data import odd_rows
from fedsparse.protocol.job import Peers
from rebuilding import from_the_servers_ledger, one, pooled_records, rebuild, true_among
from support import (
    Findings,
    fit,
    genotypes,
    heart,
    write_sites,
    write_table,
)

RECOMMENDED = ("--algorithm", "nystrom", "--screen", "--in-process")


def claimed(found):
    return np.vstack([found.rows, found.parts])


def assert_is_the_patient(rows, table):
    (row,) = rows
    others = np.arange(len(CLINIC)) != CHOL
    np.testing.assert_allclose(row[others], table[PATIENT, others], atol=1e-9)


@pytest.mark.parametrize("change", ODD_CELLS.values(), ids=ODD_CELLS)
def test_the_patient_is_rebuilt_from_an_honest_servers_ledger(cli, tmp_path, change):
    table, out = clinic_with(change), tmp_path / "out"
    files = write_sites(tmp_path, np.split(table, 3), CLINIC)
    assert cli("run", *files, *RECOMMENDED, "--out", out).status == 0
    for folder, data in ((out / "server", ()), (out, ("--data", *files))):
        outcome = cli("audit", folder, *data, "--fail-on", "recovered")
        assert outcome.out.startswith("The coordinator could rebuild 1 of 600 people's records.")
        assert outcome.status == 1
        found = Findings(folder).one(adversary="server", attack="records", site=None)
        assert (found["verdict"], found["records"]) == ("recovered", 1)
    assert_is_the_patient(claimed(from_the_servers_ledger(out)), table)


@pytest.mark.parametrize(
    ("change", "least"),
    [(one_gap, 20), (skipped_panel, 12), (odd_decimals, 18), (imputed_mean, 20)],
)
def test_so_is_the_patient_of_most_other_tables(change, least):
    """A row counts with six of its seven other values. A miss must not be called a pass."""
    rebuilt = 0
    for seed in range(20):
        found = rebuild(table := clinic_with(change, seed))
        errors = np.delete(claimed(found) - table[PATIENT], CHOL, axis=1)
        rebuilt += np.count_nonzero(np.abs(errors) < 1e-9) >= 6
        assert len(errors) == 1 or found.unsettled
    assert rebuilt >= least


@pytest.mark.parametrize(
    ("adversary", "site", "options"),
    [
        ("server", None, {"algorithm": "gram", "scale": False}),
        ("server", "site1", {"algorithm": "dssal1", "secure_aggregation": False}),
        ("server-and-sites", "site1", {"algorithm": "nystrom", "screen": True}),
        ("active-server", None, {"algorithm": "dssal1", "max_rounds": 9, "components": 1}),
        ("site", None, {"algorithm": "manpg-ada"}),
        ("server", None, {"algorithm": "nystrom", "peers": True}),
        ("neighbours", "site1", {"algorithm": "dr-proxgt", "peers": True}),
    ],
)
def test_by_every_adversary_that_holds_an_exact_matrix(tmp_path, adversary, site, options):
    tables, options = np.split(clinic_with(one_gap), 3), {"mu": 0.1, "max_rounds": 60} | options
    if options.get("peers"):
        options["peers"] = Peers(edges=Graph.named("ring", 3).edges)
        options["secure_aggregation"] = options["algorithm"] == "nystrom"
    fit(tables, folder=tmp_path, **options)
    found = fedsparse.audit(tmp_path, tables)
    about = (adversary, "record", site)
    assert 1 in [f.records for f in found if (f.adversary, f.target, f.site) == about]


def test_a_site_can_tell_from_its_own_folder(tmp_path):
    fit(np.split(clinic_with(one_gap), 3), algorithm="nystrom", screen=True, folder=tmp_path)
    found = fedsparse.audit(tmp_path / "sites/site0")
    assert one(found, adversary="active-server", target="record", site=None).verdict == "recovered"


def test_missing_genotypes_give_away_their_people():
    table = genotypes(400, 600)
    table[np.arange(5), np.arange(5)] = np.nan
    rows = rebuild(table, seconds=1e-9).parts
    assert len(rows) == 5
    for row in rows:
        known = np.flatnonzero(np.isfinite(row[5:])) + 5
        assert len(known) > 500
        assert (table[:5, known] == row[known]).all(axis=1).any()


def test_a_few_gaps_are_no_pass(tmp_path):
    table = clinic()
    table[[3, PATIENT], CHOL] = np.nan
    fit(np.split(table, 3), algorithm="nystrom", screen=True, folder=tmp_path)
    found = pooled_records(fedsparse.audit(tmp_path / "server"))
    assert (found.verdict, "as few as 2 rows" in found.note) == ("inconclusive", True)


def test_nobody_is_rebuilt_from_hearts_complete_rows(cli, tmp_path):
    files = write_sites(tmp_path, heart())
    cli("run", *files, *RECOMMENDED, "--out", tmp_path / "out")
    assert cli("audit", tmp_path / "out", "--data", *files, "--fail-on", "recovered").status == 0
    assert not any(finding["records"] for finding in Findings(tmp_path / "out").where())


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.001, 0.004, 0.05]))
def test_whatever_is_claimed_is_close_to_a_true_row(seed, gaps):
    table = clinic(seed)
    table[np.random.default_rng(seed).random(table.shape) < gaps] = np.nan
    filled = np.where(np.isnan(table), np.nanmean(table, axis=0), table)
    for row in rebuild(table).parts:
        known = np.isfinite(row)
        close = np.abs(filled - row)[:, known] <= 0.1 * filled.std(axis=0)[known]
        assert close.mean(axis=1).max() >= 0.75


def test_the_report_shows_which_values_stay_open(cli, tmp_path):
    table = clinic_with(one_gap)
    table[:, 0] += np.random.default_rng(0).random(600)
    fit(np.split(table, 3), algorithm="gram", folder=tmp_path)
    cli("audit", tmp_path, "--show-records")
    page = (tmp_path / "audit/report.html").read_text()
    assert (page.count(">not rebuilt<"), ">nan<" in page) == (1, False)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (one_gap, "the gaps in 'chol' single out 1 of this site's rows"),
        (skipped_panel, "the gaps in 'chol', 'hdl' single out 1 of this site's rows"),
        (odd_decimals, "unusual decimals in 'chol' single out 1 of this site's rows"),
        (imputed_mean, "unusual decimals in 'chol' single out 1 of this site's rows"),
    ],
)
@pytest.mark.slow
def test_the_site_is_warned_and_each_remedy_works(cli, tmp_path, change, warning):
    table = clinic_with(change)
    files = write_sites(tmp_path, np.split(table, 3), CLINIC)
    assert warning in cli("check", files[1], *RECOMMENDED[:-1]).out
    assert "single out" not in cli("check", files[0]).out
    assert "single out" not in cli("check", files[1], "--epsilon", 1, "--bounds", "0:400").out
    assert warning in cli("run", *files, *RECOMMENDED, "--out", tmp_path / "open").err
    mended = table.copy()
    mended[:, [CHOL, HDL]] = np.nan_to_num(table[:, [CHOL, HDL]], nan=100).round()
    remedies = [(mended, ())] + [(table, ("--missing", "drop"))] * bool(np.isnan(table).any())
    for k, (rows, flags) in enumerate(remedies):
        files, out = write_sites(tmp_path, np.split(rows, 3), CLINIC), tmp_path / str(k)
        assert "single out" not in cli("run", *files, *RECOMMENDED, *flags, "--out", out).err
        verdicts = {f.verdict for f in fedsparse.audit(out, files) if f.attack == "records"}
        assert verdicts <= {"not-recovered", "not-applicable"}


@pytest.mark.parametrize("change", [one_gap, skipped_panel, odd_decimals])
def test_so_is_its_board(cli, tmp_path, change):
    file = write_table(tmp_path / "a.csv", clinic_with(change)[200:400], CLINIC)
    cli("certs", "init", hub := tmp_path / "hub", "--sites", "a,b,c")
    terms = ("--roster", *(hub / f"{n}.crt" for n in "abc"), "--server", "a:1", "--purpose", "x")
    cli("study", "new", study := tmp_path / "study.toml", "--certs", hub, *terms)
    said = cli("study", "review", study, file, "--out", tmp_path / "review").out
    assert "could rebuild 1 of" in said
    assert "single out 1 of this site" in (tmp_path / "review/review.html").read_text()


def test_the_lattice_attack_tries_further_weights(monkeypatch):
    table = np.random.default_rng(0).normal(8, 1, (45, 200)).round(2)
    assert true_among(rebuild(table).rows, table) == len(table)
    monkeypatch.setattr(lattice, "WEIGHTS", lattice.WEIGHTS[:1])
    assert not len(rebuild(table).rows)


def test_nor_are_two_sets_of_gaps_that_differ_by_a_few_rows():
    table = clinic_with(skipped_panel)
    table[3, CHOL] = np.nan
    assert "as few as 2 rows" in rebuild(table).unsettled


def test_the_site_sees_odd_values_that_are_large_or_that_need_the_gaps_too():
    large, mixed = clinic() * [1, 1, 1, 1000, 1, 1, 1, 1], clinic_with(skipped_panel)
    large[PATIENT, CHOL] += 0.03
    mixed[5::20, HDL] = np.nanmean(mixed[:, HDL])
    assert odd_rows.by_decimals(large).rows == odd_rows.by_decimals(mixed).rows == 1
    rare = np.c_[clinic(), np.log1p(np.arange(600) < 2) * np.arange(600)]
    assert (
        odd_rows.by_decimals(rare).rows
        == odd_rows.by_decimals(clinic().astype("f4") + np.zeros(8)).rows
        == 0
    )


def test_nor_are_gaps_that_are_those_of_two_other_columns_and_one_more():
    table = clinic()
    table[:13, 0] = table[20:27, 2] = table[[*range(13), *range(20, 27), PATIENT], CHOL] = np.nan
    assert "as few as 1 row" in rebuild(table).unsettled
