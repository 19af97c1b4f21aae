"""Sites upgrade at different times, so this code must work with every release's."""

import os
import sys
from functools import cache
from itertools import cycle

import numpy as np
import pytest

from deployment import Deployment
from support import (
    correlation,
    eigenspace_gap,
    fit,
    lines_in,
    read_run,
    unlike_sites,
    wait_for,
    write_sites,
    write_table,
)


@pytest.fixture
def net(processes, tmp_path, files):
    return Deployment(processes, tmp_path, files)


@pytest.fixture
def old(first_release):
    return {"env": os.environ | first_release}


@pytest.fixture(params=["first_release", "second_release", "third_release"])
def either(request):
    return {"env": os.environ | request.getfixturevalue(request.param)}


def test_a_release_is_imported_from_its_own_folder(processes, either):
    show = processes.command(sys.executable, "-c", "import fedsparse; print(fedsparse)", **either)
    assert either["env"]["PYTHONPATH"] in show.ends(0)


def test_the_first_release_is_what_runs(processes, old):
    assert processes.start("--version", **old).ends(0).split() == ["fedsparse", "0.1.0"]
    assert processes.start("--version").ends(0).split() != ["fedsparse", "0.1.0"]


@cache
def expected(algorithm):
    found = fit(unlike_sites(), algorithm=algorithm, mu=0.2, secure_aggregation=False)
    return found.loadings.values


@pytest.mark.slow
@pytest.mark.parametrize("server", ["old", "new"])
@pytest.mark.parametrize("algorithm", ["nystrom", "gram", "dssal1", "private"])
def test_a_job_runs_between_releases_in_either_role(net, cli, either, server, algorithm, tmp_path):
    job = ("--algorithm", algorithm, "--mu", 0.2)
    if algorithm == "private":
        bounds = write_table(tmp_path / "bounds.csv", [(f"f{j}", -15, 15) for j in range(8)])
        job = ("--algorithm", "gram", "--mu", 0.2, "--epsilon", 1, "--bounds", bounds)
    roles = cycle([either, {}] if server == "old" else [{}, either])
    parties = [net.server(*job, **next(roles)), *(net.client(n, **next(roles)) for n in net.files)]
    for party in parties:
        party.ends(0)
    if algorithm != "private":
        np.testing.assert_allclose(read_run(net.out)[1], expected(algorithm), atol=1e-9)
    assert "4 ledgers agree" in cli("ledger", "verify", net.out).out
    if algorithm == "gram" and server == "old":
        assert "4 ledgers agree" in net.start("ledger", "verify", net.out, **either).ends(0)


@pytest.mark.slow
def test_peers_of_both_releases_agree_and_the_new_ones_check_pins(net, cli, either):
    job = ("--algorithm", "rextra", *net.pinning())
    for peer in [net.peer(n, *job, **r) for n, r in zip(net.files, [{}, either, {}], strict=True)]:
        peer.ends(0)
    assert "3 ledgers agree" in cli("ledger", "verify", net.out).out


@pytest.mark.slow
@pytest.mark.parametrize("first", ["old", "new"])
def test_relaying_peers_of_this_release_and_the_second_agree(
    processes, cli, second_release, tmp_path, first
):
    net = Deployment(processes, tmp_path, write_sites(tmp_path, unlike_sites(rows=(30,) * 4)))
    old = {"env": os.environ | second_release}
    releases = [old, {}, {}, old] if first == "old" else [{}, old, {}, old]
    job = ("--algorithm", "gram", "--topology", "ring", "--screen")
    peers = [net.peer(name, *job, **r) for name, r in zip(net.files, releases, strict=True)]
    said = [peer.ends(0) for peer in peers]
    assert ("gave no receipt" in said[2]) == (first == "old")
    assert "4 ledgers agree" in cli("ledger", "verify", net.out).out
    assert "4 ledgers agree" in net.start("ledger", "verify", net.out, **old).ends(0)


@pytest.mark.slow
def test_a_run_that_an_earlier_release_began_is_resumed_by_this_one(net, cli, either):
    job = ("--algorithm", "manpg-ada", "--mu", 0.2, "--tol", 1e-11)
    parties = [net.server(*job, **either), *(net.client(name, **either) for name in net.files)]
    wait_for(lambda: lines_in(net.out / "server") > 40)
    for party in parties:
        party.kill()
    assert not (net.out / "result.json").exists()
    for party in [net.server(*job, "--resume"), *(net.client(n, "--resume") for n in net.files)]:
        party.ends(0)
    assert "4 ledgers agree" in cli("ledger", "verify", net.out).out


def test_for_a_new_option_both_ends_name_the_release_that_it_needs(net, old):
    server = net.server("--algorithm", "gram", "--screen")
    behind, *others = (net.client(n, **r) for n, r in zip(net.files, [old, {}, {}], strict=True))
    assert "Site 'site0' refused" in server.ends(4)
    assert all("fedsparse 0.2 or later" in party.ends(4) for party in (server, behind))
    for client in others:
        client.ends(1)


def test_nystrom_goes_on_from_the_products_that_the_first_release_asked_for(
    processes, cli, old, tmp_path
):
    tables = [np.random.default_rng(k).normal(size=(60, 90)) for k in range(3)]
    files, out = write_sites(tmp_path / "in", tables), tmp_path / "out"
    job = ("run", *files, "--algorithm", "nystrom", "--mu", 0, "--components", 2, "--in-process")
    stop = "import fedsparse.algorithms.nystrom as n, fedsparse.cli.main as m; "
    stop += "n._Server.model = lambda s: m.sys.exit(7); m.main()"
    processes.command(sys.executable, "-c", stop, *job, "--out", out, **old).ends(7)
    assert lines_in(out / "server") > 25
    assert cli(*job, "--out", out, "--resume").status == 0
    assert eigenspace_gap(correlation(tables), read_run(out)[1]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("behind", ["server", "site1"])
def test_private_keeps_to_the_fixed_schedule_beside_the_second_release(
    net, cli, second_release, behind
):
    releases = {behind: {"env": os.environ | second_release}}
    server = net.server("--epsilon", 1, "--bounds=-15:15", **releases.get("server", {}))
    for client in [net.client(name, **releases.get(name, {})) for name in net.files]:
        client.ends(0)
    assert ("'site1' joined with release 0.2" in server.ends(0)) == (behind == "site1")
    assert read_run(net.out)[0]["rounds"] == 10
    assert "4 ledgers agree" in cli("ledger", "verify", net.out).out


@pytest.mark.slow
@pytest.mark.parametrize("behind", ["server", "site1"])
def test_beside_the_second_release_a_lack_of_bounds_is_named_and_costs_nothing(
    net, second_release, behind
):
    releases = {behind: {"env": os.environ | second_release}}
    server = net.server("--epsilon", 1, **releases.get("server", {}))
    clients = [net.client(name, **releases.get(name, {})) for name in net.files]
    said = server.ends(2)
    assert "--bounds" in (said if behind == "site1" else clients[0].ends(2))
    assert '"kind":"masked"' not in (net.out / "server/ledger.jsonl").read_text()


@pytest.mark.slow
def test_a_site_of_the_second_release_is_told_which_release_an_option_needs(net, second_release):
    server = net.server("--algorithm", "gram", "--centre", "site")
    releases = [{"env": os.environ | second_release}, {}, {}]
    behind, *_ = [net.client(name, **r) for name, r in zip(net.files, releases, strict=True)]
    assert all("fedsparse 0.3 or later" in party.ends(4) for party in (server, behind))


@pytest.mark.slow
@pytest.mark.parametrize("job", [("--epsilon", 1, "--person", "id"), ("--adjust", "f0")])
def test_no_earlier_site_takes_a_job_with_a_person_or_covariates(net, either, job):
    server = net.server(*job)
    behind, *_ = [net.client(name, **either) for name in net.files]
    assert all("fedsparse 0.4 or later" in party.ends(4) for party in (server, behind))


@pytest.mark.slow
def test_a_private_run_within_sites_is_refused_by_the_third_release(net, third_release, tmp_path):
    (policy := tmp_path / "policy.toml").write_text("epsilon_budget = 20")
    server, old = net.server("--epsilon", 3, "--centre=site"), {"env": os.environ | third_release}
    for name in net.files:
        net.client(name, "--policy", policy, **(old if name == "site1" else {}))
    assert "This job needs fedsparse 0.4 or later" in " ".join(server.ends(4).split())
    assert '"masked"' not in (net.out / "server/ledger.jsonl").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("behind", ["server", "site1"])
def test_private_adapts_beside_the_third_release(net, cli, third_release, tmp_path, behind):
    releases = {behind: {"env": os.environ | third_release}}
    (policy := tmp_path / "policy.toml").write_text("epsilon_budget = 20")
    server = net.server("--epsilon", 20, "--mu", 0, "--bounds=-15:15", **releases.get("server", {}))
    for client in [net.client(n, "--policy", policy, **releases.get(n, {})) for n in net.files]:
        client.ends(0)
    said = server.ends(0)
    assert "fixed schedule" not in said
    assert ("figures about itself were not measured" in said) == (behind != "server")
    result, loadings = read_run(net.out)
    matrix = correlation(unlike_sites())
    assert (result["rounds"], "explained_variance_interval" in result) == (11, False)
    assert np.vdot(loadings, matrix @ loadings) > 0.85 * np.linalg.eigvalsh(matrix)[-3:].sum()
    assert "4 ledgers agree" in cli("ledger", "verify", net.out).out
