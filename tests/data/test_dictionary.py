"""--dictionary, against tables that were cleaned with NumPy."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

import killed
from deployment import Deployment
from fedsparse.data.dictionary_file import read_dictionary
from omics import write_bed
from support import Findings, genotypes, public_data, read_run, write_table

DICTIONARY = """name,aliases,label,low,high,missing,levels,comment
age,alter,Age (years),18,100,,,ignored
chol,cholesterol|x5,Serum <b>cholesterol</b>,50.5,700,0|-9,,
sex,geschlecht,,,,,0=female|1=male,
pain,,Chest pain,,,?!,1=typical|2=atypical|3=none,
"""
FEATURES = ["age", "chol", "sex", "pain=typical", "pain=atypical", "pain=none"]
PLAIN = ("--components", 2, "--mu", 0, "--algorithm", "nystrom")


def shares(table):
    filled = np.where(np.isnan(table), np.nanmean(table, axis=0), table)
    return np.linalg.eigvalsh(np.corrcoef(filled, rowvar=False))[:-3:-1] / table.shape[1]


def features_of(age, chol, sex, pain):
    return np.column_stack([age, chol, sex, *(pain == code for code in (1, 2, 3))]).astype(float)


@pytest.fixture
def study(tmp_path):
    """Three sites that name, order and code the same four things in their own ways."""
    rng, clean, files = np.random.default_rng(0), [], []
    for site in ("north", "south", "west"):
        age, sex = rng.integers(30, 80, 60), rng.integers(0, 2, 60)
        chol, pain = 150 + age + rng.integers(0, 50, 60), np.clip(age // 20 + sex - 1, 1, 3)
        clean.append(features_of(age, chol, sex, pain))
        columns = {"age": age, "chol": chol, "sex": sex, "pain": pain, "bed": rng.permutation(60)}
        if site == "north":
            chol[:4], age[5] = (0, 0, -9, 9000), 7
            clean[-1][:4, 1] = clean[-1][5, 0] = np.nan
        elif site == "south":
            words = np.array(["Female", "MALE"])[sex], np.array(["", "typical", "2", "none"])[pain]
            words[1][0], clean[-1][0, 3:] = "?!", np.nan
            columns = {"Pain": words[1], "Geschlecht": words[0], "Alter": age, "Cholesterol": chol}
        else:
            columns["sex"] = 2 - sex
        rows = np.column_stack(list(columns.values()))
        files.append(write_table(tmp_path / f"{site}.csv", rows, list(columns)))
    (dictionary := tmp_path / "dictionary.csv").write_text(DICTIONARY)
    return files, ("--dictionary", dictionary), np.vstack(clean)


RECODE = ("--for", "west:recode=sex:2=0")


@pytest.mark.parametrize("how", [("--in-process",), ("--in-process", "--topology", "ring"), ()])
def test_unlike_files_give_the_result_of_the_cleaned_table(cli, study, tmp_path, how):
    (files, flags, clean), out = study, tmp_path / "out"
    outcome = cli("run", *files, *flags, *RECODE, *PLAIN, *how, "--out", out)
    assert outcome.status == 0, outcome.err
    result, loadings = read_run(out)
    assert result["features"] == FEATURES
    np.testing.assert_allclose(result["means"], np.nanmean(clean, axis=0))
    np.testing.assert_allclose(result["explained_variance_ratio"], shares(clean), atol=1e-7)
    assert "'chol': 3 values, a code for missing" in outcome.err
    assert "'chol': 1 value, outside 50.5 to 700" in outcome.err
    assert cli("ledger", "verify", out).status == 0
    expected = np.nan_to_num((clean - result["means"]) / result["scales"]) @ loadings
    for k, file in enumerate(files):
        scores = np.loadtxt(cli("transform", out, file).out.splitlines()[1:], delimiter=",")
        np.testing.assert_allclose(scores[6:], expected[60 * k :][6:60], atol=1e-8)


def test_the_audit_reads_the_files_as_the_run_did_and_pages_show_labels(cli, study, tmp_path):
    (files, flags, _), out = study, tmp_path / "out"
    open_run = ("--algorithm", "gram", "--no-secure-aggregation", "--components", 2, "--mu", 0)
    assert cli("run", *files, *flags, *RECODE, *open_run, "--in-process", "--out", out).status == 0
    assert cli("audit", out, "--data", *files).status == 0
    assert Findings(out).where(site="west", verdict="recovered")
    page = (out / "audit/report.html").read_text()
    assert "Serum &lt;b&gt;cholesterol" in page
    assert cli("plot", out, *files, "--out", tmp_path / "p.svg").status == 0
    assert "Chest pain: none" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize("kept", [True, False])
def test_a_killed_run_resumes(cli, study, tmp_path, kept):
    (files, flags, clean), out = study, tmp_path / "out"
    run = ("run", *files, *flags, *RECODE, *PLAIN, "--in-process", "--out", out)
    killing = [sys.executable, killed.__file__, "multiply", "4", *map(str, run)]
    assert subprocess.call(killing, stderr=subprocess.DEVNULL) == killed.STATUS
    for table in [] if kept else out.glob("sites/*/table.kept"):
        table.unlink()
    assert cli(*run, "--resume").status == 0
    np.testing.assert_allclose(read_run(out)[0]["explained_variance_ratio"], shares(clean), 1e-6)


def test_a_value_that_is_no_level_names_its_cell(cli, study, tmp_path):
    files, flags, _ = study
    outcome = cli("check", files[2], *flags)
    row = 2 + np.loadtxt(files[2], delimiter=",", skiprows=1)[:, 2].tolist().index(2)
    assert outcome.status == 2
    assert f"'2' in row {row}, column 'sex'" in outcome.err
    assert "--recode sex:OWN=AGREED" in outcome.err


def test_with_epsilon_the_ranges_are_the_bounds(cli, study, tmp_path):
    (files, flags, clean), out = study, tmp_path / "out"
    job = (*flags, *RECODE, "--epsilon", 100, "--components", 1, "--in-process")
    assert cli("run", *files, *job, "--out", out).status == 0
    result = read_run(out)[0]
    bounds = [tuple(bound.values()) for bound in result["job"]["privacy"]["bounds"]]
    assert bounds == [("age", 18, 100), ("chol", 50.5, 700), *((f, 0, 1) for f in FEATURES[2:])]
    errors = (result["means"] - np.nanmean(clean, axis=0)) / np.nanstd(clean, axis=0)
    assert np.abs(errors).max() < 0.5
    assert cli("audit", out, "--data", *files).status == 0


@pytest.mark.parametrize(
    "line", ["age,1000,1001,,", "sex,0,1,female,", "sex,,,,8=other|9=unknown", "pain,0,3,none,"]
)
@pytest.mark.parametrize("more", [(), ("--max-rounds", 20)])
def test_with_epsilon_no_dictionary_makes_a_site_refuse_by_its_values(
    cli, study, tmp_path, line, more
):
    """A refusal has no noise, so a server could otherwise ask about single people for free."""
    aliases = {"age": "alter", "sex": "geschlecht", "pain": ""}[line.split(",")[0]]
    path, policy = tmp_path / "probe.csv", tmp_path / "policy.toml"
    path.write_text(
        f"name,low,high,missing,levels,aliases\n{line},{aliases}\nchol,0,700,,,cholesterol"
    )
    policy.write_text("min_rows = 50")
    job = ("--dictionary", path, "--epsilon", 1, "--missing", "drop", "--components", 1, *more)
    outcome = cli(
        "run", *study[0], *job, "--policy", policy, "--in-process", "--out", tmp_path / "o"
    )
    ledgers = (tmp_path / "o/sites").glob("*/ledger.jsonl")
    assert ["masked" in ledger.read_text() for ledger in ledgers] == [True] * 3, outcome.err
    assert outcome.status != 4


def test_a_policy_withholds_columns_whatever_the_dictionary_calls_them(cli, study, tmp_path):
    (path := tmp_path / "d.csv").write_text("name,aliases\nage,\nsex,\nharmless,chol")
    (policy := tmp_path / "policy.toml").write_text('columns = ["age", "sex", "harmless"]')
    outcome = cli("check", study[0][0], "--dictionary", path, "--policy", policy, "--components", 1)
    assert outcome.status == 2
    assert "no column for 'harmless'" in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("kind", [("--algorithm", "nystrom", "--mu", "0"), ("--epsilon", "50")])
def test_a_study_carries_its_dictionary(cli, processes, study, tmp_path, kind):
    files, flags, clean = study
    net, path = Deployment(processes, tmp_path, files), tmp_path / "study.toml"
    roster = [net.certs / f"{site}.crt" for site in net.files]
    where = ("--certs", net.certs, "--roster", *roster, "--server", net.address, "--purpose", "x")
    assert cli("study", "new", path, *where, *flags, *kind, "--components", 2).status == 0
    flags[1].unlink()
    review = ("study", "review", path, files[1], "--name", "south", "--out", tmp_path / "review")
    (policy := tmp_path / "policy.toml").write_text("epsilon_budget = 50")
    assert cli(*review, "--policy", policy).status == 0
    assert "Chest pain: typical" in (tmp_path / "review/review.html").read_text()
    keys = ("--study", path, "--certs", net.certs)
    parties = [processes.fork("server", *keys, "--listen", net.address, "--out", tmp_path / "o")]
    for file in files:
        own = ("--name", file.stem, "--out", tmp_path / file.stem)
        recode = ("--recode", "sex:2=0") * (file.stem == "west")
        parties.append(processes.fork("client", file, *keys, *own, *recode, "--policy", policy))
    for party in parties:
        party.ends(0)
    found = read_run(tmp_path / "o")[0]["explained_variance_ratio"]
    np.testing.assert_allclose(found[0], shares(clean)[0], atol=1e-6 if "--mu" in kind else 0.2)
    assert cli("ledger", "verify", tmp_path / "o", "--study", path).status == 0


def test_the_four_heart_files_run_as_published(cli, tmp_path):
    files = public_data("heart")
    (path := tmp_path / "heart.csv").write_text(
        "name,aliases,low,high,missing,levels\nage,x1,18,100,,\nsex,x2,,,,0=female|1=male\n"
        "pain,x3,,,,1=typical|2=atypical|3=other|4=none\npressure,x4,60,250,,\n"
        "chol,x5,50,700,0,\nrate,x8,50,220,,\nangina,x9,,,,0=no|1=yes\n"
    )
    raw = np.vstack([np.genfromtxt(file, delimiter=",") for file in files])
    raw[:, 3:5][raw[:, 3:5] == 0] = np.nan
    clean = np.c_[raw[:, :2], raw[:, 2:3] == [1, 2, 3, 4], raw[:, [3, 4, 7, 8]]]
    run = ("run", *files, "--dictionary", path, "--in-process", "--out")
    assert cli(*run, tmp_path / "a", *PLAIN).status == 0
    result = read_run(tmp_path / "a")[0]
    assert round(result["means"][7]) == 247
    np.testing.assert_allclose(result["explained_variance_ratio"], shares(clean), atol=1e-7)
    assert cli(*run, tmp_path / "b", "--epsilon", 20, "--components", 1, "--mu", 0).status == 0
    assert abs(read_run(tmp_path / "b")[1][:, 0] @ read_run(tmp_path / "a")[1][:, 0]) > 0.9


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16", "xlsx"])
def test_a_dictionary_from_another_locale_reads_the_same(tmp_path, encoding):
    text = DICTIONARY.replace("Age (years)", "Âge (années révolues)").replace("-9", "-9.5")
    (usual := tmp_path / "usual.csv").write_text(text)
    other = tmp_path / "other"
    if encoding == "xlsx":
        from openpyxl import Workbook

        book = Workbook()
        for line in text.splitlines():
            book.active.append(
                [json.loads(c) if c[:1] in "57" and c else c for c in line.split(",")]
            )
        book.save(other)
    else:
        saved = text.replace(",", "\t" if encoding == "utf-16" else ";").replace(".", ",")
        other.write_bytes(saved.replace("\n", "\r\n").encode(encoding))
    assert read_dictionary(other) == read_dictionary(usual)


def test_a_template_takes_no_range_from_the_data_and_serves_as_it_is(cli, files, tmp_path):
    assert cli("check", files[0], "--template", (path := tmp_path / "new.csv")).status == 0
    assert [v.model_dump() for v in read_dictionary(path)] == [{"name": f"f{j}"} for j in range(8)]
    assert cli("check", files[1], "--dictionary", path).status == 0


def test_a_template_says_which_columns_of_words_it_leaves_out_and_how_to_add_them(cli, tmp_path):
    (file := tmp_path / "a.csv").write_text(
        "age,smoker,note,bmi\n50,no,a b,20\n61,yes,c d,31\n47,no,e f,24\n70,yes,g h,27\n"
    )
    said = cli("check", file, "--exclude", "note", "--template", path := tmp_path / "new.csv").out
    (line,) = re.findall(r"leaves out 'smoker', for .* as in (.*)", said)
    path.write_text(f"{path.read_text()}{line}\n")
    assert "4 rows and 3 columns" in cli("check", file, "--dictionary", path).out


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("what,low\nage,1", "the column `name`"),
        ("name,aliases\nage,chol\nchol,", "'chol' twice"),
        ("name,low,high\nage,9,1", "below its high limit"),
        ("name,low\nage,young", "Write a number"),
        ("name,levels\nsex,0=female", "has one level"),
        ("name,missing,levels\nsex,0,0|1", "'0' twice for 'sex'"),
        ("name,label\nage,Age, in years", "more cells than the header"),
        ("name,label\nage,\nweight,", "no column for 'weight'"),
    ],
)
def test_a_faulty_dictionary_is_named(cli, study, tmp_path, text, said):
    (path := tmp_path / "bad.csv").write_text(text)
    outcome = cli("check", study[0][0], "--dictionary", path)
    assert (outcome.status, said in outcome.err) == (2, True), outcome.err


@pytest.mark.parametrize("rows", [30, 30_000])
def test_a_level_may_be_spelled_like_a_gap(cli, tmp_path, rows):
    grade, receptor = np.array(["1", "2", "N/A"] * (rows // 3)), np.array(["-", "+"] * (rows // 2))
    cells = np.c_[grade, receptor if rows < 99 else np.arange(rows) % 2, np.arange(rows) % 7]
    files = [write_table(tmp_path / f"{k}.csv", cells, ["grade", "er", "x"]) for k in range(2)]
    (path := tmp_path / "d.csv").write_text("name,levels\ngrade,1|2|N/A\ner,0=-|1=+\nx,")
    out = tmp_path / "out"
    assert (
        cli("run", *files, "--dictionary", path, *PLAIN, "--in-process", "--out", out).status == 0
    )
    np.testing.assert_allclose(read_run(out)[0]["means"][:4], [1 / 3, 1 / 3, 1 / 3, 1 / 2])


def test_typed_files_agree_with_its_levels_or_are_warned_of(cli, tmp_path):
    import pandas as pd
    import pyreadstat

    frame = pd.DataFrame({"sex": [1, 2, 2, 2] * 3, "smokes": [True, False, False] * 4})
    (path := tmp_path / "d.csv").write_text("name,levels\nsex,1=female|2=male\nsmokes,false|true")
    job = ("--dictionary", path, "--components", 1)
    frame.to_parquet(tmp_path / "a.parquet")
    assert re.search(r"smokes +0 +0 +0.33", cli("check", tmp_path / "a.parquet", *job).out)
    labels = {"sex": {1: "Male", 2: "Female"}}
    pyreadstat.write_dta(
        frame.astype(int), file := tmp_path / "a.dta", variable_value_labels=labels
    )
    assert "pass --recode sex:1=2,sex:2=1." in cli("check", file, *job).out
    said = cli("check", file, *job, "--recode", "sex:1=2,sex:2=1").out
    assert ("--recode" in said, bool(re.search(r"sex +0 +0 +0.25", said))) == (False, True)


def test_a_column_is_left_out_under_any_of_its_names(cli, study):
    said = cli("check", study[0][1], *study[1], "--exclude", "cholesterol,pain=none").out
    assert "60 rows and 4 columns would be used" in said


@pytest.mark.parametrize(
    "flags",
    [
        ("--dictionary", "d.csv"),
        ("--common-columns", "--columns", "1:1_A,1:2_A,1:3_A,1:4_A"),
        ("--common-columns", "--exclude", "1:4_0"),
    ],
)
def test_with_epsilon_no_job_gets_round_a_missing_allele(cli, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d.csv").write_text("name,low,high\n1:1,0,2\n1:2,0,2\n1:3,0,2\n1:4,0,2")
    doses = np.c_[genotypes(40, 3), np.zeros(40)]
    file = write_bed(tmp_path / "a.bed", doses, sid=["."] * 4, allele_1=list("AAA0"))
    assert cli("check", file, "--epsilon", 1, *flags).status == 2
    whole = write_bed(tmp_path / "b.bed", doses, sid=["."] * 4).with_suffix(".bim")
    assert cli("check", file, "--epsilon", 1, "--alleles-from", whole).status == 0
