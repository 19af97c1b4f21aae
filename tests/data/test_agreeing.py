"""Files that are each sound, but differ between sites."""

import gzip
import shutil
import subprocess

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse
from sklearn import datasets

from fedsparse.formats import hdf5_trial
from omics import write_bed, write_h5ad
from support import genotypes, public_data, read_run, write_sites, write_table

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.gamma(2, 3, (2, 12))[np.arange(80) % 2]).astype(float)
GENES = [f"ENSG{j:011}" for j in range(12)]
DOSES = genotypes(120, 150)


def log_cpm(counts):
    return np.log1p(1e6 * counts / counts.sum(axis=1, keepdims=True))


@pytest.fixture
def run(cli, tmp_path):
    """With `gives`, the run must succeed and have the leading eigenvalues of that table."""

    def call(*arguments, gives=None):
        job = ("--components", 2, "--mu", 0, "--algorithm", "nystrom", "--in-process")
        outcome = cli("run", *arguments, *job, "--overwrite", "--out", tmp_path / "out")
        if gives is not None:
            assert outcome.status == 0, outcome.err
            spectrum = np.linalg.eigvalsh(np.corrcoef(gives, rowvar=False))
            found = read_run(tmp_path / "out")[0]["explained_variance_ratio"]
            np.testing.assert_allclose(found, spectrum[:-3:-1] / gives.shape[1], atol=1e-7)
            assert cli("ledger", "verify", tmp_path / "out").status == 0
        return outcome.err

    return call


@pytest.fixture
def beds(tmp_path):
    def write(north, south, doses=DOSES):
        first = write_bed(tmp_path / "north.bed", doses[:60], **north)
        return first, write_bed(tmp_path / "south.bed", doses[60:], **south)

    return write


def test_another_strand_takes_the_ambiguous_variants_with_it(run, beds):
    first, second = np.array([["A", "G"], ["A", "T"], ["C", "G"], ["C", "T"], ["A", "C"]] * 30).T
    flip, other = np.arange(150) < 70, np.vectorize(dict(zip("ACGT", "TGCA", strict=True)).get)
    flipped = (np.where(flip, other(alleles), alleles) for alleles in (first, second))
    names = "allele_1", "allele_2"
    files = beds(*(dict(zip(names, p, strict=True)) for p in ((first, second), flipped)))
    assert "the other strand" in run(*files)
    sure = ~flip & (other(first) != second)
    assert "those 60 are left out too" in run(*files, "--common-columns", gives=DOSES[:, sure])


def test_variants_match_with_or_without_chr_and_by_place_if_they_have_no_id(run, beds):
    places = [f"1:{j + 1}" for j in range(150)]
    assert "chr" in run(*beds({"sid": places}, {"sid": [f"chr{p}" for p in places]}), gives=DOSES)
    dots = {"sid": ["."] * 150}
    assert "no ID" in run(*beds(dots, dots | {"chromosome": ["chr1"] * 150}), gives=DOSES)


def test_variants_at_negative_positions_are_left_out_as_plink_does(run, beds):
    positions = {"bp_position": np.arange(1, 151) * np.where(np.arange(150) < 9, -1, 1)}
    assert "negative position" in run(*beds(positions, positions), gives=DOSES[:, 9:])


@pytest.mark.parametrize("seen", ["G", "-"])
def test_an_unseen_allele_is_taken_from_another_bim(run, beds, seen):
    doses = DOSES.copy()
    doses[:60, :10] = 0
    both = {"allele_2": [seen] * 150}
    files = beds(both | {"allele_1": ["0"] * 10 + ["A"] * 140}, both, doses)
    assert "--alleles-from" in run(*files)
    assert "hides such differences" in run(*files, "--common-columns", gives=doses[:, 10:])
    run(*files, "--alleles-from", files[1].with_suffix(".bim"), gives=doses)


def test_a_person_who_was_typed_twice_is_named(cli, tmp_path):
    doses = genotypes(50, 400)
    assert "genotypes of" not in cli("check", write_bed(tmp_path / "a.bed", doses)).out
    doses[30] = doses[4]
    doses[30, :3] = np.nan, 0, 1
    assert "'iid31' has those of 'iid5'" in cli("check", write_bed(tmp_path / "a.bed", doses)).out


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_the_command_that_a_vcf_gets_leads_to_a_run(cli, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for site, doses in (("north", DOSES[:60]), ("south", DOSES[60:])):
        head = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"] + [
            f"p{i}" for i in range(60)
        ]
        calls = np.array(["0/0", "0/1", "1/1"])[doses.T.astype(int)]
        lines = [
            ["1", str(j + 1), ".", "A", "G", ".", ".", ".", "GT", *c] for j, c in enumerate(calls)
        ]
        lines.append(["1", "999", ".", "A", "G,T", ".", ".", ".", "GT", *["1/2"] * 60])
        text = "".join("\t".join(line) + "\n" for line in [head, *lines])
        (tmp_path / f"{site}.vcf").write_text("##fileformat=VCFv4.2\n" + text)
        command = cli("check", f"{site}.vcf").err.split("`")[1]
        subprocess.run(command, shell=True, check=True, capture_output=True)
    run("north.bed", "south.bed", gives=DOSES)


def test_ensembl_ids_match_whatever_their_versions(run, tmp_path):
    north = write_table(tmp_path / "n.csv", COUNTS[:40], [f"{gene}.4" for gene in GENES])
    south = write_table(tmp_path / "s.csv", COUNTS[40:, ::-1], [f"{g}.12" for g in GENES[::-1]])
    assert "Ensembl versions" in run(north, south, gives=COUNTS)


@pytest.mark.parametrize(
    ("names", "said"),
    [([str(j) for j in range(12)], "row numbers"), (["A", *"BCDEFGHIJK", "A-1"], "second genes")],
)
def test_genes_with_doubtful_names_are_matched_by_another_column(run, tmp_path, names, said):
    north = write_h5ad(tmp_path / "n.h5ad", COUNTS[:40], names, var={"gene_ids": GENES})
    south = write_h5ad(tmp_path / "s.h5ad", COUNTS[40:, ::-1], names, var={"gene_ids": GENES[::-1]})
    warned = run(north, south)
    assert said in warned
    assert "--gene-names gene_ids" in warned
    assert said not in run(north, south, "--gene-names", "gene_ids", gives=COUNTS)


def test_a_file_from_seurat_with_fixed_length_attributes_is_read(run, tmp_path):
    files = []
    for k, counts in enumerate(np.split(COUNTS, 2)):
        files.append(write_h5ad(tmp_path / f"{k}.h5ad", sparse.csr_matrix(counts), GENES))
        with h5py.File(files[-1], "r+") as file:
            for place in ("X", "var"):
                file.copy(place, f"raw/{place}")
            del file["raw/var"].attrs["_index"]
            file["raw/X"].attrs["encoding-type"] = np.array([b"csr_matrix"], "S10")
            file["obs"].attrs["_index"] = np.bytes_("_index")
    run(*files, "--raw", gives=COUNTS)


def test_cell_rangers_folders_and_h5_files_are_read_without_their_antibody_tags(run, tmp_path):
    tags = np.c_[COUNTS, RNG.poisson(900, (80, 2))].astype(int)
    ids, kinds = [*GENES, "CD3", GENES[0]], ["Gene Expression"] * 12 + ["Antibody Capture"] * 2
    (folder := tmp_path / "north").mkdir()
    with gzip.open(folder / "matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, sparse.coo_array(tags[:40].T))
    lines = (f"{own}\tS{own}\t{kind}\n" for own, kind in zip(ids, kinds, strict=True))
    (folder / "features.tsv.gz").write_bytes(gzip.compress("".join(lines).encode()))
    (folder / "barcodes.tsv").write_text("".join(f"AC{i}-1\n" for i in range(40)))
    matrix = sparse.csc_array(tags[40:].T)
    with h5py.File(south := tmp_path / "south.h5", "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(matrix, name)
        file["matrix/barcodes"] = np.arange(40).astype("S")
        for name, column in (("id", ids), ("name", ids), ("feature_type", kinds)):
            file[f"matrix/features/{name}"] = np.array(column, "S")
    assert "Antibody Capture" in run(folder, south, "--transform=log-cpm", gives=log_cpm(COUNTS))
    (folder / "barcodes.tsv").write_text("AC1-1\n")
    assert "Copy the three files again" in run(folder, south)


def test_unmarked_tags_in_one_sites_totals_are_warned_of(run, tmp_path):
    north = write_table(tmp_path / "n.csv", COUNTS[:40], GENES)
    tagged = np.c_[COUNTS[40:], RNG.poisson(900, 40)]
    job = north, write_table(tmp_path / "s.csv", tagged, [*GENES, "CD3"]), "--transform=log-cpm"
    assert "pass --exclude for them" in run(*job, "--common-columns")
    run(*job, "--exclude", "CD3", gives=log_cpm(COUNTS))


def test_logarithms_are_noticed_and_one_site_can_name_its_layer(run, tmp_path):
    north = write_h5ad(tmp_path / "north.h5ad", COUNTS[:40])
    south = write_h5ad(tmp_path / "south.h5ad", log_cpm(COUNTS[40:]), layers={"n": COUNTS[40:]})
    job = north, south, "--transform=log-cpm"
    assert "logarithms already" in run(*job)
    assert "--for SITE:layer=NAME" in run(*job, "--layer", "n")
    assert "already" not in run(*job, "--for", "south:layer=n", gives=log_cpm(COUNTS))


def test_zarr_gets_the_line_that_converts_it(cli, tmp_path):
    (store := tmp_path / "cells.zarr").mkdir()
    (store / "zarr.json").write_text("{}")
    assert f"anndata.read_zarr({str(store)!r}).write_h5ad" in cli("check", store).err


def test_an_h5ad_that_sends_hdf5_into_a_loop_is_refused(cli, tmp_path, monkeypatch):
    """A free block of no size in the heap of texts is never stepped over."""
    monkeypatch.setattr(hdf5_trial, "_SECONDS", 2)
    content = bytearray((path := write_h5ad(tmp_path / "a.h5ad", COUNTS)).read_bytes())
    heap = content.index(b"GCOL")
    content[heap + 16 : heap + 32] = bytes(16)
    path.write_bytes(content)
    outcome = cli("check", path)
    assert (outcome.status, "never ends" in outcome.err) == (2, True), outcome.err


def measured(rows=120):
    return np.random.default_rng(1).normal(200, 20, (rows, 4)).round(1)


@pytest.mark.parametrize("zeros", [slice(0, 9), slice(0, 40)])
def test_zeros_for_not_measured_are_noticed_in_a_column_or_a_whole_site(run, tmp_path, zeros):
    table = measured()
    table[zeros, 1] = 0
    files = write_sites(tmp_path, np.split(table, 3))
    assert "--na=f1:0" in run(*files)
    table[zeros, 1] = table[zeros.stop :, 1].mean()
    run(*files, "--na=f1:0", gives=table)


def test_a_two_valued_column_that_one_site_codes_otherwise_is_noticed(run, tmp_path):
    table = np.c_[measured(), np.arange(120) % 2]
    south = np.c_[table[60:, :4], 2 - table[60:, 4]]
    files = write_sites(tmp_path, [table[:60], south])
    assert "--for SITE:recode=f4:OWN=AGREED" in run(*files)
    assert "otherwise" not in run(*files, "--for", "site1:recode=f4:2=0", gives=table)


def test_what_may_be_categories_or_identifiers_is_warned_of(run, tmp_path):
    table = np.c_[measured(), RNG.integers(1, 5, 120), RNG.permutation(150)[:120]]
    files = write_sites(tmp_path, np.split(table, 2))
    warned = run(*files)
    assert "'f4' hold a few whole numbers" in warned
    assert "'f5' hold whole numbers that are all different" in warned
    run(*files, "--exclude", "f4,f5", gives=table[:, :4])


@pytest.mark.parametrize("name", ["patient", "Subject", "pid", "an index"])
def test_identifiers_are_left_out(run, tmp_path, name):
    frame = pd.DataFrame(measured(), columns=list("abcd"))
    frame[name] = RNG.choice(10**6, 120, replace=False)
    files = tmp_path / "a", tmp_path / "b"
    for path, part in zip(files, (frame[:60], frame[60:]), strict=True):
        (part.set_index(name) if name == "an index" else part).to_parquet(path)
    assert "identifiers" in run(*files, gives=measured())


def test_probes_by_samples_get_the_hint_to_transpose(cli, tmp_path):
    rows = np.c_[[f"{200000 + j}_s_at" for j in range(120)], measured()]
    path = write_table(tmp_path / "a.csv", rows, ["", "liver", "lung", "kidney", "skin"])
    assert "pass --transpose" in cli("check", path).out
    assert "--transpose" not in cli("check", path, "--transpose").out


ALARMS = (
    "other units",
    "hold ",
    "code it otherwise",
    "logarithms",
    "genotypes of",
    "--transpose",
    "seem",
)


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "digits", "diabetes"])
def test_bundled_tables_raise_no_false_alarm(run, tmp_path, name):
    table, target = getattr(datasets, f"load_{name}")(return_X_y=True)
    said = run(*write_sites(tmp_path, np.array_split(table[np.argsort(target)], 3)))
    assert [alarm for alarm in ALARMS if alarm in said] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tissue", "hapmap", "pbmc", "stemcells"])
def test_public_tables_raise_no_false_alarm(cli, name):
    files = [p for p in public_data(name) if p.suffix in (".csv", ".bed", ".h5ad")]
    outcome = cli("check", files[0])
    assert (outcome.status, [alarm for alarm in ALARMS if alarm in outcome.out]) == (0, [])


def test_a_few_rows_do_not_seem_to_have_other_units(run, tmp_path):
    assert "units" not in run(*write_sites(tmp_path, [measured(5), measured(5) * 20]))
