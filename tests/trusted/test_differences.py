"""Differences within a site and nominations, beyond what `test_bounds.py` attacks."""

from collections import Counter
from unittest import mock

import numpy as np
import pytest

from fedsparse.protocol.job import Job
from fedsparse.protocol.private import Nominate, SumCovariances, SumSquares
from fedsparse.tables.people import NOBODY
from fedsparse.trusted import differences, measurements, options, releases
from fedsparse.trusted.differences import Differences
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.table import SealedTable
from fedsparse.trusted.transformations import Merits


def in_this_order(rows):
    return np.column_stack([np.arange(rows), np.zeros(rows)]).astype(np.uint64)


def moved(request, fewer, more, words=in_this_order):
    """As a share of the stated sensitivity."""
    statistic = releases.statistic(request, Ranges.endless(fewer.shape[1]))
    with mock.patch.object(differences, "secret_words", words):
        step = statistic.function(more) - statistic.function(fewer)
    return np.linalg.norm(step) / statistic.sensitivity


def square(columns):
    return SumSquares(centre=np.zeros(columns), scales=np.full(columns, 1e-3), over="signs")


def steps(table, covariates=None, cells=7):
    found = Differences.of(table, Ranges.endless(table.shape[1]), covariates, signs=False)
    return np.vstack(list(found.blocks(cells))) * np.sqrt(2)


def test_the_bounds_for_differences_are_reached():
    # The newcomer lies above both neighbours, between whom the two columns go opposite ways.
    fewer = np.array([[0.0, 1], [0.5, 0.5], [1, 0]])
    more = np.vstack([fewer, [5, 5]])
    scoring = {"directions": np.array([[0.0], [1]]), "gains": np.full(1, 9.0)}
    covariances = SumCovariances(
        centre=np.zeros(2),
        scales=np.ones(2),
        over="signs",
        offsets=np.zeros(1),
        measured=1,
        radius=1,
        **scoring,
    )
    assert 0.99 < moved(covariances, fewer, more) <= 1
    assert 0.97 < moved(square(200), np.tile(fewer, 100), np.tile(more, 100)) <= 1


def test_an_order_from_a_public_seed_would_break_the_bound():
    def seeded(rows):
        return np.random.default_rng(0).integers(2**63, size=(rows, 2), dtype=np.uint64)

    more = np.random.default_rng(1).normal(size=(400, 30))
    assert moved(square(30), more[1:], more, seeded) > 2


def test_the_cycle_is_drawn_anew_and_holds_each_row_twice():
    table = np.eye(30)
    first, second = steps(table), steps(table)
    assert not np.allclose(first, second)
    assert np.allclose(np.abs(first).sum(axis=0), 2)
    assert np.allclose(first.sum(axis=0), 0)


def test_neighbours_share_their_category_and_are_next_in_age():
    rng = np.random.default_rng(0)
    age, sex = rng.permutation(np.arange(-20.0, 20)), np.tile([7.0, 9], 20)
    found = steps(np.c_[age, sex], np.c_[sex, 0 * sex, 0 * age, age])
    compared = found[~np.isnan(found[:, 0])]
    expected = np.concatenate([np.diff(np.sort(age[sex == own])) for own in (7, 9)])
    assert np.allclose(compared, np.c_[expected, 0 * expected])


@pytest.mark.parametrize("missing", ["mean", "drop"])
def test_covariates_stay_with_their_person(missing):
    rng = np.random.default_rng(0)
    owners = rng.permutation([*np.repeat(range(12), 2), NOBODY])
    values = np.c_[owners, np.where(owners % 3, 1, np.nan)]
    table = SealedTable("ab", values, ("a", "b"), owners=owners, covariates=values[:, [0, 0]])
    job = Job(sites=("x", "y"), person="id", missing=missing)
    rows = options.to_rows(job, table, "ab").function(values)
    assert len(rows) == (8 if missing == "drop" else 12)
    assert np.array_equal(options.covariates(job, table, "ab")[:, 0], rows[:, 0])


def test_a_merit_is_the_sum_of_the_five_largest_sign_products():
    table = np.random.default_rng(0).integers(-2, 3, (40, 600)).astype(float)
    request = Nominate(centre=np.zeros(600), scales=np.ones(600), picks=2, rate=1)
    products = np.abs(np.sign(table).T @ np.sign(table)) * (1 - np.eye(600))
    found = releases.statistic(request, Ranges.endless(600)).function(table)
    assert np.array_equal(found, np.sort(products)[:, -5:].sum(axis=1))


def test_picks_have_the_chances_that_were_paid_for():
    epsilon, merits = 0.6, np.array([0.0, 50, 100])
    measurement = measurements.of(Merits(lambda _: merits, 15, 1), 1, epsilon**2 / 8, 3)
    picks = Counter(int(measurement.function(None).argmax()) for _ in range(1500))
    weights = np.exp(epsilon * merits / 30)
    assert measurement.rho == pytest.approx(epsilon**2 / 8)
    assert [picks[k] / 1500 for k in range(3)] == pytest.approx(weights / weights.sum(), abs=0.06)
