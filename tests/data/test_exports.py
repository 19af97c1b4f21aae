"""Files as programs export them. Each message's advice is followed to the letter."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from fedsparse.admission import reader
from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from support import read_run

PCA = ("--algorithm", "gram", "--mu", 0, "--components", 2, "--in-process", "--overwrite")
LOGGED = ("--transform", "log1p")
FEATURES = [f"P{j}" for j in range(30)]
ADVICE = re.compile(r"(?:pass|with) (--(?:leave-out|samples|na=).*?)(?:\. |\.$|, or)", re.M)


@pytest.fixture
def run(cli, tmp_path):
    """Writes a file for each frame, or takes it as text."""

    def call(frames, *flags):
        files = [tmp_path / f"site{k}.csv" for k in range(len(frames))]
        for frame, file in zip(frames, files, strict=True):
            file.write_text(frame if isinstance(frame, str) else frame.to_csv(index=False))
        outcome = cli("run", *files, *PCA, *flags, "--out", tmp_path / "out")
        outcome.files = files
        return outcome

    return call


def advised(outcome):
    return [
        word for each in dict.fromkeys(ADVICE.findall(outcome.err)) for word in shlex.split(each)
    ]


def assert_is_the_pca_of(tables, folder):
    pooled = pd.DataFrame(np.vstack(tables))
    expected = np.linalg.eigh(pooled.fillna(pooled.mean()).corr())[1][:, :-3:-1]
    result, found = read_run(folder / "out")
    assert result["n_samples"] == len(pooled)
    np.testing.assert_allclose(np.abs(found), np.abs(expected), atol=1e-6)


def intensities(seed, samples=12):
    """Samples by features, of which the first five move together."""
    rng, heights = np.random.default_rng(seed), np.random.default_rng(9).normal(13, 1.2, 30)
    shared = rng.normal(size=(samples, 1)) * (np.arange(30) < 5) * 0.6
    return np.exp(heights + shared + rng.normal(0, 0.35, (samples, 30))).round()


def whole(rng, most):
    return rng.integers(1, most, 30)


def with_counts_of_peptides(names, rows, rng):
    return {
        "Seqs": whole(rng, 40),
        "Own seqs": whole(rng, 30),
        **dict(zip(names, rows, strict=True)),
    }


def with_three_quantities(names, rows, rng):
    columns = {"Mass": rng.uniform(9, 200, 30), "Empty": [None] * 30, "Signal": rows.sum(0)}
    for kind in ("Hits", "Signal", "Scaled signal"):
        for name, row in zip(names, rows, strict=True):
            own = {"Hits": whole(rng, 20), "Signal": row * rng.uniform(0.6, 1.5)}
            columns[f"{kind} {name}"] = own.get(kind, row)
    return columns


def with_quantities_behind(names, rows, rng):
    columns = {f"{name} Spectra": whole(rng, 20) for name in names}
    columns |= {f"{n} Signal": row * 1.3 for n, row in zip(names, rows, strict=True)}
    return columns | {f"{n} Top Signal": row for n, row in zip(names, rows, strict=True)}


def with_twins(names, rows, rng):
    columns = {f"raw.{n}": row * rng.uniform(0.6, 1.5) for n, row in zip(names, rows, strict=True)}
    return columns | {f"norm.{n}": row for n, row in zip(names, rows, strict=True)}


def with_more_notes_than_samples(names, rows, rng):
    notes = {
        f"note {letter}": rng.uniform(0, 10 ** (k % 4), 30)
        for k, letter in enumerate("abcdefghijklmno")
    }
    return notes | dict(zip(names, rows, strict=True))


@pytest.mark.parametrize(
    "layout",
    [
        with_counts_of_peptides,
        with_three_quantities,
        with_quantities_behind,
        with_twins,
        with_more_notes_than_samples,
    ],
)
def test_columns_that_are_no_samples_are_named(run, tmp_path, layout):
    tables, rng = [intensities(seed) for seed in range(2)], np.random.default_rng(5)
    frames = [
        pd.DataFrame({"Protein": FEATURES} | layout([f"{site}{k}" for k in range(12)], rows, rng))
        for site, rows in zip("NS", tables, strict=True)
    ]
    first = run(frames, "--transpose", *LOGGED)
    assert first.status == 2 * (layout in (with_three_quantities, with_quantities_behind))
    assert not advised(run(frames, "--transpose", *LOGGED, *advised(first)))
    assert_is_the_pca_of(np.log1p(tables), tmp_path)


def test_two_groups_of_samples_are_not_two_quantities(run):
    names = [f"{group}_{k}" for group in ("ctrl", "treated") for k in range(6)]
    rows = intensities(0) * np.where(np.arange(12) < 6, 1, 4)[:, None]
    frame = pd.DataFrame({"Protein": FEATURES} | dict(zip(names, rows, strict=True)))
    assert not advised(run([frame], "--transpose", *LOGGED))


def with_blanks(seed, names, change=lambda values: values):
    rng, rows = np.random.default_rng(seed), intensities(seed, 20)
    pools = rows.mean(0) * rng.normal(1, 0.03, (3, 30))
    values = np.vstack([rng.integers(0, 200, (2, 30)), rows, pools])
    frame = pd.DataFrame(change(values), columns=FEATURES)
    frame.insert(0, "role", ["solvent"] * 2 + ["case", "control"] * 10 + ["mix"] * 3)
    frame.insert(0, "injection", names)
    return frame


NAMED = ["Bl_1", "Bl_2", *(f"S{k}" for k in range(20)), "Pool_1", "Pool_2", "Pool_3"]
NUMBERED = [f"inj{k}" for k in range(25)]


@pytest.mark.parametrize(
    ("names", "change", "flags"), [(NAMED, np.abs, LOGGED), (NUMBERED, np.log1p, ())]
)
def test_blanks_and_pools_are_named(run, tmp_path, names, change, flags):
    frames = [with_blanks(seed, names, change) for seed in range(2)]
    first = run(frames, *flags)
    assert re.search(r"row\(s\) 2.*, 3.* another kind.* row\(s\) 24.*, 26", first.err)
    assert "inj0" not in first.err  # It might be a person's identifier.
    assert not advised(run(frames, *flags, *advised(first)))
    assert_is_the_pca_of([np.log1p(intensities(seed, 20)) for seed in range(2)], tmp_path)


@pytest.mark.parametrize("read", [read_table, reader.read])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize(
    "options",
    [{"leave_out": ("bl_*", "role:mix")}, {"samples": ("role:c*",)}, {"samples": ("S*",)}],
)
def test_both_readers_pick_rows(tmp_path, read, kind, options):
    getattr(with_blanks(0, NAMED), f"to_{kind}")(path := tmp_path / "a", index=False)
    table = read(path, FileOptions(**options))
    np.testing.assert_array_equal(table.values[:, 2:], intensities(0, 20))
    assert (table.place(0), list(table.unmatched)) == (4 if kind == "csv" else 3, [])


def test_patterns_choose_columns_and_one_that_matches_nothing_is_named(cli, tmp_path):
    with_blanks(0, NAMED).to_csv(path := tmp_path / "a.csv", index=False)
    flags = ("--columns=p1*", "--exclude=*9,Q*", "--leave-out=Bl*,blank", "--na=P*:7,R*x:7")
    said = cli("check", path, *flags).out
    assert "23 rows and 10 columns" in said
    assert re.findall(r"'([^' ]*)' (?:in --leave-out.*)?matches no", said) == [
        "Q*",
        "blank",
        "R*x:7",
    ]
    assert "no column 'Z*'" in cli("check", path, "--columns=Z*").err
    assert "leave no row" in cli("check", path, "--samples=nobody").err


@pytest.mark.parametrize(
    ("codes", "most"), [((-1, -3), 7), ((-7, -8, -9), 7), ((77, 99), 20), ((7777, 9999), 300)]
)
def test_a_surveys_codes_are_named_and_spared_where_they_are_measurements(
    run, tmp_path, codes, most
):
    rng = np.random.default_rng(0)
    clean = np.c_[rng.integers(0, most, (120, 3)), rng.normal(30, 40, 120).round()]
    clean[:3, 3], coded = (77, -1, -7), clean.copy()
    coded[:, 3] = clean[:, 3]
    clean[:24, :2], coded[:24, :2] = np.nan, rng.choice(codes, (24, 2))
    frame = pd.DataFrame(coded, columns=[*"abcd"])
    assert not advised(run([frame], *advised(run([frame]))))
    assert_is_the_pca_of([clean], tmp_path)


def test_answers_numbered_from_one_have_7_and_9_for_codes_and_signed_scales_have_none(run):
    rng = np.random.default_rng(0)
    columns = {
        "answer": rng.choice([1, 2, 3, 4, 5, 7, 9], 200),
        "rating": rng.integers(-3, 4, 200),
        "change": rng.normal(4, 2.5, 200).round(),
        "sign": rng.choice([-1, 1], 200),
        "count": rng.poisson(2, 200),
    }
    assert advised(run([pd.DataFrame(columns)])) == ["--na=answer:7,answer:9"]


def test_zeros_among_intensities_are_named_also_under_a_transform(run, tmp_path):
    tables = [intensities(seed) for seed in range(2)]
    tables[1][np.random.default_rng(0).random((12, 30)) < 0.1] = np.nan
    frames = [pd.DataFrame(rows, columns=FEATURES).fillna(0) for rows in tables]
    assert advised(run(frames, *LOGGED)) == ["--na=0"]
    run(frames, *LOGGED, "--na=0")
    assert_is_the_pca_of(np.log1p(tables), tmp_path)


def clinic(seed, people=40):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(people, 2)) @ [[9, 7, 0, 1, 3, 2], [0, 2, 9, 8, 1, 4]]
    frame = pd.DataFrame(values + rng.normal(75, 5, (people, 6)), columns=[*"abcdef"]).round(1)
    return frame.assign(patient_id=[f"P{k}" for k in rng.permutation(90_000)[:people]])


@pytest.mark.parametrize("read", [read_table, reader.read])
def test_zeros_that_are_written_as_tiny_numbers(cli, tmp_path, read):
    frame = clinic(0).assign(eel=16.0**-65, rest=[1e-17, 0] * 20, p=np.logspace(-90, -1, 40))
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    values = read(path, FileOptions()).values
    assert (values[:, 7].any(), values[:, 9].all()) == (False, True)
    assert "pass --exclude rest." in cli("check", path).out


@pytest.mark.parametrize(("factor", "flags"), [(2.2046, ()), (1000, ()), (1000, LOGGED)])
def test_a_site_on_another_scale_is_not_blamed_on_the_batch(run, factor, flags):
    frames = [clinic(seed) for seed in range(3)]
    frames[1][[*"abcd"]] *= factor
    said = run(frames, *flags).err
    assert "[site1] warning: this site's values of 'a', 'b', 'c', 'd' lie far" in said
    assert "'site1' and the others hold 'a', 'b', 'c', 'd' on different scales" in said
    assert "batch" not in said


@pytest.mark.parametrize("turned", [False, True])
def test_each_part_of_a_joined_file_is_read_by_its_own_header(tmp_path, turned):
    frame = clinic(0).set_index("patient_id")
    parts = [frame[:15], frame[15:25], frame[25:][[*"cabfde"]]]
    if turned:
        sides = [part.T.rename_axis("what").reset_index() for part in parts]
        text = pd.concat(sides, axis=1).to_csv(index=False)
    else:
        text = "\ufeff".join(part.to_csv() for part in parts)
    (path := tmp_path / "a.csv").write_text(text)
    options = FileOptions(transpose=turned)
    np.testing.assert_array_equal(read_table(path, options).values[:, 1:], frame)
    with pytest.raises(InputError, match=r"28 repeats the header.*Deleting it is not enough"):
        reader.read(path, options)


def test_a_second_header_with_other_names_is_an_error_and_with_the_same_is_skipped(tmp_path):
    frame, path = clinic(0), tmp_path / "a.csv"
    path.write_text(
        frame.to_csv(index=False) + frame.rename(columns={"a": "lb"}).to_csv(index=False)
    )
    with pytest.raises(InputError, match="row 42 repeats the header"):
        read_table(path)
    path.write_text(frame.to_csv(index=False) * 2)
    assert len(reader.read(path, FileOptions()).values) == 80


def test_repeated_totals_are_skipped_and_in_a_private_run_refused(tmp_path):
    frame, path = clinic(0).set_index("patient_id"), tmp_path / "a.csv"
    sums = [part.agg(["sum", "std"]).set_axis(["Total", "SD"]) for part in (frame[:9], frame[9:])]
    pd.concat([frame[:9], sums[0], frame[9:], sums[1]]).to_csv(path)
    np.testing.assert_array_equal(read_table(path).values[:, 1:], frame)
    with pytest.raises(InputError, match=r"summaries in row\(s\) 11, 12, 44, 45"):
        reader.read(path, FileOptions())
    frame.rename(dict.fromkeys(frame.index[[4, 20]], "Suma")).to_csv(path)
    assert len(read_table(path).values) == 40


@pytest.mark.parametrize("same", ["identifiers", "rows of the same values", None])
def test_people_at_two_sites_are_told_from_sites_that_number_their_own(run, same):
    frames = [clinic(seed) for seed in range(3)]
    if same == "identifiers":
        frames[2].iloc[5:8, 6] = frames[0].iloc[:3, 6]
    else:
        frames = [frame.assign(patient_id=range(100, 140)) for frame in frames]
        frames[2].iloc[5:8, :6] = frames[0].iloc[:3, :6] + (same is None)
    found = re.findall(
        r"site0.csv and \S*site2.csv share 3 (.*): row\(s\) 7, 8, 9", said := run(frames).err
    )
    assert (found, said.count("each person at one site")) == ([same] * bool(same), bool(same))
