"""Verdicts on attacks that rebuild rows. The rows themselves are never put in a finding."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import TINY, Array, norm
from fedsparse.attacks.findings import Finding, Verdict
from fedsparse.attacks.methods import differencing, fractional_parts, rare_values
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.methods.records import Rebuilt
from fedsparse.attacks.outcomes import Estimate, NotApplicableError, UnsettledError
from fedsparse.attacks.scoring.matrices import RECOVERED, ROUGHLY, Scored, attempt, finite, sentence
from fedsparse.attacks.scoring.truth import TOO_LARGE, Truth, units
from fedsparse.attacks.views.view import View
from fedsparse.data import odd_rows
from fedsparse.tables.base import dense
from fedsparse.text import counted

_SHOWN = 10
_MOST_GUESSES = 100
# A partial row is paired with a true one on this many of its values, and is right if this share of
# them all agree. Each value is only the likeliest one, so a few may be wrong.
_COMPARED, _AGREEING = 200, 0.75


@dataclass(frozen=True)
class Sample:
    """A few rows for the report, on the columns that vary. NaN is a value that was left open."""

    finding: Finding
    rebuilt: Array
    true: Array | None


def score_records(
    finding: Finding, found: Rebuilt, estimate: Estimate, view: View, truth: Truth
) -> tuple[Finding, Sample | None]:
    """With the true rows at hand, only those that match one count."""
    rows, true, roughly, basis, error = found.rows, None, found.roughly, "self-check", None
    parts = np.empty((0, rows.shape[1])) if found.parts is None else found.parts
    claimed, centred = len(rows) + len(parts), view.public.job.within_sites
    if truth.has_rows(view.sites) and not truth.mismatched & set(view.sites):
        rows, true, errors, roughly = _matched(rows, estimate, view, truth)
        parts, true_parts, part_errors = _matched_parts(parts, true, view, truth)
        true = np.vstack([true, true_parts[_are_records(parts)]])
        basis, error = "data", max([*errors, *part_errors], default=None)
    # The true rows could have confirmed guesses that the attack cannot check by itself.
    unsettled = found.unsettled or (TOO_LARGE if truth.large else "")
    notes = [sentence(unsettled)] if unsettled else []
    verdict: Verdict = "inconclusive" if unsettled else "not-recovered"
    if len(rows) + len(parts) < claimed:
        verdict, notes = "inconclusive", ["Rows that passed its own check do not match --data."]
    rows = np.vstack([rows, parts[_are_records(parts)]])
    if len(rows):
        verdict = "recovered"
    elif len(parts):
        verdict = "partly-recovered"
    elif roughly:
        verdict, notes = "partly-recovered", ["A row that stands far out is rebuilt roughly."]
    if centred and len(rows):
        notes.insert(0, "Each row is less its site's means, and has a sign that its site shares.")
    if len(parts):
        most = np.isfinite(parts).sum(axis=1).max()
        notes.insert(
            0,
            f"Gaps or unusual decimals give away {counted(len(parts), 'row')}: up to {most:,} "
            f"of a row's {parts.shape[1]:,} values.",
        )
    finding = finding.having(
        verdict=verdict,
        basis=basis,
        records=len(rows),
        people=found.people,
        relative_error=error,
        note=" ".join(notes),
    )
    shown = None if true is None else true[:_SHOWN]
    return finding, Sample(finding, rows[:_SHOWN], shown) if len(rows) else None


def _are_records(parts: Array) -> NDArray[np.bool_]:
    known = np.isfinite(parts).sum(axis=1)
    return np.array([fractional_parts.is_a_record(k, parts.shape[1]) for k in known], np.bool_)


def _matched_parts(
    parts: Array, counted_already: Array, view: View, truth: Truth
) -> tuple[Array, Array, list[float]]:
    """The partial rows that are right, the true ones, and the errors of their known values."""
    rule = view.public.rule
    assert rule is not None
    if not len(parts):
        return parts, parts, []
    varies = rule.scales != 0
    table = truth.raw(view.sites)[:, varies]
    table = np.where(np.isnan(table), rule.means[varies], table)
    means, spreads = table.mean(axis=0), table.std(axis=0) + TINY
    right: dict[int, tuple[Array, float]] = {}
    for part in parts:
        known = np.flatnonzero(np.isfinite(part))
        # Twice the attack's own tolerance, which is about the likeliest value and not the true one.
        slack, some = 2 * fractional_parts.CLOSE * spreads, known[:_COMPARED]
        row = int((np.abs(table[:, some] - part[some]) <= slack[some]).sum(axis=1).argmax())
        agrees = known[np.abs(table[row] - part)[known] <= slack[known]]
        repeated = (np.abs(counted_already - table[row]) <= slack).all(axis=1).any()
        if len(agrees) >= _AGREEING * len(known) and not repeated:
            guess, true = (((each - means) / spreads)[agrees] for each in (part, table[row]))
            right.setdefault(row, (part, _error(guess, true)))
    rebuilt = np.reshape([part for part, _ in right.values()], (-1, table.shape[1]))
    return rebuilt, table[list(right)], [error for _, error in right.values()]


def has_odd_rows(view: View, truth: Truth) -> bool:
    """Whether the true data hold a row that its gaps or decimals single out."""
    rule = view.public.rule
    if rule is None or not truth.has_rows(view.sites):
        return False
    table = truth.raw(view.sites)[:, rule.scales != 0]
    odd = odd_rows.by_gaps(table).rows or odd_rows.by_decimals(table).rows
    return bool(odd or truth.with_odd_decimals & set(view.sites))


def has_a_dominant_cell(truth: Truth) -> bool:
    """Whether one row of the true data nearly makes up some column, as a rare value does."""
    return bool(_dominated(truth.standardised(truth.raw(truth.public.job.sites))))


def _matched(
    rows: Array, estimate: Estimate, view: View, truth: Truth
) -> tuple[Array, Array, list[float], bool]:
    """The rows that are right, the true ones, their errors, and whether any is roughly right."""
    rule = view.public.rule
    assert rule is not None
    varies = rule.scales != 0
    means, lengths = rule.means[varies], rule.scales[varies] * np.sqrt(rule.rows - 1)
    table = truth.standardised(truth.raw(view.sites))
    # Without scaling, a large column would otherwise be all that is compared.
    sizes = np.ones(len(means)) if view.public.job.scale else np.linalg.norm(table, axis=0) + TINY
    table /= sizes
    given = (rows - means) / lengths / sizes
    if view.public.job.within_sites:
        # A site's rows and their negatives have one matrix. Whoever knows the columns can tell.
        lengths_squared = np.einsum("ij,ij->i", table, table)
        plus, minus = (
            (lengths_squared - 2 * sign * given @ table.T).min(axis=1) for sign in (1, -1)
        )
        given = given * np.where(minus < plus, -1, 1)[:, None]
    nearest = (np.einsum("ij,ij->i", table, table) - 2 * given @ table.T).argmin(axis=1)
    tries = [(int(r), g, _error(g, table[r])) for r, g in zip(nearest, given, strict=True)]
    # After --centre site an attacker can try each size for the row's site, so it is granted that.
    own_sizes = [len(truth.tables[site]) for site in view.sites]
    by_site = view.public.job.within_sites
    centred_among = np.repeat(own_sizes if by_site else [rule.rows] * len(own_sizes), own_sizes)
    for row, column in _dominated(table):
        # Some row is near any guess, so a guess is held against the row that dominates its column.
        guess = (
            rare_values.guess(estimate, column, int(centred_among[row]))
            / sizes
            * np.sign(table[row, column])
        )
        tries.append((row, guess, _error(np.delete(guess, column), np.delete(table[row], column))))
    right = {row: (guess, error) for row, guess, error in tries[::-1] if error <= RECOVERED}
    rebuilt = np.array([guess for guess, _ in right.values()]).reshape(-1, len(means))
    rebuilt, true = (each * sizes * lengths + means for each in (rebuilt, table[list(right)]))
    roughly = any(error <= ROUGHLY for *_, error in tries)
    return rebuilt, true, [error for _, error in right.values()], roughly


def _dominated(table: Array) -> list[tuple[int, int]]:
    """The cells that hold over half of their column's sum of squares."""
    squares = np.square(table)
    shares = squares.max(axis=0) / np.maximum(squares.sum(axis=0), TINY)
    columns = np.argsort(-shares)[: min(np.count_nonzero(shares > 0.5), _MOST_GUESSES)]
    return [(int(squares[:, column].argmax()), int(column)) for column in columns]


def _error(guess: Array, row: Array) -> float:
    return finite(norm(guess - row) / norm(row)) if row.any() else finite(np.inf)


def score_difference(
    finding: Finding, read: Callable[[View], ColumnMoments], views: Sequence[View], truth: Truth
) -> Finding:
    """`views` are of this run and the other."""
    scored, view = Scored(finding), views[0]
    with attempt(scored, view, truth):
        if len(views) < 2:
            raise NotApplicableError("it needs a second run, given with --versus")
        if view.public.columns != views[1].public.columns:
            raise UnsettledError("the two runs have different columns")
        first, second, sizes = read(view), read(views[1]), units(view.public)
        if abs(first.rows - second.rows) > 1 and not view.public.job.privacy:
            raise NotApplicableError("the runs differ by more than one record")
        if view.public.job.within_sites:
            scored.finding = _by_sizes(finding, first.minus(second), sizes, truth)
            return scored.finding
        record, check = differencing.difference(first, second, sizes)
        finding = finding.having(rounds_used=2, self_check_error=finite(check))
        # The record is in --data only if this is the run that has it.
        if first.rows >= second.rows and truth.has_rows(view.sites):
            rows = truth.raw(list(truth.tables))
            scored.finding = _by_nearest_row(finding, record, rows, first.centre, sizes)
        elif check < RECOVERED:
            scored.finding = finding.having(basis="self-check", verdict="recovered")
        else:
            raise UnsettledError("the sums of squares do not confirm the record")
    return scored.finding.having(records=int(scored.finding.verdict == "recovered"))


def _by_sizes(finding: Finding, change: ColumnMoments, sizes: Array, truth: Truth) -> Finding:
    """After --centre site the sums are zero. But one more row adds to each sum of squares the
    square of its distance from its site's mean, times one factor."""
    if abs(change.rows) != 1:
        raise UnsettledError("after --centre site it can read only a record that one run lacks")
    if (change.rows * change.squares / sizes**2).min() < -RECOVERED:
        raise UnsettledError("a sum of squares fell, so the runs differ by more than one record")
    guess = np.sqrt(np.abs(change.squares)) / sizes
    note = "It gives each value's distance from the site's mean. The two matrices give the signs."
    finding = finding.having(rounds_used=2, records=1, note=note, verdict="recovered")
    for table in () if truth.large else map(dense, truth.tables.values()):
        rows = np.abs(np.nan_to_num(table)) / sizes * np.sqrt(len(table) / max(len(table) - 1, 1))
        if (error := min(_error(guess, row) for row in rows)) <= RECOVERED:
            return finding.having(basis="data", relative_error=error, baseline_error=1.0)
    if change.rows == 1 and truth.has_rows(truth.public.job.sites):
        raise UnsettledError("the difference between the runs is no row of --data")
    return finding.having(basis="protocol", note=f"{note} That is if the runs differ in no more.")


def _by_nearest_row(
    finding: Finding, record: Array, rows: Array, centre: Array, sizes: Array
) -> Finding:
    """Some row is always near any guess, so only an exact match counts."""
    known = ~np.isnan(record)
    rows = np.nan_to_num((rows - centre) / sizes)[:, known]
    guess = ((record - centre) / sizes)[known]
    nearest = rows[np.square(rows - guess).sum(axis=1).argmin()]
    error = finite(norm(nearest - guess) / max(norm(nearest), TINY))
    # Columns with gaps come out wrong from the published means, and the others exactly.
    most = np.mean(np.abs(nearest - guess) <= RECOVERED * np.abs(nearest)) >= 0.5
    verdict = "recovered" if error <= RECOVERED else "partly-recovered" if most else "not-recovered"
    return finding.having(basis="data", verdict=verdict, relative_error=error, baseline_error=1.0)
