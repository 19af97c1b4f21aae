"""Every transformation and measurement that is registered is attacked here. None is listed."""

from collections import Counter
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from drawing import (
    COLUMNS,
    field_of,
    neighbouring_people,
    neighbours,
    neighbours_in_a_cycle,
    places,
    requests,
)
from fedsparse.errors import RefusedError
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import SumRows
from fedsparse.protocol.session import Release
from fedsparse.secure_sum.fixed_point import ring_for
from fedsparse.tables.base import blocks, dense
from fedsparse.tables.packed import Packed
from fedsparse.trusted import differences, masks, measurements, noise, options, people, releases
from fedsparse.trusted.clipping import ROW, clipped, over_standardised_rows
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import sums
from fedsparse.trusted.table import SealedTable
from fedsparse.trusted.transformations import Merits, RowTransformation, Statistic

quickly = settings(max_examples=120, phases=[Phase.generate], report_multiple_bugs=False)
ranges = st.sampled_from([(-1e100, 1e100), (0, 2), (1e-99, 3e-99), (-np.inf, np.inf)]).map(
    lambda ends: Ranges(*np.outer(ends, np.ones(COLUMNS)))
)


def rows_of(table):
    return Counter(row.tobytes() for block in blocks(table) for row in block + 0.0)


def attack_the_option(field, make):
    @quickly
    @given(field_of(Job, field), places, places, neighbours(packed=field != "transform"))
    def attack(value, totalled, complete_in, tables):
        job = Job(sites=("a", "b")).model_copy(update={field: value})
        if isinstance(tables[0], Packed) and not len(tables[0]):
            return  # No .fam file is empty.
        columns = totalled or [0], complete_in or [1]
        try:
            stated = [make(job, options.Places(*columns, np.arange(len(t)))) for t in tables]
        except RefusedError:
            return  # By the job alone.
        require_stable(stated, tables)

    attack()


def require_stable(stated, tables):
    fewer, more = (rows_of(own.function(t)) for own, t in zip(stated, tables, strict=True))
    assert (fewer - more).total() + (more - fewer).total() <= stated[0].stability
    assert stated[0].stability == stated[1].stability


def attack_all_options_with_a_person():
    fields = st.fixed_dictionaries({name: field_of(Job, name) for name in options.ROW_OPTIONS})
    names = tuple("vwxyz")

    @quickly
    @given(fields, st.data())
    def attack(values, data):
        job = Job(sites=("a", "b")).model_copy(update=values | {"person": "id"})
        pairs = data.draw(neighbouring_people(packed=not job.transform))
        sealed = [SealedTable(names, t, names, totalled=names, owners=own) for t, own in pairs]
        if isinstance(sealed[0].values, Packed) and not len(sealed[0].values):
            return
        try:
            stated = [options.to_rows(job, table, names[:4]) for table in sealed]
        except RefusedError:
            return
        require_stable(stated, [table.values for table in sealed])

    attack()


def attack_the_release(schema, make):
    @quickly
    @given(
        requests(schema), ranges, neighbours_in_a_cycle(), st.integers(1, 3), st.integers(1, 1000)
    )
    def attack(request, public, pair, stability, honest_sites):
        exact, noised = [], []

        def added_to(values, scale):
            noised.append((values, scale))
            return values

        for table, covariates, words in pair:
            with (
                mock.patch.dict(releases.KINDS, {schema: releases.Kind(make, 4)}),
                mock.patch.object(differences, "secret_words", lambda _, words=words: words),
                mock.patch.object(noise, "added_to", added_to),
            ):
                statistic = releases.statistic(request, public, covariates)
                measurement = measurements.of(statistic, stability, 0.1, honest_sites)
                exact.append(statistic.function(table))
                answer = measurement.function(table)
        assert measurement.rho <= 0.1
        if isinstance(statistic, Merits):
            assert np.array_equal(exact, np.rint(exact)), "it is not made of whole numbers"
            assert np.abs(exact[1] - exact[0]).max() <= statistic.sensitivity
            assert sorted(answer) == [0] * (request.length - request.picks) + [1] * request.picks
            return
        (fewer, scale), (more, same_scale) = noised
        sizes = request.share_sizes({"moments": (COLUMNS + 1) * (COLUMNS + 2) // 2})
        assert [fewer.shape] == [more.shape] == [f.shape for f in schema.share().layout(sizes)]
        assert np.array_equal(exact, [fewer, more]), "it is not made of whole numbers"
        squared_distance = sum(int(step) ** 2 for step in more - fewer)
        assert squared_distance <= Fraction(statistic.sensitivity) ** 2
        # Each row that the person changes may move the sum as far, and the same way.
        cost = stability**2 * squared_distance / (2 * honest_sites * Fraction(scale) ** 2)
        assert scale == same_scale
        assert cost <= measurement.rho

    attack()


@pytest.mark.parametrize("field", options.ROW_OPTIONS)
def test_one_person_changes_no_more_rows_than_a_transformation_states(field):
    attack_the_option(field, options.ROW_OPTIONS[field])


def test_a_person_of_1_to_1000_rows_adds_one_row_and_changes_no_bit_of_another():
    attack_all_options_with_a_person()


@pytest.mark.parametrize("fault", ["rows are kept", "differences of running sums"])
def test_the_attack_catches_a_false_mean(monkeypatch, fault):
    def averaged(values, owners):
        if fault == "rows are kept":
            return values
        rows = np.nan_to_num(dense(values)).clip(-9, 9)
        running = [np.cumsum(rows[owners <= k], axis=0)[-1] for k in np.unique(owners)]
        return np.diff([np.zeros(COLUMNS), *running], axis=0)

    monkeypatch.setattr(people, "averaged", averaged)
    with pytest.raises(AssertionError):
        attack_all_options_with_a_person()


@pytest.mark.parametrize("schema", releases.KINDS, ids=lambda schema: schema.kind)
def test_one_person_moves_no_release_further_than_its_noise_covers(schema):
    attack_the_release(schema, releases.KINDS[schema].make)


def test_the_attack_catches_rows_that_bear_on_each_other():
    def centred(*_):
        return RowTransformation(lambda table: dense(table) - dense(table)[:1].sum(axis=0), 1)

    with np.errstate(all="ignore"), pytest.raises(AssertionError):
        attack_the_option("missing", centred)


@pytest.mark.parametrize("fault", ["understated", "entries alone are clipped", "no rows"])
def test_the_attack_catches_a_false_sensitivity(fault):
    def term(rows):
        if fault == "no rows":
            return sums.with_count(rows, clipped(rows, ROW).max(axis=0))
        return sums.with_count(rows, np.rint(ROW * np.nan_to_num(rows).clip(-1, 1)).sum(axis=0))

    def make(request, public):
        if fault == "understated":
            return Statistic(sums.sum_rows(request, public).function, 0.99 * sums.SENSITIVITY)
        return Statistic(over_standardised_rows(term, request, public), sums.SENSITIVITY)

    with pytest.raises((AssertionError, ValueError)):
        attack_the_release(SumRows, make)


def test_the_noise_that_is_drawn_has_the_variance_that_was_paid_for():
    zeros = Statistic(lambda _: np.zeros(4000), sensitivity=300)
    drawn = measurements.gaussian(zeros, stability=2, rho=0.02, honest_sites=3).function(None)
    assert 3 * np.mean(drawn**2.0) == pytest.approx(600**2 / (2 * 0.02), rel=0.15)


@pytest.mark.parametrize("sites", [2, 3, 4, 5, 1000])
def test_the_server_reads_whole_numbers_back_exactly(sites):
    values = np.array([0, 1, -1, 2**50, -(2**50), 123_456_789])
    ring = ring_for(Release(members=(), columns=()), {"moments": len(values)}, sites, 0)
    assert ring.decode(masks.WholeNumbers(sites).encode(values))["moments"].tolist() == [*values]
