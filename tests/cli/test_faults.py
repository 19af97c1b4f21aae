"""What goes wrong with other PCA tools, through the commands."""

import csv
import io

import numpy as np
import pytest

from support import correlation, read_run, unlike_sites, write_sites, write_table

NAMES = [f"f{j}" for j in range(8)]
# Secure sums carry secret noise in their last bits, so only plain runs repeat exactly.
PLAIN = "--no-secure-aggregation"


@pytest.fixture
def run(cli, tmp_path):
    def call(files, *flags):
        out = tmp_path / f"out{len(list(tmp_path.glob('out*')))}"
        outcome = cli("run", *files, "--out", out, "--in-process", "--algorithm", "nystrom", *flags)
        outcome.folder = out
        if outcome.status in (0, 3):
            outcome.result, outcome.loadings = read_run(out)
        return outcome

    return call


def scores(cli, folder, file):
    return np.loadtxt(io.StringIO(cli("transform", folder, file).out), delimiter=",", skiprows=1)


def test_text_dates_and_counters_are_left_out_unless_asked_for(run, files, tmp_path):
    extended = []
    for k, table in enumerate(unlike_sites()):
        extra = [(f"p{r}", "2024-01-05", 900 + 7 * r, r + 1) for r in range(len(table))]
        rows = np.hstack([np.array(extra, object), table])
        header = ["name", "seen", "subject_id", "n", *NAMES]
        extended.append(write_table(tmp_path / f"more/site{k}.csv", rows, header))
    outcome = run(extended, PLAIN)
    np.testing.assert_array_equal(outcome.loadings, run(files, PLAIN).loadings)
    for notice in ("text: 'name'", "dates: 'seen'", "identifiers: 'subject_id'", "counters: 'n'"):
        assert notice in outcome.err
    assert run(extended, "--columns", "n,5-7").result["features"] == ["n", "f0", "f1", "f2"]
    assert "'p0' in row 2" in run(extended, "--columns", "name,5-7").err


def test_constant_and_missing_columns(run, tmp_path):
    tables = unlike_sites()
    for table in tables:
        table[:, 0] = 0.1
    tables[0][:, 1], tables[1][:, 2], tables[2][::2, 3] = 5.0, np.nan, np.nan
    outcome = run(write_sites(tmp_path / "in", tables), "--mu", 0)
    assert "zero loadings: 'f0'" in outcome.err
    assert "25 in 'f2'" in outcome.err
    assert not outcome.loadings[0].any()
    pooled = np.vstack(tables)[:, 1:]
    filled = np.where(np.isnan(pooled), np.nanmean(pooled, axis=0), pooled)
    leading = np.linalg.eigvalsh(correlation([filled]))[::-1][:3]
    np.testing.assert_allclose(outcome.result["explained_variance_ratio"], leading / 7)
    assert (
        "row 2, column 'f2' is missing"
        in run(sorted((tmp_path / "in").iterdir()), "--missing", "error").err
    )


def test_headers_match_whatever_their_order_case_and_spaces(run, files):
    expected = run(files)
    write_table(files[1], unlike_sites()[1][:, ::-1], [f" F {j}" for j in range(7, -1, -1)])
    np.testing.assert_allclose(run(files).loadings, expected.loadings, atol=1e-10)


def test_different_columns_are_listed_and_can_be_intersected(run, files):
    write_table(files[1], unlike_sites()[1], [*NAMES[:7], "weight"])
    outcome = run(files)
    assert outcome.status == 2
    assert "'site0' lacks 'weight'; 'site1' lacks 'f7'" in outcome.err
    assert run(files, "--common-columns").result["features"] == NAMES[:7]


def test_awkward_file_names(run, cli, tmp_path):
    names = ("north/data.csv", "south/data.csv", "server.csv")
    files = [
        write_table(tmp_path / n, t, NAMES) for n, t in zip(names, unlike_sites(), strict=True)
    ]
    outcome = run(files)
    assert outcome.result["job"]["sites"] == ["north-data", "south-data", "server-site"]
    assert cli("audit", outcome.folder, "--data", *files).status == 0
    assert "given twice" in run([files[0], files[0]]).err
    assert "not a file" in run([tmp_path / "absent.csv"]).err


def test_genes_by_samples_gets_a_hint(run, cli, files, tmp_path):
    sideways = []
    for k, table in enumerate(unlike_sites()):
        rows = np.column_stack([np.array(NAMES, object), table.T])
        header = ["gene", *(f"s{k}_{r}" for r in range(len(table)))]
        sideways.append(write_table(tmp_path / f"genes/site{k}.csv", rows, header))
    assert "--transpose" in cli("check", sideways[0]).out
    assert "--transpose" in run(sideways).err.splitlines()[-1]
    turned = run(sideways, "--transpose", PLAIN)
    np.testing.assert_array_equal(turned.loadings, run(files, PLAIN).loadings)
    assert scores(cli, turned.folder, sideways[0]).shape == (40, 3)


def test_impossible_and_pointless_requests(run, files):
    assert "--components 8 or fewer" in run(files, "--components", 9).err
    assert "each component is a single feature" in run(files, "--mu", 50).err
    for flags in (("--mu", -1), ("--mu", "nan"), ("--sparsity", 1), ("--components", 201)):
        outcome = run(files, *flags)
        assert (outcome.status, flags[0] in outcome.err) == (2, True)
    assert "give one of them" in run(files, "--mu", 1, "--sparsity", 0.5).err
    outcome = run(files, "--algorithm", "soc", "--max-rounds", 20)
    assert (outcome.status, outcome.result["converged"]) == (3, False)


def test_values_too_large_to_use_unscaled_are_named(run, tmp_path):
    files = write_sites(tmp_path / "huge", [table * 1e98 for table in unlike_sites()])
    assert "Drop --no-scale" in run(files, "--no-scale").err
    assert run(files).status == 0


def test_a_one_row_site_declines_unless_its_policy_allows(run, files, tmp_path):
    write_table(files[0], unlike_sites()[0][:1], NAMES)
    assert "min_rows" in run(files).err
    (tmp_path / "policy.toml").write_text("min_rows = 1")
    assert run(files, "--policy", tmp_path / "policy.toml").result["n_samples"] == 86


def test_limits_refuse_before_anything_large_is_made(run, tmp_path):
    for k in range(2):
        np.save(tmp_path / f"wide{k}.npy", np.zeros((5, 8001)))
    wide = sorted(tmp_path.glob("wide*"))
    assert "at most 8000 features" in run(wide, "--algorithm", "gram").err
    np.save(wide[0], np.zeros((1, 700_001), np.int8))
    assert "limit is 700000" in run(wide).err


def test_offsets_seeds_and_reruns_change_nothing(run, files, tmp_path):
    first = run(files, "--mu", 0.2, PLAIN).loadings
    np.testing.assert_array_equal(run(files, "--mu", 0.2, PLAIN).loadings, first)
    np.testing.assert_allclose(run(files, "--mu", 0.2).loadings, first, atol=1e-12)
    shifted = write_sites(tmp_path / "shifted", [table + 100 for table in unlike_sites()])
    for other in (run(shifted, "--mu", 0.2), run(files, "--mu", 0.2, "--seed", 7)):
        np.testing.assert_allclose(other.loadings, first, atol=1e-5)
    assert (first[np.abs(first).argmax(axis=0), range(3)] > 0).all()
    variances = np.diag(first.T @ correlation(unlike_sites()) @ first)
    assert (np.diff(variances) < 0).all()


def test_scores_depend_on_neither_batch_nor_column_order(run, cli, files, tmp_path):
    outcome, table, pooled = run(files), unlike_sites()[1], np.vstack(unlike_sites())
    whole = scores(cli, outcome.folder, files[1])
    standardised = (table - pooled.mean(axis=0)) / pooled.std(axis=0, ddof=1)
    np.testing.assert_allclose(whole, standardised @ outcome.loadings, atol=1e-12)
    one = write_table(tmp_path / "one.csv", table[3:4, ::-1], NAMES[::-1])
    np.testing.assert_array_equal(scores(cli, outcome.folder, one), whole[3])
    np.testing.assert_array_equal(scores(cli, outcome.folder / "sites/site2", files[1]), whole)
    assert (
        "lacks 6 of the 8 listed features"
        in cli("transform", outcome.folder, write_table(one, table[:, :2], NAMES[:2])).err
    )


def test_hostile_names_stay_text_and_still_match(run, cli, tmp_path):
    header = ["=SUM(A1)", "+x", "@y", "-z", "a,b", "\x1b[31mred", "'=quoted", "[bold]"]
    files = write_sites(tmp_path / "in", unlike_sites(), header)
    outcome = run(files, "--mu", 0.01)
    assert "\x1b" not in outcome.out + outcome.err + cli("check", files[0]).out
    with (outcome.folder / "loadings.csv").open() as file:
        assert not any(row[0].startswith(tuple("=+-@")) for row in csv.reader(file))
    again = run(files, "--mu", 0.01, "--start", outcome.folder / "loadings.csv")
    np.testing.assert_allclose(again.loadings, outcome.loadings, atol=1e-4)
    assert scores(cli, outcome.folder, files[0]).shape == (40, 3)


def test_a_job_file_is_used_and_flags_win(run, files, tmp_path):
    (tmp_path / "job.toml").write_text(
        'components = 2\nsparsity = 0.5\nno-scale = true\nexclude = ["f1"]'
    )
    result = run(files, "--job", tmp_path / "job.toml", "--mu", 0.3).result
    assert (result["mu"], len(result["features"]), result["scales"][0]) == (0.3, 7, 1)
    assert len(result["explained_variance_ratio"]) == 2
    (tmp_path / "job.toml").write_text("componets = 2")
    assert "'componets' is not a job option" in run(files, "--job", tmp_path / "job.toml").err


def test_check_says_what_is_read_and_what_would_leave(cli, files, tmp_path):
    protected, plain = (cli("check", files[1], *f).out for f in ([], ["--no-secure-aggregation"]))
    assert "25 rows and 8 columns" in protected
    assert "the pooled row count" in protected
    assert "this site's own row count" in plain
    (tmp_path / "policy.toml").write_text("require_privacy = true")
    assert cli("check", files[1], "--policy", tmp_path / "policy.toml").status == 4
