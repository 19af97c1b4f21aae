import shutil

import pytest

from forging import fit_keeping_keys
from support import unlike_sites


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, *fit_keeping_keys(
        unlike_sites(), folder, secure_aggregation=False, max_rounds=12
    )


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")
