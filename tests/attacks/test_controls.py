"""No alarm where there is nothing to find, and no pass where a test had no control."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import fedsparse
from fedsparse.attacks.methods import records
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.outcomes import Estimate
from fedsparse.attacks.report import decision, summary, wording
from fedsparse.attacks.scoring import controls
from fedsparse.attacks.scoring.groups import HELD_OUT, Groups
from fedsparse.attacks.scoring.membership import BEYOND_THE_LIMIT, UNEXPLAINED, judge
from fedsparse.audits.folder import Evidence, audit_folder
from fedsparse.errors import InputError
from fedsparse.observer import Observer
from fedsparse.preparation import standardise
from fedsparse.protocol.guarantee import Bound, Privacy
from rebuilding import one, pooled_records
from support import fit, heart, unlike_sites, write_sites, write_table

GRAM = {"algorithm": "gram", "components": 1, "mu": 0}
BOUNDS = [Bound(column=f"x{j + 1}", low=-12, high=12) for j in range(8)]
NAMES = [f"x{j + 1}" for j in range(8)]


def split(tables, held):
    shuffled = [np.random.default_rng(0).permutation(table) for table in tables]
    return [table[held:] for table in shuffled], [table[:held] for table in shuffled]


def on_membership(found):
    return [f for f in found if f.target == "membership" and f.verdict != "not-applicable"]


@pytest.fixture(scope="module")
def private(tmp_path_factory):
    """A private run of unlike sites: its folder, its members and each site's held-out rows."""
    tables, held = split(unlike_sites(rows=(300, 250, 200)), 80)
    privacy, folder = Privacy(epsilon=3, colluders=1, bounds=BOUNDS), tmp_path_factory.mktemp("p")
    fit(tables, privacy=privacy, folder=folder, **GRAM)
    return folder, tables, held


def test_leaving_a_row_out_by_formula_is_leaving_it_out():
    rows = np.random.default_rng(0).normal(size=(30, 6))
    rows -= rows.mean(axis=0)
    _, left_out = controls.in_and_left_out(Estimate.of_table(rows), rows, 30, np.full(30, 30))
    for k, score in enumerate(left_out):
        rest = np.delete(rows, k, 0)
        apart = rows[k] - rest.mean(axis=0)
        assert -30 * score == pytest.approx(apart @ np.linalg.solve(np.cov(rest.T, ddof=0), apart))


@pytest.mark.parametrize(("rows", "leaks"), [(100, True), (2000, False)])
def test_with_no_holdout_the_area_is_that_against_fresh_people(tmp_path, rows, leaks):
    table, fresh = np.split(np.random.default_rng(0).normal(size=(rows + 4000, 24)), [rows])
    fit(tables := np.split(table, 2), folder=tmp_path, **GRAM)
    found = one(
        fedsparse.audit(tmp_path, tables), adversary="server", site=None, attack="membership"
    )
    people = np.r_[table, fresh] - table.mean(axis=0)
    distances = np.sum(people @ np.linalg.inv(np.cov(table.T)) * people, axis=1)
    true = roc_auc_score(np.arange(len(people)) < rows, -distances)
    assert (found.auc, found.leaks) == (pytest.approx(true, abs=0.04), leaks)


@pytest.mark.parametrize("shift", [0, 1])
def test_hearts_hospitals_are_not_told_apart_and_called_members(tmp_path, shift):
    tables, held = split(heart(), 15)
    fit(tables, folder=tmp_path, secure_aggregation=False, **GRAM)
    found = fedsparse.audit(tmp_path, tables, held[shift:] + held[:shift], record_seconds=0.01)
    tests = on_membership(found)
    assert not any(f.leaks for f in tests)
    assert max(f.auc for f in tests if f.auc) < 0.75
    assert any("unlike the people" in warning for warning in found.warnings) == bool(shift)


def test_a_holdout_finds_its_site_by_name_by_prefix_or_by_order(private, tmp_path):
    folder, tables, held = private
    named = write_sites(tmp_path, held, NAMES)
    unnamed = [write_table(tmp_path / f"{k}.csv", rows, NAMES) for k, rows in enumerate(held)]
    prefixed = [f"site{k}={path}" for k, path in enumerate(unnamed)]
    areas = [
        one(fedsparse.audit(folder, tables, holdout), attack="means").auc
        for holdout in (held, unnamed, named[::-1], prefixed[::-1])
    ]
    assert areas == [pytest.approx(areas[0])] * 4
    with pytest.raises(InputError, match="no site 'nowhere'"):
        fedsparse.audit(folder, tables, f"nowhere={unnamed[0]}")
    evidence = Evidence(dict(zip(("site0", "site1", "site2"), tables, strict=True)), named[:1])
    gaps = wording.not_tested(audit_folder(folder, evidence, Observer()))
    assert any("took part at 'site1', 'site2'" in gap for gap in gaps)


def test_another_sites_holdout_is_neither_an_alarm_nor_a_pass(private):
    folder, tables, held = private
    audit = audit_folder(folder, Evidence({"site0": tables[0]}, held[1:2]), Observer())
    tests = on_membership(audit.findings)
    assert {(f.verdict, f.auc) for f in tests} == {("inconclusive", None)}
    assert "could tell" not in summary.headline(audit).text
    assert any("no fair comparison group" in doubt for doubt in decision.doubts(audit))


@pytest.mark.parametrize(("outsiders", "title"), [(40, "A proved limit"), (4000, "People were")])
def test_a_share_above_the_limit_is_stated_only_if_chance_cannot_explain_it(
    private, outsiders, title
):
    audit = audit_folder(private[0], Evidence(), Observer())
    job, rng = audit.public.job, np.random.default_rng(0)
    scores = rng.normal(1.3, 1, 500), rng.normal(0, 1, outsiders)
    groups = Groups(*scores, HELD_OUT, controls.Control(0.5, alike=True))
    found = judge(one(audit.findings, attack="means"), [scores], [], groups, job)
    assert (found.leaks, found.tpr_at_1pct_fpr > 0.1) == (True, True)
    audit.findings.append(found)
    assert decision.decide(job, audit, under_study=False).title.startswith(title)
    said = summary.headline(audit).text + wording.beside_the_bound(audit)
    stated = f"{100 * found.tpr_at_1pct_fpr:.0f}"
    assert (f"{stated}%" in said) == (f"out {stated} in 100" in said) == (title == "People were")


def test_rows_that_are_claimed_after_centring_by_site_are_true():
    claimed = 0
    for seed in range(120):
        rng = np.random.default_rng(seed)
        shape = 3, int(rng.choice([12, 20, 25, 40])), int(rng.integers(6, 24))
        tables = rng.binomial(2, rng.uniform(0.01, 0.1 + 0.3 * (seed % 2), shape[2]), shape)
        table = np.vstack(tables - tables.mean(axis=1, keepdims=True))
        table = table[:, table.any(axis=0)]
        spread = standardise.spread(table, np.zeros(table.shape[1]))
        rule = standardise.pooled_scaling(standardise.totals(table), spread, scale=True)[0]
        matrix = Estimate.of_table(standardise.standardised(table, rule))
        moments = ColumnMoments.of_table(table, rule.means)
        for row in records.Rebuilder(9, lambda: None).within_sites(matrix, rule, moments).rows:
            assert np.abs(np.r_[table, -table] - row).max(axis=1).min() < 1e-6
            claimed += 1
    assert claimed > 30


def test_exact_centring_gives_away_each_sites_size_and_allele_counts():
    rng, sizes = np.random.default_rng(0), (29, 31, 37)
    tables = [rng.binomial(2, 0.05, (size, 12)).astype(float) for size in sizes]
    result = fit(tables, centre="site", secure_aggregation=True, **GRAM).result
    squares, rows = np.square(result.scales) * (result.n_samples - 1), result.n_samples

    def is_whole(values):
        return np.abs(values - np.round(values)) < 1e-6

    splits = [(a, b, rows - a - b) for a in range(1, rows) for b in range(a, (rows - a) // 2 + 1)]
    (found,) = (split for split in splits if is_whole(squares * np.prod(split)).all())
    assert found == sizes
    guesses = np.array(list(np.ndindex(*(size // 2 for size in found))))
    taken_out = (guesses**2 / found).sum(axis=1)
    counts = np.vstack([guesses[is_whole(column + taken_out)] for column in squares])
    assert np.array_equal(counts.T, [table.sum(axis=0) for table in tables])


def test_a_spread_that_only_mimics_a_rare_value_is_no_record(tmp_path):
    # Ten values of 0.3, either way, have the sum of squares of one yes at a site of ten.
    tables = [np.c_[table, np.zeros(len(table))] for table in unlike_sites()]
    tables[0][:10, -1] = np.resize([0.3, -0.3], 10)
    fit(tables, centre="site", folder=tmp_path / "alone", **GRAM)
    assert not any(f.records for f in fedsparse.audit(tmp_path / "alone", tables))
    # With no data, another column that is as small shows that it may be chance.
    tables[0][:, 0], tables[1][:, 0], tables[2][:, 0] = np.resize([0.1, -0.1, 0], 40), 0, 0
    fit(tables, centre="site", folder=tmp_path / "rival", **GRAM)
    found = fedsparse.audit(tmp_path / "rival")
    assert not any(f.records for f in found)
    assert pooled_records(found).verdict == "inconclusive"


def test_centred_runs_that_differ_by_several_people_give_no_record(tmp_path):
    tables = unlike_sites()
    others = [tables[0][3:], np.r_[tables[1], tables[0][:2] / 2], tables[2]]
    for name, rows in (("a", tables), ("b", others)):
        fit(rows, centre="site", folder=tmp_path / name, **GRAM)
    found = fedsparse.audit(tmp_path / "a", tables, versus=tmp_path / "b")
    assert {f.verdict for f in found if f.attack == "differencing"} == {"inconclusive"}


@pytest.mark.parametrize("alike", [True, False])
def test_a_test_beyond_the_limit_is_not_hidden_by_one_with_a_larger_area(private, alike):
    audit = audit_folder(private[0], Evidence(), Observer())
    blank = next(f for f in audit.findings if f.target == "membership")
    inside, outside = np.random.default_rng(0).normal(size=(2, 2000))
    tests = [(inside + 9 * (np.arange(2000) < 600), outside), (inside + 0.7, outside)]
    groups = Groups(inside, outside, HELD_OUT, controls.Control(0.5, alike))
    note = judge(blank, tests, [], groups, audit.public.job).note
    assert (BEYOND_THE_LIMIT if alike else UNEXPLAINED) in note


def test_people_with_many_rows_get_no_plain_limit_when_the_control_fails(tmp_path):
    rng = np.random.default_rng(0)
    tables, held = (
        [
            np.repeat(rng.normal(size=(7, 60)), 100, axis=0) + rng.normal(size=(700, 60)) / 20
            for _ in range(3)
        ]
        for _ in range(2)
    )
    bounds = [Bound(column=f"x{j + 1}", low=-4, high=4) for j in range(60)]
    privacy = Privacy(epsilon=3, colluders=1, bounds=bounds)
    job = GRAM | {"components": 5}
    sites = fit(tables, privacy=privacy, folder=tmp_path, **job).result.job.sites
    audit = audit_folder(
        tmp_path, Evidence(dict(zip(sites, tables, strict=True)), held), Observer()
    )
    decided = decision.decide(audit.public.job, audit, under_study=False)
    assert decided.kind in ("doubted-limit", "exposed")
