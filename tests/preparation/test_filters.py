"""The pooled filters, lists of columns in files, and notes on what a component lists."""

import shutil
import subprocess

import numpy as np
import pytest

from omics import write_bed
from support import (
    correlation,
    eigenspace_gap,
    fit,
    genotypes,
    read_run,
    unlike_sites,
    with_rare_value,
    write_sites,
)

PEERS = {"edges": ((0, 1), (1, 2))}


def plink2(*arguments):
    if not shutil.which("plink2"):
        pytest.skip("plink2 is not installed")
    subprocess.run(["plink2", *map(str, arguments)], check=True, capture_output=True)


def gappy_genotypes():
    table, rng = genotypes(100, 120), np.random.default_rng(1)
    table[rng.random(table.shape) < rng.uniform(0, 0.1, 120)] = np.nan
    return table


@pytest.mark.parametrize("centre", ["pooled", "site"])
def test_the_filters_keep_what_plink2_keeps_on_the_merged_file(cli, tmp_path, centre):
    table = gappy_genotypes()
    beds = [write_bed(tmp_path / f"s{k}.bed", t) for k, t in enumerate(np.split(table, [30, 55]))]
    write_bed(tmp_path / "all.bed", table)
    plink2(
        "--bfile",
        tmp_path / "all",
        "--geno",
        0.05,
        "--maf",
        0.2,
        "--write-snplist",
        "--out",
        tmp_path / "kept",
    )
    flags = ("--max-missing", 0.05, "--min-frequency", 0.2, "--centre", centre, "--mu", 0)
    outcome = cli(
        "run", *beds, *flags, "--algorithm", "nystrom", "--in-process", "--out", tmp_path / "out"
    )
    result, z = read_run(tmp_path / "out")
    kept = {name.rpartition("_")[0] for name in np.array(result["features"])[z.any(axis=1)]}
    assert kept == set((tmp_path / "kept.snplist").read_text().split())
    assert f"{len(kept)} of 120 columns were used" in outcome.out
    assert (len(result["filtered_features"]), result["constant_features"]) == (120 - len(kept), [])
    assert cli("ledger", "verify", tmp_path / "out").status == 0
    assert cli("audit", tmp_path / "out", "--data", *beds, "--record-seconds", 1).status == 0


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "nystrom"},
        {"algorithm": "gram", "screen": True},
        {"algorithm": "gram", "peers": PEERS},
        {"algorithm": "rextra", "secure_aggregation": False, "peers": PEERS},
    ],
)
def test_the_most_variable_columns_are_those_of_the_pooled_table(options):
    tables = with_rare_value(unlike_sites())
    best = np.sort(np.argsort(-np.vstack(tables).var(axis=0))[:5])
    z = fit(tables, top_variable=5, mu=0, components=2, **options).loadings.values
    assert np.array_equal(np.flatnonzero(z.any(axis=1)), best)
    assert eigenspace_gap(correlation([t[:, best] for t in tables]), z[best]) < 1e-6


def test_later_rounds_carry_only_the_columns_that_remain():
    job = {"algorithm": "gram", "secure_aggregation": False}
    tables = unlike_sites(features=200)
    assert (
        fit(tables, top_variable=20, **job).result.bytes_sent
        < fit(tables, **job).result.bytes_sent / 5
    )


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (("--top-variable", 5, "--epsilon", 1), "needs exact sums"),
        (("--top-variable", 2), "at least the 3 components"),
        (("--min-frequency", 0.1), "no genotype"),
        (("--max-missing", 0.1, "--missing", "drop"), "leaves no gaps"),
        (
            ("--min-frequency", 0.1, "--centre", "site", "--no-secure-aggregation"),
            "each site's means",
        ),
        (("--min-frequency", 0.1, "--transform", "log1p"), "drop one"),
        (("--columns-file", "absent.txt"), "Cannot read"),
    ],
)
def test_a_filter_that_cannot_work_says_why(cli, files, tmp_path, flags, said):
    outcome = cli("run", *files, *flags, "--in-process", "--out", tmp_path / "out")
    assert (outcome.status, said in outcome.err) == (2, True)


def test_sites_share_a_list_of_variants_by_their_ids(cli, tmp_path):
    beds = [write_bed(tmp_path / f"s{k}.bed", genotypes(30, 40, k)) for k in range(3)]
    ids = [line.split()[1] for line in beds[0].with_suffix(".bim").read_text().splitlines()]
    (tmp_path / "prune.in").write_bytes(
        b"\xef\xbb\xbf" + "\r\n".join(ids[:20]).encode() + b"\r\n\r\n"
    )
    (tmp_path / "bad.txt").write_text(f'"{ids[0]}"\n{ids[30]}\n')
    (tmp_path / "job.toml").write_text('columns-file = "prune.in"\nexclude_file = "bad.txt"')
    job = ("run", *beds, "--job", tmp_path / "job.toml", "--nonzeros", 3, "--in-process")
    assert cli(*job, "--out", tmp_path / "out").status == 0
    assert [name.rpartition("_")[0] for name in read_run(tmp_path / "out")[0]["features"]] == ids[
        1:20
    ]
    (tmp_path / "prune.in").write_text("\n")
    assert "names no column" in cli(*job, "--out", tmp_path / "none").err


def test_a_number_in_such_a_file_is_never_taken_for_a_position(cli, tmp_path):
    names = ["7157", "672", "2", "1956", "4609", "BRAF", "KRAS", "EGFR"]
    files = write_sites(tmp_path, unlike_sites(), names)
    (tmp_path / "out.txt").write_text("2\n5\n")
    job = ("run", *files, "--header", "--exclude-file", tmp_path / "out.txt", "--in-process")
    assert cli(*job, "--nonzeros", 2, "--out", tmp_path / "out").status == 0
    assert read_run(tmp_path / "out")[0]["features"] == [n for n in names if n != "2"]
    assert "cannot take positions" in cli(*job, "--columns", "1-6", "--out", tmp_path / "b").err


def test_a_component_of_neighbouring_variants_is_pointed_out(cli, tmp_path):
    table = genotypes(90, 60)
    table[:, 10:16] = table[:, [10]]
    beds = [write_bed(tmp_path / f"s{k}.bed", part) for k, part in enumerate(np.split(table, 3))]
    job = ("run", *beds, "--nonzeros", 6, "--components", 1, "--in-process")
    assert cli(*job, "--out", tmp_path / "a").err.count("all 6 variants of PC1 lie on") == 1
    for bed in beds:
        lines = [line.split() for line in bed.with_suffix(".bim").read_text().splitlines()]
        apart = (" ".join([str(1 + j % 22), *line[1:]]) for j, line in enumerate(lines))
        bed.with_suffix(".bim").write_text("\n".join(apart))
    assert "variants of PC1" not in cli(*job, "--out", tmp_path / "b").err


def test_a_listed_column_that_is_mostly_gaps_is_pointed_out(cli, tmp_path):
    tables = unlike_sites()
    for table in tables:
        table[:, 3] = np.where(np.arange(len(table)) % 5 < 2, table[:, 0], np.nan)
    job = ("--nonzeros", 7, "--components", 1, "--in-process", "--out", tmp_path / "out")
    assert "values are gaps: 'f3'" in cli("run", *write_sites(tmp_path, tables), *job).err
