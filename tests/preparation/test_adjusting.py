"""--adjust without --epsilon, against NumPy's least squares on the pooled rows."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from fedsparse import FederatedSparsePCA
from fedsparse.audits.folder import Evidence, audit_folder, transcript_of
from fedsparse.errors import LedgerError
from fedsparse.in_process import fit_arrays
from fedsparse.ledger.writer import LedgerWriter
from fedsparse.observer import Observer
from fedsparse.preparation import regression
from fedsparse.protocol.adjustment import Adjustment, Term
from fedsparse.protocol.regressing import Regress
from fedsparse.secure_sum.exact_rows import ColumnSums
from fedsparse.tables import base
from fedsparse.tables.sparse import Sparse
from fedsparse.verification.outputs import check_outputs
from fedsparse.verification.verify import verify
from support import eigenspace_gap, job_for, read_run

FEATURES = [*"abcde"]
COVARIATES = ["year", "sex", "batch"]
ADJUST = ("--adjust", ",".join(COVARIATES))
GRAM = (*ADJUST, "--mu", 0, "--components", 2, "--in-process", "--algorithm", "gram")


def site(k, rows=30, gaps=0.0):
    """Batch k + 1 is at two sites, and the others at one."""
    rng = np.random.default_rng(k)
    year, sex, batch = (
        rng.uniform(2010, 2020, rows),
        np.arange(rows) % 2,
        k + rng.random(rows) // 0.5,
    )
    values = rng.normal(size=(rows, 2)) @ [[3, 2, 0, 0, 1], [0, 0, 2, 1, 1]]
    values += np.c_[year, sex, batch**2] @ np.random.default_rng(9).normal(size=(3, 5))
    frame = pd.DataFrame(values + rng.normal(size=(rows, 5)) + rng.normal(size=5), columns=FEATURES)
    frame = frame.assign(year=year, sex=np.where(sex, "m", "f"), batch=[f"b{b:g}" for b in batch])
    return frame.mask(rng.random(frame.shape) < gaps)


def residuals(frames, within=False):
    """Each feature is fitted where it has values. A covariate's gap takes the mean."""
    pooled = pd.concat(frames, keys=range(len(frames)))
    sites, parts = pooled.index.get_level_values(0) * within, [pooled[["year"]] - 2015]
    for name in COVARIATES[1:]:
        parts.append(pd.get_dummies(pooled[name], dtype=float).mask(pooled[name].isna(), axis=0))
    design = pd.concat(parts, axis=1)
    design = design.fillna(design.groupby(sites).transform("mean")).fillna(0)
    design, left = np.c_[design, pd.get_dummies(sites)].astype(float), []
    for column in pooled[FEATURES].to_numpy().T:
        held = ~np.isnan(column)
        left.append(np.nan_to_num(column - design @ np.linalg.lstsq(design[held], column[held])[0]))
    return np.transpose(left)


def assert_is_the_pca_of(left, loadings, scales):
    assert eigenspace_gap(np.corrcoef(left.T), loadings) < 1e-6
    np.testing.assert_allclose(scales, left.std(axis=0, ddof=1), rtol=1e-9)


def write(frames, folder):
    for k, frame in enumerate(frames):
        frame.to_csv(folder / f"site{k}.csv", index=False)
    return [folder / f"site{k}.csv" for k in range(len(frames))]


def scores_of(cli, folder, file):
    return pd.read_csv(io.StringIO(cli("transform", folder, file).out)).to_numpy()


def fit(frames, arrays=lambda values: values, **options):
    tables = [arrays(frame[FEATURES].to_numpy()) for frame in frames]
    job = job_for(tables, **{"mu": 0, "components": 2, "adjust": tuple(COVARIATES)} | options)
    return fit_arrays(job, tables, covariates=[f[COVARIATES].to_dict("list") for f in frames])


@pytest.mark.parametrize(
    "options",
    [
        *({"algorithm": name} for name in ("nystrom", "dssal1")),
        {"algorithm": "gram", "centre": "site", "screen": True, "top_variable": 5},
        {"algorithm": "gram", "centre": "site", "secure_aggregation": False},
        {"algorithm": "nystrom", "peers": {"edges": [(0, 1), (1, 2)]}},
    ],
    ids=str,
)
def test_the_result_is_the_pca_of_the_pooled_residuals(options):
    frames = [site(k, 90 if options.get("screen") else 30, gaps=0.05) for k in range(3)]
    unmasked = options["algorithm"] == "dssal1"
    found = fit(frames, **{"secure_aggregation": not unmasked} | options)
    left = residuals(frames, within="centre" in options)
    assert_is_the_pca_of(left, found.loadings.values, found.result.scales)


@pytest.mark.parametrize("centre", ["pooled", "site"])
def test_a_large_sparse_table_is_never_expanded(monkeypatch, centre):
    frames = [site(k, gaps=0.05) for k in range(3)]
    monkeypatch.setattr(base, "is_large", lambda table: isinstance(table, Sparse))
    monkeypatch.setattr(base, "dense", lambda table: np.asarray(table, float))
    found = fit(frames, lambda v: Sparse(sparse.csr_array(v)), algorithm="nystrom", centre=centre)
    left = residuals(frames, within=centre == "site")
    assert_is_the_pca_of(left, found.loadings.values, found.result.scales)


def test_the_coefficients_do_not_depend_on_how_the_rows_are_divided():
    pooled = pd.concat([site(k, gaps=0.05) for k in range(3)])
    one, other = (fit([pooled[:cut], pooled[cut:]], algorithm="gram") for cut in (20, 55))
    assert one.result.adjustment == other.result.adjustment
    assert one.result.scales == other.result.scales


def test_a_screened_column_has_no_coefficients_in_the_result():
    frames = [site(k, 90).assign(e=(np.arange(90) == 0) * (k == 0) * 1.0) for k in range(3)]
    result = fit(frames, algorithm="gram", screen=True).result
    assert result.screened_features == ("x5",)
    assert np.any(result.adjustment.coefficients, axis=0).tolist() == [True] * 4 + [False]


def test_a_column_that_the_covariates_determine_is_left_out():
    frames = [f.assign(d=0.1, e=3.3 * f["year"] + (f["sex"] == "m")) for f in map(site, range(3))]
    found = fit(frames, algorithm="gram")
    assert found.result.constant_features == ("x4", "x5")
    assert any("determine 'x5'" in warning for warning in found.warnings())
    assert eigenspace_gap(np.corrcoef(residuals(frames)[:, :3].T), found.loadings.values[:3]) < 1e-6


@pytest.mark.parametrize("centre", ["pooled", "site"])
def test_a_run_is_verified_refitted_and_scores_a_row_anywhere(cli, tmp_path, centre):
    frames = [site(k, gaps=0.03) for k in range(3)]
    files, out = write(frames, tmp_path), tmp_path / "out"
    assert cli("run", *files, *GRAM, "--centre", centre, "--out", out).status == 0
    assert cli("ledger", "verify", out).status == 0
    assert cli("refit", out, "--nonzeros", 2, "--out", tmp_path / "refit").status == 0
    assert "least-squares regression on 'year', 'sex'" in (out / "methods.txt").read_text()
    left = residuals(frames, within=centre == "site")
    for folder in (tmp_path / "refit", out):
        expected = (left / left.std(axis=0, ddof=1) @ read_run(folder)[1])[:30]
        whole = frames[0][FEATURES].notna().all(axis=1)
        np.testing.assert_allclose(scores_of(cli, folder, files[0])[whole], expected[whole], 1e-7)
    frames[0][:1].to_csv(tmp_path / "one.csv", index=False)
    one = scores_of(cli, out / "sites/site0", tmp_path / "one.csv")
    np.testing.assert_allclose(one, expected[:1], 1e-7)
    frames[0].assign(batch="new").to_csv(files[0], index=False)
    assert "values of 'batch' of a kind" in cli("transform", out, files[0]).err
    result = json.loads((out / "result.json").read_text())
    result["adjustment"]["coefficients"][0][0] += 1
    (out / "result.json").write_text(json.dumps(result))
    assert "other adjustment" in cli("ledger", "verify", out).err


def test_false_coefficients_are_found_out(cli, tmp_path, monkeypatch):
    files, solve = write([site(k) for k in range(3)], tmp_path), regression.Sweep.solve
    with monkeypatch.context() as patch:
        patch.setattr(regression.Sweep, "solve", lambda own: [0.5 * each for each in solve(own)])
        assert cli("run", *files, *GRAM, "--out", tmp_path / "out").status == 0
    with pytest.raises(LedgerError, match="departed from the job"):
        check_outputs(verify(tmp_path / "out"), [tmp_path / "out"])


def test_people_are_averaged_and_rows_dropped_before_a_resumed_run(cli, tmp_path, monkeypatch):
    def stop(ledger, **options):
        commit(ledger, **options)
        if ledger._folder.name == "site2" and ledger._seq >= 10:
            raise KeyboardInterrupt

    frames = [site(k, gaps=0.03).assign(who=range(30)) for k in range(3)]
    twice = [pd.concat([f.assign(year=f["year"] + d) for d in (-1, 1)]) for f in frames]
    commit, out = LedgerWriter.commit, tmp_path / "out"
    job = ("run", *write(twice, tmp_path), *GRAM, "--person=who", "--missing=drop", "--out", out)
    with monkeypatch.context() as patch:
        patch.setattr(LedgerWriter, "commit", stop)
        assert cli(*job).status == 1
    assert '"adjust"' in (out / "sites/site2/ledger.jsonl").read_text()
    assert cli(*job, "--resume").status == 0
    result, loadings = read_run(out)
    assert_is_the_pca_of(residuals([f.dropna() for f in frames]), loadings, result["scales"])


@pytest.mark.parametrize(
    ("change", "flags", "complaint"),
    [
        ({"batch": ["odd"] + ["b0"] * 29}, (), "Only one person has 'odd' for 'batch'"),
        ({"batch": [f"p{k}" for k in range(30)]}, (), "30 categories in 30 rows"),
        ({"batch": [1, 2] * 15}, (), "numbers at some sites and words at others"),
        ({"year": [2011] * 29 + ["late"]}, (), "in row 31 is 'late', and in others a number"),
        ({"year": [2011] * 29 + [np.inf]}, (), "row 31, column 'year' is infinite"),
        ({"sex": [None] + ["m"] * 29}, ("--missing", "error"), "'sex' in row 2 is missing"),
        ({}, ("--algorithm", "drgta"), "peers cannot take --adjust"),
    ],
)
def test_covariates_that_cannot_be_used_stop_the_run(cli, tmp_path, change, flags, complaint):
    files = write([site(0).assign(**change), site(1), site(2)], tmp_path)
    ended = cli("run", *files, *GRAM, *flags, "--out", tmp_path / "out")
    assert (ended.status, complaint in ended.err) == (2, True), ended.err
    assert not any('"regress"' in path.read_text() for path in tmp_path.rglob("ledger.jsonl"))


def test_a_person_alone_in_a_category_is_warned_of_and_found_by_the_audit(cli, tmp_path):
    frames = [site(0).assign(sex=["m"] + ["f"] * 29), site(1), site(2)]
    files, out = write(frames, tmp_path), tmp_path / "out"
    assert "single out 1 of this site's rows, first row 2" in cli("check", files[0], *ADJUST).out
    assert "single out" not in cli("check", files[1], *ADJUST).out
    assert cli("run", *files, *GRAM, "--no-secure-aggregation", "--out", out).status == 0
    view = transcript_of(verify(out)).site_to_server("site0")
    ((_, query, sums),) = view.read(view.of_kind(Regress))
    place = query.design.terms.index(Term(covariate="sex", level="m"))
    record = sums.products[1 + place] + query.design.means[place] * sums.products[0]
    np.testing.assert_allclose(record, frames[0][FEATURES].iloc[0])
    audit = audit_folder(out, Evidence(files, record_seconds=0), Observer())
    assert not audit.truth.mismatched
    found = [(f.adversary, f.site, f.target, f.verdict) for f in audit.findings]
    assert ("server", "site0", "record", "recovered") in found
    assert ("server", "site1", "record", "recovered") not in found
    assert ("server", "site1", "gram", "recovered") in found
    assert ("active-server", None, "record", "recovered") in found
    assert not [each for each in found if each[2] != "gram" and each[3] == "not-recovered"]


def test_huge_coefficients_single_out_the_row_at_the_stated_mean():
    """As the disclosures and the audit say that they can."""
    values, ages = np.array([[1.25], [7.5], [-3.0]]), np.array([[31.0], [47.0], [52.0]])
    stated = Adjustment(terms=[Term(covariate="age")], means=[47], coefficients=[[2.0**200]])
    sums = ColumnSums(regression.adjusted(values, ages, np.array([47.0]), stated, [0])).totals()
    assert sums["sums"][0] % 2 ** (1074 + 100) / 2**1074 == 7.5


def test_a_dictionary_makes_numbers_categories_and_hides_which_a_site_has(cli, tmp_path):
    frames, out = [site(k) for k in range(3)], tmp_path / "out"
    files = write([f.assign(batch=f["batch"].str[1:]) for f in frames], tmp_path)
    lines = ["name,levels", *(f"{name}," for name in FEATURES), "batch,0|1|2|3|4"]
    (dictionary := tmp_path / "dictionary.csv").write_text("\n".join(lines))
    assert cli("run", *files, *GRAM, "--dictionary", dictionary, "--out", out).status == 0
    result, loadings = read_run(out)
    assert_is_the_pca_of(residuals(frames), loadings, result["scales"])
    assert [term["level"] for term in result["adjustment"]["terms"][3:]] == [*"0123"]
    hello = verify(out).ledgers["site0"].messages[1].message()
    assert [term.level for term in hello.terms[3:]] == [*"01234"]


def test_after_a_private_run_a_file_is_scored_by_its_own_fit(cli, tmp_path, seeded):
    frames, out = [site(k, 200) for k in range(3)], tmp_path / "out"
    files, job = write(frames, tmp_path), ("--epsilon", 20, "--components", 1, "--in-process")
    ended = cli("run", *files, *ADJUST, *job, "--out", out)
    assert (ended.status, "stopped short" in ended.err) == (0, False)
    (result, loadings), left = read_run(out), residuals(frames[:1])
    expected = left / result["scales"] @ loadings
    np.testing.assert_allclose(scores_of(cli, out / "sites/site0", files[0]), expected, atol=1e-7)
    frames[0][:11].to_csv(files[0], index=False)
    assert "adjusted by its own rows. That takes" in cli("transform", out, files[0]).err
    model = FederatedSparsePCA(1, mu=0, epsilon=20, adjust=COVARIATES).fit(frames)
    expected = left / model.scale_ @ model.components_.T
    np.testing.assert_allclose(model.transform(frames[0]), expected, atol=1e-7)


@pytest.mark.parametrize("centre", ["pooled", "site"])
def test_the_estimator_takes_columns_of_a_frame(centre):
    frames = [site(k) for k in range(3)]
    pooled, left = pd.concat(frames), residuals(frames, within=centre == "site")
    model = FederatedSparsePCA(2, mu=0, adjust=COVARIATES, centre=centre)
    scores = model.fit_transform(pooled, sites=np.repeat(range(3), 30))
    assert_is_the_pca_of(left, model.components_.T, model.scale_)
    np.testing.assert_allclose(scores, left / model.scale_ @ model.components_.T, atol=1e-7)
    arrays = [frame.to_numpy() for frame in frames]
    by_position = FederatedSparsePCA(2, mu=0, adjust=[5, 6, 7], centre=centre).fit(arrays)
    np.testing.assert_allclose(by_position.transform(arrays), scores, atol=1e-6)
    with pytest.raises(ValueError, match="no column 'sex' for adjust"):
        model.transform(pooled.drop(columns="sex"))
