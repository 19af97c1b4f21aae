"""Verdicts on attacks that rebuild rows. The rows themselves are never put in a finding."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fedsparse.arrays import Array, norm
from fedsparse.attacks.findings import Finding, Verdict
from fedsparse.attacks.methods import differencing, rare_values
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.methods.records import Rebuilt
from fedsparse.attacks.outcomes import Estimate, NotApplicableError, UnsettledError
from fedsparse.attacks.scoring.matrices import RECOVERED, Scored, attempt, finite, sentence
from fedsparse.attacks.scoring.truth import Truth, units
from fedsparse.attacks.views.view import View

_SHOWN = 10
_MOST_GUESSES = 100
_ROUGH = 0.25


@dataclass(frozen=True)
class Sample:
    """A few rows for the report, on the columns that vary."""

    finding: Finding
    rebuilt: Array
    true: Array | None


def score_records(
    finding: Finding, found: Rebuilt, estimate: Estimate, view: View, truth: Truth
) -> tuple[Finding, Sample | None]:
    """With the true rows at hand, only those that match one count."""
    rows, true, roughly, basis, error = found.rows, None, found.roughly, "self-check", None
    if truth.has(view.sites) and not truth.mismatched & set(view.sites):
        rows, true, errors, roughly = _matched(rows, estimate, view, truth)
        basis, error = "data", max(errors, default=None)
    verdict: Verdict = "inconclusive" if found.unsettled else "not-recovered"
    note = sentence(found.unsettled) if found.unsettled else ""
    if len(rows) < len(found.rows):
        verdict, note = "inconclusive", "Rows that passed its own check do not match --data."
    if len(rows):
        verdict = "recovered"
    elif roughly:
        verdict, note = "partly-recovered", "A row that stands far out is rebuilt roughly."
    finding = finding.having(
        verdict=verdict,
        basis=basis,
        records=len(rows),
        people=found.people,
        relative_error=error,
        note=note,
    )
    shown = None if true is None else true[:_SHOWN]
    return finding, Sample(finding, rows[:_SHOWN], shown) if len(rows) else None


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
    sizes = np.ones(len(means)) if view.public.job.scale else np.linalg.norm(table, axis=0) + 1e-300
    table /= sizes
    given = (rows - means) / lengths / sizes
    nearest = (np.einsum("ij,ij->i", table, table) - 2 * given @ table.T).argmin(axis=1)
    tries = [(int(r), g, _error(g, table[r])) for r, g in zip(nearest, given, strict=True)]
    for row, column in _dominated(table):
        # Some row is near any guess, so a guess is held against the row that dominates its column.
        guess = rare_values.guess(estimate, column, rule.rows) / sizes * np.sign(table[row, column])
        tries.append((row, guess, _error(np.delete(guess, column), np.delete(table[row], column))))
    right = {row: (guess, error) for row, guess, error in tries[::-1] if error <= RECOVERED}
    rebuilt = np.array([guess for guess, _ in right.values()]).reshape(-1, len(means))
    rebuilt, true = (each * sizes * lengths + means for each in (rebuilt, table[list(right)]))
    roughly = any(error <= _ROUGH for *_, error in tries)
    return rebuilt, true, [error for _, error in right.values()], roughly


def _dominated(table: Array) -> list[tuple[int, int]]:
    """The cells that hold over half of their column's sum of squares."""
    squares = np.square(table)
    shares = squares.max(axis=0) / np.maximum(squares.sum(axis=0), 1e-300)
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
        record, check = differencing.difference(first, second, sizes)
        finding = finding.having(rounds_used=2, self_check_error=finite(check))
        rows = np.vstack(list(truth.tables.values())) if truth.tables else None
        # The record is in --data only if this is the run that has it.
        if rows is not None and first.rows >= second.rows and truth.has(view.sites):
            scored.finding = _by_nearest_row(finding, record, rows, first.centre, sizes)
        elif check < RECOVERED:
            scored.finding = finding.having(basis="self-check", verdict="recovered")
        else:
            raise UnsettledError("the sums of squares do not confirm the record")
    return scored.finding.having(records=int(scored.finding.verdict == "recovered"))


def _by_nearest_row(
    finding: Finding, record: Array, rows: Array, centre: Array, sizes: Array
) -> Finding:
    """Some row is always near any guess, so only an exact match counts."""
    known = ~np.isnan(record)
    rows = np.nan_to_num((rows - centre) / sizes)[:, known]
    guess = ((record - centre) / sizes)[known]
    nearest = rows[np.square(rows - guess).sum(axis=1).argmin()]
    error = finite(norm(nearest - guess) / max(norm(nearest), 1e-300))
    # Columns with gaps come out wrong from the published means, and the others exactly.
    most = np.mean(np.abs(nearest - guess) <= RECOVERED * np.abs(nearest)) >= 0.5
    verdict = "recovered" if error <= RECOVERED else "partly-recovered" if most else "not-recovered"
    return finding.having(basis="data", verdict=verdict, relative_error=error, baseline_error=1.0)
