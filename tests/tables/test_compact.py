"""A packed or sparse table must give whatever its dense copy gives."""

import math
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from fedsparse import FederatedSparsePCA
from fedsparse.preparation import far_out, standardise
from fedsparse.protocol.session import Centre, Standardise
from fedsparse.protocol.solving import Multiply, job_sizes
from fedsparse.secure_sum import contribution
from fedsparse.secure_sum.exact_rows import ColumnSums
from fedsparse.secure_sum.fixed_point import ExactRing, ring_for
from fedsparse.secure_sum.wide_gram import WideGram
from fedsparse.tables import base
from fedsparse.tables.packed import Packed, pack
from fedsparse.tables.sparse import Sparse
from hostile import Puppets
from support import fit, genotypes

exact = np.vectorize(Fraction, otypes=[object])


def packed(doses):
    codes = np.array([3, 2, 0, 1], np.uint8)[np.nan_to_num(doses, nan=3).astype(int).T]
    return Packed(pack(codes), len(doses), np.arange(doses.shape[1]))


FORMS = {"packed": packed, "sparse": lambda table: Sparse(sparse.csr_array(table))}
shapes = st.tuples(st.integers(1, 11), st.integers(1, 6))
doses = arrays(float, shapes, elements=st.sampled_from([0, 1, 2, np.nan]))
reals = arrays(float, shapes, elements=st.sampled_from([0, 0, np.nan]) | st.floats(-1e50, 1e50))


def with_gaps(table, share, seed=0):
    return np.where(np.random.default_rng(seed).random(table.shape) < share, np.nan, table)


@given(st.tuples(st.just("packed"), doses) | st.tuples(st.just("sparse"), doses | reals))
def test_every_summary_is_the_dense_tables(case):
    form, table = case
    order = np.arange(table.shape[1])[::-1]
    compact, table = FORMS[form](table).take(order), table[:, order]
    means = np.linspace(0.1, 1.9, table.shape[1])
    np.testing.assert_array_equal(np.vstack(list(base.blocks(compact, 7))), table)
    np.testing.assert_array_equal(base.extremes(compact), base.extremes(table))
    np.testing.assert_array_equal(base.counts(compact), (~np.isnan(table)).sum(axis=0))
    complete = table[~np.isnan(table).any(axis=1)]
    assert len(kept := base.complete_rows(compact)) == len(complete)
    assert not len(complete) or np.array_equal(base.dense(kept), complete)
    ours, theirs = (ColumnSums(t).totals() | ColumnSums(t).spread(means) for t in (compact, table))
    assert all(list(ours[name]) == list(theirs[name]) for name in theirs)
    squares = np.nansum((table - means) ** 2, axis=0)
    np.testing.assert_allclose(standardise.spread(compact, means).squares, squares, rtol=1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gaps", [0, 0.005, 0.2])
@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "nystrom", "mu": 0},
        {"algorithm": "nystrom", "nonzeros": (9,), "secure_aggregation": False, "screen": True},
        {"algorithm": "gram", "mu": 0.05, "scale": False},
    ],
)
def test_a_job_gives_the_dense_result(form, gaps, options):
    tables = [with_gaps(genotypes(rows, 40, rows), gaps) for rows in (530, 41, 30)]
    for table in tables:
        table[:, :2] = 0
    tables[0][0, 0] = 2
    dense = fit(tables, **options)
    compact = fit([FORMS[form](table) for table in tables], **options)
    np.testing.assert_allclose(compact.loadings.values, dense.loadings.values, atol=1e-7)
    assert compact.result.screened_features == dense.result.screened_features
    assert list(far_out.columns(FORMS[form](tables[0]), None, scaled=True)) == [0]


def hostile_rules(n):
    """Far means, and weights that would magnify any cancellation in a column that is alike."""
    yield np.full(n, 0.7), np.ones(n)
    yield np.full(n, 1e15), np.ones(n)
    yield np.r_[2, 1e90, 2 - 2**-52, np.full(n - 3, 0.3)], np.r_[1e-90, 1, 1e-16, np.ones(n - 3)]
    yield np.r_[2, 1, 2, 2, np.ones(n - 4)], np.r_[1, 1, 1, 1e-9, np.ones(n - 4)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("shape", "gaps"), [((30, 8), 0.1), ((1500, 5), 0), ((6, 900), 0.005)])
def test_the_arithmetics_error_is_far_below_the_noise(form, shape, gaps):
    table, n = with_gaps(genotypes(*shape), gaps), shape[1]
    table *= 1 if form == "packed" else np.random.default_rng(0).lognormal(size=shape)
    table[:, :4] = 2, np.nan, 2, 2
    table[0, 3] = 0
    z = np.linalg.qr(np.random.default_rng(0).normal(size=(n, 1)))[0]
    for means, scales in hostile_rules(n):
        weights = 1 / (scales * 10)
        centred = (exact(np.nan_to_num(table)) - exact(means)) * ~np.isnan(table)
        variance = float(np.square(centred * weights).sum()) / 4096
        rule = Standardise(rows=101, means=means, scales=scales, total_variance=variance)
        gram = WideGram(FORMS[form](table), rule)
        expected = centred.T @ (centred @ exact(weights[:, None] * z)) * exact(weights[:, None])
        step = ring_for(Multiply(z=z), job_sizes(n, n, 1), 2, variance).units["product"]
        noise = step * contribution.NOISE_STEPS * math.sqrt(1 + gram.load)
        found = gram.times(z)
        assert np.abs(exact(found.high) + exact(found.low) - expected).max() < 1e-6 * noise


words = arrays(np.uint64, 6, elements=st.sampled_from([0, 1, 2**63, 2**64 - 2, 2**64 - 1]))


@given(words, words)
def test_long_integers_carry_and_borrow(left, right):
    def number(array):
        return int.from_bytes(array.tobytes(), "little")

    ring = ExactRing([], 2)
    for operation, sign in ((ring.add, 1), (ring.subtract, -1)):
        operation(total := left.copy(), right)
        assert number(total) == (number(left) + sign * number(right)) % 2**384


def test_a_site_does_not_round_its_sums_into_the_genotypes_ring():
    sites = Puppets([genotypes(9, 6, seed) + 0.5 for seed in range(3)])
    assert sites.one(2, sites.roster().model_copy(update={"genotypes": True})).rule == "protocol"
    sites = Puppets([genotypes(9, 6, seed) for seed in range(3)])
    sites.all(2, sites.roster())
    assert sites.one(3, Centre(means=np.ones(6), genotypes=True)).rule == "protocol"


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_the_estimator_takes_sparse_matrices(kind):
    table = np.random.default_rng(0).poisson(0.3, (90, 12))
    dense = FederatedSparsePCA(2, n_nonzeros=4).fit(np.split(table, 3))
    listed = FederatedSparsePCA(2, n_nonzeros=4).fit([kind(t) for t in np.split(table, 3)])
    labelled = FederatedSparsePCA(2, n_nonzeros=4).fit(kind(table), sites=np.arange(90) // 30)
    for model in (listed, labelled):
        np.testing.assert_allclose(model.transform(kind(table)), dense.transform(table), atol=1e-8)


def test_sparse_stays_sparse():
    rng = np.random.default_rng(0)
    table = sparse.random_array((30_000, 4000), density=1e-3, rng=rng, format="csr")
    tracemalloc.start()
    with pytest.warns(UserWarning, match="not converged"):
        FederatedSparsePCA(1, mu=0, max_rounds=9).fit_transform(table, sites=np.arange(30_000) % 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * math.prod(table.shape)
