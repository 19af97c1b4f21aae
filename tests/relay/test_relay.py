"""The protected algorithms among peers, with no server."""

import numpy as np
import pytest

from deployment import Deployment
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.arrays import from_triangle, to_triangle
from fedsparse.errors import InputError, ProtocolError, RefusedError
from fedsparse.ledger.writer import LedgerWriter
from fedsparse.protocol import limits
from fedsparse.protocol.job import Peers
from fedsparse.protocol.peers import Hellos, Probe, Signed, Summary, Verify
from fedsparse.protocol.session import Count, Finish, Masked
from fedsparse.protocol.solving import Multiply, job_sizes
from fedsparse.relay.peer import _RelayingPeer
from fedsparse.relay.probe import Combination
from fedsparse.results import conclude
from fedsparse.secure_sum.contribution import Contribution
from fedsparse.tables.wide import Wide
from fedsparse.transport.channels import LocalChannel
from fedsparse.transport.links import PartyLostError
from fedsparse.trusted import masks
from fedsparse.trusted.peer_gate import HaltedError, PeerGate
from fedsparse.verification.verify import verify
from support import (
    Findings,
    fit,
    heart,
    lines_in,
    read_run,
    tissue,
    unlike_sites,
    wait_for,
    with_rare_value,
    write_sites,
)

FIVE = unlike_sites(rows=(40, 25, 60, 30, 35))
RING = ("--topology", "ring", "--in-process")


def on(topology, tables, **options):
    return fit(tables, peers=Peers(edges=Graph.named(topology, len(tables)).edges), **options)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "components", "mu"), [(heart, 3, 0.2), (tissue, 5, 1.0)])
def test_as_processes_on_a_ring_it_reaches_the_servers_objective(
    processes, cli, tmp_path, load, components, mu
):
    job = ("--algorithm", "nystrom", "--components", components, "--mu", mu, "--topology", "ring")
    out = tmp_path / "out"
    processes.fork("run", *write_sites(tmp_path, load()), *job, "--out", out).ends(0)
    served = fit(load(), algorithm="nystrom", components=components, mu=mu).result
    assert read_run(out)[0]["objective"] == pytest.approx(served.objective, abs=1e-8)
    assert "result.json is what the ledgers record" in cli("ledger", "verify", out).out
    assert {p for e in verify(out).ledgers["site0"].messages for p in e.parties} == {
        "site1",
        "site3",
    }


@pytest.mark.parametrize("topology", ["ring", "grid", "complete", "erdos-renyi:0.4"])
@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "nystrom", "mu": 0, "screen": True},
        {"algorithm": "nystrom", "nonzeros": (3,)},
        {"algorithm": "gram", "mu": 0.1, "penalty": "l21", "scale": False},
    ],
)
def test_any_graph_gives_the_servers_result(topology, options):
    tables = with_rare_value(FIVE)
    relayed, served = on(topology, tables, **options), fit(tables, **options)
    np.testing.assert_allclose(relayed.loadings.values, served.loadings.values, atol=1e-7)
    assert relayed.result.screened_features == served.result.screened_features


@pytest.mark.parametrize("options", [{"max_rounds": 7}, {"max_rounds": 1, "screen": True}])
def test_a_run_that_is_out_of_rounds_is_still_checked_and_says_so(options):
    result = on("ring", tissue(), algorithm="nystrom", mu=1, **options).result
    assert (result.converged, result.stop_reason) == (False, "max-rounds")


def test_on_a_ring_of_five_the_neighbours_learn_nothing_of_a_site(cli, tmp_path):
    files, out = write_sites(tmp_path, with_rare_value(FIVE)), tmp_path / "out"
    assert cli("run", *files, "--algorithm", "nystrom", *RING, "--out", out).status == 0
    audit = cli("audit", out, "--data", *files)
    assert (audit.status, "void" in audit.out) == (0, False)
    findings = Findings(out)
    for target in ("gram", "moments"):
        found = findings.of_sites(adversary="neighbours", target=target)
        verdicts = {(f["site"], f["verdict"]) for f in found if f["verdict"] != "not-applicable"}
        assert verdicts == {(f"site{k}", "not-recovered") for k in range(5)}
    # The first peer is in the server's place, and its own ledger shows that.
    assert cli("audit", out / "sites/site0").status == 0
    for found in (findings, Findings(out / "sites/site0")):
        assert found.where(adversary="server", site=None, target="record", records=1)
    assert "Site &#39;site0&#39; took its steps" in (out / "audit/report.html").read_text()
    assert cli("audit", out / "sites/site3", "--data", files[3]).status == 0
    assert cli("ledger", "show", out).status == cli("plot", out / "sites/site2").status == 0


@pytest.mark.parametrize(("count", "who"), [(3, "neighbours"), (2, "server")])
def test_where_they_are_all_the_others_the_audit_says_that_they_do(cli, tmp_path, count, who):
    files, out = write_sites(tmp_path, FIVE[:count]), tmp_path / "out"
    cli("run", *files, "--algorithm", "gram", *RING, "--out", out)
    for data in ((), ("--data", *files)):
        assert cli("audit", out, *data).status == 0
        assert Findings(out).where(adversary=who, site="site1", target="gram", verdict="recovered")


def test_private_runs_among_peers_and_is_charged_once(cli, tmp_path):
    files, policy = write_sites(tmp_path, FIVE), tmp_path / "policy.toml"
    policy.write_text("epsilon_budget = 1.4")
    job = ("run", *files, "--epsilon", 1, "--bounds", "-9:9", *RING, "--policy", policy)
    assert [cli(*job, "--out", tmp_path / name).status for name in "ab"] == [0, 4]
    assert cli("ledger", "verify", tmp_path / "a").status == 0
    for folder in ("a", "a/sites/site0", "a/sites/site2"):
        assert cli("audit", tmp_path / folder, "--fail-on", "recovered").status == 0


def nudged(words):
    words = words.copy()
    words[..., 3] += np.uint64(2**48)
    return words


def swapped_key(member):
    key = masks.exchange_key(masks.new_secret())
    return member.model_copy(update={"exchange_key": key})


def with_last_key_swapped(hellos):
    last = hellos[-1]
    return (*hellos[:-1], last.model_copy(update={"member": swapped_key(last.member)}))


def with_last_offer(hellos, **changes):
    return (*hellos[:-1], hellos[-1].model_copy(update=changes))


TAMPERING = {
    "a key on its way up": (Hellos, lambda m: {"hellos": with_last_key_swapped(m.hellos)}),
    "a key on its way down": (
        Count,
        lambda m: {"members": (swapped_key(m.members[0]), *m.members[1:])},
    ),
    "a set-up share": (Signed, lambda m: {"words": nudged(m.words)}),
    "a sum": (Masked, lambda m: {"words": nudged(m.words)}),
    "a request": (Multiply, lambda m: {"z": -m.z}),
    "the loadings": (Finish, lambda m: {"loadings": m.loadings[::-1].copy()}),
    "a remark": (Summary, lambda m: {"result": m.result.model_copy(update={"residual": 0.5})}),
    "the result": (Summary, lambda m: {"result": m.result.model_copy(update={"objective": 0.0})}),
}


def tamper(monkeypatch, what):
    schema, change = TAMPERING[what]
    send, send_once = PeerGate.send, PeerGate.send_once

    def altered(gate, message, names):
        # Only site1 has these neighbours, and it relays for site2.
        relaying = names and set(gate._neighbours) == {"site0", "site2"} and type(message) is schema
        return message.model_copy(update=change(message)) if relaying else message

    monkeypatch.setattr(PeerGate, "send", lambda g, k, m, n: send(g, k, altered(g, m, n), n))
    monkeypatch.setattr(
        PeerGate, "send_once", lambda g, k, m, n: send_once(g, k, altered(g, m, n), n)
    )


@pytest.mark.parametrize("what", TAMPERING)
def test_a_relay_that_alters_anything_ends_the_run(monkeypatch, what):
    tamper(monkeypatch, what)
    with pytest.raises((RefusedError, HaltedError), match=r"void|cannot be trusted"):
        on("ring", FIVE, algorithm="nystrom", mu=0.2)


@pytest.mark.parametrize(
    "edit", [{"columns": tuple(f"x{j}" for j in range(1, 8))}, {"alleles": ("G",) * 8}]
)
def test_nor_can_it_edit_another_sites_offer(monkeypatch, cli, tmp_path, edit):
    change = (Hellos, lambda m: {"hellos": with_last_offer(m.hellos, **edit)})
    monkeypatch.setitem(TAMPERING, "offer", change)
    tamper(monkeypatch, "offer")
    job = {"algorithm": "nystrom", "mu": 0.2, "common_columns": True}
    with pytest.raises((RefusedError, HaltedError), match="a peer altered its columns"):
        on("ring", FIVE, folder=tmp_path / "stopped", **job)
    assert "masked" not in [
        e.kind for e in verify(tmp_path / "stopped/sites/site2").sent_by("site2")
    ]
    # A first peer of an earlier release gives no receipts, and then the ledgers show it.
    monkeypatch.setattr(_RelayingPeer, "_with_receipts", lambda _, roster: roster)
    on("ring", FIVE, folder=tmp_path / "went on", **job)
    ends = (tmp_path / "went on/sites/site2", "--against", tmp_path / "went on/sites/site0")
    for folders in ((tmp_path / "went on",), ends):
        outcome = cli("ledger", "verify", *folders)
        assert (outcome.status, "altered" in outcome.err) == (1, True)


def test_shares_too_large_to_stack_are_refused_before_any_number_is_sent(
    monkeypatch, cli, tmp_path
):
    # One site's set-up share takes 4.6 kB here, and two are stacked on a ring of five.
    monkeypatch.setattr(limits, "FRAME_BYTES", 8000, raising=False)
    job = ("run", *write_sites(tmp_path, FIVE), "--algorithm", "gram", "--in-process", "--out")
    outcome = cli(*job, tmp_path / "ring", "--topology", "ring")
    assert (outcome.status, "--resume" in outcome.err) == (2, False)
    assert all(text in outcome.err for text in ("shares of 2 sites", "--topology complete"))
    assert "masked" not in (tmp_path / "ring/sites/site2/ledger.jsonl").read_text()
    assert cli(*job, tmp_path / "complete", "--topology", "complete").status == 0


def two_groups(first_spread, factor):
    """One wide column, then two groups of three. The second group has a little less variance."""
    rng = np.random.default_rng(0)
    groups = np.repeat(rng.normal(size=(5, 200, 2)) * [1, 0.9], 3, axis=2)
    groups += 0.3 * rng.normal(size=groups.shape)
    return list(factor * np.dstack([first_spread * rng.normal(size=(5, 200)), groups]))


def steered(monkeypatch, first_spread, factor=1.0, *, by):
    """The features of the second component, if site1 plays down the first group."""
    change = np.zeros((7, 7))
    change[1:4, 1:4] = -0.4 * factor**2
    tables = two_groups(first_spread, factor)
    step = 2.0 ** (np.frexp(2 * np.vstack(tables).var(axis=0, ddof=1).sum())[1] - 59)
    steps = np.rint(np.append(to_triangle(change), 0) / step).astype(np.int64).view(np.uint64)
    monkeypatch.setitem(TAMPERING, "group", (Masked, lambda m: {"words": m.words + steps}))
    if by:
        tamper(monkeypatch, "group")
    if by == "the sum and its own probe":
        values = Contribution._values

        def covering(site, query, plain):
            found = values(site, query, plain)
            if isinstance(query, Probe) and np.array_equal(site._table, tables[1]):
                return {"product": found["product"].plus(Wide.of(steps_as_matrix @ query.z))}
            return found

        steps_as_matrix = from_triangle(steps.view(np.int64)[:-1] * step)
        monkeypatch.setattr(Contribution, "_values", covering)
    found = on("ring", tables, algorithm="gram", components=2, nonzeros=(1, 3), scale=False)
    return np.flatnonzero(found.loadings.values[:, 1]).tolist()


@pytest.mark.parametrize(("first_spread", "factor"), [(3, 1), (3e5, 1), (3, 1e-85)])
def test_nor_can_it_steer_the_run_to_another_solution(monkeypatch, first_spread, factor):
    assert steered(monkeypatch, first_spread, factor, by=None) == [1, 2, 3]
    with pytest.raises(RefusedError, match="altered a sum"):
        steered(monkeypatch, first_spread, factor, by="the sum")
    # The other group lies outside the change, so the final product alone would not have shown it.
    monkeypatch.setattr(Combination, "check", lambda *_: None)
    assert steered(monkeypatch, first_spread, factor, by=None) == [4, 5, 6]


def test_but_a_peer_that_lies_in_its_own_share_can(monkeypatch):
    assert steered(monkeypatch, 3, by="the sum and its own probe") == [4, 5, 6]


def test_a_gross_change_is_not_blamed_on_the_data_but_a_low_rank_is(monkeypatch):
    flat = [table[:, :2] @ np.arange(1.0, 17).reshape(2, 8) for table in FIVE]
    with pytest.raises(InputError, match="only 2 independent"):
        on("ring", flat, algorithm="gram", components=3)
    rows, columns = np.triu_indices(8)
    lowered = np.append(rows == columns, False) * np.uint64(2**58)
    monkeypatch.setitem(TAMPERING, "rank", (Masked, lambda m: {"words": m.words - lowered}))
    tamper(monkeypatch, "rank")
    with pytest.raises(RefusedError, match="altered a sum"):
        on("ring", FIVE, algorithm="gram", components=3)


def test_noise_in_the_final_product_does_not_void_an_honest_run():
    job = {"algorithm": "gram", "components": 2, "nonzeros": (1, 3), "scale": False, "tol": 1e-12}
    found = on("ring", two_groups(3e4, 1), **job)
    assert np.flatnonzero(found.loadings.values[:, 1]).tolist() == [1, 2, 3]
    assert found.result.converged


def test_nor_does_it_in_the_variance_that_follows_a_weak_component():
    rng = np.random.default_rng(278)
    rows = rng.normal(size=(120, 7)) @ rng.normal(size=(7, 7)) * 10.0 ** rng.uniform(-3, 3, 7)
    job = {"algorithm": "gram", "components": 5, "nonzeros": (int(rng.integers(3, 6)),)}
    found = on("ring", np.split(rows, 3), scale=False, **job)
    centred = rows - rows.mean(axis=0)
    added = np.linalg.qr(centred @ found.loadings.values, mode="r").diagonal() ** 2
    np.testing.assert_allclose(
        found.result.explained_variance_ratio, added / np.sum(centred**2), rtol=1e-3, atol=1e-14
    )


@pytest.mark.parametrize("factor", [1 - 1e-5, 1 + 1e-5])
def test_a_misstated_variance_voids_the_run(monkeypatch, factor):
    true = conclude.adjusted_variances
    monkeypatch.setattr(conclude, "adjusted_variances", lambda c: true(c) * [1, 1, factor])
    with pytest.raises(RefusedError, match="result's variances"):
        on("ring", FIVE, algorithm="gram", components=3)


def test_the_first_peer_gets_no_more_directions_than_a_server(monkeypatch):
    exchange, answered = _RelayingPeer.exchange, []

    def greedy(course, request, schema, sizes):
        while isinstance(request, Multiply):
            course._carry(Multiply(z=np.eye(24, 4)))
            answered.append(4)
        return exchange(course, request, schema, sizes)

    monkeypatch.setattr(_RelayingPeer, "exchange", greedy)
    tables = list(np.random.default_rng(0).normal(size=(3, 30, 24)))
    with pytest.raises(RefusedError, match="past its 8 rounds"):
        on("ring", tables, algorithm="nystrom", components=2, max_rounds=8)
    # Four rounds set up, and a server gets four directions in each of the others.
    assert sum(answered) + 1 + 2 == 15
    for wide in (Probe(z=np.eye(24, 2)), Verify(z=np.eye(24, 3))):
        with pytest.raises(ProtocolError, match="does not fit the job"):
            wide.check_shapes(job_sizes(24, 24, 2))


@pytest.mark.parametrize("algorithm", ["private", "gram"])
@pytest.mark.parametrize("what", ["the loadings", "a remark"])
def test_nor_can_it_alter_a_private_result(cli, tmp_path, monkeypatch, what, algorithm):
    tamper(monkeypatch, what)
    job = ("--algorithm", algorithm, "--epsilon", 1, "--bounds", "-9:9", *RING)
    assert cli("run", *write_sites(tmp_path, FIVE), *job, "--out", tmp_path / "out").status == 4
    assert not (tmp_path / "out/sites/site2/result.json").exists()


@pytest.mark.parametrize(("columns", "verdict"), [(4, "recovered"), (9, "inconclusive")])
def test_the_audit_shows_what_the_final_check_gives_any_peer(cli, tmp_path, columns, verdict):
    tables = with_rare_value(list(np.random.default_rng(0).normal(size=(4, 30, columns))))
    files, out = write_sites(tmp_path, tables), tmp_path / "out"
    cli("run", *files, "--algorithm", "gram", "--components", 3, "--mu", 0, *RING, "--out", out)
    for folder, data in ((out, ("--data", *files)), (out, ()), (out / "sites/site2", ())):
        assert cli("audit", folder, *data).status == 0
        assert Findings(folder).where(adversary="site", target="record", verdict=verdict)


@pytest.mark.parametrize(
    "job", [("--algorithm", "nystrom", "--screen"), ("--epsilon", 1, "--bounds", "-9:9")]
)
def test_it_resumes_wherever_a_peer_stops(cli, tmp_path, monkeypatch, job):
    command = ("run", *write_sites(tmp_path, FIVE[:4]), *job, *RING, "--out", tmp_path / "out")
    commit, left = LedgerWriter.commit, [0]

    def failing(ledger, **options):
        commit(ledger, **options)
        left[0] -= 1
        if left[0] == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(LedgerWriter, "commit", failing)
    statuses = []
    while 0 not in statuses:
        left[0] = 13
        outcome = cli(*command, "--resume")
        statuses.append(outcome.status)
        assert outcome.status == 0 or "Interrupted" in outcome.err or "stopped" in outcome.err
        assert len(statuses) < 60
    assert len(statuses) > 4
    assert cli("ledger", "verify", tmp_path / "out").status == 0


def test_nobody_waits_for_a_peer_that_has_left():
    channels = LocalChannel.joining("ab")
    channels["b"].send("a", b"last")
    channels["b"].leave()
    heard = channels["a"].receive({"b"}, None)
    assert next(heard) == ("b", b"last")
    with pytest.raises(PartyLostError):
        next(heard)


@pytest.mark.slow
def test_the_default_policy_admits_it_and_a_killed_peer_resumes(processes, cli, tmp_path):
    tables = np.random.default_rng(0).normal(size=(4, 200, 400))
    ring = Deployment(processes, tmp_path, write_sites(tmp_path / "in", tables))
    job = ("--algorithm", "nystrom", "--mu", 0, "--components", 2)
    peers = {name: ring.peer(name, *job) for name in ring.files}
    for victim, lines in (("site1", 30), ("site0", 60)):
        wait_for(lambda v=victim, n=lines: lines_in(ring.out / "sites" / v) > n)
        peers[victim].kill()
        assert peers[victim].wait() == -9
        peers[victim] = ring.peer(victim, *job, "--resume")
    for peer in peers.values():
        peer.ends(0)
    expected = fit(list(tables), algorithm="gram", mu=0, components=2).loadings.values
    np.testing.assert_allclose(read_run(ring.out / "sites/site2")[1], expected, atol=1e-5)
    assert "4 ledgers agree" in cli("ledger", "verify", ring.out).out
