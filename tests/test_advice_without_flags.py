"""Advice that names a flag, where there is no such flag."""

import numpy as np
import pytest

from fedsparse import FederatedSparsePCA
from support import unlike_sites


@pytest.mark.parametrize("command", ["client a.csv --certs=keys", "study review s.toml a.csv"])
@pytest.mark.parametrize("flag", ["--exclude=a", "--missing drop", "--screen", "--exclud"])
def test_a_site_is_told_who_sets_a_jobs_flag(cli, command, flag):
    outcome = cli(*command.split(), "--out=out", *flag.split())
    assert (outcome.status, "ask the coordinator" in outcome.err) == (2, flag != "--exclud")


def test_the_estimator_names_its_parameters():
    with pytest.raises(ValueError, match="Pass `n_components` 8 or fewer"):
        FederatedSparsePCA(9).fit(unlike_sites())
    with pytest.raises(ValueError, match="Drop `scale=False`"):
        FederatedSparsePCA(scale=False).fit(np.vstack(unlike_sites()) * 1e90)
    with pytest.warns(UserWarning, match="Lower `mu`.*`n_nonzeros`"):
        FederatedSparsePCA(2, mu=50).fit(unlike_sites())
