"""The manual stays short and wrapped, and its links and flags exist."""

import argparse
import re

import pytest

import pages
from fedsparse.cli.main import COMMANDS, build_parser

MOST_WORDS, WIDTH = 28_000, 100
# Flags of other programs that the text mentions, and that of the example of a new step.
FOREIGN = {"--port", "--pca", "--covar", "--clip"}


def parsers(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from parsers(child)


def actions():
    return [a for name in COMMANDS for each in parsers(build_parser(name)) for a in each._actions]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def each_of(chosen):
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


def test_it_stays_short():
    assert sum(len(page.read_text().split()) for page in pages.WRITTEN) < MOST_WORDS


@each_of(pages.WRITTEN)
def test_prose_is_wrapped(page):
    lines = [line for line in page.read_text().splitlines() if not line.startswith("|")]
    assert [line for line in lines if len(line) > WIDTH and " " in line.strip()] == []


def test_every_option_has_help_and_every_flag_in_the_prose_is_one():
    options = [a for a in actions() if not isinstance(a, argparse._SubParsersAction)]
    assert [action.dest for action in options if not action.help] == []
    known = {flag for action in options for flag in action.option_strings}
    for page in pages.PAGES:
        text = re.sub(r"\]\(.*?\)", "", prose(page))
        assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)) - known <= FOREIGN, page


@each_of(pages.WRITTEN)
def test_a_command_with_arguments_stands_where_a_test_runs_it(page):
    for named in re.findall(r"`fedsparse\s([^`]*)`", prose(page)):
        command, *action = named.split()
        children = [parser.prog for parser in parsers(build_parser(command))]
        assert " ".join(["fedsparse", command, *action]) in children
    if page not in pages.ALONE + pages.TOGETHER:
        assert all(map(pages.is_set_up, pages.commands(page.read_text())))
    if page not in pages.ALONE:
        assert not pages.blocks(page.read_text(), "python")


@each_of(pages.PAGES)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}
