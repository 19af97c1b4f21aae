import numpy as np
import pytest

from fedsparse.preparation import screen, screen_checks, standardise
from fedsparse.protocol.session import Centre, Dominance, Screen
from fedsparse.protocol.solving import Multiply, job_sizes
from fedsparse.secure_sum.fixed_point import ring_for, unmask_sum
from fedsparse.trusted import masks
from fedsparse.verification.verify import verify
from hostile import Puppets, long_sum
from support import fit, heart, read_run, tissue, unlike_sites, with_rare_value, write_sites

RARE = with_rare_value(unlike_sites())


def statement(pooled, centre):
    spread, counts = standardise.spread(pooled, centre), standardise.totals(pooled).counts
    return Screen(rows=len(pooled), counts=counts, **dict(spread))


def dominated(tables):
    squares = np.square(np.vstack(tables) - np.vstack(tables).mean(axis=0))
    return np.flatnonzero(squares.max(axis=0) > squares.sum(axis=0) / 5)


@pytest.mark.parametrize(
    "flags",
    [
        ("--algorithm", "nystrom"),
        ("--algorithm", "nystrom", "--no-scale"),
        ("--algorithm", "gram", "--no-secure-aggregation"),
        ("--algorithm", "rextra"),
    ],
)
def test_the_result_is_that_of_the_other_columns(cli, tmp_path, flags):
    files = write_sites(tmp_path / "in", RARE)
    job = (*files, "--in-process", "--mu", 0, *flags)
    outcome = cli("run", *job, "--screen", "--out", tmp_path / "a")
    cli("run", *job, "--exclude", "f8", "--out", tmp_path / "b")
    (result, screened), (_, excluded) = read_run(tmp_path / "a"), read_run(tmp_path / "b")
    assert "left out by the screen, as one row stands far out in each: 'f8'" in outcome.err
    assert (result["screened_features"], result["constant_features"]) == (["f8"], [])
    assert (result["means"][8], result["format_version"]) == (0, 3)
    np.testing.assert_allclose(screened, np.vstack([excluded, np.zeros(3)]), atol=1e-7)
    assert cli("ledger", "verify", tmp_path / "a").status == 0
    assert cli("transform", tmp_path / "a", files[0]).status == 0
    assert cli("audit", tmp_path / "a", "--data", *files).status == 0


@pytest.mark.parametrize(("load", "count"), [(heart, 0), (tissue, 9)])
def test_on_real_data_it_takes_one_masked_round(tmp_path, load, count):
    found = fit(load(), algorithm="gram", mu=0, screen=True, folder=tmp_path).result
    assert found.screened_features == tuple(f"x{j + 1}" for j in dominated(load()))
    assert (len(found.screened_features), found.rounds) == (count, 7)
    assert {e.kind for e in verify(tmp_path).sent_by("site0")} == {"hello", "masked", "ready"}


@pytest.mark.parametrize("change", [1e-120, 1e90, "offset", "gaps", "constant"])
def test_honest_sums_pass_the_sites_check_at_any_scale(change):
    odd = {
        "offset": lambda t: t + 1e12,
        "gaps": lambda t: np.where(t < -2, np.nan, t),
        "constant": lambda t: np.c_[t, np.full(len(t), 0.1), np.full(len(t), np.nan), 0 * t[:, 0]],
    }
    tables = [odd[change](table) if change in odd else table * change for table in RARE]
    assert "x9" in fit(tables, algorithm="gram", mu=0, screen=True).result.screened_features


def test_without_it_only_the_exposed_site_is_warned(cli, tmp_path):
    files = write_sites(tmp_path / "in", RARE)
    said = cli("run", *files, "--in-process", "--algorithm", "gram", "--out", tmp_path).err
    assert said.count("stands far out in 'f8'") == 1
    assert "[site1] warning: one of this site's rows" in said
    assert "stands far out in 'f8'" in cli("check", files[1]).out
    assert "the screen leaves out 'f8'" in cli("check", files[1], "--screen").out
    assert "'f8'" not in cli("check", files[0]).out


def test_a_study_with_few_rows_is_warned_once(cli, processes, tmp_path):
    files = write_sites(tmp_path / "in", unlike_sites(rows=(9, 9, 9), features=40))
    said = processes.fork("run", *files, "--algorithm", "gram", "--out", "out").ends(0)
    assert said.count("only 27 rows for 40 columns") == 1
    assert "may be rebuilt whole" in cli("check", files[0]).out


def screened(tables, *, spread=1.0, keep=False, **change):
    """A server that may overstate the last column's spread, or keep that column anyway."""
    sites, pooled = Puppets(tables, algorithm="nystrom", screen=True), np.vstack(tables)
    centre = pooled.mean(axis=0)
    sites.all(2, sites.roster())
    sites.all(3, Centre(means=centre))
    stated = statement(pooled, centre)
    stated = stated.model_copy(update=change)
    stated.squares[-1] *= spread
    replies = sites.all(4, stated)
    ring = ring_for(stated, job_sizes(9, 9, 3), 3, 0.0)
    counts = unmask_sum(Dominance, ring, replies).counts * (not keep)
    rule = screen._rule_without(np.flatnonzero(counts), stated, centre, sites.invite.job)[0]
    return (
        sites,
        replies,
        rule.model_copy(update={"attestations": (*map(screen_checks.of, replies),)}),
    )


def test_a_server_cannot_hide_a_rare_value_by_overstating_the_spread():
    sites, _, rule = screened(RARE)
    assert (rule.screened, {reply.kind for reply in sites.all(5, rule)}) == ((8,), {"ready"})
    for spread in (10, 1 + 1e-6):
        sites, _, rule = screened(RARE, spread=spread)
        assert [reply.rule for reply in sites.all(5, rule)] == ["protocol"] * 3
        assert "not the sites' own" in str(sites.gates[0].failure)


@pytest.mark.parametrize("change", [{"rows": 2**53 - 1}, {"rows": 126}, {"counts": 124.0}])
def test_nor_by_misstating_a_count(change):
    if "counts" in change:
        change = {"counts": np.r_[np.full(8, 125.0), change["counts"]]}
    sites, _, rule = screened(RARE, **change)
    assert [reply.rule for reply in sites.all(5, rule)] == ["protocol"] * 3
    assert "not the sites' own" in str(sites.gates[0].failure)


def test_nor_by_altering_the_checks_or_the_scales():
    sites, _, rule = screened(RARE)
    a, b, c = rule.attestations
    changes = [
        {"attestations": (a, b.model_copy(update={"words": c.words}), c)},
        {"attestations": (a, b)},
        {"scales": 3 * rule.scales},
    ]
    for site, change in enumerate(changes):
        assert sites.one(5, rule.model_copy(update=change), site).rule == "protocol"


def test_a_server_that_keeps_the_column_gets_noise_and_no_sites_name():
    sites, _, rule = screened(RARE, keep=True)
    assert {reply.kind for reply in sites.all(5, rule)} == {"ready"}
    total = sum(reply.words for reply in sites.all(6, Multiply(z=np.eye(9, 1, -8))))
    assert total[-1] != 0
    assert [gate.objection is not None for gate in sites.gates] == [False, True, False]


@pytest.mark.parametrize("spread", [1.0, 1e-300])
def test_the_screens_sum_is_the_same_however_the_rows_are_divided(monkeypatch, spread):
    # The checks' weights follow from the run's history, which holds fresh keys.
    monkeypatch.setattr(masks, "extend_history", lambda *_: bytes(32))
    pooled, sums = np.vstack(RARE), []
    for tables in (RARE, np.split(pooled, [7, 100])):
        sites, centre = Puppets(tables, screen=True), pooled.mean(axis=0)
        sites.all(2, sites.roster())
        sites.all(3, Centre(means=centre))
        stated = statement(pooled, centre)
        stated.squares[:] *= spread
        sums.append(long_sum(sites.all(4, stated)))
    assert sums[0] == sums[1]
