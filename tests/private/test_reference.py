"""--reference: matching a public table to a run, and what the run takes from it."""

import hashlib

import numpy as np
import pytest

from fedsparse import FederatedSparsePCA
from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from fedsparse.observer import Observer
from fedsparse.planning.reference.summary import Summary
from fedsparse.protocol.guarantee import Privacy, ReleasePlan
from fedsparse.protocol.job import Job
from fedsparse.reference import ReferenceFile, named
from omics import write_bed
from support import genotypes, read_run, write_sites, write_table

COLUMNS = 400
NAMES = [f"f{j}" for j in range(COLUMNS)]


def people(rows, seed, *, novel=0.0):
    """Columns 0 to 39 go together in everyone. With `novel`, so do the last 100."""
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(rows, COLUMNS))
    table[:, :40] += rng.normal(size=(rows, 1))
    table[:, -100:] += novel * rng.normal(size=(rows, 1))
    return table + np.arange(COLUMNS) % 7


def summary_of(path, names, alleles=()):
    privacy = Privacy(epsilon=1, colluders=1, releases=ReleasePlan())
    job = Job(sites=("a", "b"), algorithm="private", privacy=privacy, reference=named(path))
    return ReferenceFile.read(path, job, FileOptions()).summary(job, names, alleles, Observer())


def estimated(tables, epsilon, reference, components=1):
    return FederatedSparsePCA(components, n_nonzeros=20, epsilon=epsilon, reference=reference).fit(
        np.split(tables, 4)
    )


def test_a_summary_has_the_populations_pattern_and_not_the_samples_chance():
    found = Summary.of(people(150, 0), np.arange(COLUMNS), COLUMNS)
    truth = np.r_[np.full(40, np.sqrt(0.5)), np.zeros(COLUMNS - 40)]
    assert abs(found.factor[:, 0] @ truth) == pytest.approx(np.sum(found.factor**2), rel=0.2)
    assert np.sum(found.factor[:, 1:] ** 2) < 1


@pytest.mark.parametrize("sideways", [False, True])
def test_columns_are_matched_by_name_and_may_be_lacking(tmp_path, sideways):
    table, order = people(60, 0), np.random.default_rng(0).permutation(COLUMNS)[:300]
    names = [NAMES[j].upper() for j in order]
    path = write_table(tmp_path / "public.csv", table[:, order], names)
    if sideways:
        write_table(path, np.c_[names, table[:, order].T], ["gene", *map("s{}".format, range(60))])
    found = summary_of(path, NAMES)
    assert sorted(found.held) == sorted(order)
    assert np.allclose(found.means[order], table.mean(axis=0)[order])
    assert np.allclose(found.sds[order], table.std(axis=0, ddof=1)[order])


def test_variants_are_matched_across_alleles_and_strands(tmp_path):
    doses = genotypes(50, 5)

    def with_alleles(name, pairs):
        path = write_bed(tmp_path / name, doses)
        lines = (f"1 rs{j} 0 {j + 1} {pair[0]} {pair[1]}\n" for j, pair in enumerate(pairs))
        path.with_suffix(".bim").write_text("".join(lines))
        return path

    study = read_table(with_alleles("study.bed", ["AG", "GA", "AC", "AT", "CT"]))
    public = with_alleles("public.bed", ["AG", "CT", "TG", "AT", "AC"])
    found = summary_of(public, study.names, [study.alleles[name] for name in study.names])
    # The fourth is ambiguous, and the fifth is another variant.
    assert found.held.tolist() == [0, 1, 2]
    assert np.allclose(found.means[:3], study.values.dense(0, 50).mean(axis=0)[:3])


def test_a_reference_with_other_columns_is_refused_with_the_cause(tmp_path):
    path = write_table(tmp_path / "public.csv", people(20, 0)[:, :3], ["x", "y", "z"])
    with pytest.raises(InputError, match=r"0 of the study's columns.*Nothing was spent"):
        summary_of(path, NAMES)


@pytest.mark.slow
def test_a_weak_run_keeps_the_references_list_and_says_so(cli, tmp_path):
    public = write_table(tmp_path / "public.csv", people(200, 0) * 1.3 + 0.5, NAMES)
    files, out = write_sites(tmp_path, np.split(people(600, 1), 4)), tmp_path / "out"
    job = ("--epsilon=3", "--components=1", "--nonzeros=20", "--reference", public)
    said = cli("run", *files, *job, "--out", out)
    result, loadings = read_run(out)
    assert np.count_nonzero(loadings[:40]) >= 18
    assert result["reference_share"][0] > 0.5
    assert "do not report them as a finding" in " ".join(said.err.split())
    assert result["job"]["reference"]["digest"] == hashlib.sha256(public.read_bytes()).hexdigest()
    assert "5 ledgers agree" in cli("ledger", "verify", out).out
    public.unlink()
    cli("refit", out, "--nonzeros=5", "--out", tmp_path / "new")
    result, loadings = read_run(tmp_path / "new")
    assert np.count_nonzero(loadings[:40]) == 5
    assert result["reference_share"][0] > 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the features of")
def test_what_the_reference_lacks_is_found_and_credited_to_the_sites(seeded):
    found = estimated(people(1200, 1, novel=1.5), 8, people(200, 0), components=2)
    assert np.count_nonzero(found.components_[0, -100:]) == 20
    assert np.count_nonzero(found.components_[1, :40]) == 20
    assert found.reference_share_[0] < 0.3 < found.reference_share_[1]


@pytest.mark.slow
def test_a_false_reference_is_dropped(seeded):
    shuffled = people(200, 0)[:, np.random.default_rng(0).permutation(COLUMNS)]
    found = estimated(people(1200, 1, novel=1.5), 8, shuffled)
    assert np.count_nonzero(found.components_[0, -100:]) == 20
    assert found.reference_share_[0] < 0.3
