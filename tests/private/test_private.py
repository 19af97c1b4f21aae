"""The algorithm `private`: its guarantee, and what its users get."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import planted
from fedsparse import FederatedSparsePCA
from fedsparse.attacks.views.server import Transcript
from fedsparse.clients.gate import Gate
from fedsparse.planning.schedule import ReleaseSchedule
from fedsparse.protocol.guarantee import Bound, Privacy, Range, ReleasePlan
from fedsparse.protocol.private import (
    Begin,
    SumLevels,
    SumProducts,
    SumRows,
)
from fedsparse.protocol.solving import Multiply
from fedsparse.trusted import clipping, releases
from fedsparse.trusted.filter import fixed_schedules
from fedsparse.trusted.policy import Policy
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import squares
from fedsparse.verification.verify import verify
from hostile import Puppets
from omics import write_bed
from support import (
    Findings,
    correlation,
    fit,
    genotypes,
    heart,
    needed_sigma,
    read_run,
    unlike_sites,
    write_sites,
    write_table,
)

HEART = [(18, 100), (0, 1), (1, 4), (0, 250), (0, 700), (0, 1), (0, 2), (50, 220), (0, 1), (-3, 7)]
JOB = ("--epsilon", 1, "--bounds", "-12:12", "--in-process")


def privacy(epsilon=1, colluders=1, **more):
    more = more or {"common": Range(low=-12, high=12)}
    return Privacy(epsilon=epsilon, colluders=colluders, releases=ReleasePlan(), **more)


def kept(tables, z):
    matrix = correlation(tables)
    return np.vdot(z, matrix @ z) / np.linalg.eigvalsh(matrix)[-z.shape[1] :].sum()


@pytest.mark.parametrize("square", [True, False])
def test_the_sensitivity_is_nearly_reached_and_holds_on_the_widest_rows(square):
    def moved(query, row):
        statistic = releases.statistic(query, Ranges.endless(row.shape[1]))
        return np.linalg.norm(statistic.function(row)) / statistic.sensitivity

    for query in planted.hostile(square=square):
        assert 0.99 < moved(query, planted.PLANTED) <= 1
    ones = np.ones(700_000)
    assert (
        moved(SumProducts(centre=-ones, scales=ones, directions=np.ones((700_000, 2))), ones[None])
        <= 1
    )


@pytest.mark.parametrize(("epsilon", "sites", "colluders"), [(1, 4, 1), (3, 2, 0), (0.1, 900, 899)])
def test_either_fixed_schedule_composes_to_an_independent_calculation(epsilon, sites, colluders):
    schedule = ReleaseSchedule(privacy(epsilon, colluders), sites)
    for fixed in fixed_schedules(privacy(epsilon, colluders)):
        parts = [int(100 * share) for _, share in fixed]
        variances = [schedule.site_noise(each) ** 2 * (sites - colluders) for each in parts]
        sigma = sum(1 / variance for variance in variances) ** -0.5
        assert sigma == pytest.approx(needed_sigma(epsilon, 1e-6), rel=1e-4)
        # The exact profile of the Gaussian mechanism (Balle and Wang) confirms the guarantee.
        tails = stats.norm.cdf([0.5 / sigma - epsilon * sigma, -0.5 / sigma - epsilon * sigma])
        assert tails[0] - np.exp(epsilon) * tails[1] < 1e-6


@pytest.mark.parametrize(("epsilon", "sites", "colluders"), [(1, 4, 1), (8, 3, 2)])
def test_any_parts_that_a_server_picks_compose_to_the_same(epsilon, sites, colluders):
    schedule, rng, rho = (
        ReleaseSchedule(privacy(epsilon, colluders), sites),
        np.random.default_rng(0),
        0,
    )
    while schedule.parts_left:
        schedule.advance(taking(SQUARE[0], int(rng.integers(schedule.parts_left)) + 1))
        rho += 1 / (2 * schedule.site_noise() ** 2 * (sites - colluders))
    assert 1 - 1e-4 < rho * 2 * needed_sigma(epsilon, 1e-6) ** 2 < 1 + 1e-9


def test_the_least_noise_that_a_job_can_have_still_adds_up_like_a_gaussian():
    plan = ReleasePlan(sums=(1000, 1), products=(1,), scores=1)
    least = ReleaseSchedule(Privacy(epsilon=1000, delta=0.01, colluders=0, releases=plan), 1000)
    assert least.site_noise(1000) * clipping.ROW > 40


def test_the_pooled_noise_is_as_large_as_the_job_says(tmp_path):
    fit(
        [np.zeros((6, 3000))] * 3,
        algorithm="private",
        privacy=privacy(),
        components=1,
        mu=0,
        max_rounds=15,
        folder=tmp_path,
    )
    drawn = Transcript(verify(tmp_path)).sums().first(SumRows).values[1:]
    sigma = needed_sigma(1, 1e-6) * np.hypot(2**16, 2**16 // 3) / np.sqrt(0.06)
    assert np.var(drawn) == pytest.approx(sigma**2 * 3 / 2, rel=0.15)


@pytest.mark.parametrize("server", planted.SERVERS)
def test_a_planted_row_shows_no_more_than_epsilon(seeded, server):
    assert planted.lower_bound(1, server, 40) <= 1


@pytest.mark.parametrize("server", ["hostile square", "hostile products", "hostile adaptive"])
@pytest.mark.slow
def test_it_catches_a_tenth_of_the_noise(seeded, server):
    seeded[0] = 0.1
    assert planted.lower_bound(1, server, 100) > 1


def test_it_catches_a_site_that_does_not_clip(seeded, monkeypatch):
    def rounded(rows, length):
        return np.rint(rows.clip(-20, 20) * length)

    monkeypatch.setattr(squares, "clipped", rounded)
    monkeypatch.setattr(clipping, "rounded", rounded)
    monkeypatch.setattr(
        clipping.WholeRows, "lengths", lambda self, least: np.full((len(self.cells), 1), least)
    )
    assert planted.lower_bound(1, "hostile square", 40) > 1


def begun(folder=None, **policy):
    tables = [table[:, :3] for table in unlike_sites()]
    job = {"algorithm": "private", "components": 1, "privacy": privacy()}
    sites = Puppets(tables, lambda _: Policy(**policy), folder, **job)
    sites.all(2, Begin(members=sites.members, columns=sites.columns))
    return sites


def taking(query, parts, **more):
    return query.model_copy(update={"parts": parts, **more})


SQUARE, PRODUCTS = planted.hostile(square=True), planted.hostile(square=False)


@pytest.mark.parametrize(
    "script",
    [
        [*SQUARE, SQUARE[-1]],
        [*SQUARE, PRODUCTS[6]],
        [*PRODUCTS[:7], SQUARE[-1]],
        [*PRODUCTS[:11], PRODUCTS[6]],
        [*PRODUCTS, PRODUCTS[0]],
        [SQUARE[-1]],
        [SumLevels(centre=np.ones(3), scales=np.ones(3))],
        [SQUARE[0], taking(SQUARE[1], 1)],
        [taking(SQUARE[0], 1), SQUARE[1]],
        [taking(SQUARE[0], 6000), taking(SQUARE[0], 4001)],
        [taking(SQUARE[0], 6000), taking(SQUARE[-1], 4000), taking(SQUARE[0], 1)],
        [taking(SQUARE[0], 1)] * 48,
        [taking(SQUARE[0], 1, places=(0, 1, 3))],
        [taking(SQUARE[0], 1, places=(0, 1, 1))],
        [taking(SQUARE[0], 1, places=(0, 1))],
        [*PRODUCTS[:6], Multiply(z=np.eye(3, 1))],
    ],
)
def test_a_release_beyond_the_schedule_is_refused(script):
    sites = begun()
    kinds = [sites.one(number, query).kind for number, query in enumerate(script, 3)]
    assert kinds == ["masked"] * (len(script) - 1) + ["refusal"]


def test_a_site_that_allows_few_rounds_takes_only_the_fixed_schedule():
    assert begun(max_rounds=15).one(3, SQUARE[0]).kind == "masked"
    assert begun(max_rounds=15).one(3, taking(SQUARE[0], 1)).kind == "refusal"


@pytest.mark.parametrize("parts", [0, 700])
def test_it_is_charged_once_and_no_release_is_drawn_again(tmp_path, parts):
    sites = begun(tmp_path / "run", budget_folder=tmp_path, epsilon_budget=1)
    script = [taking(query, parts) for query in SQUARE]

    def reopen():
        sites.gates[0].close()
        sites.gates[0] = Gate(sites.sites[0], resume=True)

    first = sites.one(3, script[0])
    (spend,) = json.loads((tmp_path / "site0.json").read_text())["spent"].values()
    assert spend["epsilon"] == 1
    reopen()
    assert np.array_equal(sites.one(3, script[0]).words, first.words)
    earlier = shutil.copytree(tmp_path / "run/site0", tmp_path / "copy")
    assert sites.one(4, script[1]).kind == "masked"
    reopen()
    assert sites.one(5, script[2]).kind == "masked"
    sites.gates[0].close()
    shutil.copytree(earlier, tmp_path / "run/site0", dirs_exist_ok=True)
    reopen()
    assert sites.one(4, script[1]).rule == "epsilon_budget"
    assert len(json.loads((tmp_path / "site0.json").read_text())["spent"]) == 1


def test_heart_keeps_most_of_its_variance(seeded):
    bounds = [Bound(column=f"x{j}", low=a, high=b) for j, (a, b) in enumerate(HEART, 1)]
    draws = [
        fit(heart(), algorithm="private", mu=0, privacy=privacy(bounds=bounds)) for _ in range(9)
    ]
    assert np.median([kept(heart(), draw.loadings.values) for draw in draws]) > 0.93
    assert max(draw.result.rounds for draw in draws) <= 21


def structured(rows, columns):
    """Two factors, each on a tenth of the columns."""
    rng = np.random.default_rng(0)
    factors = np.arange(columns) // (columns // 10) == np.arange(2)[:, None]
    table = rng.normal(size=(rows, 2)) * [1.5, 1] @ factors + rng.normal(size=(rows, columns))
    return np.split(table + 2, 4)


@pytest.mark.parametrize(("columns", "max_rounds"), [(40, 50), (300, 15), (300, 50)])
@pytest.mark.parametrize(
    "options", [{"mu": 0}, {"mu": 0, "scale": False}, {"sparsity": 0.8}, {"nonzeros": (4,)}]
)
def test_real_components_are_found_and_the_rest_marked(seeded, columns, max_rounds, options):
    tables = structured(3200, columns)
    job = {"algorithm": "private", "components": 3, "max_rounds": max_rounds}
    found = fit(tables, **job, privacy=privacy(2), **options)
    z, result = found.loadings.values, found.result
    # A third short list may take further columns of a true factor, which a measurement then shows.
    is_real = result.explained_variance_interval and not z[columns // 5 :, 2].any()
    assert result.converged
    assert result.noise_components == (3,) or (is_real and not result.noise_components)
    assert result.rounds <= max_rounds
    for k, block in enumerate(np.split(z, 10)[:2]):
        assert np.linalg.norm(block[:, k]) > 0.9
    if "nonzeros" in options:
        assert list(np.count_nonzero(z, axis=0)) == [4] * 3
    if options == {"mu": 0}:
        true = np.diag(z.T @ correlation(tables) @ z)[:2] / columns
        np.testing.assert_allclose(result.explained_variance_ratio[:2], true, rtol=0.25)


def test_the_estimator_takes_bounds_in_every_form(seeded):
    tables = [pd.DataFrame(table) for table in structured(3200, 20)]
    lows, highs = np.full(20, -8), np.full(20, 12)
    for bounds in (
        None,
        (-8, 12),
        (lows, highs),
        (-8, highs),
        np.c_[lows, highs],
        dict.fromkeys(range(20), (-8, 12)),
    ):
        model = FederatedSparsePCA(2, mu=0, epsilon=3, bounds=bounds).fit(tables)
        assert kept(tables, model.components_.T) > 0.97
        assert not model.noise_components_.any()
    for bad in (
        {"bounds": (0, 1)},
        {"epsilon": 1, "bounds": (1, 0)},
        {"epsilon": 1, "bounds": 3},
    ):
        with pytest.raises(ValueError, match="bound"):
            FederatedSparsePCA(**bad).fit(tables)
    with pytest.raises(ValueError, match="one reading"):
        FederatedSparsePCA(epsilon=1, bounds=((0, 1), (2, 3))).fit(tables[0].iloc[:, :2])


@pytest.mark.parametrize("flags", [(), ("--no-secure-aggregation",), ("--algorithm", "gram")])
def test_a_run_is_verified_and_attacked_beside_its_bound(cli, seeded, tmp_path, flags):
    *tables, others = structured(400, 20)
    files, holdout = write_sites(tmp_path, tables), write_sites(tmp_path / "other", [others])
    out = tmp_path / "out"
    assert cli("run", *files, *JOB, *flags, "--out", out).status == 0
    assert read_run(out)[0]["format_version"] == (3 if "gram" in flags else 4)
    assert cli("ledger", "verify", out).status == 0
    audit = cli("audit", out, "--data", *files, "--holdout", *holdout, "--fail-on", "recovered")
    assert audit.status == 0
    assert "at most 2 participants in 100" in audit.out
    assert "The best test here picked out" in (out / "audit/report.html").read_text()
    assert Findings(out).one(adversary="server", attack="records", site=None)["records"] == 0
    assert Findings(out).one(adversary="server", attack="membership", site=None)["auc"] < 0.73
    assert cli("audit", out / "sites/site0").status == 0


def test_genotypes_need_no_bounds_and_too_few_rows_are_said(cli, seeded, tmp_path):
    beds = [write_bed(tmp_path / f"site{k}.bed", genotypes(60, 400, k)) for k in range(3)]
    assert "Warning: too few rows: with 180 rows" in cli("check", beds[0], "--epsilon", 1).out
    assert "should come out well" in cli("check", beds[0], "--epsilon", 1, "--rows", 50_000).out
    outcome = cli(
        "run", *beds, "--epsilon", 1, "--nonzeros", 5, "--in-process", "--out", tmp_path / "out"
    )
    assert "too few rows" in outcome.err
    assert read_run(tmp_path / "out")[0]["noise_components"] == [1, 2, 3]


def test_on_the_fixed_schedule_a_missing_range_is_an_error_that_offers_a_blank_template(
    cli, files, tmp_path
):
    run = ("run", *files, "--epsilon", 1, "--out", tmp_path / "out", "--in-process")
    fixed = ("--max-rounds", 15)
    for outcome in (cli(*run, *fixed), cli("check", files[0], "--epsilon", 1, *fixed)):
        assert (outcome.status, "--template" in outcome.err) == (2, True)
    bounds = tmp_path / "b.csv"
    assert cli("check", files[0], "--template", bounds).status == 0
    header, *lines = bounds.read_text().split()
    assert (header[:13], lines) == ("name,low,high", [f"f{j},,,,,," for j in range(8)])
    assert "'f0', has no range" in cli(*run, "--bounds", bounds).err
    write_table(bounds, [(f"f{j}", -9, 9) for j in range(7)])
    assert "range for 'f7'" in cli(*run, "--bounds", bounds, "--exclude", "f0").err
    assert "give them no range: 'f7'" in cli(*run, "--bounds", bounds).err
    assert "low bound" in cli(*run, "--bounds", "3:1").err


def test_with_one_range_the_header_alone_picks_the_columns(cli, tmp_path):
    def offered(rows, *flags):
        write_table(path := tmp_path / "a.csv", np.array(rows, object), ["id", "n", "a", "b"])
        return cli("check", path, *JOB[:-1], "--components", 1, *flags)

    rows = [[k, k, k % 3, k % 2] for k in range(20)]
    # The usual reader would drop n as a counter, and keep id, depending on the last row.
    for table in (rows, [*rows, [0.5, 7, 1, 1]]):
        assert "and 3 columns would be used" in offered(table).out
    worded = [[k, k, k % 3, "no"] for k in range(20)]
    assert "--exclude" in offered(worded).err
    assert "and 2 columns" in offered(worded, "--exclude", "b").out


@pytest.mark.parametrize(("spread", "high"), [(0, 9), (1, 1000), (1, 5)])
def test_columns_with_nothing_in_common_seldom_give_a_clear_component(seeded, spread, high):
    rng, job = np.random.default_rng(0), privacy(common=Range(low=-5, high=high))
    tables = (1 + spread * rng.normal(size=(3, 300, 4)) for _ in range(20))
    fits = [fit(list(each), algorithm="private", mu=0, privacy=job) for each in tables]
    assert sum(1 not in found.result.noise_components for found in fits) <= 2
