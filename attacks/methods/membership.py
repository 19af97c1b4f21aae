"""Is this record in the data? A higher score says yes."""

import numpy as np

from fedsparse.arrays import TINY, Array
from fedsparse.attacks.methods.least_squares import ROUNDING
from fedsparse.attacks.outcomes import Estimate
from fedsparse.attacks.views.view import View
from fedsparse.protocol.solving import Dssal1Step

# Directions that the matrix lacks count as having this share of the largest variance.
_LEAST_VARIANCE = 1e-9
_MOST_WARM_UP_ROUNDS = 100


def scores(estimate: Estimate, records: Array, *, few_rows: bool) -> Array:
    """`records` are standardised; `few_rows` says that the data has fewer rows than features."""
    values, vectors = estimate.eigen
    inside = records @ vectors
    lengths = np.einsum("ij,ij->i", records, records)
    outside = np.zeros(len(records))
    if len(values) < len(vectors):
        outside = np.maximum(lengths - np.square(inside).sum(axis=1), 0)
    if few_rows and len(values) < records.shape[1]:
        # The range test: the matrix's range is the span of the rows behind it.
        return np.asarray(-outside / np.maximum(lengths, TINY))
    # Leverage is at most 1 for a member, and lower on average than for an outsider.
    floor = _LEAST_VARIANCE * values.max(initial=1e-290)
    return np.asarray(-(np.square(inside) / values).sum(axis=1) - outside / floor)


def shares_within(basis: Array, records: Array) -> Array:
    """How much of each record lies within the first one, two, ... of these orthonormal directions.

    Directions that were fitted to the rows hold more of each of them than of a stranger.
    """
    lengths = np.maximum(np.square(records).sum(axis=1, keepdims=True), TINY)
    return np.asarray(np.square(records @ basis).cumsum(axis=1) / lengths)


def nearer_the_study(records: Array, reference: Array) -> tuple[Array, Array]:
    """The scores of these records, and of each of the reference group against the rest of it.

    A member has drawn the study's means, which are zero here, away from the group's and towards
    itself. The idea is that of Homer and others (doi:10.1371/journal.pgen.1000167).
    """
    weights = 1 / np.maximum(np.square(np.vstack([records, reference])).mean(axis=0), TINY)
    total, size = reference.sum(axis=0), len(reference)
    others = np.einsum("ij,ij->i", reference * weights, total - reference) / (size - 1)
    return -records @ (weights * total / size), -others


def warm_up_span(view: View) -> Estimate | None:
    """Before the penalty starts, DSSAL1's answers stay in the span of the rows and the first Z.

    That span serves the range test even where the matrix itself is out of reach.
    """
    blocks = []
    for _, query, share in view.read(view.of_kind(Dssal1Step)[:_MOST_WARM_UP_ROUNDS]):
        if query.mu:
            break
        blocks.append(share.product)
    if not blocks:
        return None
    basis, lengths, _ = np.linalg.svd(np.hstack(blocks), full_matrices=False)
    basis = basis[:, lengths > ROUNDING * lengths[0]]
    return Estimate(basis, basis)
