"""centre="site" in a scikit-learn pipeline, which hands `sites` on only if it is told to."""

import numpy as np
import pytest
import sklearn
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from fedsparse import FederatedSparsePCA


@pytest.mark.filterwarnings("error::UserWarning")
def test_rows_without_their_sites_draw_a_warning_whose_advice_works():
    rng, sites = np.random.default_rng(0), np.repeat([0, 1, 2], 40)
    y = rng.normal(size=120)
    X = y[:, None] + rng.normal(size=(120, 4)) + 5 * sites[:, None]
    pipeline = make_pipeline(FederatedSparsePCA(1, mu=0, centre="site"), LinearRegression())
    with pytest.warns(UserWarning, match="enable_metadata_routing=True"):
        pipeline.fit(X, y, federatedsparsepca__sites=sites).predict(X)
    within = X - X.reshape(3, 40, 4).mean(axis=1)[sites]
    within /= within.std(axis=0)
    expected = make_pipeline(PCA(1), LinearRegression()).fit(within, y).predict(within)
    with sklearn.config_context(enable_metadata_routing=True):
        found = pipeline.fit(X, y, sites=sites).predict(X, sites=sites)
        folds = KFold(2, shuffle=True, random_state=0)
        scores = cross_val_score(pipeline, X, y, params={"sites": sites}, cv=folds)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert scores.min() > 0.6
