"""fedsparse demo"""

from argparse import ArgumentParser, Namespace
from itertools import count
from pathlib import Path

from fedsparse.cli.compare import tabulate
from fedsparse.cli.summary import summarise
from fedsparse.cli.terminal import Terminal, say


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a new fedsparse-demo")
    parser.add_argument("--overwrite", action="store_true", help="delete an earlier demo's runs")


def execute(arguments: Namespace) -> int:
    from fedsparse.demo import story

    fresh = (Path(f"fedsparse-demo-{n}" if n > 1 else "fedsparse-demo") for n in count(1))
    out: Path = arguments.out or next(path for path in fresh if not path.exists())
    with Terminal() as terminal:
        told = story.tell(out, terminal, overwrite=arguments.overwrite)
    status = summarise(told.fits[story.MAIN], out)
    say()
    tabulate(out, told.digests, {name: fit.result for name, fit in told.fits.items()})
    say()
    for step in told.story:
        say(f"- {step}")
    say(f"Report: {told.report}")
    return status
