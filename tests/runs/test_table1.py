"""table1.csv against NumPy on the pooled table, and the words for each noisy release."""

import numpy as np
import pandas as pd
import pytest

from fedsparse.protocol.guarantee import Privacy, Range, ReleasePlan
from fedsparse.trusted import releases
from fedsparse.verification.verify import verify
from support import fit, genotypes, public_data, unlike_sites, with_rare_value, write_sites

FIGURES = ["mean", "sd", "missing_share"]


def read(folder):
    return pd.read_csv(folder / "table1.csv", float_precision="round_trip")


def truth_of(tables):
    pooled = np.vstack(tables)
    return np.c_[np.nanmean(pooled, 0), np.nanstd(pooled, 0, ddof=1), np.isnan(pooled).mean(0)]


def with_gaps(tables):
    rng = np.random.default_rng(0)
    shares = np.resize([0, 0.1, 0.4], tables[0].shape[1])
    return [np.where(rng.random(table.shape) < shares, np.nan, table) for table in tables]


def private(tables, folder, low=-15, high=15, **options):
    privacy = Privacy(
        epsilon=3, colluders=1, common=Range(low=low, high=high), releases=ReleasePlan()
    )
    fit(tables, folder=folder, **{"algorithm": "private", "privacy": privacy, **options})
    return read(folder)


def holds(table, truth):
    """For each interval that is stated."""
    low, high = (table[[f"{n}_{end}" for n in FIGURES]].to_numpy() for end in ("low", "high"))
    return ((low <= truth) & (truth <= high))[~np.isnan(low)]


@pytest.mark.parametrize(
    "flags",
    [
        ("--algorithm", "gram"),
        ("--algorithm", "nystrom", "--no-scale", "--max-missing", 0.3),
        ("--algorithm", "gram", "--topology", "ring"),
        ("--algorithm", "drgta", "--max-rounds", 30),
    ],
    ids=lambda flags: " ".join(map(str, flags[1:])),
)
def test_an_exact_table_is_numpys(cli, tmp_path, flags):
    tables = [np.c_[t, np.full(len(t), 7.0)] for t in with_gaps(unlike_sites(features=4))]
    files = write_sites(tmp_path / "in", tables, ["=1+1", "b", "c", "d", "e"])
    cli("run", *files, *flags, "--components", 1, "--in-process", "--out", out := tmp_path / "out")
    table = read(out)
    assert list(table)[:4] == ["feature", *FIGURES]
    assert (table.feature[0], table.label[0]) == ("'=1+1", "'=1+1")
    np.testing.assert_allclose(table[FIGURES], truth_of(tables), rtol=1e-12, atol=1e-14)
    assert table.mean_low.isna().all()
    assert all((path.parent / "table1.csv").exists() for path in out.rglob("result.json"))


def test_hearts_table_is_numpys_and_its_refit_keeps_it(cli, tmp_path):
    files, flags = public_data("heart"), ("--algorithm", "gram", "--in-process")
    said = cli("run", *files, *flags, "--out", tmp_path / "run").err
    tables = [np.genfromtxt(path, delimiter=",") for path in files]
    np.testing.assert_allclose(read(tmp_path / "run")[FIGURES], truth_of(tables), rtol=1e-12)
    assert f"{np.isnan(tables[2][:, 11]).sum()} in 'x12'" in said.split("this site's 123 rows")[1]
    cli("refit", tmp_path / "run", "--components", 1, "--out", tmp_path / "refit")
    assert read(tmp_path / "refit").equals(read(tmp_path / "run"))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_what_a_run_withholds_or_lacks_is_left_empty(tmp_path):
    tables = [np.c_[t, np.full(len(t), np.nan)] for t in with_rare_value(unlike_sites(features=3))]
    fit(tables, folder=tmp_path / "screened", algorithm="gram", components=1, screen=True)
    table = read(tmp_path / "screened")
    assert table.loc[3, FIGURES].isna().all()
    assert "withheld by the screen" in table.note[3]
    assert (table.missing_share[4], table.note[4]) == (1, "mean and sd not defined")
    fit(tables, folder=tmp_path / "centred", algorithm="gram", components=1, centre="site")
    table, centred = read(tmp_path / "centred"), [t - np.nanmean(t, 0) for t in tables]
    assert table["mean"].isna().all()
    np.testing.assert_allclose(table.sd, truth_of(centred)[:, 1])
    assert "about each site's own mean" in table.note[0]


def test_a_private_table_has_intervals_that_hold_and_no_exact_figure(tmp_path, seeded):
    tables = with_gaps(unlike_sites(rows=(2500, 1500, 2000), features=9))
    truth, held = truth_of(tables), []
    for k in range(3):
        table = private(tables, tmp_path / str(k), components=1)
        assert (np.abs(table[FIGURES].to_numpy() - truth) > 1e-7).all()
        assert (table.mean_high - table.mean_low < truth[:, 1]).all()
        assert np.median((table.sd_high - table.sd_low) / truth[:, 1]) < 0.5
        held += list(holds(table, truth))
    assert np.mean(held) >= 0.9


def test_a_private_table_guesses_nothing(tmp_path, seeded):
    wide = np.split(genotypes(600, 150), 3)
    table = private(wide, tmp_path / "narrowed", 0, 2, components=1, nonzeros=(5,))
    assert table[["sd", "missing_share"]].isna().all(axis=None)
    assert table.note.str.endswith("sd and missing_share not measured").all()
    table = private(unlike_sites(), tmp_path / "fixed", components=1, max_rounds=20)
    assert table[FIGURES].isna().all(axis=None)


def test_every_kind_of_release_has_words_of_its_own():
    assert [kind.kind for kind in releases.KINDS if not vars(kind).get("sum_of")] == []


def test_ledger_show_says_what_each_release_is_a_sum_of(cli, tmp_path, seeded):
    private(unlike_sites(features=3), tmp_path, components=1)
    asked = verify(tmp_path).sent_by("server")
    gaps = next(entry.round for entry in asked if entry.fields.get("of") == "gaps")
    said, words = cli("ledger", "show", tmp_path / "sites/site0").out, "each measurement is missing"
    lines = [line for line in said.splitlines() if line.startswith("noisy")]
    assert all("the sum over people of: " in line for line in lines)
    assert sum(int(line.split()[3]) for line in lines) == len(asked) - 3
    # The count, three columns, and the word that checks the sum.
    assert [line.split()[3:5] for line in lines if words in line] == [["1", "5"]]
    assert words in cli("ledger", "show", tmp_path, "--round", gaps).out
