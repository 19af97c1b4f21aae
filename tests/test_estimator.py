import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_wine
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from fedsparse import FederatedSparsePCA
from fedsparse.verification.verify import verify
from support import read_run, unlike_sites

WINE, KINDS = load_wine(return_X_y=True, as_frame=True)


@parametrize_with_checks([FederatedSparsePCA()])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_with_no_penalty_it_is_scikit_learns_pca():
    ours, theirs = FederatedSparsePCA(3, mu=0, scale=False), PCA(3).fit(WINE)
    scores = ours.fit_transform(WINE, sites=KINDS)
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=1e-7)
    np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)
    expected = theirs.inverse_transform(theirs.transform(WINE))
    np.testing.assert_allclose(ours.inverse_transform(scores), expected, atol=1e-6)


def test_labels_and_a_list_of_tables_agree_and_columns_match_by_name(tmp_path):
    tables = [WINE[KINDS.eq(kind)] for kind in range(3)]
    tables[1] = tables[1][WINE.columns[::-1]]
    listed = FederatedSparsePCA(sparsity=0.6, folder=tmp_path).fit(tables)
    labelled = FederatedSparsePCA(sparsity=0.6).fit(WINE, sites=KINDS)
    np.testing.assert_allclose(listed.components_, labelled.components_, atol=1e-9)
    np.testing.assert_allclose(listed.transform(tables), labelled.transform(WINE), atol=1e-8)
    assert list(listed.feature_names_in_) == list(WINE.columns)
    assert len(verify(tmp_path).ledgers) == 4


def test_in_a_pipeline():
    steps = FederatedSparsePCA(2).set_output(transform="pandas"), LogisticRegression()
    pipeline = make_pipeline(*steps).fit(WINE, KINDS, federatedsparsepca__sites=KINDS.index % 3)
    assert pipeline.score(WINE, KINDS) > 0.85
    scores = pipeline[0].transform(WINE)
    assert isinstance(scores, pd.DataFrame)
    assert list(scores) == ["federatedsparsepca0", "federatedsparsepca1"]


@pytest.mark.parametrize("bad", [{"n_components": 14}, {"mu": -1}, {"algorithm": "rextra"}])
def test_bad_parameters_are_value_errors(bad):
    with pytest.raises(ValueError, match=r"components|mu|algorithm"):
        FederatedSparsePCA(**bad).fit(WINE)


def test_frames_with_whole_number_labels_match_by_label():
    frame = pd.DataFrame(WINE.to_numpy())
    tables = [frame[KINDS.eq(kind)] for kind in range(3)]
    expected = FederatedSparsePCA(mu=0.3).fit(tables)
    found = FederatedSparsePCA(mu=0.3).fit([tables[0], tables[1].iloc[:, ::-1], tables[2]])
    np.testing.assert_allclose(found.components_, expected.components_, atol=1e-9)
    np.testing.assert_array_equal(found.transform(frame.iloc[:, ::-1]), found.transform(frame))
    with pytest.raises(ValueError, match="same labels"):
        found.fit([tables[0], tables[1].set_axis(range(1, 14), axis=1)])


def test_a_second_fit_keeps_the_first_ones_ledgers(tmp_path):
    model = FederatedSparsePCA(2, folder=tmp_path).fit(WINE, sites=KINDS)
    model.set_params(n_components=3).fit(WINE, sites=KINDS > 0)
    assert [verify(f).job.components for f in (tmp_path / "earlier-1", tmp_path)] == [2, 3]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("name", ["log1p", "log-cpm"])
def test_counts_are_transformed_in_fit_and_in_transform(name, form):
    counts = np.random.default_rng(0).poisson(np.linspace(0.5, 9, 8), (90, 8)).astype(float)
    factors = 1e6 / counts.sum(axis=1, keepdims=True) if name == "log-cpm" else 1
    logs, sites = np.log1p(counts * factors), np.arange(90) % 3
    ours = FederatedSparsePCA(2, mu=0, count_transform=name).fit(form(counts), sites=sites)
    by_hand = FederatedSparsePCA(2, mu=0).fit(logs, sites=sites)
    np.testing.assert_allclose(ours.transform(form(counts)), by_hand.transform(logs), atol=1e-6)
    with pytest.raises(ValueError, match="is negative"):
        ours.transform(form(-counts))


def test_the_other_options_of_a_job_reach_it(tmp_path):
    table = np.vstack(unlike_sites())
    table[:5, 0] = np.nan
    model = FederatedSparsePCA(2, missing="drop", options={"paper_rules": True}, folder=tmp_path)
    assert np.isfinite(model.fit_transform(table)).all()
    np.testing.assert_allclose(model.mean_, table[5:].mean(axis=0))
    assert read_run(tmp_path)[0]["job"]["paper_rules"]
    FederatedSparsePCA(epsilon=1, bounds=(-9, 9), colluders=2, folder=tmp_path).fit(unlike_sites())
    assert read_run(tmp_path)[0]["job"]["privacy"]["colluders"] == 2
    for options in ({"mu": 1}, {"exclude": ["x1"]}, {"misspelt": 1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            FederatedSparsePCA(options=options).fit(table)


def test_every_parameter_and_attribute_is_described():
    model = FederatedSparsePCA().fit(unlike_sites())
    fitted = [name for name in vars(model) if name.endswith("_") and not name.startswith("_")]
    assert all(f"    {name} : " in model.__doc__ for name in (*model.get_params(), *fitted))
