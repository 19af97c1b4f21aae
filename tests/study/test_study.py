"""A study, from writing it to an audited result, and what a site refuses under one."""

import re
import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from deployment import Deployment
from fedsparse.clients.gate import Gate
from fedsparse.clients.site import Site
from fedsparse.data.reader import read_table
from fedsparse.errors import RefusedError, ResumeError
from fedsparse.identity import members
from fedsparse.identity.authority import Authority
from fedsparse.identity.keys import Identity
from fedsparse.protocol import wire
from fedsparse.protocol.session import Count, Invite
from fedsparse.study import Study
from fedsparse.trusted import masks
from fedsparse.trusted.policy import Policy
from fedsparse.verification.verify import verify
from support import heart, with_rare_value, write_table


@pytest.fixture
def net(processes, tmp_path, files):
    return Deployment(processes, tmp_path, files)


@pytest.fixture
def new(cli, net, tmp_path):
    def write(*flags, name="study.toml", sites=net.files, purpose="A <b>trial</b>"):
        roster = [net.certs / f"{site}.crt" for site in sites]
        where = ("--certs", net.certs, "--roster", *roster, "--server", net.address)
        outcome = cli("study", "new", tmp_path / name, *where, "--purpose", purpose, *flags)
        assert outcome.status == 0, outcome.err
        return tmp_path / name

    return write


@pytest.mark.parametrize("flags", [(), ("--no-screen",), ("--adjust", "f0")])
def test_a_gram_study_allows_the_rounds_that_it_needs(new, cli, files, tmp_path, flags):
    job = Study.load(new("--algorithm", "gram", *flags)).job
    options = ("--algorithm", "gram", "--max-rounds", job.max_rounds, *["--screen"] * job.screen)
    assert cli("run", *files, *options, *flags, "--in-process", "--out", tmp_path / "o").status == 0


def test_any_changed_byte_is_refused(new, cli, net):
    content = (path := new()).read_bytes()
    places = [*range(0, len(content), 7), *range(len(content) - 175, len(content))]
    changed = [content[:k] + bytes([content[k] ^ 1]) + content[k + 1 :] for k in places]
    for other in (*changed, content + b"\n", content[:-1], content.replace(b"\n", b"\r\n"), b""):
        with pytest.raises(RefusedError, match="does not match its signature"):
            Study.parse(other, "it")
    path.write_bytes(content.replace(b"screen = true", b"screen = false"))
    outcome = cli("client", *net.site("site0"), "--study", path)
    assert (outcome.status, "was changed after" in outcome.err) == (4, True)


def test_an_expired_study_is_refused_by_every_command(new, cli, net, files, tmp_path):
    yesterday = datetime.now(UTC) - timedelta(days=1)
    terms = Study.load(path := new()).terms.model_copy(update={"expires": yesterday})
    path.write_bytes(Study.sign(terms, Identity.load(net.certs, "server")).content)
    hub = ("--study", path, "--certs", net.certs, "--out", net.out)
    for command in (
        ("client", *net.site("site0"), "--study", path),
        ("server", *hub),
        ("flower-app", tmp_path / "app", *hub),
        ("study", "review", path, files[0], "--out", net.out),
    ):
        outcome = cli(*command)
        assert (outcome.status, "expired on" in outcome.err) == (4, True)
    assert not net.out.exists()


def test_a_server_that_names_the_study_cannot_depart_from_it(new, net, files):
    study, authority = Study.load(new()), Authority.load(net.certs)
    own = [Identity.load(net.certs, name) for name in net.files]
    pem = study.certificates["server"].pem
    proper = Invite(
        protocol=study.job.protocol_under_a_study,
        run="ab" * 32,
        job=study.job,
        certificate=pem,
        study=study.name,
    )

    def exchange(gate, number, request):
        return wire.decode(gate.handle(wire.encode(number, request)))[1]

    def gate():
        return Gate(Site(own[0], read_table(files[0]), Policy(), None, study=study))

    def job(**changes):
        return {"job": study.job.model_copy(update=changes)}

    for change, cause in (
        (job(algorithm="dssal1", screen=False), "differs from the study in algorithm, screen"),
        (job(sites=(*study.job.sites, "outsider")), "adds 'outsider'"),
        ({"study": None}, "names no study"),
        ({"study": study.name.model_copy(update={"fingerprint": "0" * 64})}, "under the study 000"),
        ({"certificate": authority.issue("server").certificate.pem}, "shown for 'server'"),
    ):
        assert exchange(site := gate(), 1, proper.model_copy(update=change)).rule == "study"
        assert cause in str(site.failure)
    hello, digest = exchange(site := gate(), 1, proper), wire.encode(1, proper).digest
    others = [
        members.enrol(identity, masks.exchange_key(masks.new_secret()), digest)
        for identity in (own[1], authority.issue("site2"))
    ]
    roster = Count(members=(hello.member, *others), columns=hello.columns)
    assert exchange(site, 2, roster).rule == "study"
    assert "'site2' is not the one in the study" in str(site.failure)
    with pytest.raises(RefusedError, match="another key for 'site0'"):
        study.require_party(authority.issue("site0"))
    with pytest.raises(RefusedError, match="does not list"):
        study.require_party(authority.issue("outsider"))
    with pytest.raises(RefusedError, match="another authority"):
        study.require_party(replace(own[0], authority=Authority.create().certificate))


@pytest.mark.slow
def test_another_job_is_refused_before_a_column_is_named_and_the_server_hears_at_once(new, net):
    server, waiting = net.server(), net.client("site1")
    assert "differs from the study in algorithm" in net.client("site0", "--study", new()).ends(4)
    assert "Site 'site0' refused the job, as it is not the study" in server.ends(4, seconds=40)
    assert [e.kind for e in verify(net.out).ledgers["site0"].messages] == ["invite", "refusal"]
    said = waiting.ends(1)
    assert "site 'site0' declined the job" in said
    for part in ("by the method dssal1", "8 columns: 'f0'", "dssal1's sums can still give"):
        assert part in said


def test_a_server_with_another_key_is_not_spoken_to(new, net):
    study = new()
    Authority.load(net.certs).issue("server").save(net.certs)
    net.server()
    assert "certificate that is in the study" in net.client("site0", "--study", study).ends(4)
    assert not verify(net.out / "sites/site0").ledgers["site0"].messages


def test_a_site_cannot_resume_without_its_study(new, net, files, tmp_path):
    study = Study.load(new())
    site = Site(Identity.load(net.certs, "site0"), read_table(files[0]), Policy(), tmp_path / "o")
    pem, gate = study.certificates["server"].pem, Gate(replace(site, study=study))
    gate.handle(
        wire.encode(1, Invite(run="ab" * 32, job=study.job, certificate=pem, study=study.name))
    )
    gate.close()
    with pytest.raises(ResumeError, match="another --study"):
        Gate(site, resume=True)


@pytest.mark.slow
@pytest.mark.parametrize("job", [("--algorithm", "rextra", "--tol", 1e-2), ("--topology", "ring")])
def test_peers_take_a_study_too(new, net, processes, job):
    study = new(*job)
    others = [f"--neighbour={n}={address}" for n, address in net.peer_addresses.items()]
    for peer in [
        processes.start(
            "peer", *net.site(n), "--study", study, "--listen", a, *others, *net.opt_in()
        )
        for n, a in net.peer_addresses.items()
    ]:
        peer.ends(0)
    assert verify(net.out).study.fingerprint == Study.load(study).fingerprint


def test_what_cannot_be_a_study_names_the_remedy(new, cli, net, tmp_path):
    exact = Study.load(new(name="exact.toml")).job
    assert (exact.algorithm, exact.screen, exact.max_rounds) == ("nystrom", True, 40)
    private = Study.load(study := new("--epsilon", 1, "--bounds", "-9:9")).job
    assert (private.algorithm, private.screen, private.privacy.common.low) == ("private", False, -9)
    foreign = tmp_path / "foreign"
    Authority.create().issue("site9").save(foreign)
    start = ("study", "new", tmp_path / "b", "--certs", net.certs, "--server", "a:1", "--roster")
    two = (net.certs / "site0.crt", net.certs / "site1.crt")
    for flags, remedy in (
        ((*two, foreign / "site9.crt", "--purpose", "x"), "another authority"),
        ((*two, two[0], "--purpose", "x"), "same name"),
        ((*two, net.certs / "server.crt", "--purpose", "x"), "no site's certificate"),
        ((*two, "--purpose", " "), "--purpose"),
        ((*two, "--purpose", "x", "--expires", "2020-01-01"), "expired already"),
    ):
        outcome = cli(*start, *flags)
        assert (outcome.status, remedy in outcome.err) == (2, True), outcome.err
    hub = ("--study", study, "--certs", net.certs, "--out", net.out)
    assert "Drop --mu" in cli("server", *hub, "--mu", 1).err


def review(cli, study, file, folder, *flags, status=0):
    outcome = cli("study", "review", study, file, "--out", folder, *flags)
    assert outcome.status == status, outcome.err
    return re.sub(r"\s+", " ", (folder / "review.html").read_text().replace("&#39;", "'"))


def test_the_review_names_a_rare_value_and_what_the_study_does_about_it(new, cli, net, tmp_path):
    header = [*(f"f{j}" for j in range(10)), "<i>marfan"]
    file = write_table(tmp_path / "a.csv", with_rare_value(heart())[1], header)
    screened, bare = new(), new("--no-screen", name="bare.toml")
    shutil.rmtree(net.certs)
    page = review(cli, screened, file, tmp_path / "review")
    assert re.search(
        "stands far out in '&lt;i&gt;marfan'.{0,70} not count on the study's screen", page
    )
    assert all(text in page for text in ("policy allows the study", "A &lt;b&gt;trial"))
    assert Study.load(screened).fingerprint in page
    assert "What a rehearsal cannot show" in page
    # Other sites may have such values too, and then the screen does nothing for this person.
    assert re.search("<h1>People were exposed.{0,300}other sites' help could rebuild 1 of", page)
    page = review(cli, bare, file, tmp_path / "review")
    assert "The study has no screen" in page
    assert re.search("<h1>People were exposed.{0,300}he coordinator could rebuild[^<]*record", page)


def test_a_review_spends_nothing_and_says_what_the_policy_forbids(new, cli, files, tmp_path):
    study, policy = new("--epsilon", 2, "--bounds", "-9:9"), tmp_path / "policy.toml"
    policy.write_text(
        "budget_folder = 'budgets'\nrequire_study = true\ncolumns = ['f0', 'f1', 'f2']"
    )
    page = review(cli, study, files[0], tmp_path / "r", "--policy", policy)
    assert all(text in page for text in ("policy allows", "<b>f0, f1, f2</b>", "Not used: f3"))
    assert "require_study" in cli("check", files[0], "--policy", policy).err
    policy.write_text("budget_folder = 'budgets'\nepsilon_budget = 1")
    page = review(cli, study, files[0], tmp_path / "r", "--policy", policy, status=4)
    assert all(text in page for text in ("does not allow", "epsilon_budget"))
    assert not (tmp_path / "budgets").exists()
