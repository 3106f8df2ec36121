"""The command line: `pyscpb solve` and `pyscpb evaluate`."""

from __future__ import annotations

import argparse
import inspect
import os
import runpy
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from pyscpb.common.checks import integer
from pyscpb.common.files import checked_path
from pyscpb.errors import (
    DataError,
    Error,
    InfeasibleError,
    ModelError,
    UnboundedError,
    optional_module,
)
from pyscpb.methods.select import METHODS
from pyscpb.multistage.risk import NestedCVaR
from pyscpb.multistage_program import MultistageProgram
from pyscpb.program import TwoStageProgram, read_smps
from pyscpb.results.digits import number
from pyscpb.results.escaping import printable
from pyscpb.results.storage import check_output
from pyscpb.sampling.empirical import Empirical
from pyscpb.tables.moments import PERIODS
from pyscpb.transforms.risk import CVaR, Risk, WorstCase

_CONNECT_SECONDS = 10
_INTERRUPTED = 130  # the shell's status for Ctrl-C

_USUAL_GAP = 1e-3  # this very object stands for no --gap, so that the program's own default holds
Program = TwoStageProgram | MultistageProgram


def main(arguments: Sequence[str] | None = None) -> int:
    given = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # a narrow encoding must not lose the result
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            given.command(given)
            sys.stdout.flush()
        except Error as error:
            _say(str(error))
            hopeless = isinstance(error, InfeasibleError | UnboundedError)
            for name, value in ({} if hopeless else error.decision or {}).items():
                print(f"best so far: {printable(name)} = {number(value)}")
            return 1
        except BrokenPipeError:  # as after `| head`; the files are saved by now
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            _say(str(error))
            return 1
        except MemoryError:
            _say("There is not enough memory. Try fewer samples.")
            return 1
        except KeyboardInterrupt:
            _say("Interrupted before there was a result.")
            return _INTERRUPTED
    return 0


def _solve(given: argparse.Namespace) -> None:
    checkpoint = given.checkpoint and checked_path(given.checkpoint)
    for path in given.output:
        check_output(path)
        if checkpoint and path.resolve() == checkpoint.resolve():
            raise DataError(f"{path} cannot be both the output and the checkpoint.")
    program = _program(given.path, given.scenarios)
    gap = {} if given.gap is _USUAL_GAP else {"gap": given.gap}
    with _executor(given.scheduler) as executor:
        result = program.solve(
            method=given.method,
            **gap,
            absolute_gap=given.absolute_gap,
            max_samples=given.max_samples,
            time_limit=given.time_limit,
            checkpoint=checkpoint,
            indicators=given.indicator,
            log=given.log,
            **_shared(given, executor),
        )
    try:
        for path in given.output:
            result.save(path)
    finally:
        print(result)


def _evaluate(given: argparse.Namespace) -> None:
    program = _program(given.path, given.scenarios)
    with _executor(given.scheduler) as executor:
        found = program.evaluate(
            given.plan,
            given.samples,
            conditional=given.conditional,
            of=given.of or None,
            scenarios=_history(given),
            **_shared(given, executor),
        )
    for name, estimate in found.items() if given.of else [("Objective", found)]:
        print(f"{printable(name)}: {estimate}")


def _history(given: argparse.Namespace) -> Empirical | None:
    keywords = {
        "scenario": given.scenario,
        "value": given.value,
        "period": given.period,
        "missing": given.missing,
    }
    keywords = {name: value for name, value in keywords.items() if value is not None}
    if given.history is None and keywords:
        raise ModelError("The flags that describe a history need its file: --history FILE.")
    return None if given.history is None else Empirical(given.history, **keywords)


def _shared(given: argparse.Namespace, executor: Any) -> dict[str, Any]:
    names = ("confidence", "seed", "workers")
    return {
        **{name: getattr(given, name) for name in names},
        "risk": _risk(given),
        "executor": executor,
    }


def _risk(given: argparse.Namespace) -> Risk | NestedCVaR | None:
    weights = {} if given.mean_weight is None else {"mean_weight": given.mean_weight}
    if given.cvar:
        return CVaR(*given.cvar, **weights)
    if weights and not given.worst_case:
        raise ModelError("--mean-weight goes with --cvar or --worst-case.")
    if given.nested_cvar:
        return NestedCVaR(*given.nested_cvar)
    return WorstCase(**weights) if given.worst_case else None


def _program(path: Path, scenarios: int | None) -> Any:
    if path.suffix.lower() != ".py":
        if scenarios is not None:
            raise ModelError("--scenarios is for a Python file that defines `scenario_creator`.")
        return read_smps(path)
    if not checked_path(path).is_file():
        raise DataError(f"There is no file {path}.")
    sys.path.insert(0, str(path.resolve().parent))  # as when Python runs the file
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        names = runpy.run_path(str(path))
        program = names.get("program")
        if scenarios is not None:
            program = _from_creator(path, names, scenarios)
        elif not isinstance(program, Program) and callable(names.get("build")):
            program = names["build"]()
    except Error:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        where = lines[-1] if lines else ""
        raise ModelError(f"{path}{where}: {type(error).__name__}: {error}") from error
    finally:
        sys.argv = arguments
    if not isinstance(program, Program):
        if callable(names.get("scenario_creator")):
            raise ModelError(
                f"{path} has a scenario_creator. Say how many to create: --scenarios N."
            )
        raise ModelError(
            f"{path} must define `program`, a TwoStageProgram or MultistageProgram, or "
            "`build()` that returns one."
        )
    return program


def _from_creator(path: Path, defined: dict[str, Any], count: int) -> TwoStageProgram:
    """The names and the keyword `num_scens` follow mpi-sppy's conventions."""
    if not callable(creator := defined.get("scenario_creator")):
        raise ModelError(f"--scenarios needs a `scenario_creator`, which {path} does not define.")
    namer, count = defined.get("scenario_names_creator"), integer("--scenarios", count)
    names = namer(count) if callable(namer) else [f"scen{number}" for number in range(count)]
    keywords = {"num_scens": count} if "num_scens" in inspect.signature(creator).parameters else {}
    return TwoStageProgram.from_scenarios(creator, names, creator_kwargs=keywords)


@contextmanager
def _executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = optional_module("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Error(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client


def _say(message: str) -> None:
    print(f"pyscpb: {message}", file=sys.stderr)


def _gap(text: str) -> float | None:
    if text.lower() == "none":
        return None
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write 0.01, 1% or none, not {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    add = shared.add_argument
    add("path", type=Path, help="an SMPS instance, or a Python file with `program` or `build()`")
    add("--scenarios", type=int, metavar="N", help="for a Python file with a `scenario_creator`")
    add("--confidence", type=float, default=0.95, metavar="C", help="by default 0.95")
    risk = shared.add_mutually_exclusive_group().add_argument
    risk("--cvar", type=float, nargs=2, metavar=("LEVEL", "WEIGHT"), help="add CVaR to the mean")
    risk(
        "--worst-case", action="store_true", help="of finitely many scenarios, in place of the mean"
    )
    risk("--nested-cvar", type=float, nargs=2, metavar=("LEVEL", "SHARE"), help="for many stages")
    add("--mean-weight", type=float, metavar="W", help="of the mean beside a risk; 0 leaves it out")
    add("--seed", type=int, default=0, metavar="K")
    add("--workers", type=int, metavar="W", help="threads; by default all cores, where that pays")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    parser = argparse.ArgumentParser(prog="pyscpb", description="Stochastic programs.")
    parser.add_argument("--version", action="version", version=metadata.version("pyscpb"))
    commands = parser.add_subparsers(required=True, metavar="{solve,evaluate}")
    solve = commands.add_parser("solve", parents=[shared], help="find a decision and bound its gap")
    solve.set_defaults(command=_solve)
    add = solve.add_argument
    add("--method", default="auto", metavar="M", help=", ".join([*METHODS, "sddp"]))
    add(
        "--gap",
        type=_gap,
        default=_USUAL_GAP,
        metavar="G",
        help="by default 0.001, or 0.01 with many stages; none skips it",
    )
    add("--absolute-gap", type=float, metavar="A")
    add("--max-samples", type=float, metavar="N", help="second-stage evaluations for the search")
    add("--time-limit", type=float, metavar="S", help="in seconds")
    add("--checkpoint", type=Path, metavar="FILE", help="keep the work here, and resume from it")
    add("--indicator", action="append", metavar="NAME", help="a variable or Expression to report")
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
    evaluate.set_defaults(command=_evaluate)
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
    add("--period", choices=PERIODS, help="cut the timestamps of a history into such scenarios")
    add("--missing", choices=("error", "drop"), help="what a scenario that lacks a value is")
    return parser
