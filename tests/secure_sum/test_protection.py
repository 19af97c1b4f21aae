"""Secure aggregation and differential privacy."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fedsparse.attacks.methods import membership
from fedsparse.attacks.outcomes import Estimate
from fedsparse.attacks.views.server import Transcript
from fedsparse.errors import ProtocolError, ResumeError
from fedsparse.identity import members
from fedsparse.identity.authority import Authority
from fedsparse.planning import single_release
from fedsparse.protocol import wire
from fedsparse.protocol.guarantee import Bound, Privacy
from fedsparse.protocol.session import Centre, Release
from fedsparse.protocol.solving import Dssal1Step, Multiply, Product, SendGram, job_sizes
from fedsparse.secure_sum.fixed_point import ring_for, unmask_sum
from fedsparse.tables.columns import numbered
from fedsparse.trusted import masks
from fedsparse.trusted.policy import Policy
from fedsparse.trusted.releases import moments
from fedsparse.verification.verify import verify
from hostile import Puppets
from support import fit, heart, needed_sigma, tissue, unlike_sites, write_table

CHANGES = {
    "as it is": (lambda t: t, {}),
    "tiny": (lambda t: t * 1e-6, {}),
    "mixed": (lambda t: t * np.resize([1e-6, 1e9, 1], t.shape[1]), {}),
    "offset": (lambda t: t + 1e9, {}),
    "unscaled": (lambda t: t, {"scale": False, "mu": None}),
    "unscaled tiny": (lambda t: t * 1e-6, {"scale": False, "mu": None}),
    "unscaled huge": (lambda t: t * 1e9, {"scale": False, "mu": None}),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "components", "mu", "change"),
    [
        *((heart, 3, 0.2, change) for change in CHANGES),
        # The width bears on the grid, which is chosen in one way with scaling and in one without.
        *((tissue, 5, 1.0, change) for change in ("mixed", "unscaled huge")),
    ],
)
def test_protected_and_plain_runs_agree(load, components, mu, change):
    tables = [CHANGES[change][0](table) for table in load()]
    options = {"components": components, "mu": mu, **CHANGES[change][1]}
    secure, plain = (fit(tables, secure_aggregation=on, **options).result for on in (True, False))
    assert secure.converged
    assert secure.objective == pytest.approx(plain.objective, rel=1e-9, abs=0)


def test_masked_payloads_look_uniform_and_no_secret_is_left(tmp_path):
    fit(unlike_sites(features=30), folder=tmp_path)
    sent = [entry.message() for entry in verify(tmp_path).sent_by("site0")]
    assert {message.kind for message in sent} == {"hello", "masked", "ready"}
    for kind in ("totals", "spread", "dssal1-share"):
        words = [m.words for m in sent if m.kind == "masked" and m.of == kind]
        # Differences too: a mask that was used twice would cancel in them.
        for sample in [np.hstack(words), *([np.diff(words, axis=0)] if len(words) > 1 else [])]:
            octets = sample.ravel().view(np.uint8)
            assert stats.chisquare(np.bincount(octets, minlength=256)).pvalue > 1e-7
            assert stats.kstest(sample.ravel() / 2.0**64, "uniform").pvalue > 1e-7
    assert json.loads((tmp_path / "sites/site0/checkpoint.json").read_text())["secret"] is None


def three_sites(policies=None, **options):
    return Puppets(unlike_sites(), policies, **options)


def total(query, replies):
    return unmask_sum(Product, ring_for(query, job_sizes(8, 8, 3), 3, 8.0), replies)


E1, E2 = Multiply(z=np.eye(8, 1)), Multiply(z=np.eye(8, 1, -1))


def test_an_honest_request_gives_the_sum_and_fewer_sites_give_nothing():
    replies, pooled = three_sites().set_up().all(5, E1), np.vstack(unlike_sites())
    np.testing.assert_allclose(
        total(E1, replies).product, pooled.T @ pooled[:, :1] / 12400, atol=1e-15
    )
    with pytest.raises(ProtocolError, match="did not cancel"):
        total(E1, replies[:2])


def test_inconsistent_requests_give_noise_then_and_ever_after():
    sites = three_sites().set_up()
    replies = [sites.one(5, E1 if site else E2, site) for site in range(3)]
    for answers in (replies, sites.all(6, E1)):
        with pytest.raises(ProtocolError, match="did not cancel"):
            total(E1, answers)
        assert np.abs(sum(reply.words for reply in answers).view(np.int64)).min() > 2**30


def test_a_replayed_request_gets_the_same_bytes_and_a_changed_one_a_refusal():
    sites = three_sites().set_up()
    first = sites.one(5, E1)
    assert np.array_equal(sites.one(5, E1).words, first.words)
    assert sites.one(5, E2).rule == "protocol"
    with pytest.raises(ProtocolError):
        sites.one(6, E1)
    with pytest.raises(ResumeError):
        sites.one(1, sites.invite, site=1)


def test_a_swapped_key_or_a_shortened_roster_is_refused():
    own_key = masks.exchange_key(masks.new_secret())
    sites = three_sites()
    a, b, c = sites.members
    stranger = members.enrol(
        Authority.create().issue("site0"), own_key, wire.encode(1, sites.invite).digest
    )
    swapped = b.model_copy(update={"exchange_key": own_key})
    for site, entries in enumerate([(a, swapped, c), (a, b), (stranger, b, c)]):
        assert sites.one(2, sites.roster(entries), site).rule == "identity"


@pytest.mark.parametrize("pinned", [True, False])
def test_only_pins_stop_a_server_that_issues_the_certificates(pinned):
    def policy(identities):
        return Policy(pins={i.name: i.certificate.fingerprint for i in identities if pinned})

    sites, key = three_sites(policy), masks.exchange_key(masks.new_secret())
    fake = members.enrol(sites.authority.issue("site1"), key, wire.encode(1, sites.invite).digest)
    reply = sites.one(2, sites.roster((sites.members[0], fake, sites.members[2])))
    assert (reply.rule if pinned else reply.kind) == ("pins" if pinned else "masked")


@pytest.mark.parametrize(
    "request_",
    [
        Multiply(z=2 * np.eye(8, 3)),
        Multiply(z=np.eye(8, 7)),
        Multiply(z=np.eye(9, 3)),
        Dssal1Step(z=np.eye(8, 3), mu=0, stiffness=1),
        SendGram(),
        Centre(means=np.ones(8)),
    ],
)
def test_requests_outside_the_job_are_refused(request_):
    assert three_sites(algorithm="manpg-ada").set_up().one(5, request_).rule == "protocol"


def test_a_server_cannot_go_past_the_jobs_rounds():
    sites = three_sites(max_rounds=6).set_up()
    assert [sites.one(number, E1).kind for number in (5, 6, 7)] == ["masked", "masked", "refusal"]


def privacy_for(n, epsilon, low=-12, high=12, colluders=1):
    bounds = tuple(Bound(column=name, low=low, high=high) for name in numbered(n))
    return Privacy(epsilon=epsilon, colluders=colluders, bounds=bounds)


@pytest.mark.parametrize("colluders", [0, 2])
def test_the_noises_variance_matches_an_independent_calculation(tmp_path, colluders):
    n, tables = 120, [np.zeros((6, 120))] * 3
    privacy = privacy_for(n, 1.0, colluders=colluders)
    drawn = []
    for run in "ab":
        fit(tables, algorithm="gram", privacy=privacy, mu=0, seed=1, folder=tmp_path / run)
        drawn.append(Transcript(verify(tmp_path / run)).sums().first(Release).moments[1:])
    worst_row = np.full(n + 1, float(moments.GRID))
    sigma = needed_sigma(1.0, 1e-6) * np.linalg.norm(np.triu(np.outer(worst_row, worst_row)))
    assert np.var(drawn) == pytest.approx(sigma**2 * 3 / (3 - colluders), rel=0.06)
    assert np.array_equal(drawn[0], np.rint(drawn[0]))
    assert abs(np.corrcoef(drawn)[0, 1]) < 0.06
    # The exact profile of the Gaussian mechanism (Balle and Wang) confirms the guarantee.
    ratio = (
        single_release.pooled_scale(privacy, 3)
        * (1 - colluders / 3) ** 0.5
        / moments.sensitivity(n)
    )
    tails = stats.norm.cdf([0.5 / ratio - ratio, -0.5 / ratio - ratio])
    assert tails[0] - np.e * tails[1] < 1e-6


@given(st.lists(st.floats(-1e100, 1e100) | st.just(np.nan), min_size=4, max_size=4))
def test_no_row_moves_the_release_by_more_than_the_sensitivity(row):
    (y,) = moments.on_grid(np.array([row]), single_release.ranges_of(privacy_for(4, 1.0)))
    assert np.linalg.norm(np.triu(np.outer(y, y))) <= moments.sensitivity(4)


@pytest.mark.slow
def test_membership_on_tissue_stays_within_the_guarantee(tmp_path):
    # Still far more genes than people, so that an exact matrix would give away every member.
    tables = [table[:, :250] for table in tissue()]
    inside, outside = [t[::2] for t in tables], np.vstack([t[1::2] for t in tables])
    privacy = privacy_for(250, 1.0, low=3, high=15)
    fit(inside, algorithm="gram", privacy=privacy, mu=0, folder=tmp_path)
    transcript = Transcript(verify(tmp_path))
    rule = transcript.public.rule
    gram = single_release.as_gram(transcript.sums().first(Release), privacy, rule)
    members_, others = (
        membership.scores(
            Estimate.of_matrix(gram), (rows - rule.means) / rule.scales, few_rows=True
        )
        for rows in (np.vstack(inside), outside)
    )
    for false_rate in (0.01, 0.1, 0.2):
        found = np.count_nonzero(members_ > np.quantile(others, 1 - false_rate))
        # The threshold is itself estimated from 93 rows, hence the allowance on the rate.
        bound = np.e * (false_rate + 0.04) + 1e-6
        assert stats.binomtest(found, len(members_), bound, "greater").pvalue > 1e-4


def test_with_many_rows_the_private_result_is_near_the_exact_one(tmp_path):
    tables = unlike_sites(rows=(100_000,) * 3)
    exact = fit(tables, algorithm="gram", mu=0.2)
    private = fit(tables, algorithm="gram", mu=0.2, privacy=privacy_for(8, 3.0), folder=tmp_path)
    assert (
        np.abs(np.abs(private.loadings.values.T @ exact.loadings.values).max(axis=0) - 1).max()
        < 0.01
    )
    assert private.result.n_samples == pytest.approx(300_000, abs=200)
    np.testing.assert_allclose(private.result.means, exact.result.means, atol=0.02)
    assert [e.kind for e in verify(tmp_path).sent_by("site0")] == ["hello", "masked", "ready"]


def test_an_exhausted_budget_refuses_the_next_run(cli, files, tmp_path):
    bounds = write_table(tmp_path / "bounds.csv", [(f"f{j}", -9, 9) for j in range(8)])
    (tmp_path / "policy.toml").write_text("epsilon_budget = 1.6")
    job = (*files, "--in-process", "--epsilon", 1, "--bounds", bounds)
    private = (*job, "--algorithm", "gram", "--policy", tmp_path / "policy.toml")
    outcomes = [cli("run", *private, "--out", tmp_path / name) for name in "abc"]
    assert [outcome.status for outcome in outcomes] == [0, 0, 4]
    assert "1.45 of 1.6 is spent" in outcomes[2].err
    assert (
        "cannot protect dssal1"
        in cli("run", *job, "--algorithm", "dssal1", "--out", tmp_path / "d").err
    )
    assert cli("audit", tmp_path / "a", "--data", *files, "--fail-on", "recovered").status == 0
    assert cli("audit", tmp_path / "a/sites/site0").status == 0
