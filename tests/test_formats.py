"""Files written by a release must open in every later one. Never regenerate them."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import samples
from fedsparse import __version__
from fedsparse.attacks import findings
from fedsparse.cli.flower_runtime import Bundle
from fedsparse.data import reader
from fedsparse.errors import InputError
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import NEWEST, added
from fedsparse.storage import read_json
from fedsparse.stored.checkpoint import Checkpoint
from fedsparse.study import Study
from fedsparse.trusted.policy import Policy
from fedsparse.verification.verify import verify
from support import ROOT, Findings, correlation, kkt_violation, needed_sigma, read_run


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(ROOT / "tests/formats/1", tmp_path / "1")


@pytest.mark.parametrize("run", ["plain", "private", "peers"])
def test_old_runs_verify_score_and_audit(cli, old, run):
    assert {ledger.outcome for ledger in verify(old / run).ledgers.values()} == {"finished"}
    result, loadings = read_run(old / run)
    rows = np.loadtxt(old / "a.csv", delimiter=",", skiprows=1)
    scores = np.loadtxt(cli("transform", old / run, old / "a.csv").out.splitlines()[1:])
    np.testing.assert_allclose(scores, (rows - result["means"]) / result["scales"] @ loadings[:, 0])
    assert cli("audit", old / run, "--data", old / "a.csv", old / "b.csv").status == 0
    assert bool(Findings(old / run).where(site="a", verdict="recovered")) == (run != "private")


def test_old_job_policy_account_and_app_files_still_apply(cli, old):
    job = ("--job", old / "job.toml", "--policy", old / "policy.toml", "--in-process")
    runs = [cli("run", old / "a.csv", old / "b.csv", *job, "--out", old / name) for name in "xyz"]
    # In rho, a budget of 2 holds three runs at epsilon 1, and one is on record.
    assert [outcome.status for outcome in runs] == [0, 0, 4]
    assert len(json.loads((old / "budgets/a.json").read_text())["spent"]) == 3
    assert read_json(old / "app-job.json", Bundle).job.privacy.epsilon == 1


def test_a_version_2_account_still_knows_its_table_under_another_name(cli, old):
    shutil.rmtree(old / "budgets")
    shutil.copytree(ROOT / "tests/formats/2/budgets", old / "budgets")
    files = [(old / f"{name}.csv").rename(old / f"{name}2.csv") for name in "ab"]
    job = ("--job", old / "job.toml", "--policy", old / "policy.toml", "--in-process")
    assert [cli("run", *files, *job, "--out", old / name).status for name in "xyz"] == [0, 0, 4]


def test_a_seal_with_a_copy_of_the_result_still_verifies(cli):
    said = cli("ledger", "verify", ROOT / "tests/formats/2/sealed").out
    assert "result.json is what the ledgers record" in said


def test_a_screened_run_still_verifies_scores_and_audits(cli, tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/2/screened", tmp_path / "run")
    files = [ROOT / f"tests/formats/1/{name}.csv" for name in "ab"]
    assert read_run(run)[0]["format_version"] == 2
    assert read_json(run / "app-job.json", Bundle, newest=2).job.screen
    for command in (("ledger", "verify", run), ("transform", run, files[0])):
        assert cli(*command).status == 0
    assert cli("audit", run, "--data", *files).status == 0


@pytest.mark.parametrize("name", ["private", "relayed", "studied"])
def test_runs_of_the_second_release_verify_score_and_audit(cli, tmp_path, name):
    samples = ROOT / "tests/formats"
    run = shutil.copytree(samples / "2" / name, tmp_path / name)
    assert "result.json is what the ledgers record" in cli("ledger", "verify", run).out
    file = samples / ("2/a.counts.csv" if name == "relayed" else "1/a.csv")
    rows, (result, loadings) = np.loadtxt(file, delimiter=",", skiprows=1), read_run(run)
    rows = np.log1p(1e6 * rows / rows.sum(1, keepdims=True)) if name == "relayed" else rows
    scores = np.loadtxt(cli("transform", run, file).out.splitlines()[1:])
    np.testing.assert_allclose(scores, (rows - result["means"]) / result["scales"] @ loadings[:, 0])
    assert cli("audit", run).status == 0


def test_a_study_and_the_files_that_name_it_still_open():
    folder = ROOT / "tests/formats/2/studied"
    study = Study.load(folder / "study.toml")
    audit = read_json(folder / "audit/audit.json", findings.Findings, newest=2)
    assert verify(folder).study.fingerprint == audit.study == study.fingerprint
    assert read_json(folder / "app-job.json", Bundle, newest=2).study.encode() == study.content


def test_an_account_of_several_releases_still_counts(cli, old):
    shutil.copytree(ROOT / "tests/formats/2/accounts", old / "accounts")
    (old / "rules.toml").write_text('epsilon_budget = 1.5\nbudget_folder = "accounts"')
    job = ("check", old / "a.csv", "--bounds", "-3:3", "--policy", old / "rules.toml")
    left = needed_sigma(1.5, 1e-6) ** -2 - needed_sigma(1, 1e-6) ** -2
    assert needed_sigma(1.05, 1e-6) ** -2 < left < needed_sigma(1.07, 1e-6) ** -2
    assert [cli(*job, "--epsilon", epsilon).status for epsilon in (1.05, 1.07)] == [0, 4]


def resume_sample(cli, monkeypatch, tmp_path, name, run):
    monkeypatch.chdir(folder := shutil.copytree(ROOT / "tests/formats" / name, tmp_path / name))
    before = verify(folder / run, unsealed=True).ledgers
    assert {ledger.outcome for ledger in before.values()} == {None}
    samples.lay_out_keys(folder, run)
    samples.set_secrets(folder, run, present=True)
    outcome = cli(*samples.command(run), "--resume")
    assert outcome.status == 0, outcome.err
    for party, ledger in verify(folder / run).ledgers.items():
        earlier = before[party].entries
        assert ledger.entries[len(earlier) - 1].digest == earlier[-1].digest
    result, loadings = read_run(folder / run)
    assert result["features"] == list("uvwxyz")
    if run == "private":
        assert len(json.loads((folder / "accounts/a.json").read_text())["spent"]) == 1
    else:
        tables = [np.loadtxt(f"{s}.csv", delimiter=",", skiprows=1)[:, 1:] for s in samples.SITES]
        assert kkt_violation(correlation(tables), loadings, result["mu"]) < 1e-5


@pytest.mark.parametrize("run", samples.RUNS)
def test_killed_runs_of_the_second_release_resume(cli, monkeypatch, tmp_path, run):
    resume_sample(cli, monkeypatch, tmp_path, "2-more", run)


def test_the_second_releases_gossiping_peers_and_comparison_still_open(cli, tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/2-more", tmp_path / "samples")
    assert verify(folder / "gossiped").job.algorithm == "thanos"
    assert cli("transform", folder / "gossiped", folder / "c.csv").status == 0
    assert cli("audit", folder / "gossiped").status == 0
    assert read_json(folder / "compared/audit.json", findings.Findings, newest=2).findings


@pytest.mark.parametrize("run", ["screened", "relayed"])
def test_killed_runs_that_kept_their_tables_resume_from_those(cli, monkeypatch, tmp_path, run):
    def refusing(*_):
        raise InputError("A later reader may not take this file.")

    monkeypatch.setattr(reader, "read_opened", refusing)
    resume_sample(cli, monkeypatch, tmp_path, "3", run)


def test_a_checkpoint_of_version_3_still_opens():
    own = Checkpoint.load(ROOT / "tests/formats/3/complete")
    assert (own.format_version, own.complete_in) == (3, tuple(f"f{j}" for j in range(8)))


def test_a_narrowed_result_of_version_3_verifies_scores_and_audits(cli, tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/3/narrowed", tmp_path / "run")
    result, loadings = read_run(run)
    assert (result["format_version"], len(result["features"])) == (3, 60)
    assert not loadings[np.isin(result["features"], result["unmeasured_features"])].any()
    assert "result.json is what the ledgers record" in cli("ledger", "verify", run).out
    assert cli("transform", run, run / "a.csv").status == 0
    assert cli("audit", run).status == 0


def test_a_measured_run_of_version_4_and_its_refit_still_open(cli, tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/4/measured", tmp_path / "run")
    refit = shutil.copytree(ROOT / "tests/formats/4/refit", tmp_path / "refit")
    result = read_run(run)[0]
    assert (result["format_version"], len(result["explained_variance_interval"])) == (4, 2)
    assert "result.json is what the ledgers record" in cli("ledger", "verify", run).out
    assert cli("audit", run).status == 0
    assert cli("refit", run, "--nonzeros", 2, "--out", tmp_path / "again").status == 0
    np.testing.assert_allclose(read_run(tmp_path / "again")[1], read_run(refit)[1], atol=1e-2)
    assert [cli("transform", each, run / "a.csv").status for each in (run, refit)] == [0, 0]


def test_a_centred_and_filtered_study_of_version_2_verifies_scores_and_audits(cli, tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/3/centred", tmp_path / "run")
    study, (result, loadings) = Study.load(run / "study.toml"), read_run(run)
    assert (study.terms.format_version, study.job.centre, study.job.top_variable) == (2, "site", 4)
    assert read_json(run / "app-job.json", Bundle, newest=3).job == study.job
    assert (len(result["filtered_features"]), len(result["captured_variance_ratio"])) == (2, 1)
    assert "result.json is what the ledgers record" in cli("ledger", "verify", run).out
    rows = np.loadtxt(run / "a.csv", delimiter=",", skiprows=1)
    scores = np.loadtxt(cli("transform", run / "sites/a", run / "a.csv").out.splitlines()[1:])
    np.testing.assert_allclose(scores, (rows - rows.mean(0)) / result["scales"] @ loadings[:, 0])
    assert (cli("audit", run).status, cli("tune", run, "--draws", 2).status) == (0, 0)


def test_a_study_with_a_dictionary_and_a_sites_own_codes_still_opens(cli, tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/3/dictionary", tmp_path / "run")
    result, loadings = read_run(run)
    assert list(Study.load(run / "study.toml").job.labels) == result["features"]
    assert Checkpoint.load(run / "sites/b").reading.recode == ("sex:2=0",)
    assert "result.json is what the ledgers record" in cli("ledger", "verify", run).out
    rows = np.loadtxt(run / "b.csv", delimiter=",", skiprows=1)
    rows = np.c_[rows[:, 0], rows[:, 1] == 1, rows[:, 2:] == [1, 2, 3]]
    scores = np.loadtxt(cli("transform", run / "sites/b", run / "b.csv").out.splitlines()[1:])
    np.testing.assert_allclose(scores, (rows - result["means"]) / result["scales"] @ loadings[:, 0])
    assert cli("audit", run).status == 0


def test_a_private_study_of_people_verifies_scores_and_audits(cli, tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/4/person", tmp_path / "run")
    study, (result, loadings) = Study.load(run / "study.toml"), read_run(run)
    assert (study.terms.format_version, result["format_version"]) == (3, 4)
    assert study.job.person == Policy.load(run / "policy.toml").person == "patient"
    app = read_json(run / "app-job.json", Bundle, newest=4)
    assert (app.format_version, app.job) == (4, study.job)
    assert "result.json is what the ledgers record" in cli("ledger", "verify", run).out
    rows = pd.read_csv(run / "a.csv").groupby("patient", sort=False).mean().to_numpy()
    scores = np.loadtxt(cli("transform", run / "sites/a", run / "a.csv").out.splitlines()[1:])
    np.testing.assert_allclose(scores, (rows - result["means"]) / result["scales"] @ loadings[:, 0])
    assert cli("audit", run, "--data", *(run / f"{site}.csv" for site in "abc")).status == 0


@pytest.mark.parametrize("name", ["reference", "within"])
def test_a_private_run_from_a_reference_or_within_sites_verifies_and_refits(cli, tmp_path, name):
    run = shutil.copytree(ROOT / "tests/formats/4" / name, tmp_path / "run")
    assert "result.json is what the ledgers record" in cli("ledger", "verify", run).out
    assert cli("refit", run, "--nonzeros=4", "--out", tmp_path / "new").status == 0
    result, loadings = read_run(tmp_path / "new")
    # Its first twelve columns went together.
    assert np.count_nonzero(loadings[:12]) == 4
    assert ("reference_share" in result) == (name == "reference")


def test_an_adjusted_run_verifies_and_scores(cli, tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/4/adjusted", tmp_path / "run")
    (result, loadings), rows = (
        read_run(run),
        pd.concat(pd.read_csv(run / f"{s}.csv") for s in "abc"),
    )
    assert (result["format_version"], result["job"]["adjust"]) == (4, ["age", "sex"])
    assert "result.json is what the ledgers record" in cli("ledger", "verify", run).out
    design, values = np.c_[rows["age"], pd.get_dummies(rows["sex"])], rows[[*"xyz"]].to_numpy()
    left = values - design @ np.linalg.lstsq(design, values)[0]
    for folder in (run, run / "sites/a"):
        scores = np.loadtxt(cli("transform", folder, run / "a.csv").out.splitlines()[1:])
        np.testing.assert_allclose(scores, (left / left.std(axis=0, ddof=1) @ loadings[:, 0])[:12])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["plain", "counts", "centred", "private"])
def test_estimators_that_the_third_release_pickled_score_as_they_did(name):
    sample = pickle.loads((ROOT / "tests/formats/3/estimators.pickle").read_bytes())
    model = sample["models"][name]
    np.testing.assert_allclose(model.transform(sample["rows"]), sample["scores"][name], atol=1e-12)
    assert model.get_params()["n_components"] == len(model.components_)


def test_a_pickled_job_gains_the_options_that_it_predates():
    job = Job(sites=("a", "b"))
    del job.__dict__["centre"]
    assert pickle.loads(pickle.dumps(job)) == Job(sites=("a", "b"))


def test_a_new_field_decides_which_release_and_which_format_a_job_needs():
    class Later(Job):
        clip: float | None = added(None, since=NEWEST)

    plain, later = Later(sites=("a", "b")), Later(sites=("a", "b"), clip=3)
    assert (plain.since, plain.protocol, "clip" in plain.model_dump()) == (1, 1, False)
    minor = __version__.split(".")[1]
    assert (str(later.since), later.protocol) == (minor, f"fedsparse 0.{minor} or later")
