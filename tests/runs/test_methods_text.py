"""methods.txt says what its own run did, and is kept and removed with that run."""

import re

import pytest

from fedsparse.protocol.catalogue import ALGORITHMS
from fedsparse.protocol.guarantee import Privacy
from fedsparse.protocol.job import Job, Peers
from fedsparse.stored import folders, methods_text, result_file
from support import ROOT, read_run

CASES = {
    "--mu 0.1 --max-rounds 9 --no-secure-aggregation --no-scale": (
        ["DSSAL1", "did not converge", "weight 0.1 (set", "unmasked", "not scaled", "125 rows"],
        ["Bonawitz", "differentially private"],
    ),
    "--algorithm gram --mu 0 --centre site --top-variable 5": (
        ["3 principal components of 5 features", "site's own means", "no formal privacy", "Bonaw"],
        ["3 sparse", "DSSAL1", "did not converge"],
    ),
    "--epsilon 5 --bounds=-20:20 --nonzeros 2": (
        ["epsilon = 5 and delta = 1e-06", "noisy count", "up to 1 other site", "Kairouz", "Yuan"],
        ["no formal privacy", "penalty"],
    ),
    "--algorithm rextra --max-rounds 40": (
        ["REXTRA", "no server", "its neighbours could read", "No sparsity penalty"],
        ["Flower", "coordinator", "Bonawitz"],
    ),
    "--algorithm nystrom --topology ring --missing drop": (
        ["first site acted as the coordinator", "Tropp", "Bonawitz", "was left out"],
        ["Flower", "unmasked"],
    ),
}


@pytest.mark.parametrize("flags", CASES)
def test_the_paragraph_is_true_of_its_run(cli, files, tmp_path, flags):
    out = tmp_path / "out"
    assert cli("run", *files, "--out", out, "--in-process", *flags.split()).status in (0, 3)
    text, (said, unsaid) = (out / "methods.txt").read_text(), CASES[flags]
    assert [words for words in said if words not in text] == []
    assert [words for words in unsaid if words in text] == []
    assert f"after {read_run(out)[0]['rounds']} rounds" in text
    paragraph, references = text.split("\n\nReferences\n")
    numbers = re.findall(r"^\[(\d+)\]", references, re.M)
    assert list(dict.fromkeys(re.findall(r"\[(\d+)\]", paragraph))) == numbers
    assert all((path.parent / "methods.txt").exists() for path in out.rglob("result.json"))
    assert cli("ledger", "verify", out).status == 0


def described(**changes):
    result, _ = result_file.load(ROOT / "tests/formats/2/screened")
    job = changes.pop("schema", Job).model_construct(**dict(result.job) | changes)
    return methods_text.describe(result.model_copy(update={"job": job}))


def test_only_an_algorithm_from_elsewhere_is_left_for_the_user_to_describe():
    ours = [name for name, each in ALGORITHMS.items() if not getattr(each, "users_own", False)]
    assert not [name for name in ours if "describe and cite" in described(algorithm=name)]
    text = described(algorithm="mine")
    assert "'mine' [describe and cite it here]" in text
    assert not re.search("penalty|converge|sparse principal", text.split("\n")[0])


@pytest.mark.parametrize(
    ("peers", "colluders", "against"),
    [
        (None, 0, "the coordinator alone."),
        (None, 1, "the coordinator together with up to 1 other site."),
        (Peers(edges=((0, 1),)), 0, "outsiders only."),
        (Peers(edges=((0, 1),)), 1, "up to 1 other site, the first counted among them."),
    ],
)
def test_a_coordinating_peer_counts_as_a_colluder(peers, colluders, against):
    privacy = Privacy(epsilon=1, colluders=colluders)
    assert f"against {against}" in described(privacy=privacy, peers=peers, secure_aggregation=True)


def test_an_option_without_a_sentence_is_still_named():
    class Later(Job):
        clip_at: float | None = None

    assert "--clip-at was set to 3" in described(schema=Later, clip_at=3)
    assert "--clip-at" not in described(schema=Later)


def test_it_goes_where_the_run_goes(cli, files, tmp_path):
    (tmp_path / "methods.txt").write_text("mine")
    run = ("run", *files, "--out", tmp_path, "--in-process", "--algorithm", "gram")
    assert cli(*run).status == 2
    folders.set_aside(tmp_path, "earlier")
    assert (tmp_path / "earlier-1/methods.txt").read_text() == "mine"
    assert cli(*run).status == 0
    folders.prepare(tmp_path, resume=False, overwrite=True)
    assert not (tmp_path / "methods.txt").exists()
