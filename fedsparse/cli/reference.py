"""Writes docs/reference.md from the parsers and the schemas: `make docs`."""

import argparse
import json
import textwrap
from collections.abc import Iterable, Iterator

from fedsparse.cli import options
from fedsparse.cli.main import COMMANDS, EXIT_STATUSES, build_parser
from fedsparse.protocol.result import Result
from fedsparse.protocol.schema import Schema, meanings
from fedsparse.trusted.policy import Policy

_WIDTH = 100
_INTRODUCTION = """\
# Reference

<!-- Generated from the code by `make docs`. -->

Every command and option, the rules of a site's policy, and the keys of `result.json`.
`fedsparse COMMAND --help` prints the same options. Progress and warnings go to standard error.
"""
_JOB = """\
`--job FILE` reads these, and the layout options, from TOML, with `_` in place of `-`. Paths are
relative to that file, and a file that sets nothing is an error.

```toml
format_version = 1
sites = ["north", "south", "west"]
algorithm = "nystrom"
components = 4
exclude = ["outcome"]
scale = false
```
"""
_LAYOUT = "They say [how a file is read](input.md), and stay at the site.\n"
_POLICY = """\
A TOML file that starts with `format_version = 1`, as in
[the hospital's guide](guides/hospital.md#4-set-your-own-rules). One that sets nothing is an error.
"""


def render() -> str:
    job, layout = (argparse.ArgumentParser(add_help=False) for _ in range(2))
    options.add_job_flags(job)
    options.add_file_flags(layout)
    shared = {"Job options": job, "Layout options": layout}
    lines = [_INTRODUCTION, "## Commands", ""]
    for name in COMMANDS:
        lines += _command(_children(build_parser(name))[name], shared)
    lines += ["## Job options", "", _JOB]
    for group in job._action_groups:
        if group._group_actions:
            lines += [f"### {str(group.title).capitalize()}", "", *_options(group._group_actions)]
    lines += ["## Layout options", "", _LAYOUT, *_options(layout._actions)]
    lines += ["## Exit status", "", *(_item(str(n), text) for n, text in EXIT_STATUSES.items()), ""]
    lines += ["## A site's policy", "", _POLICY, *_fields(Policy, with_defaults=True)]
    lines += ["## result.json", "", "A key that would be empty may be absent.", ""]
    return "\n".join([*lines, *_fields(Result, with_defaults=False)])


def _children(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            return dict(action.choices)
    return {}


def _command(
    parser: argparse.ArgumentParser, shared: dict[str, argparse.ArgumentParser]
) -> Iterator[str]:
    if children := _children(parser):
        for child in children.values():
            yield from _command(child, shared)
        return
    own = [action for action in parser._actions if action.dest != "help"]
    sentences = [_sentence(text) for text in (parser.description, parser.epilog) if text]
    also = []
    for title, group in shared.items():
        flags = group._option_string_actions.keys()
        if flags <= parser._option_string_actions.keys():
            own = [action for action in own if flags.isdisjoint(action.option_strings)]
            anchor = title.lower().replace(" ", "-")
            also.append(f"- The [{title.lower()}](#{anchor}).")
    needed = " ".join(
        ["fedsparse", *parser.prog.split()[1:], *(_form(a) for a in own if _usual(a))]
    )
    yield from (f"### {parser.prog.removeprefix('fedsparse ')}", "")
    yield from (_wrapped(needed, "    ", "        "), "", _wrapped(" ".join(sentences)), "")
    yield from (*also, *_options(own))


def _usual(action: argparse.Action) -> bool:
    return action.required or not action.option_strings


def _form(action: argparse.Action) -> str:
    value = action.metavar or "|".join(action.choices or ()) or action.dest.upper()
    forms: dict[object, str] = {0: "", "+": f"{value}...", "*": f"[{value}...]"}
    return f"{', '.join(action.option_strings)} {forms.get(action.nargs, value)}".strip()


def _options(actions: Iterable[argparse.Action]) -> Iterator[str]:
    for action in actions:
        if action.help != argparse.SUPPRESS:
            yield _item(_form(action), str(action.help) % vars(action))
    yield ""


def _fields(schema: type[Schema], *, with_defaults: bool) -> Iterator[str]:
    for name, meaning in meanings(schema).items():
        default = schema.model_fields[name].default
        is_shown = with_defaults and isinstance(default, int | float)
        yield _item(f"{name} = {json.dumps(default)}" if is_shown else name, meaning)
    yield ""


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:].removesuffix('.')}."


def _item(name: str, meaning: str) -> str:
    return _wrapped(f"`{name}`: {' '.join(meaning.split())}", "- ", "  ")


def _wrapped(text: str, first: str = "", later: str = "") -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )


if __name__ == "__main__":
    print(render(), end="")
