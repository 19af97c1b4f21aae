"""Files that are not what they seem. Each kind is put right, or warned of."""

import datetime
import io
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from sklearn import datasets

from fedsparse import FederatedSparsePCA
from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from support import correlation, eigenspace_gap, public_data, read_run, tissue, write_sites

NAMES = ["age", "sbp", "crp"]
VALUES = (np.random.default_rng(0).normal([60, 120, 5], [9, 12, 1], (30, 3))).round(1)
BODY = "".join(f"p{k},{a},{b},{c}\n" for k, (a, b, c) in enumerate(VALUES))
HEADER = "who,age,sbp,crp\n"
PCA = ("--algorithm", "gram", "--mu", 0, "--components", 2, "--in-process")


def read(folder, content, **options):
    path = folder / "a.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path, FileOptions(**options))
    chosen = table.choose()
    said = " ".join(table.notices(chosen, "mean"))
    return [table.names[j] for j in chosen], table.matrix(chosen, "mean"), said


def with_column(name, values):
    return pd.DataFrame(VALUES, columns=NAMES).assign(**{name: values}).to_csv(index=False)


@pytest.mark.parametrize(
    "name",
    [
        *(
            "SEQN",
            "SUBJID",
            "USUBJID",
            "IID",
            "FID",
            "PATNO",
            "ptid",
            "Patientennummer",
            "lfd. Nr.",
        ),
        *("número de paciente", "identifiant", "患者编号", "номер", "환자번호"),
        *("redcap_repeat_instance", "VISITNUM", "__no_feature", "N_unmapped"),
    ],
)
def test_whole_numbers_under_such_a_name_are_left_out_with_a_notice(tmp_path, name):
    names, values, said = read(tmp_path, with_column(name, np.arange(30) ** 2))
    assert (names, repr(name) in said) == (NAMES, True)
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize(
    "name",
    [
        "LIPID",
        "COVID",
        "PID",
        "SEX",
        "visits",
        "fall_number",
        "numero de hijos",
        "length",
        "x_complete",
    ],
)
def test_a_measurement_under_a_similar_name_is_kept(tmp_path, name):
    assert read(tmp_path, with_column(name, np.arange(30) % 7))[0] == [*NAMES, name]


def test_plinks_leading_columns_are_left_out(tmp_path):
    rows = "".join(f"{7 * k} {7 * k} 0 0 {k % 2} 1 {k % 3} {k % 2}\n" for k in range(9))
    assert read(tmp_path, f"FID IID PAT MAT SEX PHENOTYPE a_A b_C\n{rows}")[0] == ["a_A", "b_C"]


def foot(*rows):
    return HEADER + BODY + "".join(f"{n},{','.join(map(str, row))}\n" for n, row in rows)


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (f"{HEADER},years,mmHg,mg/L\n{BODY}", "row(s) 2 as units"),
        (f"{HEADER}-,-,-,-\n{BODY}", "row(s) 2 as units"),
        (f"{HEADER}Name,Your age,Pressure,CRP\nQ1,Q2,Q3,Q4\n{BODY}", "row(s) 2, 3 as units"),
        (foot(("Mean", VALUES.mean(0).round(2)), ("SD", VALUES.std(0))), "32, 33 as summaries"),
        (foot(("n", [30] * 3), ("Summe:", VALUES.sum(0))), "32, 33 as summaries"),
        (f'!title,"open\n\n!sample,a,b,c\n{HEADER}{BODY}!end\n', "3 line(s)"),
        ("## a,b\n" * 70 + f"# x,y,z,w\n{HEADER}{BODY}", "70 line(s)"),
    ],
)
def test_rows_that_are_no_samples_are_skipped_with_a_notice(tmp_path, content, notice):
    names, values, said = read(tmp_path, content)
    assert (names, notice in said) == (NAMES, True)
    np.testing.assert_array_equal(values, VALUES)


def test_rows_that_may_be_samples_are_kept_or_asked_about(tmp_path, cli):
    assert len(read(tmp_path, f"{HEADER}p,-,-,-\n{BODY}Max,50,110,4\n")[1]) == 32
    for content, fault in (
        (f"{HEADER}p,<1,<2,<3\n{BODY}", "'<1'"),
        (f"{HEADER}p,ND,<LOD,ND\n{BODY}", "'ND'"),
        (foot(("Mean", [1, 2, 3])), "labelled"),
    ):
        with pytest.raises(InputError, match=fault):
            read(tmp_path, content)
    read(tmp_path, foot(("", VALUES.mean(0).round(3))))
    assert "last row is the mean" in cli("check", tmp_path / "a.txt").out


def test_a_spreadsheets_errors_are_missing_and_gbk_is_chinese(tmp_path):
    _, values, said = read(tmp_path, f"{HEADER}{BODY}q,#DIV/0!,#VALUE!,3\n")
    assert (np.isnan(values).sum(), "2 missing values" in said) == (2, True)
    for names, encoding in (
        (["年龄", "血糖", "crp"], "gbk"),
        (["肌酐", "收缩压", "年龄"], "gbk"),
        (["나이", "수축기 혈압", "공복 혈당"], "cp949"),
    ):
        assert read(tmp_path, f"who,{','.join(names)}\n{BODY}".encode(encoding))[0] == names


@pytest.mark.parametrize("apart", [False, True])
def test_a_gene_tables_annotations_are_no_samples(cli, processes, tmp_path, apart):
    counts, files = np.random.default_rng(0).poisson(50, (3, 6, 8)), []
    for k, table in enumerate(counts):
        about = {"Geneid": list("abcdefgh"), "Chr": "chr1", "Strand": list("+-" * 4)}
        about |= {"Entrez_Gene_Id": range(70, 78), "Length": 5000, "score": range(8)}
        frame = pd.DataFrame(about).join(pd.DataFrame(table.T).add_prefix("s"))
        files.append(tmp_path / f"site{k}.tsv")
        files[-1].write_text("# Program:featureCounts\n" + frame.to_csv(sep="\t", index=False))
    job = ("run", *files, "--transpose", "--exclude", "score,Length", "--out", tmp_path / "out")
    said = processes.fork(*job, *PCA[:-1]).ends(0) if apart else cli(*job, *PCA).err
    assert "'Chr', 'Strand', 'Entrez_Gene_Id', 'Length', 'score'" in said
    assert "matches no column" not in said
    assert eigenspace_gap(correlation(counts), read_run(tmp_path / "out")[1]) < 1e-7
    assert len(cli("transform", tmp_path / "out", files[0]).out.splitlines()) == 1 + 6
    private = ("--transpose", "--exclude", "score", "--epsilon", 1, "--bounds", "0:99")
    private += ("--skip-rows", 1)
    assert "6 rows and 8 columns" in cli("check", files[0], *private).out


@pytest.mark.parametrize(("code", "column"), [(-9, 0), (99, 2), (999, 1), (9999, 0), (-999, 2)])
def test_a_code_that_stands_apart_is_warned_of(cli, tmp_path, code, column):
    table = VALUES.copy()
    table[[3, 8], column] = code
    (file,) = write_sites(tmp_path, [table], NAMES)
    assert f"Warning: {NAMES[column]!r} hold {code}," in cli("check", file).out
    assert "--na" not in cli("check", file, f"--na={code}").out


def test_an_age_of_99_is_not(cli, tmp_path):
    (file,) = write_sites(tmp_path, [np.r_[VALUES, [[99, 99, 5]]]], NAMES)
    assert "--na" not in cli("check", file).out


def test_a_misspelt_name_a_repeated_person_a_copy_and_other_units_are_warned_of(cli, tmp_path):
    ids = np.arange(30)[:, None] // 2
    tables = [np.c_[ids, VALUES], np.c_[ids, VALUES * [1, 1 / 18, 88]], np.c_[ids, VALUES][::-1]]
    files = write_sites(tmp_path, tables, ["record_id", *NAMES])
    said = cli("run", *files, *PCA, "--exclude", "agge", "--out", tmp_path / "out").err
    assert "'agge' matches no column here, so it leaves nothing out. The nearest is 'age'" in said
    assert "'record_id' repeats: 15 ids in 30 rows" in said
    assert f"{files[0]} and {files[2]} are the same" in said
    assert "[site1] warning: this site's values of 'sbp', 'crp' lie far" in said
    assert "covered less" in cli("check", files[0], "--epsilon", 1, "--bounds", "0:200").out


@pytest.mark.parametrize(
    "name", ["heart", "tissue", "iris", "wine", "breast_cancer", "digits", "diabetes", "linnerud"]
)
def test_well_known_tables_raise_no_false_alarm(cli, tmp_path, name):
    if name in ("heart", "tissue"):
        files = public_data(name) if name == "heart" else write_sites(tmp_path, tissue())
    else:
        data = getattr(datasets, f"load_{name}")(**{"scaled": False} if name == "diabetes" else {})
        rows = data.data[np.argsort(data.target.reshape(len(data.data), -1)[:, 0], kind="stable")]
        files = write_sites(tmp_path, np.array_split(rows, 3), list(data.feature_names))
    outcome = cli("run", *files, *PCA, "--out", tmp_path / "out")
    assert outcome.status == 0
    alarms = ("--na", "other units", "repeats", "are the same", "no sample", "left out", "skipped")
    # Two of the heart hospitals do write 0 for a cholesterol that was not measured.
    assert [alarm for alarm in alarms if alarm in outcome.err] == ["--na"] * (name == "heart")


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_stata_spss_and_sas_are_read_with_their_missing_codes(cli, tmp_path, monkeypatch, kind):
    frame = pd.DataFrame(VALUES, columns=NAMES).assign(who="x", seen=datetime.date(2020, 1, 1))
    coded, declared = {
        "dta": (12345.0, {}),
        "sav": (999, {"missing_ranges": {"age": [999]}}),
        "xport": (np.nan, {}),
    }[kind]
    frame["age"] = [coded, *VALUES[1:, 0]]
    getattr(pyreadstat, f"write_{kind}")(frame, path := tmp_path / "data", **declared)
    # Stata stores its code .a as this double.
    content = path.read_bytes().replace(
        np.float64(12345).tobytes(), bytes.fromhex("000000000001e07f")
    )
    names, values, said = read(tmp_path, content)
    assert (names, "dates: 'seen'" in said, np.isnan(values[0, 0])) == (NAMES, True, True)
    np.testing.assert_allclose(values[1:], VALUES[1:])
    path.write_bytes(content[:-250] if kind == "xport" else content[:150])
    assert "not a readable" in cli("check", path).err
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert {"dta": "Stata", "sav": "SPSS", "xport": "SAS"}[kind] in cli("check", path).err


@pytest.mark.skipif(not shutil.which("readstat"), reason="readstat is not on the PATH")
def test_a_sas_data_set_is_read_with_its_gaps(tmp_path):
    frame = pd.DataFrame(VALUES, columns=NAMES).assign(age=[np.nan, *VALUES[1:, 0]], who="x")
    pyreadstat.write_dta(frame, tmp_path / "a.dta")
    subprocess.run(["readstat", "a.dta", "a.sas7bdat"], cwd=tmp_path, check=True)
    names, values, _ = read(tmp_path, (tmp_path / "a.sas7bdat").read_bytes())
    assert names == NAMES
    np.testing.assert_array_equal(values, frame[NAMES])


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_codes_for_categories_get_a_warning(cli, tmp_path, kind):
    frame = pd.DataFrame(VALUES, columns=NAMES)
    frame = frame.assign(region=[1, 2, 3] * 10, smoker=[0, 1] * 15, pain=list(range(10)) * 3)
    labels = {
        "region": {1: "north", 2: "south", 3: "coast"},
        "smoker": {0: "no", 1: "yes", 8: "not asked"},
        "pain": {0: "none", 5: "moderate", 9: "worst"},
    }
    getattr(pyreadstat, f"write_{kind}")(
        frame, path := tmp_path / "a", variable_value_labels=labels
    )
    said = cli("check", path).out
    assert ("each value of 'region' a label" in said, "6 columns" in said) == (True, True)
    assert "a label" not in cli("check", path, "--exclude", "region").out
    assert "a label" not in cli("check", path, "--na", "3").out
    frame["region"] = ["1", "2", "3"] * 9 + ["-9"] * 3
    named = {"region": {str(code): label for code, label in labels["region"].items()}}
    if kind == "sav":
        pyreadstat.write_sav(frame, path, variable_value_labels=named)
        assert "'region' a label" in cli("check", path, "--na=-9").out


def test_a_file_that_crashes_its_library_gets_an_error(cli, tmp_path, monkeypatch):
    path = stored(tmp_path, "sav", foot())
    (tmp_path / "pyreadstat.py").write_text("import os\nos.kill(os.getpid(), 9)\n")
    monkeypatch.syspath_prepend(tmp_path)
    outcome = cli("check", path)
    assert (outcome.status, "not a readable SPSS file (it crashed" in outcome.err) == (2, True)


def test_the_estimator_matches_arrow_tables_by_name():
    first, second = (pyarrow.table(dict(zip(NAMES, t.T, strict=True))) for t in np.split(VALUES, 2))
    model = FederatedSparsePCA(2, mu=0).fit([first, second.select(NAMES[::-1])])
    assert eigenspace_gap(correlation([VALUES]), model.components_.T) < 1e-7


def test_excluding_a_transposed_files_first_column_keeps_its_names(cli, tmp_path):
    (path := tmp_path / "a.csv").write_text("gene,s1,s2,s3,s4\nA,1,5,2,7\nB,4,4,1,0\nC,2,9,3,3\n")
    said = cli("check", path, "--transpose", "--exclude", "gene,s4").out
    assert ("3 rows and 3 columns" in said, "\nB " in said) == (True, True)


def test_identifiers_may_start_as_comments_do(tmp_path):
    names, values, _ = read(tmp_path, "#" + HEADER + BODY.replace("p", "#p"))
    assert names == NAMES
    np.testing.assert_array_equal(values, VALUES)


PRIVATE = ("--epsilon", 1, "--bounds", "0:200", "--exclude", "who")


def stored(folder, kind, text, precision="float64"):
    frame = pd.read_csv(io.StringIO(text)).astype(dict.fromkeys(NAMES, precision))
    frame, path = frame.fillna({"who": ""}), folder / "data"
    if kind in ("csv", "parquet"):
        getattr(frame, f"to_{kind}")(path, index=False)
    else:
        getattr(pyreadstat, f"write_{kind}")(frame, path)
    return path


TOTAL, SD, GAPS = ("Total", VALUES.sum(0)), ("SD", VALUES.std(0)), [""] * 3


@pytest.mark.parametrize("kind", ["csv", "parquet", "dta", "sav"])
def test_summary_rows_are_skipped_and_under_differential_privacy_refused(cli, tmp_path, kind):
    path = stored(tmp_path, kind, foot(TOTAL, SD))
    _, values, said = read(tmp_path, path.read_bytes())
    np.testing.assert_array_equal(values, VALUES)
    rows = "row(s) 32, 33" if kind == "csv" else "row(s) 31, 32"
    assert f"{rows} as summaries" in said
    outcome = cli("check", path, *PRIVATE)
    assert (outcome.status, f"summaries in {rows}." in outcome.err) == (2, True)


def test_an_unlabelled_total_is_said_to_weaken_differential_privacy(cli, tmp_path):
    (path := tmp_path / "a.csv").write_text(foot(("", VALUES.sum(0))))
    assert "each person in two rows" in cli("check", path, *PRIVATE).out
    path = stored(tmp_path, "parquet", foot(("", VALUES.sum(0)), ("", GAPS)), "float32")
    assert "each person in two rows" in cli("check", path, *PRIVATE).out


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize(
    "rows",
    [
        [TOTAL, ("", GAPS)],
        [("", GAPS), TOTAL, ("Source: registry", GAPS)],
        [TOTAL, ("", GAPS), SD],
        [TOTAL, ("5%", np.percentile(VALUES, 5, 0)), ("97.5%", np.percentile(VALUES, 97.5, 0))],
        [("Total (n=30)", VALUES.sum(0))],
        [("Mean", VALUES.mean(0).round(2)), SD, ("CV", VALUES.std(0) / VALUES.mean(0))],
        [(name, row) for name, row in pd.DataFrame(VALUES).describe().iterrows()],
    ],
)
def test_what_follows_a_summary_does_not_hide_it(cli, tmp_path, kind, rows):
    path = stored(tmp_path, kind, foot(*rows), "float32")
    np.testing.assert_allclose(read(tmp_path, path.read_bytes())[1], VALUES, rtol=1e-7)
    outcome = cli("check", path, *PRIVATE)
    assert (outcome.status, "it has summaries" in outcome.err) == (2, True)


def test_summaries_elsewhere_are_kept_with_a_warning(cli, tmp_path):
    people = foot().splitlines(keepends=True)
    north, south, both = (
        foot(("Total", part.sum(0))).splitlines(keepends=True)[-1]
        for part in (VALUES[:12], VALUES[12:], VALUES)
    )
    subtotals = "".join([*people[:13], north, *people[13:], south, both])
    for text, places in (
        (subtotals.replace("Total", "Total of the ward"), "14, 33, 34"),
        (HEADER + both + BODY, "2"),
        (foot(TOTAL, ("skewness", [0.1, 0.2, 0.3])), "32"),
    ):
        said = cli("check", stored(tmp_path, "csv", text), *PRIVATE).out
        assert f"row(s) {places} may sum up others" in said
        assert "each person in two rows" in said


@pytest.mark.parametrize("words", [["total", "partial"], ["total hip", "total knee", "mean"]])
def test_a_category_called_total_is_no_summary(cli, tmp_path, words):
    (path := tmp_path / "a.csv").write_text(with_column("operation", (words * 15)[:30]))
    said = cli("check", path).out
    assert ("30 rows" in said, "sum up" in said) == (True, False)


def with_rows(labels, extra):
    """The people under these labels, and each extra row after as many people as its key says."""
    rows = list(zip(labels, VALUES, strict=True))
    for after in sorted(extra, reverse=True):
        rows.insert(after, extra[after])
    return HEADER + "".join(f"{n},{','.join(map(str, row.round(6)))}\n" for n, row in rows)


@pytest.mark.parametrize("hidden", [(), ("--na", "Subtotal")])
def test_a_subtotals_label_is_found_among_numbers(cli, tmp_path, hidden):
    parts = {12: ("Subtotal", VALUES[:12].sum(0)), 30: ("Subtotal", VALUES[12:].sum(0))}
    (path := tmp_path / "a.csv").write_text(with_rows(np.arange(30) % 7, parts))
    assert "row(s) 14, 33 may sum up others" in cli("check", path, *PRIVATE, *hidden).out


@pytest.mark.parametrize(
    ("first", "extra", "places"),
    [
        ("Ann", {2: ("A Total", VALUES[:2].sum(0))}, "4"),
        ("Suma Rao", {9: ("A Total", VALUES[:9].sum(0))}, "2, 11"),
        ("Ann", {1: ("B Total", VALUES[0]), 9: ("A Total", VALUES[1:9].sum(0))}, "3, 12"),
    ],
)
def test_a_subtotal_need_not_be_the_first_or_a_long_one(cli, tmp_path, first, extra, places):
    (path := tmp_path / "a.csv").write_text(with_rows([first, *"abc" * 9, "d", "e"], extra))
    said = cli("check", path, *PRIVATE).out
    assert f"row(s) {places} may sum up others, by labels such as 'A Total'" in said


def test_chance_sums_among_ratings_raise_no_alarm(cli, tmp_path):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.integers(0, 5, (80, 3)), columns=NAMES)
        frame["operation"] = ["total hip", *rng.choice(["total hip", "knee", "other"], 79)]
        frame.to_csv(path := tmp_path / "a.csv", index=False)
        said = cli("check", path).out
        assert ("80 rows" in said, "sum up" in said) == (True, False)


def test_rows_of_missing_marks_do_not_hide_a_total(tmp_path):
    content = foot(TOTAL, ("NA", ["NA"] * 3), ("x", ["-9"] * 3))
    np.testing.assert_array_equal(read(tmp_path, content, na=("-9",))[1], VALUES)


@pytest.mark.parametrize("first", ["0%", "", "NA"])
def test_people_labelled_with_percentages_are_no_percentiles(tmp_path, first):
    mean = {30: ("Mean", VALUES.mean(0).round())}
    content = with_rows([first, *(f"{k}%" for k in range(1, 30))], mean)
    (path := tmp_path / "a.csv").write_text(content)
    np.testing.assert_array_equal(read_table(path).values[:, 1:], VALUES)


def test_the_notice_names_what_was_skipped_as_the_file_has_it(tmp_path):
    assert "row(s) 32, 33 as summaries ('Total', 'SD')" in read(tmp_path, foot(TOTAL, SD))[2]
    turned = pd.read_csv(io.StringIO(foot(TOTAL))).T.to_csv(header=False)
    assert "column(s) 32 as summaries" in read(tmp_path, turned, transpose=True)[2]


def test_an_empty_file_is_said_to_be_so_under_any_encoding(tmp_path):
    with pytest.raises(InputError, match="it is empty"):
        read(tmp_path, "", encoding="nope")
