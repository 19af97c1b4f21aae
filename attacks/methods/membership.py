"""Is this record in the data? Asked of a recovered matrix. A higher score says yes."""

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.outcomes import Estimate
from fedsparse.attacks.views.view import View
from fedsparse.protocol.solving import Dssal1Step


def scores(estimate: Estimate, records: Array, *, few_rows: bool) -> Array:
    """`records` are standardised; `few_rows` says that the data has fewer rows than features."""
    values, vectors = estimate.eigen()
    inside = records @ vectors
    outside = np.square(records - inside @ vectors.T).sum(axis=1)
    if few_rows and len(values) < records.shape[1]:
        # The range test: the matrix's range is the span of the rows behind it.
        return np.asarray(-outside / np.maximum(np.square(records).sum(axis=1), 1e-300))
    # Leverage is at most 1 for a member, and lower on average than for an outsider.
    floor = 1e-9 * values.max(initial=1e-290)
    return np.asarray(-(np.square(inside) / values).sum(axis=1) - outside / floor)


def warm_up_span(view: View) -> Estimate | None:
    """Before the penalty starts, DSSAL1's answers stay in the span of the rows and the first Z.

    That span serves the range test even where the matrix itself is out of reach.
    """
    blocks = []
    for _, query, share in view.read(view.of_kind(Dssal1Step)[:100]):
        if query.mu:
            break
        blocks.append(share.product)
    if not blocks:
        return None
    basis, lengths, _ = np.linalg.svd(np.hstack(blocks), full_matrices=False)
    basis = basis[:, lengths > 1e-13 * lengths[0]]
    return Estimate(basis, basis)
