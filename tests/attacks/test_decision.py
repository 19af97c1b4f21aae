"""What the board's page says of whom to trust, against what the noise is sized for."""

import pytest

from fedsparse.attacks.report.decision import decide
from fedsparse.launch.settings import Settings


def decided(**options):
    return decide(Settings.of_mapping(options).job(list("abcd")), None, under_study=True)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "cheats with the help of 1 other site."),
        ({"colluders": 3}, "cheats with the help of every other site."),
        ({"colluders": 0}, "Trust every other site."),
        # The first peer is itself one of the colluders.
        ({"topology": "ring"}, "cheats alone."),
        ({"topology": "ring", "colluders": 2}, "cheats with the help of 1 other site."),
        ({"topology": "ring", "colluders": 0}, "Trust every other site."),
    ],
)
def test_a_limit_is_claimed_against_no_more_sites_than_it_holds_for(options, said):
    found = decided(epsilon=3, **options)
    assert (found.title, said in found.trust[0]) == ("A proved limit", True)


def test_a_weak_limit_gets_no_milder_terms_than_none():
    weak, exact = decided(epsilon=1000), decided(algorithm="nystrom")
    assert (weak.title, exact.title) == ("A proved limit, but a weak one", "No limit")
    assert (weak.trust, weak.conditions[0]) == (exact.trust, exact.conditions[0])
    assert "data-processing agreement" in weak.conditions[0]
