"""Every rule of a policy binds on every route."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from flwr.app import Context, RecordDict

from deployment import Deployment
from fedsparse.cli.flower_runtime import site_app
from fedsparse.cli.main import invoke
from fedsparse.errors import LinkError, RefusedError
from fedsparse.identity.authority import Authority
from fedsparse.identity.keys import Identity
from fedsparse.ledger.reader import Ledger
from fedsparse.observer import Observer
from fedsparse.protocol.guarantee import Bound, Privacy
from fedsparse.protocol.job import Job
from fedsparse.server.app import run_server
from fedsparse.server.coordinator import Server
from fedsparse.transport import flower
from fedsparse.transport.links import Links, Patience, Pins
from fedsparse.trusted.policy import Policy
from fedsparse.verification.verify import verify
from support import read_run, unlike_sites, write_sites, write_table

ZEROS = "{" + ", ".join(f'site{k} = "{"0" * 64}"' for k in range(3)) + "}"
PRIVATE = {"algorithm": "gram", "epsilon": 1}
# A value that forbids the job, and what the job needs to be forbidden by it.
RULES = {
    "require_secure_aggregation": ("true", {"secure_aggregation": False}),
    "require_privacy": ("true", {}),
    "require_screen": ("true", {}),
    "require_study": ("true", {}),
    "require_approval": ("true", {}),
    "min_sites": ("4", {}),
    "min_rows": ("1000", {}),
    "algorithms": ('["soc"]', {}),
    "columns": ('["f0", "f1", "f2"]', {"columns": ["f0", "f1", "f7"]}),
    "person": ('"f0"', {}),
    "max_rounds": ("50", {}),
    "pins": (ZEROS, {}),
    "min_colluders": ("2", PRIVATE),
    "epsilon_budget": ("0.5", PRIVATE),
    "delta_budget": ("1e-9", PRIVATE),
}
FOR_PEERS = [rule for rule, (_, job) in RULES.items() if job is not PRIVATE]


def test_no_rule_is_left_out_here():
    assert RULES.keys() == Policy.model_fields.keys() - {"budget_folder"}


def forbidding(folder, rule, *, peers=False):
    """The flags of the policy, and those of the job."""
    value, job = RULES[rule]
    rules = {"require_secure_aggregation": "false", rule: value}
    (folder / "policy.toml").write_text("".join(f"{k} = {v}\n" for k, v in rules.items()))
    if job is PRIVATE:
        write_table(folder / "bounds.csv", [(f"f{j}", -9, 9) for j in range(8)])
        job = job | {"bounds": "bounds.csv"}
    job = job | ({"algorithm": "rextra"} if peers else {})
    lines = (f"{k} = {v!r}\n".replace("False", "false") for k, v in job.items())
    (folder / "job.toml").write_text("".join(["format_version = 1\n", *lines]))
    return ("--policy", folder / "policy.toml"), ("--job", folder / "job.toml")


def sent(folder):
    books = [Ledger(path.parent) for path in folder.rglob("sites/*/ledger.jsonl")]
    return {entry.kind for book in books for entry in book.messages if entry.event == "sent"}


def before_any_data(rule):
    """Keys can be checked only once they have been shown."""
    return {"refusal", "halt", *(("hello", "greeting") if rule == "pins" else ())}


@pytest.mark.parametrize(
    ("rule", "peers"), [*((r, 0) for r in RULES), *((r, 1) for r in FOR_PEERS)]
)
def test_on_run(cli, files, tmp_path, rule, peers):
    policy, job = forbidding(tmp_path, rule, peers=peers)
    outcome = cli("run", *files, "--out", tmp_path / "out", "--in-process", *policy, *job)
    assert (outcome.status, rule in outcome.err) == (4, True)
    assert set() < sent(tmp_path / "out") <= before_any_data(rule)


@pytest.mark.parametrize(("rule", "peers"), [("pins", 0), ("pins", 1), ("epsilon_budget", 0)])
def test_on_runs_child_processes(processes, files, tmp_path, rule, peers):
    policy, job = forbidding(tmp_path, rule, peers=peers)
    assert rule in processes.fork("run", *files, "--out", "out", *policy, *job).ends(4)


@pytest.mark.parametrize("rule", RULES)
def test_on_a_client(files, tmp_path, rule):
    net, (policy, job) = Deployment(None, tmp_path, files), forbidding(tmp_path, rule)
    net.processes = in_threads(pool := ThreadPoolExecutor(4))
    with pool:
        parties = [net.server(*job), *(net.client(name, *policy) for name in net.files)]
    assert [party.result() for party in parties] == [4] * 4
    # Earlier servers know no such rules.
    named = {"person": "columns", "require_approval": "require_study"}.get(rule, rule)
    assert {entry.fields["rule"] for entry in verify(net.out).sent_by("site0")[-1:]} == {named}
    assert sent(net.out) <= before_any_data(rule)


@pytest.mark.parametrize("rule", FOR_PEERS)
def test_on_a_peer(files, tmp_path, rule):
    net, (policy, job) = Deployment(None, tmp_path, files), forbidding(tmp_path, rule, peers=True)
    net.processes = in_threads(pool := ThreadPoolExecutor(3))
    with pool:
        peers = [net.peer(name, *policy, *job, "--reconnect", 1) for name in net.files]
    assert [peer.result() for peer in peers] == [4] * 3
    assert sent(net.out) <= before_any_data(rule)


def in_threads(pool):
    """The commands over real TLS, without the seconds that each process takes to start."""
    return SimpleNamespace(fork=lambda *words: pool.submit(invoke, [str(w) for w in words]))


class StockNodes(flower.NamedGrid):
    """The app as a SuperNode loads it: afresh for each message, from the node's configuration."""

    def __init__(self, configurations):
        super().__init__(configurations)
        self._configurations = configurations

    def _exchange(self, messages, timeout):
        return {
            name: site_app()(message, Context(1, 2, self._configurations[name], RecordDict(), {}))
            for name, message in messages.items()
        }


@pytest.mark.parametrize("rule", RULES)
def test_on_stock_flower(files, tmp_path, rule):
    net, (policy, _) = Deployment(None, tmp_path, files), forbidding(tmp_path, rule)
    shared = {"certs": str(net.certs), "out": str(net.out), "policy": str(policy[1])}
    nodes = {name: shared | {"name": name, "data": str(path)} for name, path in net.files.items()}
    options = dict(RULES[rule][1])
    if options.pop("epsilon", None):
        bounds = [Bound(column=f"f{j}", low=-9, high=9) for j in range(8)]
        options["privacy"] = Privacy(epsilon=1, colluders=1, bounds=bounds)
    server = Server(Identity.load(net.certs, "server"), Job(sites=tuple(nodes), **options), None)
    with pytest.raises(RefusedError, match=rule):
        run_server(server, StockNodes(nodes))
    assert set() < sent(net.out) <= before_any_data(rule)


def test_other_sites_than_the_pinned_ones_are_refused_before_a_column_is_named(
    cli, files, tmp_path
):
    (tmp_path / "policy.toml").write_text(f'pins = {{ another = "{"0" * 64}" }}')
    policy = ("--policy", tmp_path / "policy.toml")
    assert cli("run", *files, "--out", tmp_path, "--in-process", *policy).status == 4
    assert sent(tmp_path) == {"refusal"}


@pytest.mark.slow
@pytest.mark.parametrize("impostor", ["site0", "site2"])
def test_a_peer_with_the_authoritys_blessing_but_not_the_pinned_key_gets_nothing(
    processes, files, tmp_path, impostor
):
    net = Deployment(processes, tmp_path, files)
    forged = shutil.copytree(net.certs, tmp_path / "forged")
    Authority.load(net.certs).issue(impostor).save(forged)
    flags = {impostor: ("--certs", forged), "site1": net.pinning()}
    job = ("--algorithm", "rextra", *net.opt_in())
    for peer in [net.peer(name, *job, *flags.get(name, ())) for name in net.files]:
        assert "pins" in peer.ends(4, seconds=60)
    book = Ledger(net.out / "sites" / impostor)
    heard = [e for e in book.messages if e.event == "received" and e.parties == ("site1",)]
    assert {entry.kind for entry in heard} <= {"halt"}


def test_a_listener_cannot_show_the_pinned_certificate_and_then_use_another(monkeypatch):
    authority = Authority.create()
    real, forged, own = (authority.issue(name) for name in ("a", "a", "b"))
    monkeypatch.setattr("fedsparse.transport.tls.shown_at", lambda *_: real.certificate)
    listener = Links(forged, Patience(), Observer(), backlog=1)
    pins = Pins({"a": real.certificate.fingerprint})
    caller = Links(own, Patience(), Observer(), backlog=1, pins=pins)
    caller.dial("a", listener.listen("127.0.0.1:0", ["b"]))
    caller.send("a", b"private")
    with pytest.raises(LinkError, match="is not trusted"):
        next(caller.receive({"a"}, 30))
    with pytest.raises(LinkError, match="did not answer"):
        next(listener.receive({"b"}, 0.3))
    caller.close()
    listener.close()


def test_columns_outside_the_policy_are_never_named(cli, files, tmp_path):
    (tmp_path / "policy.toml").write_text('columns = ["F0", "f1", "f2", "f3"]')
    cli("run", *files, "--out", tmp_path, "--in-process", "--policy", tmp_path / "policy.toml")
    assert read_run(tmp_path)[0]["features"] == ["f0", "f1", "f2", "f3"]
    assert '"f7"' not in (tmp_path / "server/ledger.jsonl").read_text()


@pytest.mark.parametrize(
    "probe",
    [
        ("--columns", "f0,f1,f2,hiv"),
        ("--columns", "1-3"),
        ("--columns", "2-5"),
        ("--exclude", "1"),
        ("--exclude", "f0,f1,f2,f3"),
        ("--algorithm", "gram", "--epsilon", 1, "--bounds", "BOUNDS"),
    ],
)
def test_no_answer_shows_whether_a_withheld_column_exists(cli, tmp_path, probe):
    (tmp_path / "policy.toml").write_text('columns = ["f0", "f1", "f2", "f3"]')
    bounds = write_table(tmp_path / "bounds.csv", [(n, 0, 1) for n in ("f0", "f1", "f2", "hiv")])
    job = [bounds if word == "BOUNDS" else word for word in probe]
    answers = []
    for names in (["hiv", "f0", "f1", "f2", "f3"], ["f0", "f1", "f2", "f3"]):
        out = tmp_path / names[0]
        files = write_sites(out, [t[:, : len(names)] for t in unlike_sites()], names)
        cli("run", *files, "--out", out, "--in-process", "--policy", tmp_path / "policy.toml", *job)
        first = verify(out).sent_by("site0")[0]
        answers.append((first.kind, first.fields.get("rule"), first.fields.get("columns")))
    assert answers[0] == answers[1]


@pytest.mark.parametrize("text", ["min_site = 3", "min_sites = 'many'", "format_version = 9", "["])
def test_a_mistyped_policy_is_an_error_and_not_a_default(cli, files, tmp_path, text):
    (tmp_path / "policy.toml").write_text(text)
    assert cli("run", *files, "--out", tmp_path, "--policy", tmp_path / "policy.toml").status == 2
