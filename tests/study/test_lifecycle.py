"""A study from its approval to its close-out, and the budget that several studies share."""

import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fedsparse.clients.data_file import DataFile
from fedsparse.clients.gate import Gate
from fedsparse.clients.site import Site
from fedsparse.describing import changes
from fedsparse.errors import LedgerError, RefusedError
from fedsparse.formats.options import FileOptions
from fedsparse.identity.keys import Identity
from fedsparse.in_process import run_in_process
from fedsparse.launch.children import free_addresses
from fedsparse.ledger.reader import Ledger
from fedsparse.ledger.writer import LedgerWriter
from fedsparse.observer import Observer
from fedsparse.server.coordinator import Server
from fedsparse.stored import approval
from fedsparse.study import Study
from fedsparse.trusted.policy import Policy
from fedsparse.verification.verify import verify
from support import ROOT, needed_sigma, public_data, text_of, unlike_sites, write_sites

SITES = ("site0", "site1", "site2")
PRIVATE = ("--bounds", "-12:12", "--components", 1, "--algorithm", "gram", "--epsilon")
KEPT, BROKEN = "ran the study that its board approved", "did not keep to its approval"
HEART = """name,label,low,high,missing
age,Age,18,100,
sex,Male,0,1,
cp,Kind of chest pain,1,4,
trestbps,Resting blood pressure,60,250,0
chol,Cholesterol,50,700,0
fbs,High blood sugar,0,1,
restecg,Resting ECG,0,2,
thalach,Highest heart rate,50,220,
exang,Angina on exercise,0,1,
oldpeak,ST depression,-3,7,
"""


def rho(epsilon):
    return 1 / (2 * needed_sigma(epsilon, 1e-6) ** 2)


class Consortium:
    def __init__(self, cli, folder, files, address="a:1"):
        self.cli, self.folder, self.keys, self.address = cli, folder, folder / "keys", address
        self.files = {file.stem: file for file in files}
        cli("certs", "init", self.keys, "--sites", ",".join(self.files))

    def new(self, name, *flags, purpose="A trial"):
        roster = [self.keys / f"{site}.crt" for site in self.files]
        terms = ("--certs", self.keys, "--roster", *roster, "--server", self.address)
        path = self.folder / f"{name}.toml"
        outcome = self.cli("study", "new", path, *terms, "--purpose", purpose, *flags)
        assert outcome.status == 0, outcome.err
        return path

    def approve(self, study, site, reference="IRB 7", *flags):
        who = ("--certs", self.keys, "--name", site)
        return self.cli("study", "approve", study, *who, "--reference", reference, *flags)

    def policy(self, site, rules=""):
        path = self.folder / f"{site}-policy.toml"
        path.write_text(f'budget_folder = "{site}-budget"\n{rules}')
        return path

    def account(self, site):
        said = self.cli("budget", "--policy", self.folder / f"{site}-policy.toml", "--json").out
        return json.loads(said)["accounts"][0]

    def site(self, name, study, out, rules=""):
        own, policy = Identity.load(self.keys, name), Policy.load(self.policy(name, rules))
        approved = approval.on_file(self.keys, own, study, Observer())
        table = DataFile(self.files[name], FileOptions())
        return Site(own, table, policy, out / "sites" / name, study=study, approval=approved)

    def run(self, path, rules="", without_the_file=()):
        study, out = Study.load(path), path.with_suffix("")
        sites = [self.site(n, None if n in without_the_file else study, out, rules) for n in SITES]
        server = Server(Identity.load(self.keys, "server"), study.job, out, study=study)
        run_in_process(server, sites)
        return out

    def close_out(self, folder, *flags):
        outcome = self.cli("audit", folder, *flags)
        assert outcome.status == 0, outcome.err
        return text_of(folder / "audit/report.html")


@pytest.fixture
def group(cli, tmp_path):
    return Consortium(cli, tmp_path, write_sites(tmp_path / "data", unlike_sites(features=3)))


@pytest.mark.slow
def test_heart_goes_through_two_studies_on_one_budget(cli, processes, tmp_path):
    names = [line.split(",")[0] for line in HEART.splitlines()[1:]]
    files = [tmp_path / f"{path.name.split('.')[1]}.csv" for path in public_data("heart")]
    for file, source in zip(files, public_data("heart"), strict=True):
        file.write_text(
            ",".join([*names, "slope", "ca", "thal", "num"]) + "\n" + source.read_text()
        )
    (tmp_path / "dictionary.csv").write_text(HEART)
    group = Consortium(cli, tmp_path, files, *free_addresses(1))
    rules = "require_approval = true\nrequire_privacy = true\nepsilon_budget = 3"
    policies = {site: ("--policy", group.policy(site, rules)) for site in group.files}
    job = ("--dictionary", tmp_path / "dictionary.csv", "--nonzeros", 4, "--components", 2)
    swiss = (group.files["switzerland"], *policies["switzerland"], "--out", tmp_path / "review")

    def run(study, status):
        out, common = study.with_suffix(""), ("--study", study, "--certs", group.keys)
        server = processes.fork("server", *common, "--out", out / "hub")
        clients = {
            site: processes.fork(
                "client", file, *common, "--name", site, *policies[site], "--out", out / site
            )
            for site, file in group.files.items()
        }
        server.ends(status)
        return out, {site: client.ends(status) for site, client in clients.items()}

    def approve(study, reference):
        assert [group.approve(study, site, reference).status for site in group.files] == [0] * 4

    def accounts():
        return {path: path.read_bytes() for path in tmp_path.glob("*-budget/**/*.json")}

    first = group.new("first", *job, "--epsilon", 2, purpose="Risk factors")
    assert cli("study", "review", first, *swiss).status == 0
    approve(first, "IRB 1")
    said = run(group.new("changed", *job, "--epsilon", 2.5, purpose="Risk factors"), 4)[1]
    assert all("rule require_approval forbids" in each for each in said.values())
    assert not accounts()

    out, said = run(first, 0)
    assert "all 123 in 'Cholesterol'" in said["switzerland"]
    table = pd.read_csv(out / "hub/table1.csv", index_col="feature")
    assert (list(table.index), table.label["chol"]) == (names, "Cholesterol")
    assert 2 < group.account("va")["largest_epsilon"] < 3

    second = group.new("second", *job, "--epsilon", 2, "--exclude", "chol", purpose="Without it")
    assert cli("study", "review", second, *swiss, "--since", first).status == 0
    page = text_of(tmp_path / "review/review.html", slice(1))
    assert "the measurements left out: added 'chol'" in page
    assert "been in private runs before. With this one" in page
    approve(second, "IRB 2")
    later = run(second, 0)[0]
    for folder, reference in ((out / "switzerland", "IRB 1"), (later / "va", "IRB 2")):
        page = group.close_out(folder)
        assert all(words in page for words in (KEPT, reference, "in 2 private runs"))
        assert "agrees with the result kept at this site and with the charge" in page

    third, before = group.new("third", *job, "--epsilon", 1), accounts()
    approve(third, "IRB 3")
    assert all("rule epsilon_budget forbids" in each for each in run(third, 4)[1].values())
    assert accounts() == before
    for site in group.files:
        account = group.account(site)
        assert [run["study"]["purpose"] for run in account["runs"]] == [
            "Risk factors",
            "Without it",
        ]
        assert rho(account["epsilon_spent"]) == pytest.approx(2 * rho(2), rel=1e-3)


@pytest.mark.slow
def test_approval_needs_nothing_of_an_earlier_server(cli, processes, tmp_path, second_release):
    files = write_sites(tmp_path / "data", unlike_sites(features=3)[:2])
    group = Consortium(cli, tmp_path, files, *free_addresses(1))
    study = group.new("first", "--mu", 0, "--components", 1)
    common = ("--study", study, "--certs", group.keys)
    for status in (4, 0):
        out = tmp_path / str(status)
        old = os.environ | second_release
        parties = [processes.fork("server", *common, "--out", out / "hub", env=old)]
        for site, file in group.files.items():
            policy = group.policy(site, "require_approval = true\nmin_sites = 2")
            own = ("--name", site, "--policy", policy, "--out", out / site)
            parties.append(processes.fork("client", file, *common, *own))
        for party in parties:
            party.ends(status)
        for site in group.files:
            group.approve(study, site)
    assert (
        "3 ledgers agree"
        in cli("ledger", "verify", out / "hub", "--against", out / "site0", out / "site1").out
    )


def test_a_site_that_requires_approval_refuses_any_study_but_the_approved_one(group, tmp_path):
    rule, first = "require_approval = true", group.new("first", *PRIVATE, 1)
    with pytest.raises(RefusedError, match="no approval of the study"):
        group.run(first, rule)
    for site in SITES:
        group.approve(first, site, "Minute <b>4</b>", "--conditions", "Report in a year")
    # The job is the same, and only the purpose is not.
    other = group.new("other", *PRIVATE, 1, purpose="Marketing")
    with pytest.raises(RefusedError, match="which is another study"):
        group.run(other, rule)
    assert verify(tmp_path / "other").sent_by("site0")[0].fields["rule"] == "require_study"
    with pytest.raises(RefusedError, match="given no --study"):
        group.run(shutil.copy(first, tmp_path / "bare.toml"), rule, without_the_file=SITES)
    assert not list(tmp_path.glob("*-budget"))

    out = group.run(shutil.copy(first, tmp_path / "again.toml"), rule)
    assert "'site1' ran under its approval 'Minute <b>4" in group.cli("ledger", "verify", out).out
    assert b"Minute" not in (out / "server/ledger.jsonl").read_bytes()
    page = group.close_out(out / "sites/site0")
    assert all(words in page for words in (KEPT, "Minute <b>4</b>", "Report in a year"))
    assert "Not tested" not in page
    assert "Your decision" not in page


def test_the_close_out_never_says_kept_of_a_run_that_the_board_did_not_see(group):
    first, other = group.new("first", *PRIVATE, 1), group.new("other", *PRIVATE, 2)
    group.approve(first, "site0")
    group.approve(other, "site1")
    out = group.run(other, without_the_file=["site1"])
    pages = [group.close_out(out / "sites" / site) for site in SITES]
    assert [(KEPT in page, BROKEN in page) for page in pages] == [(0, 1), (0, 1), (0, 0)]
    assert "the privacy cost (epsilon): was 1, is now 2" in pages[0]
    assert "joined without the study's file" in pages[1]
    assert "No approval is on record" in pages[2]
    assert "'site0' did NOT keep to its approval" in group.cli("ledger", "verify", out).out


def test_the_close_out_holds_the_result_and_the_account_against_the_ledger(group, tmp_path):
    table = unlike_sites(features=3)[0]
    table[:7, 1] = np.nan
    write_sites(tmp_path / "data", [table])
    own = group.run(group.new("first", *PRIVATE, 2)) / "sites/site0"
    page = group.close_out(own, "--data", group.files["site0"])
    assert "This run cost 2." in page
    assert "1 set of totals" in page
    assert (
        "40 rows, missing values were filled in with the middle of their range: 7 in 'f1'" in page
    )
    assert f"may cost at most {group.account('site0')['largest_epsilon']}" in page
    (tmp_path / "site0-budget/site0.json").unlink()
    (own / "loadings.csv").write_text("feature,PC1\nf0,1\nf1,0\nf2,0\n")
    page = group.close_out(own)
    assert all(words in page for words in ("does not match its record", "cap may not hold"))
    assert "may cost at most" not in page


def test_a_relaying_peers_close_out_counts_only_its_own_releases(group, tmp_path):
    where = ("--policy", group.policy("all"), "--in-process", "--out", tmp_path / "out")
    group.cli("run", *group.files.values(), *PRIVATE, 1, "--topology", "ring", *where)
    page = group.close_out(tmp_path / "out/sites/site1")
    assert all(words in page for words in ("1 set of totals", "with the charge in its privacy"))


def test_an_approval_cannot_be_edited_replaced_or_borrowed(group, tmp_path):
    first = group.new("first", *PRIVATE, 1)
    assert [group.approve(first, "site0").status for _ in range(2)] == [0, 0]
    (path,) = group.keys.glob("approvals/site0/*")
    content, join = path.read_bytes(), ("--study", first, "--certs", group.keys, "--out", tmp_path)
    for words, said in (
        (("site0", "IRB 8"), "already has the approval 'IRB 7'"),
        (("site1", " "), "--reference: String should have at least 1"),
        (("server", "IRB 7"), "has no site 'server'"),
    ):
        outcome = group.approve(first, *words)
        assert (outcome.status, said in outcome.err) == (2, True)
    assert path.read_bytes() == content
    shutil.copytree(path.parent, path.parent.with_name("site1"))
    path.write_bytes(content.replace(b"IRB 7", b"IRB 9"))
    for site in SITES[:2]:
        outcome = group.cli("client", group.files[site], "--name", site, *join)
        assert (outcome.status, "was changed, or was not signed" in outcome.err) == (2, True)
    other = Identity.load(group.keys, "site2")
    LedgerWriter(tmp_path / "forged", other, approval=content.decode()).close("stopped")
    with pytest.raises(LedgerError, match="holds no approval of 'site2'"):
        verify(tmp_path / "forged").approval("site2")


def test_an_approval_that_comes_before_the_first_message_enters_the_ledger(group, tmp_path):
    study = Study.load(path := group.new("first", *PRIVATE, 1))
    Gate(group.site("site0", study, tmp_path)).close()
    assert Ledger(tmp_path / "sites/site0").approval is None
    group.approve(path, "site0")
    Gate(group.site("site0", study, tmp_path), resume=True).close()
    assert verify(tmp_path / "sites/site0").approval("site0").resolution.reference == "IRB 7"


def test_the_largest_epsilon_fits_and_the_next_does_not(group, tmp_path):
    group.policy("site0")
    assert group.account("site0")["largest_epsilon"] == 3
    group.run(first := group.new("first", *PRIVATE, 2, purpose="=A\x1b[2J"))
    account = group.account("site0")
    largest, (run,) = account["largest_epsilon"], account["runs"]
    assert rho(2) + rho(largest) <= rho(3) < rho(2) + rho(largest + 0.01)
    assert (run["study"]["fingerprint"], run["share"]) == (Study.load(first).fingerprint, 1)
    assert abs(pd.Timestamp.now("UTC") - pd.Timestamp(run["time"])).total_seconds() < 600
    said = group.cli("budget", "--policy", group.policy("site0")).out
    assert all(words in said for words in ("epsilon 2 of 3", "=A\\x1b[2J", f"fits is {largest}"))
    # Earlier releases can still read the account.
    assert json.loads((tmp_path / "site0-budget/site0.json").read_text())["format_version"] == 2
    with pytest.raises(RefusedError, match="epsilon_budget"):
        group.run(group.new("over", *PRIVATE, round(largest + 0.01, 2)))

    second = group.new("second", *PRIVATE, largest)
    where = ("--policy", group.policy("site0"), "--out", tmp_path, "--since", first)
    group.cli("study", "review", second, group.files["site0"], *where)
    # The bound of Balle, Cherubin and Hayes, for the two runs together.
    named = np.ceil(
        100 * np.exp(-((np.log(100) ** 0.5 - (rho(2) + rho(largest)) ** 0.5) ** 2)) * 10
    )
    page = text_of(tmp_path / "review.html", slice(1))
    assert f"With this one, they let someone name about {named / 10:g} in 100" in page
    assert f"the privacy cost (epsilon): was 2, is now {largest}" in page


@pytest.mark.parametrize("folder", ["2/budgets", "2/accounts", "4/accounts"])
def test_budget_reads_earlier_and_unfinished_accounts(cli, tmp_path, folder):
    shutil.copytree(ROOT / "tests/formats" / folder, tmp_path / "budget")
    (policy := tmp_path / "policy.toml").write_text('budget_folder = "budget"\nepsilon_budget = 0')
    said = cli("budget", "--policy", policy).out
    assert all(words in said for words in ("not noted", "No further private run fits"))
    assert ("unfinished" in said) == folder.startswith("4")


def test_every_field_of_a_study_counts_as_a_change(group):
    study = Study.load(group.new("first", *PRIVATE, 1))
    assert not changes.between_studies(study, study)
    for name, value in study.job:
        job = study.job.model_copy(update={name: 7 if value != 7 else 8})
        later = replace(study, terms=study.terms.model_copy(update={"job": job}))
        assert [change.field for change in changes.between_studies(study, later)] == [name]


def test_an_approved_run_of_version_4_still_opens(cli, tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/4/approved", tmp_path / "run")
    said = cli("ledger", "verify", run / "a", "--study", run / "study.toml").out
    assert "'a' ran under its approval 'IRB 1'" in said
    book, (file,) = Ledger(run / "a"), run.glob("approvals/a/*.toml")
    assert (
        approval.Approval.parse(file.read_bytes(), book.certificate, file).content.decode()
        == book.approval
    )
    assert "A sample" in cli("budget", "--policy", run / "policy.toml").out
    assert KEPT in cli("audit", run / "a").out
