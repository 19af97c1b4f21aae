"""The arithmetic of releases on tables that are wide, long, and held in each form."""

import itertools
import math
from typing import Literal, get_args, get_origin

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from drawing import COLUMNS, FORMS, arrays, cells, genotypes, requests
from fedsparse.protocol import limits
from fedsparse.protocol.message import array_fields
from fedsparse.protocol.private import (
    Clipped,
    Measuring,
    Nominate,
    SumCovariances,
    SumEntries,
    SumRows,
    SumVariances,
)
from fedsparse.tables import packed, sparse
from fedsparse.trusted import cells as blocks
from fedsparse.trusted import clipping, releases
from fedsparse.trusted.clipping import ROW, SCORE
from fedsparse.trusted.ranges import Ranges

SUMS = [kind for kind in releases.KINDS if issubclass(kind, Clipped) and kind is not Nominate]
every_sum = pytest.mark.parametrize("schema", SUMS, ids=lambda schema: schema.kind)
WIDTH, COMPONENTS = 300, 3


def released(request, table):
    return releases.statistic(request, Ranges.endless(table.shape[1])).function(table)


def doses(rng, people):
    rows = rng.binomial(2, rng.uniform(0.02, 0.5, WIDTH), (people, WIDTH)).astype(float)
    rows[rng.random(rows.shape) < 0.02] = np.nan
    return rows


def usual_requests(schema, rng):
    """With each choice of its switches, and scales that clip no row, some rows, or all."""
    width = WIDTH - 7
    fields = {"places": tuple(rng.permutation(WIDTH)[:width].tolist()), "measured": width - 9}
    fields |= {"radius": 0.7, "gain": 2.0, "cross_gain": 0.5, "lowest": -3, "highest": 2}
    fields = {name: value for name, value in fields.items() if name in schema.model_fields}
    lengths = {"columns": width, "scores": COMPONENTS}
    for name, axes in array_fields(schema).items():
        shape = [lengths[axis] for axis in axes.names]
        fields[name] = rng.normal(size=shape) / math.sqrt(shape[0])
    # A stored 1 then becomes a 0 that is not the background.
    fields["centre"] = rng.choice([0.0, 0.4, 1.0], width)
    switches = {}
    for name, field in schema.model_fields.items():
        if field.annotation is bool:
            switches[name] = False, True
        elif get_origin(field.annotation) is Literal and name != "over":
            switches[name] = get_args(field.annotation)
    for scale, *choice in itertools.product([0.1, 2, 14, 100], *switches.values()):
        fields["scales"] = scale * rng.uniform(0.8, 1.2, width)
        yield schema(**fields, **dict(zip(switches, choice, strict=True)))


@every_sum
def test_every_form_gives_the_same_bits_whatever_the_request(schema):
    @settings(max_examples=25, phases=[Phase.generate])
    @given(requests(schema), st.booleans(), st.data())
    def compare(request, are_genotypes, data):
        request = request.model_copy(update={"over": "rows"})
        rows = arrays(data.draw, (7, COLUMNS), genotypes if are_genotypes else cells)
        expected = released(request, rows)
        for form in FORMS.keys() - ({"dense"} if are_genotypes else {"dense", "packed"}):
            assert np.array_equal(released(request, FORMS[form](rows)), expected), form

    compare()


@every_sum
def test_no_bit_depends_on_the_form_the_order_or_the_blocks(schema, monkeypatch):
    rng = np.random.default_rng(0)
    rows, asked = doses(rng, 45), list(usual_requests(schema, rng))
    expected = [released(request, rows) for request in asked]
    assert all(each.any() for each in expected)
    monkeypatch.setattr(packed, "_SLAB_BYTES", 5 * WIDTH)
    monkeypatch.setattr(sparse, "BAND_VALUES", 2000)
    monkeypatch.setattr(clipping, "BLOCK_CELLS", 7 * WIDTH)
    monkeypatch.setattr(blocks, "_TILE_CELLS", 2000)
    # The last slab is then decoded in the other way.
    monkeypatch.setattr(packed, "_WORTH_A_TABLE", 4)
    for form, make in FORMS.items():
        table = make(rng.permutation(rows))
        for request, sums in zip(asked, expected, strict=True):
            assert np.array_equal(released(request, table), sums), form


@every_sum
def test_a_wide_row_adds_the_same_beside_others_but_for_the_last_rounding(schema):
    rng = np.random.default_rng(1)
    rows = doses(rng, 20)
    is_rounded = issubclass(schema, SumRows | Measuring)
    for request in usual_requests(schema, rng):
        statistic = releases.statistic(request, Ranges.endless(WIDTH))
        step = statistic.function(rows) - statistic.function(rows[1:])
        alone, other = statistic.function(rows[:1]), statistic.function(rows[1:2])
        assert np.abs(step - alone).max() <= is_rounded
        assert sum(int(entry) ** 2 for entry in step) <= statistic.sensitivity**2
        assert alone @ other >= 0 or not statistic.acute


def test_the_last_rounding_has_room_even_if_it_moves_every_entry():
    columns = 400**2
    # Without the room, each entry would be 163.8, and 400 times 164 is more than ROW.
    request = SumRows(centre=np.zeros(columns), scales=np.full(columns, 300.0))
    row = np.ones((1, columns))
    bound = releases.statistic(request, Ranges.endless(columns)).sensitivity
    totals = [released(request, np.repeat(row, count, axis=0)) for count in range(8)]
    steps = np.diff(totals, axis=0)
    assert len(set(steps[:, 1])) == 2, "no rounding went the other way"
    assert 0.99 * bound < np.linalg.norm(steps, axis=1).max() <= bound


def test_the_products_with_the_squares_of_the_widest_rows_are_exact(monkeypatch):
    columns, largest = limits.FEATURES, []

    def times(self, right):
        largest.append(np.abs(self.values).max(initial=0) * np.abs(right).sum(axis=0).max())
        return self.values @ right

    monkeypatch.setattr(blocks.DenseCells, "times", times)
    ones = np.ones(columns)
    fields = dict.fromkeys(("offsets", "gains", "own_gains"), np.ones(1))
    fields |= {"cross_gain": 1, "radius": 1, "histogram": False, "directions": ones[:, None]}
    released(SumVariances(centre=0 * ones, scales=1e-9 * ones, **fields), ones[None])
    assert 2**51 < max(largest) <= 2**52


def unit_length(vectors):
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1)


def standardised(rows, request):
    return np.nan_to_num((rows[:, request.places] - request.centre) / request.scales)


def assert_close(found, expected):
    """Some of these rows are twelve times too long, which leaves their weights coarse."""
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


def test_sums_and_covariances_are_those_of_clipped_rows():
    rng = np.random.default_rng(2)
    table = FORMS["packed"](rows := doses(rng, 200))
    for request in usual_requests(SumRows, rng):
        expected = unit_length(standardised(rows, request).clip(-1, 1)).sum(axis=0)
        assert_close(released(request, table)[1:] / ROW, expected)
    for request in usual_requests(SumCovariances, rng):
        entries, radius = standardised(rows, request), 4 * math.sqrt(len(request.centre))
        scores = unit_length(entries / radius) @ unit_length(request.directions.T).T * radius
        scores = unit_length((scores * request.gains - request.offsets).clip(-1, 1))
        measured = entries[:, : request.measured] / (request.radius * math.sqrt(request.measured))
        expected = unit_length(measured.clip(-1, 1)).T @ scores
        assert_close(released(request, table) / (ROW * SCORE), expected.ravel())


def test_a_long_vector_is_shortened_and_not_bent_and_is_counted_by_its_length():
    rng = np.random.default_rng(3)
    rows = doses(rng, 200) * rng.lognormal(0, 2, (200, 1))
    for request in usual_requests(SumEntries, rng):
        if request.of != "values":
            continue
        vectors = standardised(rows, request) / request.radius
        found = released(request, FORMS["sparse"](rows))[1:] / ROW
        if request.histogram:
            powers = np.ceil(np.log2(np.linalg.norm(vectors, axis=1))).clip(0, len(found) - 1)
            assert np.array_equal(found, np.bincount(powers.astype(int), minlength=len(found)))
        else:
            assert_close(found, unit_length(vectors).sum(axis=0))
