"""What has not declared itself private is refused at the site, and what has is negotiated."""

from dataclasses import replace

import numpy as np
import pytest

from fedsparse.clients.site import Site
from fedsparse.data.reader import read_table
from fedsparse.errors import RefusedError
from fedsparse.identity import abilities
from fedsparse.identity.authority import Authority
from fedsparse.preparation import steps
from fedsparse.preparation.step import Step
from fedsparse.protocol import message
from fedsparse.protocol.guarantee import Privacy, Range, ReleasePlan
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import Begin, Clipped, SumRows
from fedsparse.protocol.schema import NEWEST, added
from fedsparse.protocol.session import Centre, Count, Invite, Release, Standardise
from fedsparse.protocol.solving import Multiply, SendGram
from fedsparse.trusted import releases
from fedsparse.trusted.conversation import PrivateConversation
from fedsparse.trusted.policy import Policy
from fedsparse.trusted.releases import sums
from hostile import Puppets
from support import unlike_sites

PRIVACY = Privacy(epsilon=1, colluders=1, common=Range(low=-9, high=9), releases=ReleasePlan())
JOB = {"algorithm": "private", "components": 1, "privacy": PRIVACY}
RULE = {"centre": np.zeros(8), "scales": np.ones(8), "parts": 100}


class Ranks(Step):
    """Each row's rank depends on all the others. It says nothing of privacy."""

    def repeat(self, offer, job, memories, observer):
        ranks = offer.table.values.argsort(axis=0).argsort(axis=0).astype(float)
        return replace(offer, table=replace(offer.table, values=ranks))


class AdmittedRanks(Ranks):
    goes_with_noise = False


@pytest.mark.parametrize("step", [Ranks, AdmittedRanks])
@pytest.mark.parametrize("flags", [(), ("--algorithm", "gram"), ("--topology", "ring")])
def test_a_step_in_which_rows_bear_on_each_other_is_refused(
    cli, files, tmp_path, monkeypatch, step, flags
):
    monkeypatch.setattr(steps, "STEPS", (*steps.STEPS[:2], step(), *steps.STEPS[2:]))
    job = ("run", *files, "--in-process", "--mu", 0, "--out")
    outcome = cli(*job, tmp_path / "private", "--epsilon", 1, "--bounds", "0:60", *flags)
    assert (outcome.status, f"{step.__name__} has no form that" in outcome.err) == (4, True)
    assert not any(b'"masked"' in path.read_bytes() for path in tmp_path.rglob("ledger.jsonl"))
    assert cli(*job, tmp_path / "exact", "--algorithm", "gram").status == 0


class LaterJob(Job):
    ranks: bool = added(False, since=NEWEST)


class LaterPrivacy(Privacy):
    quieter: bool = added(False, since=NEWEST)


@pytest.mark.parametrize(
    "changes",
    [
        {"ranks": True},
        {"privacy": LaterPrivacy(**dict(PRIVACY), quieter=True)},
        # `Job` refuses these too, but the site must not rely on that.
        {"max_missing": 0.5},
        {"screen": True},
        {"top_variable": 3},
    ],
)
def test_the_core_refuses_an_option_that_declares_nothing_before_it_asks_for_the_table(changes):
    job = LaterJob(sites=("a", "b", "c"), **JOB).model_copy(update=changes)
    party = Site(Authority.create().issue("a"), None, Policy(), None).party
    conversation = PrivateConversation(party, "11" * 32, "22" * 32, seal=pytest.fail)
    with pytest.raises(RefusedError, match="no form that --epsilon covers"):
        conversation.respond(1, Invite.model_construct(run="ab" * 32, job=job), b"")


def test_a_table_that_was_guessed_at_cannot_be_sealed(files):
    site = Site(Authority.create().issue("a"), read_table(files[0]), Policy(), None)
    with pytest.raises(TypeError, match="never be sealed"):
        site.seal(Job(sites=("a", "b", "c"), **JOB))


def begun():
    sites = Puppets(unlike_sites(), **JOB)
    sites.all(2, Begin(members=sites.members, columns=sites.columns))
    return sites


@pytest.mark.parametrize("after_a_release", [False, True])
def test_a_private_conversation_answers_no_exact_request(after_a_release):
    ones = np.ones(8)
    for make in (
        lambda s: Count(members=s.members, columns=s.columns),
        lambda s: Release(members=s.members, columns=s.columns),
        lambda _: Centre(means=ones),
        lambda _: Standardise(rows=9, means=ones, scales=ones, total_variance=8),
        lambda _: Multiply(z=np.eye(8, 1)),
        lambda _: SendGram(),
    ):
        sites = begun()
        if after_a_release:
            assert sites.one(3, SumRows(**RULE)).kind == "masked"
        assert sites.one(3 + after_a_release, make(sites)).rule == "protocol"


@pytest.fixture
def new_kind(monkeypatch):
    monkeypatch.setattr(releases, "KINDS", dict(releases.KINDS))

    class SumAgain(SumRows):
        kind = "sum-again"

    yield SumAgain
    del message.KINDS[SumAgain.kind]


def test_a_new_kind_of_release_is_refused_until_it_is_registered_and_is_then_announced(new_kind):
    sites = begun()
    assert abilities.lacking(sites.members, new_kind.kind, NEWEST) == [0, 1, 2]
    assert abilities.lacking(sites.members, SumRows.kind, releases.KINDS[SumRows].since) == []
    assert sites.one(3, new_kind(**RULE)).rule == "protocol"
    releases.release(new_kind, since=NEWEST)(sums.sum_rows)
    sites = begun()
    assert abilities.lacking(sites.members, new_kind.kind, NEWEST) == []
    assert sites.one(3, new_kind(**RULE)).kind == "masked"


def test_every_request_for_a_release_is_registered():
    asking = {kind for kind in message.KINDS.values() if issubclass(kind, Clipped | Release)}
    assert asking == releases.KINDS.keys()
