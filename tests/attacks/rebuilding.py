"""Running the attacks on records, and holding what they claim against the true rows."""

import numpy as np

from fedsparse.attacks.methods import least_squares, moments, records
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.outcomes import Estimate
from fedsparse.attacks.views.server import Transcript
from fedsparse.preparation import standardise
from fedsparse.verification.verify import verify


def one(found, **fields):
    (finding,) = (f for f in found if fields.items() <= dict(f).items())
    return finding


def pooled_records(found, adversary="server"):
    return one(found, adversary=adversary, attack="records", site=None)


def true_among(rebuilt, table, tolerance=1e-6):
    """How many distinct true rows were rebuilt. No other row may have been."""
    table = np.where(np.isnan(table), np.nanmean(table, axis=0), table)
    table = table[:, np.ptp(table, axis=0) > 1e-9]
    gaps = np.array([np.abs(table - row).max(axis=1) for row in rebuilt]).reshape(-1, len(table))
    assert (gaps.min(axis=1) < tolerance).all()
    return len(set(gaps.argmin(axis=1)))


def from_the_servers_ledger(folder, attack=least_squares.low_rank):
    view = Transcript(verify(folder / "server")).sums()
    *_, stage = attack(view)
    rebuild = records.Rebuilder(120, lambda: None)
    return rebuild(stage.estimate, view.public.rule, moments.read_set_up(view)[0])


def rebuild(table, scale=True, seconds=20):
    totals = standardise.totals(table)
    spread = standardise.spread(table, standardise.pooled_means(totals))
    rule = standardise.pooled_scaling(totals, spread, scale=scale)[0]
    estimate = Estimate.of_table(standardise.standardised(table, rule))
    return records.Rebuilder(seconds, lambda: None)(
        estimate, rule, ColumnMoments.of_table(table, rule.means)
    )
