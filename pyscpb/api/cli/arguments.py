"""The arguments of the command line, with those that a model file adds."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

from pyscpb.api.cli.configuration import add_file_flags, is_given
from pyscpb.api.cli.model_file import ModelFile
from pyscpb.core.errors import DataError
from pyscpb.core.files import checked_path
from pyscpb.results.result import check_output
from pyscpb.tables.periods import PERIODS
from pyscpb.twostage.methods.select import METHODS


class _NotUnderstood(Exception):
    pass


class _TrialParser(argparse.ArgumentParser):
    """Reads the arguments before the model file's flags are known, and so prints nothing."""

    def error(self, message: str) -> NoReturn:
        raise _NotUnderstood

    def print_help(self, file: Any = None) -> NoReturn:
        raise _NotUnderstood


def read_arguments(words: list[str]) -> argparse.Namespace:
    """Read the arguments. A Python file is run first, since it may have flags of its own."""
    trial = _parser(_TrialParser)
    with suppress(_NotUnderstood):  # a file may take long to run, and a bad output would waste that
        _check_outputs(trial.parse_args(words))
    place = _place_of_python_file(trial, words)
    file = None if place is None else ModelFile(Path(words[place]))
    parser = _parser(file=file, words=words, place=place or 0)
    given, unknown = parser.parse_known_args(words)
    if unknown:
        advice = ""
        if given.branching_factors and all(word.isdigit() for word in unknown):
            advice = '. Put the numbers in quotes, as in --branching-factors "3 2".'
        elif file is not None and file.configuration is not None:
            advice = (
                f". `pyscpb {words[0]} {file.path} --help` lists the file's options. Those of "
                "mpi-sppy's own algorithms do not apply."
            )
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{advice}")
    _check_outputs(given)
    given.file, given.has_seed = file, is_given("--seed", words)
    return given


def _place_of_python_file(trial: argparse.ArgumentParser, words: list[str]) -> int | None:
    for place, word in enumerate(words):
        if Path(word).suffix.lower() == ".py":  # the path, or else the value of a flag
            with suppress(_NotUnderstood):
                given, _ = trial.parse_known_args([*words[: place + 1], "a decision"])
                if given.path == Path(word):
                    return place
    return None


def _check_outputs(given: argparse.Namespace) -> None:
    checkpoint = getattr(given, "checkpoint", None) and checked_path(given.checkpoint)
    for path in getattr(given, "output", ()):
        check_output(path)
        if checkpoint and path.resolve() == checkpoint.resolve():
            raise DataError(f"{path} cannot be both the output and the checkpoint.")


def _gap(text: str) -> float | None:
    if text.lower() == "none":
        return None
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write 0.01, 1% or none, not {text!r}") from None


def _branching_factors(text: str) -> list[int]:
    with suppress(ValueError):
        factors = [int(word) for word in text.replace(",", " ").split()]
        if min(factors) >= 1:
            return factors
    raise argparse.ArgumentTypeError(f'write whole numbers from 1, as in "3 2", not {text!r}')


def _assignment(text: str) -> tuple[str, float | list[float]]:
    name, _, numbers = text.rpartition("=")
    with suppress(ValueError):
        values = [float(word) for word in numbers.split()]
        if name and values:
            return name, values[0] if name.endswith("]") and len(values) == 1 else values
    raise argparse.ArgumentTypeError(f'write name[3]=41.5 or "name=38 40 41.5", not {text!r}')


def _parser(
    kind: type[argparse.ArgumentParser] = argparse.ArgumentParser,
    file: ModelFile | None = None,
    words: Sequence[str] = (),
    place: int = 0,
) -> argparse.ArgumentParser:
    """Build the parser, with the flags of any `file` whose path is at this `place` of `words`."""
    shared = argparse.ArgumentParser(add_help=False)
    shared.set_defaults(file_words=[])
    add = shared.add_argument
    add(
        "path",
        type=Path,
        help="an SMPS instance, or a Python file with `program`, `build()` or `scenario_creator`; "
        "--help after it lists the file's own options",
    )
    add("--scenarios", "--num-scens", type=int, metavar="N", help="for a `scenario_creator`")
    add(
        "--branching-factors",
        type=_branching_factors,
        metavar='"N N"',
        help="for a `scenario_creator` of many stages: the children of each stage's nodes",
    )
    add("--first-scenario", type=int, metavar="K", help="the `start` of `scenario_names_creator`")
    add("--maximize", action="store_true", help="an SMPS instance that states no sense")
    add(
        "--initial-state",
        nargs=2,
        action="append",
        default=[],
        metavar=("PARAM", "VARIABLE"),
        help="for many stages: this Param is that variable's value before the first period",
    )
    add("--repeat", type=float, metavar="DISCOUNT", help="the horizon begins again, for ever")
    add("--confidence", type=float, default=0.95, metavar="C", help="by default 0.95")
    risk = shared.add_mutually_exclusive_group().add_argument
    risk("--cvar", type=float, nargs=2, metavar=("LEVEL", "WEIGHT"), help="add CVaR to the mean")
    risk(
        "--worst-case", action="store_true", help="of finitely many scenarios, in place of the mean"
    )
    risk("--nested-cvar", type=float, nargs=2, metavar=("LEVEL", "SHARE"), help="for many stages")
    risk("--chi-squared", type=float, metavar="RADIUS", help="the worst mean of near probabilities")
    add("--mean-weight", type=float, metavar="W", help="of the mean beside a risk; 0 leaves it out")
    add("--seed", type=int, default=0, metavar="K")
    add("--workers", type=int, metavar="W", help="threads; by default all cores, where that pays")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    parser = kind(prog="pyscpb", description="Stochastic programs.")
    parser.add_argument("--version", action="version", version=metadata.version("pyscpb"))
    commands = parser.add_subparsers(required=True, metavar="{solve,evaluate,decide}")
    solve = commands.add_parser("solve", parents=[shared], help="find a decision and bound its gap")
    solve.set_defaults(command="solve")
    add = solve.add_argument
    add("--method", default="auto", metavar="M", help=", ".join([*METHODS, "sddp"]))
    add(
        "--gap",
        type=_gap,
        default=argparse.SUPPRESS,
        metavar="G",
        help="by default 0.001, or 0.01 with many stages; none skips it",
    )
    add("--absolute-gap", type=float, metavar="A")
    add("--max-samples", type=float, metavar="N", help="second-stage evaluations for the search")
    add("--time-limit", type=float, metavar="S", help="in seconds")
    add("--checkpoint", type=Path, metavar="FILE", help="keep the work here, and resume from it")
    add("--indicator", action="append", metavar="NAME", help="a variable or Expression to report")
    either = solve.add_mutually_exclusive_group().add_argument
    either(
        "--no-cross-validate",
        dest="cross_validate",
        action="store_false",
        help="leave out the figure for new data",
    )
    either("--regularize", choices=["auto"], help="the decision that should do best on new data")
    add(
        "--start",
        type=Path,
        metavar="FILE",
        help="for many stages: an earlier result to begin from",
    )
    add("--cost-to-go", metavar="VARIABLE", help="for many stages: print the table of its slopes")
    add("--value-of-information", action="store_true", help="print the VSS and the EVPI too")
    add("--log", action="store_true", help="write a table of the progress")
    add(
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=".json, .csv, .xlsx or .html",
    )

    evaluate = commands.add_parser(
        "evaluate", parents=[shared], help="score a saved or edited decision"
    )
    evaluate.set_defaults(command="evaluate")
    evaluate.add_argument("plan", type=Path, metavar="decision", help="a .json, .csv or .xlsx file")
    evaluate.add_argument("--samples", type=float, default=10_000, metavar="N")
    evaluate.add_argument(
        "--conditional", action="store_true", help="leave out the infeasible scenarios"
    )
    add = evaluate.add_argument
    add(
        "--of",
        action="append",
        metavar="NAME",
        help="a variable or Expression in place of the objective",
    )
    add("--history", type=Path, metavar="FILE", help="rows to use in place of the distributions")
    add("--scenario-column", dest="scenario", metavar="HEADING", help="of a history in long form")
    add("--value-column", dest="value", action="append", metavar="HEADING", help="of the same")
    add(
        "--index-column",
        dest="index",
        action="append",
        metavar="HEADING",
        help="of the same; repeat it for each part of the index, in the parameter's order",
    )
    add("--period", choices=PERIODS, help="cut the timestamps of a history into such scenarios")
    add("--stamped", choices=("start", "end"), help="which end of its step a timestamp marks")
    add(
        "--exact",
        action=argparse.BooleanOptionalAction,
        help="whether the rows are the whole distribution, or a sample of it",
    )
    add("--missing", choices=("error", "drop"), help="what a scenario that lacks a value is")

    decide = commands.add_parser("decide", parents=[shared], help="follow a saved policy")
    decide.set_defaults(command="decide")
    decide.add_argument("plan", type=Path, metavar="policy", help="a result's .json file")
    for flag, meaning in (("--observed", "a random value"), ("--state", "a metered variable")):
        decide.add_argument(
            flag, type=_assignment, action="append", default=[], metavar="NAME=X", help=meaning
        )
    if file is not None and file.configuration is not None:
        add_file_flags(commands.choices[words[0]], file.configuration, words[place + 1 :])
    return parser
