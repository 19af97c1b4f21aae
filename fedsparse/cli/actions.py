"""The actions of a command that has several, such as `ledger verify`."""

from argparse import ArgumentParser, _SubParsersAction


def add_action(
    actions: "_SubParsersAction[ArgumentParser]", name: str, summary: str
) -> ArgumentParser:
    return actions.add_parser(name, help=summary, description=summary)
