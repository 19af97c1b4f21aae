import shutil

import pytest

from fedsparse.privacy.authority import Authority
from support import fit, unlike_sites


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("run"), Authority.create()
    with pytest.MonkeyPatch.context() as patch:
        issued, issue = {}, Authority.issue
        patch.setattr(Authority, "create", lambda: authority)
        patch.setattr(Authority, "issue", lambda a, n: issued.setdefault(n, issue(a, n)))
        found = fit(unlike_sites(), folder=folder, secure_aggregation=False, max_rounds=12)
    return folder, found, issued, authority


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")
