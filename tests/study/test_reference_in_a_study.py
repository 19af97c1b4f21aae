"""A study names its reference by a digest, and a server or a first peer must have that file."""

import hashlib

import numpy as np
import pytest

from deployment import Deployment
from support import read_run, text_of, write_sites, write_table

COLUMNS, RELATED = 300, 30
JOB = ("--epsilon", 3, "--bounds", "-6:6", "--components", 1, "--nonzeros", 10)


def people(rows, seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(rows, COLUMNS))
    table[:, :RELATED] += rng.normal(size=(rows, 1))
    return table


@pytest.fixture
def files(tmp_path):
    return write_sites(tmp_path / "data", np.split(people(900, 0), 3))


@pytest.fixture
def public(tmp_path):
    return write_table(tmp_path / "public.csv", people(200, 1), [f"f{j}" for j in range(COLUMNS)])


def assert_started_from_it(folder):
    result, loadings = read_run(folder)
    assert np.count_nonzero(loadings[:RELATED]) >= 8
    assert result["reference_share"][0] > 0


@pytest.mark.slow
def test_a_study_holds_the_server_to_its_reference(cli, processes, files, public, tmp_path):
    net, study = Deployment(processes, tmp_path, files), tmp_path / "study.toml"
    roster = [net.certs / f"{site}.crt" for site in net.files]
    terms = ("--roster", *roster, "--server", net.address, "--purpose", "A trial", *JOB)
    assert (
        cli("study", "new", study, "--certs", net.certs, *terms, "--reference", public).status == 0
    )
    digest = hashlib.sha256(public.read_bytes()).hexdigest()
    assert digest in study.read_text()
    assert cli("study", "review", study, files[0], "--out", tmp_path / "review").status == 0
    assert digest[:12] in text_of(tmp_path / "review/review.html")

    serve = ("server", "--study", study, "--certs", net.certs, "--out", net.out)
    for given in ((), ("--reference", files[0])):
        outcome = cli(*serve, *given)
        assert (outcome.status, "public.csv" in outcome.err) == (2, True), outcome.err
    server = processes.start(*serve, "--reference", public)
    for party in [server, *(net.client(site, "--study", study) for site in net.files)]:
        party.ends(0)
    assert_started_from_it(net.out)


@pytest.mark.slow
def test_peers_start_from_a_reference_too(cli, files, public, tmp_path):
    peers = ("--topology", "ring", "--reference", public, "--out", tmp_path / "out")
    outcome = cli("run", *files, *JOB, *peers)
    assert outcome.status == 0, outcome.err
    assert_started_from_it(tmp_path / "out")
