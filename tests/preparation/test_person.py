"""--person: a run on people's means, against pandas' means."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from deployment import Deployment
from fedsparse import FederatedSparsePCA
from fedsparse.admission import persons, reader
from fedsparse.clients.data_file import DataFile
from fedsparse.clients.site import Site
from fedsparse.data.reader import read_table
from fedsparse.errors import InputError, RefusedError
from fedsparse.formats.options import FileOptions
from fedsparse.identity.authority import Authority
from fedsparse.ledger.writer import LedgerWriter
from fedsparse.protocol.guarantee import Privacy, Range
from fedsparse.protocol.job import Job
from fedsparse.tables.base import dense
from fedsparse.tables.sparse import Sparse
from fedsparse.trusted.people import averaged
from fedsparse.trusted.policy import Policy
from omics import write_bed
from support import genotypes, public_data, read_run, write_table

FEATURES = [*"abcde"]
EXACT = ("--algorithm", "gram", "--mu", 0, "--components", 2, "--in-process")
PRIVACY = Privacy(epsilon=1, colluders=1, common=Range(low=0, high=9))


def visits(seed, people=30):
    rng = np.random.default_rng(seed)
    owners = rng.permutation(np.repeat(range(people), rng.integers(1, 8, people)))
    own = rng.gamma(4, size=(people, 2)) @ [[9, 7, 1, 0, 3], [0, 2, 9, 5, 1]]
    frame = pd.DataFrame(rng.poisson(own[owners] + 1), columns=FEATURES, dtype=float)
    frame = frame.mask(rng.random(frame.shape) < 0.1)
    frame.insert(2, "who", owners + 7000)
    return frame


@pytest.fixture
def frames():
    return [visits(seed) for seed in range(3)]


@pytest.fixture
def files(frames, tmp_path):
    paths = [tmp_path / f"site{k}.csv" for k in range(3)]
    for frame, path in zip(frames, paths, strict=True):
        frame.to_csv(path, index=False)
    return paths


def means_of(frames, change=lambda rows: rows):
    return pd.concat([change(f[FEATURES]).groupby(f["who"], sort=False).mean() for f in frames])


def assert_is_the_pca_of(means, folder):
    expected = np.linalg.eigh(means.fillna(means.mean()).corr())[1][:, :-3:-1]
    result, found = read_run(folder)
    assert (result["features"], result["n_samples"]) == (list(means.columns), len(means))
    np.testing.assert_allclose(found * np.sign(np.sum(found * expected, 0)), expected, atol=1e-6)


def log_cpm(rows):
    return np.log1p(1e6 * rows.div(rows.sum(axis=1), axis=0))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ((), means_of),
        (("--missing", "drop"), lambda frames: means_of(frames).dropna()),
        (("--transform", "log-cpm"), lambda frames: means_of(frames, log_cpm)),
        (("--columns", "1-2,4-6", "--topology", "ring"), means_of),
        (("--algorithm", "rextra"), means_of),
    ],
)
def test_an_exact_run_is_the_pca_of_the_peoples_means(
    cli, frames, files, tmp_path, flags, expected
):
    outcome = cli(
        "run", *files, *EXACT, "--person", "who", *flags, "--out", out := tmp_path / "out"
    )
    assert outcome.status == 0, outcome.err
    assert_is_the_pca_of(expected(frames), out)
    for line in (out / "sites/site0/ledger.jsonl").read_text().splitlines():
        assert "who" not in json.loads(line).get("fields", {}).get("columns", ())


def test_a_trials_visits_give_the_pca_of_its_patients(cli, tmp_path):
    frame = pd.read_csv(public_data("visits")[0])
    files = [tmp_path / f"site{k}.csv" for k in range(3)]
    for k, file in enumerate(files):
        frame[frame["id"] % 3 == k].to_csv(file, index=False)
    assert "A job with --person id" in cli("run", *files, *EXACT, "--out", tmp_path / "rows").err
    assert cli("run", *files, *EXACT, "--person", "id", "--out", tmp_path / "out").status == 0
    assert_is_the_pca_of(frame.drop(columns="sex").groupby("id").mean(), tmp_path / "out")


def test_clients_decide_for_themselves_which_column_is_the_person(processes, files, tmp_path):
    net = Deployment(processes, tmp_path, files)
    job = ("--epsilon", 1, "--person", "who")
    server, clients = net.server(*job), [net.client(name) for name in net.files]
    assert "add person = 'who' to the policy" in clients[0].ends(4)
    assert "--person" in server.ends(4)


@pytest.mark.parametrize("listed", [True, False])
def test_the_estimator_takes_each_rows_person(frames, listed):
    whole = pd.concat(frames, keys=range(3)).sample(frac=1, random_state=0)
    model = FederatedSparsePCA(2, mu=0, count_transform="log-cpm")
    if listed:
        given = [f[FEATURES] for f in frames]
        scores = model.fit_transform(given, person=[f["who"] for f in frames])
    else:
        sites = whole.index.get_level_values(0)
        scores = model.fit_transform(whole[FEATURES], sites=sites, person=whole["who"])
    means = means_of(frames, log_cpm)
    expected = np.linalg.eigh(means.fillna(means.mean()).corr())[1][:, :-3:-1]
    np.testing.assert_allclose(np.abs(model.components_), np.abs(expected.T), atol=1e-6)
    assert scores.shape == (len(whole), 2)


def test_a_private_estimator_counts_people_and_names_a_mistake(frames, tmp_path):
    rows, who = frames[0][FEATURES], frames[0]["who"]
    model = FederatedSparsePCA(1, algorithm="gram", epsilon=1000, bounds=(0, 200), folder=tmp_path)
    assert abs(read_run(model.fit(rows, person=who).folder)[0]["n_samples"] - 30) <= 1
    for wrong in ("who", who[1:], [who, who]):
        with pytest.raises(ValueError, match="one label for each row"):
            model.fit(rows, person=wrong)
    with pytest.raises(ValueError, match="has no value in 1 row"):
        FederatedSparsePCA(1).fit(rows, person=[None, *who[1:]])


def test_it_goes_with_a_dictionary_and_a_job_file(cli, frames, files, tmp_path):
    write_table(tmp_path / "d.csv", [(name, 0, 999) for name in FEATURES], ["name", "low", "high"])
    (job := tmp_path / "job.toml").write_text("person = 'WHO'\ndictionary = 'd.csv'")
    out = tmp_path / "out"
    assert cli("run", *files, *EXACT, "--job", job, "--out", out).status == 0
    assert_is_the_pca_of(means_of(frames), out)
    assert len(cli("transform", out, files[0]).out.splitlines()) == 31


def test_scores_pictures_and_the_audit_are_of_people(cli, frames, files, tmp_path):
    cli("run", *files, *EXACT, "--person", "who", "--out", out := tmp_path / "out")
    (result, loadings), means = read_run(out), means_of(frames[:1])
    header, *lines = csv.reader(io.StringIO(cli("transform", out, files[0], "--ids").out))
    expected = ((means - result["means"]) / result["scales"]).fillna(0) @ loadings
    assert (header[0], [int(line[0]) for line in lines]) == ("who", list(means.index))
    usual = (means.isna().sum(axis=1) < 3).to_numpy()
    np.testing.assert_allclose(np.array(lines, float)[usual, 1:], expected[usual], atol=1e-9)
    assert cli("plot", out, *files, "--colour", "a").status == 0
    assert cli("audit", out, "--data", *files).status == 0
    frames[0][FEATURES].to_csv(tmp_path / "new.csv", index=False)
    alone = cli("transform", out, tmp_path / "new.csv")
    assert len(alone.out.splitlines()) == len(frames[0]) + 1
    assert "each row is taken for a person" in alone.err


@pytest.mark.parametrize("algorithm", ["gram", "private"])
def test_a_private_run_counts_people(cli, frames, files, tmp_path, algorithm):
    frames[0].assign(who=frames[0]["who"].replace(7003, np.nan)).to_csv(files[0], index=False)
    job = ("--algorithm", algorithm, "--epsilon", 1000, "--bounds", "0:200", "--person", "who")
    outcome = cli("run", *files, *EXACT, *job, "--out", out := tmp_path / "out")
    assert (outcome.status, "They could be anyone's" in outcome.err) == (0, True)
    result = read_run(out)[0]
    assert (result["features"], abs(result["n_samples"] - 89) <= 1) == (FEATURES, True)
    assert cli("audit", out, "--data", *files).status == 0


@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize("privacy", [(), ("--epsilon", 1000, "--bounds", "0:200")])
def test_a_resumed_run_keeps_its_people(cli, frames, files, tmp_path, monkeypatch, privacy, kept):
    def stop(ledger, **options):
        commit(ledger, **options)
        if ledger._folder.name == "site2" and ledger._seq >= 3:
            raise KeyboardInterrupt

    commit, out = LedgerWriter.commit, tmp_path / "out"
    for frame, path in zip(frames, files, strict=True):
        frame.assign(who="p" + frame["who"].astype(str)).to_csv(path, index=False)
    job = ("run", *files, *EXACT, *privacy, "--person", "who", "--out", out)
    with monkeypatch.context() as patch:
        patch.setattr(LedgerWriter, "commit", stop)
        assert cli(*job).status == 1
    if not kept:
        (out / "sites/site0/table.kept").unlink()
        original = files[0].read_text()
        files[0].write_text(original.replace("p7001", "p7002"))
        assert "is not the data" in cli(*job, "--resume").err
        files[0].write_text(original)
    assert cli(*job, "--resume").status == 0
    assert abs(read_run(out)[0]["n_samples"] - 90) <= 3 * bool(privacy)


def test_genotypes_and_cells_go_by_their_labels(cli, tmp_path):
    import anndata

    doses, owners = genotypes(60, 6), [f"d{k % 20}" for k in range(60)]
    write_bed(tmp_path / "a.bed", doses, fid=owners)
    cells = anndata.AnnData(sparse.csr_matrix(doses))
    cells.obs["FID"] = pd.Categorical(owners)
    cells.write_h5ad(tmp_path / "a.h5ad")
    expected = pd.DataFrame(doses).groupby(owners).mean()
    spectrum = np.linalg.eigvalsh(expected.fillna(expected.mean()).corr())[:-3:-1] / 6
    for name in ("a.bed", "a.h5ad"):
        out = tmp_path / f"{name}.out"
        assert cli("run", tmp_path / name, *EXACT, "--person", "FID", "--out", out).status == 0
        np.testing.assert_allclose(read_run(out)[0]["explained_variance_ratio"], spectrum)
        assert len(cli("transform", out, tmp_path / name, "--format=plink").out.splitlines()) == 21


def test_sparse_means_pass_over_gaps_and_count_zeros():
    rows = np.array([[0, np.nan, np.nan], [3, 4, np.nan], [9, 9, 9], [0, 0, np.nan], [-1, 0, 2]])
    found = averaged(Sparse(sparse.csr_array(rows)), np.array([0, 0, -1, 0, 1]))
    np.testing.assert_array_equal(dense(found), [[1, 2, np.nan], [-1, 0, 2]])


def job_by(person, **options):
    return Job(sites=("a", "b", "c"), algorithm="gram", components=1, person=person, **options)


@pytest.mark.parametrize("read", [read_table, reader.read])
@pytest.mark.parametrize("repeats", [1, 2000])
def test_an_identifier_is_read_as_it_is_spelled(tmp_path, read, repeats):
    """The larger file takes the usual reader's quick way."""
    spelled = ["1.1", "1.10", "7", "007", "99", str(10**18), str(10**18 + 1)]
    rows = [(name, 1.5, 2.25) for name in [*spelled, "NA", "", "-9"]] * repeats
    table = read(
        write_table(tmp_path / "a.csv", rows, ["id", "a", "b"]), FileOptions(na=("99", "-9"))
    )
    people = persons.identify(table, job_by("id")).people
    assert (people.identifiers, len(people.unowned_rows)) == (spelled, 3 * repeats)


@pytest.mark.parametrize("read", [read_table, reader.read])
def test_long_whole_numbers_in_a_parquet_file_stay_apart(tmp_path, read):
    pd.DataFrame({"id": 10**18 + np.arange(6) // 2, "a": 0.5}).to_parquet(tmp_path / "a.parquet")
    table = persons.identify(read(tmp_path / "a.parquet", FileOptions()), job_by("id"))
    assert table.people.owners.tolist() == [0, 0, 1, 1, 2, 2]


def site_with(tmp_path, header, rows=None, **policy):
    file = write_table(tmp_path / "a.csv", rows or [(k // 3, k % 2, k) for k in range(12)], header)
    return Site(Authority.create().issue("a"), DataFile(file), Policy(**policy), None)


@pytest.mark.parametrize(
    ("header", "named", "policy", "refusal"),
    [
        (["id", "sex", "a"], "id", {}, None),
        (["id", "sex", "a"], "sex", {}, "only this site can say"),
        (["patient_id", "record_no", "a"], "record_no", {}, "only this site can say"),
        (["who", "sex", "a"], "who", {"person": "Who", "min_rows": 4}, None),
        (["who", "sex", "a"], "who", {"person": "who", "min_rows": 4, "columns": ["a"]}, None),
        (["who", "sex", "a"], "who", {"person": "who"}, "has 4 people, not 5"),
        (["id", "sex", "a"], None, {"person": "id"}, "it needs --person 'id'"),
        (["id", "sex", "a"], "sex", {"person": "id"}, "it needs --person 'id'"),
        (["id", "sex", "a"], "id", {"columns": ["a"]}, "it asks for 'id'"),
    ],
)
def test_the_site_decides_which_column_is_the_person(tmp_path, header, named, policy, refusal):
    site, job = site_with(tmp_path, header, **policy), job_by(named, privacy=PRIVACY)
    if refusal is None:
        assert site.offer(job).count_rows() == 4
    else:
        with pytest.raises(RefusedError, match=refusal):
            site.offer(job)


@pytest.mark.parametrize("present", [False, True])
def test_one_persons_rows_cannot_add_a_column(tmp_path, present):
    rows = [(k, k, "") for k in range(9)] + [(9, 9, 1), (9, 9, 1)] * present
    with pytest.raises(InputError, match="first row must name the columns"):
        site_with(tmp_path, None, rows, person="x1").seal(job_by("x1", privacy=PRIVACY))
    frame = pd.DataFrame(rows, columns=["id", "a", "flag"])
    frame["flag"] = frame["flag"].map({1: True}).astype("boolean")
    frame.to_parquet(file := tmp_path / "a.parquet")
    site = Site(Authority.create().issue("a"), DataFile(file), Policy(), None)
    assert site.seal(job_by("id", privacy=PRIVACY)).offered == ("a",)


@pytest.mark.parametrize("ids", [range(9), [*range(9), 20]])
def test_a_job_cannot_ask_whether_pandas_stored_its_index(tmp_path, ids):
    """It stores none that is evenly spaced, so one person can decide that."""
    pd.DataFrame({"a": 0.5}, pd.Index(ids, name="id")).to_parquet(file := tmp_path / "a.parquet")
    site = Site(Authority.create().issue("a"), DataFile(file), Policy(), None)
    with pytest.raises(InputError, match="there is no column 'id'"):
        site.seal(job_by("id", privacy=PRIVACY))


@pytest.mark.parametrize("privacy", [(), ("--epsilon", 1)])
@pytest.mark.parametrize(
    ("cell", "flags", "said"),
    [
        (1, ("--person", "patient"), "there is no column 'patient' for --person"),
        (1, ("--person", "1"), "there is no column '1' for --person"),
        (1, ("--person", "id", "--columns", "id,a"), "so it cannot be a feature"),
        ("NA", ("--person", "id"), "'id' has no value in 1 row, first in row 8"),
    ],
)
def test_a_mistake_is_named(cli, tmp_path, cell, flags, said, privacy):
    rows = [(k if k < 6 else cell, k * k, k % 3) for k in range(7)]
    file = write_table(tmp_path / "a.csv", rows, ["id", "a", "b"])
    outcome = cli("check", file, "--components", 1, *flags, *privacy)
    assert (outcome.status, said in outcome.err) == (2, True)


@pytest.mark.parametrize("name", ["id", "patient"])
def test_a_site_is_told_of_repeats_and_of_the_unit(cli, frames, tmp_path, name):
    frames[0].rename(columns={"who": name}).to_csv(file := tmp_path / "a.csv", index=False)
    without, by_person = (cli("check", file, "--epsilon", 1, *f) for f in ((), ("--person", name)))
    assert f"--person {name} averages" in without.out
    assert "for each row." in without.out
    assert (by_person.status, "repeats:" in by_person.out) == (0, False)
    assert "for each person, with all their rows" in by_person.out
    assert ("a client needs person" in by_person.out) == (name == "patient")
    file.write_text(file.read_text().replace(",7001,", ",07001,") + "1,1,7001,1,1,1\n")
    assert "count as two people" in cli("check", file, "--person", name).out
