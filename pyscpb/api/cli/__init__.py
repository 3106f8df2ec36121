"""The command line: `pyscpb solve`, `pyscpb evaluate` and `pyscpb decide`."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyscpb.api.cli.arguments import read_arguments
from pyscpb.api.cli.model_file import ScenarioChoice
from pyscpb.api.multistage import MultistageProgram
from pyscpb.api.two_stage import read_smps
from pyscpb.core.checks import integer
from pyscpb.core.errors import Error, InfeasibleError, ModelError, UnboundedError, optional_module
from pyscpb.reformulation.risk.chi_squared import ChiSquared
from pyscpb.reformulation.risk.cvar import CVaR
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.reformulation.risk.nested_cvar import NestedCVaR
from pyscpb.reformulation.risk.worst_case import WorstCase
from pyscpb.results.digits import number
from pyscpb.results.escaping import printable
from pyscpb.uncertainty.empirical import Empirical

_CONNECT_SECONDS = 10
_INTERRUPTED = 130  # the shell's status for Ctrl-C


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line on these arguments, or on `sys.argv`, and return its exit status."""
    if hasattr(sys.stdout, "reconfigure"):  # a narrow encoding must not lose the result
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            given = read_arguments(list(sys.argv[1:] if arguments is None else arguments))
            {"solve": _solve, "evaluate": _evaluate, "decide": _decide}[given.command](given)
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
    program = _program(given)
    gap = {"gap": given.gap} if "gap" in given else {}  # each kind of program has its own default
    for flag, value in (("--start", given.start), ("--cost-to-go", given.cost_to_go)):
        if value is not None:
            _require_many_stages(program, flag)
    if given.value_of_information and given.repeat is not None:
        raise ModelError("--value-of-information needs a last period, and --repeat has none.")
    if given.cost_to_go is not None:
        program._variable_columns(given.cost_to_go)  # a wrong name is refused before the solve
    start = {} if given.start is None else {"start": given.start}
    with _executor(given.scheduler) as executor:
        result = program.solve(
            method=given.method,
            **gap,
            **start,
            absolute_gap=given.absolute_gap,
            max_samples=given.max_samples,
            time_limit=given.time_limit,
            checkpoint=given.checkpoint,
            indicators=given.indicator,
            log=given.log,
            cross_validate=given.cross_validate,
            regularize=given.regularize,
            **_shared(given, executor),
        )
    further = []
    try:
        try:
            if given.value_of_information:
                further.append(program.value_of_information(result=result, seed=given.seed))
            if given.cost_to_go is not None:
                table = program.cost_to_go_table(result, given.cost_to_go)
                further.append(
                    table.map(lambda x: printable(x) if isinstance(x, str) else x).to_string(
                        index=False
                    )
                )
        finally:
            for path in given.output:
                result.save(path)
    finally:
        print(result, *further, sep="\n\n")


def _decide(given: argparse.Namespace) -> None:
    _require_many_stages(program := _program(given), "decide")
    for name, value in program.decide(given.plan, dict(given.observed), dict(given.state)).items():
        print(f"{printable(name)} = {number(value)}")


def _require_many_stages(program: Any, what: str) -> None:
    if not isinstance(program, MultistageProgram):
        raise ModelError(f"{what} is for a program of many stages, and this one has two.")


def _evaluate(given: argparse.Namespace) -> None:
    program = _program(given)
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
    names = ("scenario", "value", "index", "period", "stamped", "missing", "exact")
    keywords = {name: value for name in names if (value := getattr(given, name)) is not None}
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


def _risk(given: argparse.Namespace) -> RiskMeasure | None:
    weights = {} if given.mean_weight is None else {"mean_weight": given.mean_weight}
    if given.cvar:
        return CVaR(*given.cvar, **weights)
    if weights and not given.worst_case:
        raise ModelError("--mean-weight goes with --cvar or --worst-case.")
    if given.nested_cvar:
        return NestedCVaR(*given.nested_cvar)
    if given.chi_squared is not None:
        return ChiSquared(given.chi_squared)
    return WorstCase(**weights) if given.worst_case else None


def _program(given: argparse.Namespace) -> Any:
    program = _declared_program(given)
    for names in given.initial_state:
        _require_many_stages(program, "--initial-state")
        program.initial_state(*names)
    if given.repeat is not None:
        _require_many_stages(program, "--repeat")
        program.repeat(given.repeat)
    return program


def _declared_program(given: argparse.Namespace) -> Any:
    count, start = given.scenarios, given.first_scenario
    choice = ScenarioChoice(
        None if count is None else integer("--scenarios", count),
        given.branching_factors,
        None if start is None else integer("--first-scenario", start, least=0),
        given.file_words,
        integer("seed", given.seed, least=0) if given.has_seed else None,
    )
    if given.file is not None:
        if given.maximize:
            raise ModelError("--maximize is for SMPS files. Give a Pyomo objective its own sense.")
        return given.file.program(choice)
    if choice.is_made:
        raise ModelError(
            "--scenarios, --branching-factors and --first-scenario are for a Python file that "
            "defines `scenario_creator`."
        )
    return read_smps(given.path, maximize=given.maximize)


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
