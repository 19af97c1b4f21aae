"""Tables that are never expanded, with the limits lowered so that small ones count as large."""

import json
import resource

import h5py
import numpy as np
import pytest
from scipy import sparse

from fedsparse import room
from fedsparse.clients import journal
from fedsparse.data.reader import read_table
from fedsparse.errors import ResumeError
from fedsparse.formats import bed_file
from fedsparse.resources import needs
from fedsparse.tables import base
from fedsparse.tables import sparse as bands
from fedsparse.tables.columns import each_key, key
from fedsparse.tables.sparse import Sparse
from omics import write_bed, write_h5ad
from support import Findings, correlation, eigenspace_gap, fit, genotypes, read_run

PLAIN = ("--mu", 0, "--components", 2, "--in-process")


def counts(rows=90, columns=30, seed=0):
    rng = np.random.default_rng(seed)
    rates = np.random.default_rng(0).gamma(0.5, 2, (3, columns)) + 0.2
    return rng.poisson(rates[np.arange(rows) % 3]).astype(np.float32)


def test_bands_give_what_the_whole_matrix_does(monkeypatch):
    monkeypatch.setattr(bands, "BAND_VALUES", 37)
    table, rng = counts().astype(float), np.random.default_rng(1)
    table[:, 3], table[5], table[7, 4] = table[:, 3] + 1, 0, np.nan
    factors, rows = rng.uniform(1, 2, 90), np.arange(90) != 5
    for columns in (np.arange(1, 30, 1), rng.permutation(30)[:20]):
        own = Sparse(sparse.csc_array(table.astype(np.float32))).mapped(np.log1p, factors)
        own, true = (
            own.take(columns).keep(rows),
            np.log1p(table * factors[:, None])[rows][:, columns],
        )
        np.testing.assert_array_equal(base.dense(own), true)
        np.testing.assert_array_equal(own.extremes(), base.extremes(true))
        np.testing.assert_array_equal(own.incomplete(), np.isnan(true).any(axis=1))
        means, block = np.nanmean(true, axis=0), rng.normal(size=(len(columns), 2))
        centred, a = own.centred(means, np.full(len(means), 0.5)), np.nan_to_num(true - means) / 2
        for product in (centred.gram(block), centred.wide_gram(block).high):
            np.testing.assert_allclose(product, a.T @ a @ block, atol=1e-11)
        np.testing.assert_allclose(centred[np.array([6, 2])], a[[6, 2]])


@pytest.mark.parametrize("people", [4, 31])
def test_a_bed_file_is_read_in_place_until_it_changes(tmp_path, monkeypatch, people):
    doses = genotypes(people, 50)
    doses[2, 3] = np.nan
    path = write_bed(tmp_path / "a.bed", doses, np.random.default_rng(0))
    held = read_table(path).values
    monkeypatch.setattr(bed_file, "MOST_COPIED", 0)
    monkeypatch.setattr(bed_file, "_MOST_TOUCHED", 40)
    values = read_table(path).values
    np.testing.assert_array_equal(np.vstack(list(base.blocks(values, 150))), doses)
    np.testing.assert_array_equal(values.tally, held.tally)
    with path.open("r+b") as file:
        file.truncate(5)
    with pytest.raises(ResumeError, match="has changed since it was opened"):
        values.incomplete()


def test_a_site_whose_bed_changes_stops_and_resumes_once_it_is_restored(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(bed_file, "MOST_COPIED", 0)
    tables = [genotypes(40, 60, k) for k in range(3)]
    files = [write_bed(tmp_path / f"s{k}.bed", table) for k, table in enumerate(tables)]
    run = ("run", *files, "--algorithm", "nystrom", *PLAIN, "--out", tmp_path / "out")
    content = files[1].read_bytes()
    with monkeypatch.context() as patch:
        edit = lambda _, text: "warming" in text and files[1].write_bytes(content[:-1] + b"\0")  # noqa: E731
        patch.setattr("fedsparse.cli.terminal.Terminal.progress", edit)
        assert "s1.bed has changed" in cli(*run).err
    files[1].write_bytes(content)
    assert cli(*run, "--resume").status == 0
    assert eigenspace_gap(correlation(tables), read_run(tmp_path / "out")[1]) < 1e-5


@pytest.fixture
def large(tmp_path, monkeypatch):
    """Files of cells, of which no more than a few rows can be expanded at once."""
    tables = [counts(300, 40, seed) for seed in range(3)]
    files = [
        write_h5ad(tmp_path / f"s{k}.h5ad", sparse.csr_matrix(t)) for k, t in enumerate(tables)
    ]

    def lower_the_limits():
        expand = Sparse.dense

        def only_a_few(table, start, stop):
            assert stop - start <= 100
            return expand(table, start, stop)

        monkeypatch.setattr("fedsparse.data.odd_rows._SAMPLED_CELLS", 4000)
        monkeypatch.setattr("fedsparse.data.value_doubts._MOST_CELLS", 4000)
        monkeypatch.setattr("fedsparse.attacks.scoring.truth._SAMPLED_CELLS", 4000)
        monkeypatch.setattr(base, "MOST_EXPANDED", 1000)
        monkeypatch.setattr(journal, "_MOST_EXPANDED", 1000)
        monkeypatch.setattr(Sparse, "dense", only_a_few)

    return tables, files, lower_the_limits


@pytest.mark.parametrize("job", [("rextra",), ("drsgd", "--max-rounds", 300)])
@pytest.mark.slow
def test_gossiping_peers_leave_it_sparse(cli, large, tmp_path, job):
    tables, files, lower_the_limits = large
    lower_the_limits()
    assert cli("run", *files, "--algorithm", *job, *PLAIN, "--out", tmp_path / "o").status in (0, 3)
    gap = eigenspace_gap(correlation(tables), read_run(tmp_path / "o")[1])
    assert gap < (1e-5 if job == ("rextra",) else 0.3)
    assert json.loads((tmp_path / "o/sites/s0/checkpoint.json").read_text())["compact"]
    assert cli("audit", tmp_path / "o", "--data", *files).status == 0


@pytest.mark.parametrize(
    "job",
    [("nystrom",), ("gram", "--no-secure-aggregation"), ("nystrom", "--centre", "site")],
)
@pytest.mark.slow
def test_an_audit_that_is_cut_short_is_never_milder(cli, large, tmp_path, job):
    (_, files, lower_the_limits), out = large, tmp_path / "o"
    assert cli("run", *files, "--algorithm", *job, *PLAIN, "--out", out).status == 0

    def audit():
        assert cli("audit", out, "--data", *files).status == 0
        found = json.loads((out / "audit/audit.json").read_text())["findings"]
        return {(f["adversary"], f["site"], f["attack"], f["target"]): f for f in found}

    whole = audit()
    lower_the_limits()
    short = audit()
    for about in whole.keys() & short.keys():
        ours, theirs = short[about], whole[about]
        if about[3] != "membership":
            assert ours["verdict"] in (theirs["verdict"], "inconclusive"), about
        if about[3] == "gram" and 0.01 < (theirs["relative_error"] or 0) < 10:
            assert ours["relative_error"] == pytest.approx(theirs["relative_error"], rel=0.5)
    records = Findings(out).where(attack="records", verdict="inconclusive")
    assert any("cut short" in finding["note"] for finding in records)
    for target in ("record", "membership"):
        assert not Findings(out).where(target=target, verdict="not-recovered")


def test_narrow_blocks_find_every_copy_of_a_repeated_eigenvalue():
    rng = np.random.default_rng(0)
    left = np.linalg.qr(np.c_[np.ones(90), rng.normal(size=(90, 80))])[0][:, 1:]
    right = np.linalg.qr(rng.normal(size=(5000, 80)))[0]
    table = left * np.r_[[3.0] * 6, np.linspace(2.8, 1, 74)] @ right.T
    job = {"algorithm": "nystrom", "mu": 0, "components": 6, "scale": False}
    narrow, wide = (fit(np.split(table, 3), **job, max_rounds=most) for most in (1000, 99))
    for found in (narrow, wide):
        assert np.linalg.norm(right[:, :6].T @ found.loadings.values) ** 2 == pytest.approx(6)
    assert narrow.result.bytes_sent < wide.result.bytes_sent


def test_many_names_get_the_keys_that_each_would():
    plain = ["Chr1:5_A", "ENSG00000000001.12", "chr1", "a-B", "x.ENSG00000000001.1", "ENSG1.2", ""]
    for names in (plain, [*plain, "a\nb"], [*plain, "'=x", "A b", "É"], []):
        assert each_key(names) == list(map(key, names))


def test_a_matrix_that_cannot_fit_is_refused_with_its_size(processes, tmp_path):
    path = write_h5ad(tmp_path / "a.h5ad", sparse.csr_matrix((40_000, 30_000)))
    with h5py.File(path, "r+") as file:
        del file["X"]
        file.create_dataset("X", (40_000, 30_000), np.float32, chunks=(4000, 3000))
    limit = lambda: resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, -1))  # noqa: E731
    said = processes.start("check", path, preexec_fn=limit).ends(2)
    assert "needs at least 9.6 GB of memory, and this machine allows 4 GB" in said
    assert "as a sparse one" in said


@pytest.mark.parametrize(
    ("lacking", "said"), [("memory", "needs at least"), ("disk", "cannot fit")]
)
def test_so_is_a_job_before_any_number_leaves(cli, files, tmp_path, monkeypatch, lacking, said):
    if lacking == "memory":
        monkeypatch.setattr(needs, "_for_any_party", lambda *_: 2 * room.memory())
    else:
        monkeypatch.setattr(room, "disk", lambda *_: 1000)
    outcome = cli("run", *files, "--algorithm", "nystrom", *PLAIN, "--out", tmp_path / "o")
    assert (outcome.status, said in outcome.err) == (2, True)
    assert "masked" not in (tmp_path / "o/server/ledger.jsonl").read_text()
