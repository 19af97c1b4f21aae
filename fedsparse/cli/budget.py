"""fedsparse budget"""

import json
import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from fedsparse.cli.terminal import output, say, say_table
from fedsparse.describing import guarantee
from fedsparse.describing.spending import Statement
from fedsparse.text import shortened
from fedsparse.trusted.policy import Policy

_SHOWN_FINGERPRINT, _SHOWN_PURPOSE = 12, 60


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    meaning = "the rules that name the account, if not the default. Repeat it for several"
    add("--policy", type=Path, action="append", metavar="FILE", help=meaning)
    add("--json", action="store_true", help="print the same for scripts")


def execute(arguments: Namespace) -> None:
    statements = [Statement.of(Policy.load(path)) for path in arguments.policy or [None]]
    if arguments.json:
        fields = {"format_version": 1, "accounts": [_fields(each) for each in statements]}
        with output() as stream:
            print(json.dumps(fields, indent=2), file=stream)
        return
    for statement in statements:
        _say(statement)
    say("Epsilons add up more slowly than plain numbers. Runs without --epsilon are in no account.")
    if not arguments.policy:
        say("This is the default policy's account and budget. Pass --policy for your site's own.")


def _say(statement: Statement) -> None:
    policy = statement.policy
    say(f"The account in {policy.budget_folder}{'' if statement.runs else ' holds no run.'}")
    rows = [
        (
            f"  {noted.time:%Y-%m-%d %H:%M} UTC" if noted else "  not noted",
            run.site,
            f"{run.spend.epsilon:g}",
            f"{run.spend.delta:g}",
            "in full" if run.spend.share == 1 else f"{run.spend.share:.1%}, unfinished",
            f"{study.fingerprint[:_SHOWN_FINGERPRINT]} {shortened(study.purpose, _SHOWN_PURPOSE)}"
            if (study := noted and noted.study)
            else ("none" if noted else "not noted"),
        )
        for run, noted in statement.runs
    ]
    if rows:
        say_table([("  when", "site", "epsilon", "delta", "charged", "study"), *rows])
    say(f"  Spent: epsilon {statement.spent:.3g} of {policy.epsilon_budget:g}.")
    say(f"  {statement.what_is_left}")
    if rows:
        say(
            "  From all these runs together, a test that wrongly flags 1 outsider in 100 can pick "
            f"out at most {guarantee.in_100_at(statement.rho)} participants in 100."
        )


def _fields(statement: Statement) -> dict[str, Any]:
    return {
        "folder": str(statement.policy.budget_folder),
        "epsilon_budget": statement.policy.epsilon_budget,
        # An entry that was written by hand can be beyond any bound, which JSON cannot spell.
        "epsilon_spent": statement.spent if math.isfinite(statement.spent) else None,
        "largest_epsilon": statement.largest,
        "delta": statement.delta,
        "runs": [
            {
                "site": run.site,
                "time": noted and noted.time.isoformat(),
                "study": noted.study.model_dump() if noted and noted.study else None,
                **run.spend.model_dump(include={"epsilon", "delta"}),
                "share": run.spend.share,
            }
            for run, noted in statement.runs
        ],
    }
