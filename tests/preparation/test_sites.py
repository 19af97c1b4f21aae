"""Site effects: noticing them, --centre site, and what the audit makes of such a run."""

import csv
import json

import numpy as np
import pytest
from scipy import sparse

from fedsparse import FederatedSparsePCA
from fedsparse.attacks.views.server import Transcript
from fedsparse.protocol.session import Centre, Count, Standardise
from fedsparse.tables.packed import Packed, pack
from fedsparse.tables.sparse import Sparse
from fedsparse.verification.verify import verify
from hostile import Puppets
from omics import write_bed
from support import (
    Findings,
    correlation,
    eigenspace_gap,
    fit,
    genotypes,
    heart,
    public_data,
    read_run,
    tissue,
    unlike_sites,
    with_rare_value,
    write_sites,
    write_table,
)

CENTRED = ("--centre", "site", "--in-process")


def by_hand(tables):
    return [np.nan_to_num(table - np.nanmean(table, axis=0)) for table in tables]


def share_between(scores, groups):
    means = np.array([scores[groups == group].mean() for group in groups])
    return means.var() / scores.var()


def shifted_sites():
    return [table + 30 * k * (np.arange(8) < 4) for k, table in enumerate(unlike_sites())]


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "nystrom"},
        {"algorithm": "nystrom", "screen": True},
        {"algorithm": "gram", "secure_aggregation": False},
        {"algorithm": "dssal1"},
        {"algorithm": "nystrom", "peers": {"edges": ((0, 1), (1, 2))}},
        {"algorithm": "rextra", "secure_aggregation": False, "peers": {"edges": ((0, 1), (1, 2))}},
    ],
)
def test_every_kind_of_run_gives_the_pca_of_the_hand_centred_table(options):
    tables = shifted_sites()
    tables[0][::7, 2] = np.nan
    found = fit(tables, centre="site", mu=0, **options)
    assert eigenspace_gap(correlation(by_hand(tables)), found.loadings.values) < 1e-6
    assert not any(found.result.means)


@pytest.mark.parametrize("kind", ["sparse", "packed"])
def test_compact_tables_are_centred_without_being_expanded(kind, monkeypatch):
    tables = [genotypes(30, 40, seed) for seed in range(3)]
    tables[1][3, 5] = np.nan
    codes = [
        np.where(np.isnan(t), 1, np.array([3, 2, 0])[np.nan_to_num(t).astype(int)]) for t in tables
    ]
    compact = [Packed(pack(c.T.astype(np.uint8)), 30, np.arange(40)) for c in codes]
    compact = [Sparse(sparse.csr_array(t)) for t in tables] if kind == "sparse" else compact
    monkeypatch.setattr("fedsparse.tables.shifted.Shifted.dense", None)
    found = fit(compact, algorithm="nystrom", centre="site", mu=0)
    assert eigenspace_gap(correlation(by_hand(tables)), found.loadings.values) < 1e-6


def test_a_column_that_differs_only_between_sites_is_constant():
    tables = [np.c_[t, np.full(len(t), 0.1 * k + 1e6 / 3)] for k, t in enumerate(unlike_sites())]
    assert fit(tables, algorithm="gram", centre="site").result.constant_features == ("x9",)


def test_no_trace_of_a_sites_means_is_in_its_unmasked_sums(tmp_path):
    fit(shifted_sites(), algorithm="gram", centre="site", secure_aggregation=False, folder=tmp_path)
    view = Transcript(verify(tmp_path)).site_to_server("site1")
    assert not view.first(Count).sums.any()
    assert not view.first(Centre).deviations.any()


def test_a_server_cannot_state_other_means_than_zero():
    assert Puppets(unlike_sites(), centre="site").set_up().ready[0].kind == "ready"
    sites = Puppets(unlike_sites(), centre="site")
    sites.all(2, sites.roster())
    assert sites.one(3, Centre(means=np.full(8, 1e-9)), 1).kind == "refusal"
    sites.one(3, Centre(means=np.zeros(8)))
    rule = Standardise(rows=125, means=np.full(8, 1e-9), scales=np.ones(8), total_variance=8)
    assert sites.one(4, rule).kind == "refusal"


def test_the_stem_cells_first_component_is_the_study_until_it_is_centred(cli, tmp_path):
    files = public_data("stemcells")
    plain = cli("run", *files, "--nonzeros", 20, "--in-process", "--out", tmp_path / "plain")
    assert ("--centre site" in plain.err, "between sites: PC1 99%" in plain.out) == (True, True)
    centred = cli("run", *files, "--nonzeros", 20, *CENTRED, "--out", tmp_path / "out")
    assert "lies between sites" not in centred.err
    scored = [cli("transform", tmp_path / "out", file).out.splitlines()[1:] for file in files]
    scores = np.concatenate([np.loadtxt(lines, delimiter=",")[:, 0] for lines in scored])
    studies = np.repeat(range(4), [len(lines) for lines in scored])
    types = [
        row[1] for file in files for row in list(csv.reader(file.read_text().splitlines()))[1:]
    ]
    assert share_between(scores, studies) < 0.01 < 0.8 < share_between(scores, np.array(types))
    cli("run", *files, "--mu", 0, "--algorithm", "nystrom", *CENTRED, "--out", tmp_path / "pca")
    tables = [np.loadtxt(f, delimiter=",", skiprows=1, usecols=range(2, 402)) for f in files]
    assert eigenspace_gap(correlation(by_hand(tables)), read_run(tmp_path / "pca")[1]) < 1e-6


@pytest.fixture
def cautions(monkeypatch):
    said = []
    monkeypatch.setattr("fedsparse.observer.Observer.caution", lambda _, text: said.append(text))
    return lambda: [text for text in said if "stands apart" in text]


@pytest.mark.parametrize("options", [{}, {"peers": {"edges": ((0, 1), (1, 2))}}])
def test_a_site_notices_by_itself_that_a_component_sets_it_apart(cautions, options):
    fit(shifted_sites(), algorithm="nystrom", nonzeros=(3,), **options)
    assert len(cautions()) >= 2
    assert all(
        "PC1" in text and "--centre site" in text and "ancestry" in text for text in cautions()
    )


@pytest.mark.parametrize("data", [heart, tissue])
def test_random_splits_draw_no_warning(cautions, data):
    for seed in range(3):
        rows = np.random.default_rng(seed).permutation(np.vstack(data()))
        fit(np.array_split(rows, 4), algorithm="nystrom", nonzeros=(4,), components=4)
    assert not cautions()


def test_the_shares_that_run_prints_are_those_of_the_scores(cli, tmp_path):
    tables = unlike_sites()
    out = cli("run", *write_sites(tmp_path, tables), "--in-process", "--out", tmp_path / "out").out
    result, z = read_run(tmp_path / "out")
    scores = (np.vstack(tables) - result["means"]) / result["scales"] @ z
    sites = np.repeat(range(3), [len(table) for table in tables])
    shares = (f"PC{k} {share_between(own, sites):.0%}" for k, own in enumerate(scores.T, 1))
    assert f"between sites: {', '.join(shares)}." in out


def test_one_new_row_is_scored_only_with_its_sites_means(cli, tmp_path):
    tables, out = shifted_sites(), tmp_path / "out"
    files = write_sites(tmp_path, tables)
    assert (
        cli("run", *files, "--center", "site", "--nonzeros", 3, "--in-process", "--out", out).status
        == 0
    )
    one = write_table(tmp_path / "one.csv", tables[1][:1], [f"f{j}" for j in range(8)])
    result, z = read_run(out)
    score = np.loadtxt(
        cli("transform", out / "sites/site1", one).out.splitlines()[1:], delimiter=","
    )
    np.testing.assert_allclose(score, by_hand(tables)[1][0] / result["scales"] @ z)
    refused = cli("transform", out, one)
    assert (refused.status, "sites/NAME" in refused.err) == (2, True)
    assert "centred on its own means" in cli("transform", out, files[1]).err
    assert cli("plot", out, *files, "--out", tmp_path / "all.svg").status == 0
    assert all(f"site{k}" in (tmp_path / "all.svg").read_text() for k in range(3))
    assert cli("ledger", "verify", out).status == 0
    once = ("--epsilon", 1, "--algorithm", "gram")
    noisy = cli("run", *files, *CENTRED, *once, "--out", tmp_path / "noisy")
    assert (noisy.status, "need --algorithm private" in noisy.err) == (2, True)


def test_the_estimator_centres_each_site_in_fit_and_in_transform():
    tables = shifted_sites()
    labels = np.repeat(range(3), [len(table) for table in tables])
    model = FederatedSparsePCA(2, mu=0, centre="site")
    scores = model.fit_transform(np.vstack(tables), sites=labels)
    np.testing.assert_allclose(
        scores, np.vstack(by_hand(tables)) / model.scale_ @ model.components_.T
    )
    np.testing.assert_allclose(model.transform(tables), scores)
    with pytest.raises(ValueError, match="too few"):
        model.transform(tables[0][:1])


def audited(cli, tmp_path, files, *flags, data=True):
    out = tmp_path / "out"
    assert cli("run", *files, "--algorithm", "gram", *CENTRED, *flags, "--out", out).status == 0
    assert cli("audit", out, *(("--data", *files) if data else ())).status == 0
    return Findings(out).one(adversary="server", attack="records", site=None)


@pytest.mark.parametrize("data", [True, False])
def test_the_audit_rebuilds_a_small_study_and_a_rare_value_after_centring(cli, tmp_path, data):
    beds = [write_bed(tmp_path / f"site{k}.bed", genotypes(8 + k, 90, k)) for k in range(3)]
    found = audited(cli, tmp_path / "small", beds, data=data)
    assert (found["verdict"], found["records"]) == ("recovered", 27)
    files = write_sites(tmp_path, with_rare_value(unlike_sites()))
    found = audited(cli, tmp_path / "rare", files, data=data)
    assert (found["verdict"], found["records"]) == ("recovered", 1)


def test_it_rebuilds_measurements_with_decimals_too(cli, tmp_path):
    tables = [np.random.default_rng(k).normal(5 * k, 0.5, (6, 50)).round(2) for k in range(3)]
    assert audited(cli, tmp_path, write_sites(tmp_path, tables))["records"] == 18


@pytest.mark.parametrize(
    ("cell", "verdict"),
    [(1.5, "not-recovered"), (np.nan, "inconclusive"), (1.23457, "inconclusive")],
)
def test_a_gap_or_an_imputed_value_is_never_a_pass(cli, tmp_path, cell, verdict):
    tables = [table.round(1) for table in unlike_sites()]
    tables[0][4, 2] = cell
    assert audited(cli, tmp_path, write_sites(tmp_path, tables))["verdict"] == verdict


def test_two_centred_runs_give_the_row_by_which_they_differ(cli, tmp_path):
    tables = unlike_sites()
    files = write_sites(tmp_path / "a", tables)
    fewer = write_sites(tmp_path / "b", [tables[0][1:], *tables[1:]])
    for name, own in (("a", files), ("b", fewer)):
        cli("run", *own, "--algorithm", "gram", *CENTRED, "--out", tmp_path / name / "out")
    cli("audit", tmp_path / "a/out", "--data", *files, "--versus", tmp_path / "b/out")
    found = Findings(tmp_path / "a/out").one(adversary="reader", attack="differencing")
    assert (found["verdict"], found["basis"]) == ("recovered", "data")
    assert json.loads((tmp_path / "a/out/result.json").read_text())["job"]["centre"] == "site"


def test_a_row_that_two_columns_single_out_is_rebuilt_from_many(cli, tmp_path):
    tables = [genotypes(40 + 10 * k, 10, k) for k in range(3)]
    for table in tables:
        table[:, 9] = table[:, 8]
    tables[0][3, 9] = 1 + (tables[0][3, 8] == 1)
    assert audited(cli, tmp_path, write_sites(tmp_path, tables))["records"] == 1
    doubt = Findings(tmp_path / "out").one(adversary="reader", site="site1", target="moments")
    assert (doubt["verdict"], "exact means" in doubt["note"]) == ("inconclusive", True)


def test_a_rare_value_of_any_size_is_rebuilt_and_the_advice_runs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = with_rare_value(unlike_sites())
    tables[1][3, -1] = np.log(2)
    files = [path.name for path in write_sites(tmp_path, tables)]
    assert audited(cli, tmp_path, files, "--top-variable", 9)["records"] == 1
    said = cli("audit", "out", "--data", *files).out
    (advice,) = (line.split() for line in said.splitlines() if "--epsilon 3" in line)
    assert cli(*advice[1:], "--in-process").status == 0


@pytest.mark.parametrize(("rows", "decimals"), [(50, 2), (500, 1)])
def test_so_is_one_that_differs_in_the_last_decimal(cli, tmp_path, rows, decimals):
    rng = np.random.default_rng(1)
    tables = [
        rng.normal(50, 10, (rows + k, 8)).round(decimals)[:, [*range(8), 7]] for k in range(3)
    ]
    tables[0][3, 8] = round(tables[0][3, 7] + 10**-decimals, decimals)
    assert audited(cli, tmp_path, write_sites(tmp_path, tables))["records"] == 1
