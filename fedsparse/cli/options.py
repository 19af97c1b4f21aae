"""The flags that several commands share."""

import argparse
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from pathlib import Path
from typing import get_args

from fedsparse.extensions.code import Code, names_code
from fedsparse.extensions.guard import SECONDS
from fedsparse.preparation import steps
from fedsparse.preparation.step import AddFlag
from fedsparse.protocol.catalogue import BUILT_IN, DEFAULT
from fedsparse.protocol.job import StepSchedule
from fedsparse.transport import proxies


def add_job_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("job", argument_default=SUPPRESS).add_argument
    add("--job", type=Path, metavar="FILE", help="these options from a TOML file; flags win")
    add_list_flags(add)
    add("--penalty", choices=("l1", "l21"), help="l1 zeroes entries (default), l21 whole features")
    choices = f"{', '.join(BUILT_IN)}, or your own as FILE.py:NAME"
    choices += f" (default {DEFAULT}; nystrom with --nonzeros; private with --epsilon)"
    add("--algorithm", metavar="NAME", help=choices)
    add("--paper-rules", action="store_true", help="the DSSAL1 paper's exact parameter rules")
    add("--seed", type=int, metavar="N", help="seeds the start, never keys or noise (default 0)")
    add("--start", type=Path, metavar="FILE", help="start from this loadings.csv, with no warm-up")
    meaning = "stationarity residual to reach (default 1e-6; 1e-8 if mu is 0)"
    add("--tol", type=float, metavar="X", help=meaning)
    meaning = "most exchanges (default 10000); the set-up, one evaluation and the last always run"
    add("--max-rounds", type=int, metavar="N", help=meaning)
    preparation = parser.add_argument_group("preparation", argument_default=SUPPRESS)
    add = parser.add_argument_group("protection", argument_default=SUPPRESS).add_argument
    meaning = "mask each site's answers, so that only their sum can be read (default)"
    add("--secure-aggregation", action=BooleanOptionalAction, help=meaning)
    for step in steps.STEPS:
        step.add_flags(add if step.protection else preparation.add_argument)
    meaning = "make the run differentially private, by the algorithm private unless gram is given"
    add("--epsilon", type=float, metavar="E", help=meaning)
    add("--delta", type=float, metavar="D", help="the delta that goes with it (default 1e-6)")
    add(
        "--bounds",
        type=Path,
        metavar="RANGES",
        help="the values' ranges, from public knowledge: LOW:HIGH, or a file of name,low,high",
    )
    add("--reference", type=Path, metavar="FILE", help="a public table to start a private run from")
    add("--colluders", type=int, metavar="N", help="sites the noise must withstand (default 1)")
    add = parser.add_argument_group("peers", argument_default=SUPPRESS).add_argument
    graphs = "ring, grid, complete, erdos-renyi:PROB (drawn from --seed), or a file of lines A,B"
    add("--topology", metavar="GRAPH", help=f"run with no server, on {graphs}")
    add("--step", type=float, metavar="X", help="first step size (default: from the data)")
    meaning = "how the step shrinks (default: constant for exact methods and thanos, else harmonic)"
    add("--schedule", choices=get_args(StepSchedule), help=meaning)
    add("--decay", type=float, metavar="X", help="ratio of the geometric schedule (default 0.98)")
    add("--consensus-steps", type=int, metavar="T", help="exchanges an iteration (default 1)")
    add("--batch", type=int, metavar="ROWS", help="rows in a DRSGD gradient (default 16)")


def add_list_flags(add: AddFlag, *, defaults: bool = True) -> None:
    three, half = (" (default 3)", " (default: about half zeros)") if defaults else ("", "")
    add("--components", type=int, metavar="P", help=f"number of components{three}")
    add("--mu", type=float, metavar="X", help=f"penalty weight{half}")
    add("--sparsity", type=float, metavar="FRACTION", help="share of zero loadings to aim for")
    meaning = "at most K features in each component; K1,K2,... also sets their number"
    add("--nonzeros", action="append", metavar="K", help=meaning)


def add_file_flags(parser: ArgumentParser) -> None:
    title = "file layout (worked out from the file unless given)"
    add: AddFlag = parser.add_argument_group(title, argument_default=SUPPRESS).add_argument
    add("--transpose", action=BooleanOptionalAction, help="the file has one feature a row")
    names = {"action": "append", "metavar": "LIST"}
    add("--samples", help="use only these samples, as 'LFQ *' or COLUMN:LABEL", **names)
    add("--leave-out", help="leave out these samples, named in the same way", **names)
    add("--header", action=BooleanOptionalAction, help="whether the first row names the columns")
    add("--delimiter", metavar="CHAR", help="the character between cells, or 'tab'")
    add("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1252")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--skip-hidden", action=BooleanOptionalAction, help="leave out hidden rows and columns")
    add("--percent-as-shown", action=BooleanOptionalAction, help="read a cell's 49%% as 49")
    add("--header-rows", type=int, metavar="N", help="rows that together name the columns")
    add("--max-gb", type=float, metavar="X", help="raise the limit on the table's unpacked size")
    add("--layer", metavar="NAME", help="the layer of an .h5ad file, in place of X")
    add("--raw", action=BooleanOptionalAction, help="the raw matrix of an .h5ad file")
    add("--gene-names", metavar="COLUMN", help="the column that names the genes of such a file")
    add("--alleles-from", metavar="BIM", help="a .bim file that has the alleles which this lacks")
    add("--recode", action="append", metavar="LIST", help="this file's own codes, as sex:2=0")
    add("--skip-rows", type=int, metavar="N", help="rows to pass over at the top")
    add("--na", action="append", metavar="LIST", help="more missing codes, as --na=-9,x or chol:0")


def add_run_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="folder for results and ledgers")
    again = parser.add_mutually_exclusive_group().add_argument
    again("--resume", action="store_true", help="go on with an interrupted run")
    again("--overwrite", action="store_true", help="delete an earlier run's files from --out")
    add("--timeout", type=seconds, default=600.0, metavar="S", help="wait for a party (600 s)")
    add("--reconnect", type=seconds, default=60.0, metavar="S", help="wait for a lost link (60 s)")


def add_code_flag(parser: ArgumentParser) -> None:
    meaning = "time for each call of your own code (default %(default)g)"
    parser.add_argument("--code-seconds", type=seconds, default=SECONDS, metavar="S", help=meaning)


def add_attack_flag(parser: ArgumentParser) -> None:
    meaning = "an attack of your own, beside ours; may be repeated"
    parser.add_argument(
        "--attack", action="append", default=[], metavar="FILE.py:NAME", help=meaning
    )


def own_algorithm(arguments: argparse.Namespace) -> Code | None:
    """From the flag alone, and never from what a job file or a study holds."""
    given = vars(arguments).get("algorithm", "")
    return Code.of(given, arguments.code_seconds) if names_code(given) else None


def own_attacks(arguments: argparse.Namespace) -> list[Code]:
    return [Code.of(given, arguments.code_seconds) for given in dict.fromkeys(arguments.attack)]


def add_site_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="this site's table")
    add("--certs", type=Path, required=True, metavar="DIR", help="with NAME.key, NAME.crt, ca.crt")
    add("--name", help="NAME, if the folder holds several sites' keys")
    add("--policy", type=Path, metavar="FILE", help="this site's rules, in TOML")
    add_study_flag(parser, "take part in this study, and refuse anything else")
    add_proxy_flag(parser)
    add("--supervised", action="store_true", help=SUPPRESS)


def add_proxy_flag(parser: ArgumentParser) -> None:
    meaning = f"connect through this HTTP proxy; {proxies.USER} and {proxies.PASSWORD} log in to it"
    parser.add_argument("--proxy", metavar="URL", help=meaning)


def proxy_of(arguments: argparse.Namespace) -> proxies.Proxy | None:
    return None if arguments.proxy is None else proxies.Proxy.parse(arguments.proxy)


def add_study_flag(parser: ArgumentParser, meaning: str) -> None:
    parser.add_argument("--study", type=Path, metavar="FILE", help=meaning)


def count(text: str) -> int:
    if not 0 < int(text) < 10**12:
        raise argparse.ArgumentTypeError("must be a positive whole number")
    return int(text)


def seconds(text: str) -> float:
    if not 0 < float(text) < 1e9:
        raise argparse.ArgumentTypeError("must be a positive number of seconds")
    return float(text)
