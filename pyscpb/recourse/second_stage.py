"""The recourse function Q(x, ξ), with errors that name the user's variables and scenario."""

from __future__ import annotations

import json
import math
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.errors import SolverError, UnboundedError, listed
from pyscpb.core.files import write_atomically
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.labels import Element
from pyscpb.recourse.checking import CheckedOracle, checks_every_scenario
from pyscpb.recourse.integer import IntegerRecourse, integer_capabilities
from pyscpb.recourse.ranges import Ranges
from pyscpb.recourse.relaxation import relaxation_of
from pyscpb.recourse.reweighting import (
    as_solved,
    reweighted_batch,
    reweighted_solution,
    reweighting_of,
)
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.deterministic import within
from pyscpb.solvers.linear import highs
from pyscpb.solvers.oracle import Batch, Capabilities, Failure, Solution
from pyscpb.solvers.rescaling import Unchecked
from pyscpb.solvers.select import oracle_type

_SAVED_FORMAT = 1
_AVERAGED = 16  # scenarios, whose mean gives the common start
_CHECK_EFFORT = 2000  # of solving and checking one scenario, in the units of `Stage.size`
_CAPABILITIES: WeakKeyDictionary[Problem, Capabilities] = WeakKeyDictionary()


class SecondStage:
    """Evaluates the recourse function Q(x, ξ) and its subgradients, with checked answers.

    An infeasible scenario has the value +inf. An unbounded one is an error.

    With integers there are no duals and no subgradients, and those of the relaxation must do.
    """

    def __init__(self, problem: Problem, deadline: Deadline = NEVER) -> None:
        self._problem, self._aversion = as_solved(problem), reweighting_of(problem)
        self._oracle = CheckedOracle.of(self._problem, deadline)
        self._integer = (
            IntegerRecourse(self._problem, deadline) if problem.has_integer_recourse else None
        )
        if problem.common_start is not None:
            self._oracle.unchecked.begin_at(problem.common_start)

    def common_start(self, point: Array) -> object:
        """Return a warm start for all scenarios near this decision, or None if none would help."""
        if not capabilities_of(self._problem).common_start:
            return None
        features = self._problem.scenarios((0, Purpose.START), _AVERAGED)
        return self._oracle.unchecked.common_start(self._inputs(point), features)

    def stay_near(self, point: Array) -> None:
        """Warm-start each single solve from this decision's common start, not the last solve."""
        if (start := self.common_start(point)) is not None:
            self._oracle.unchecked.begin_at(start, always=True)

    def solve(self, point: Array, features: Array, variables: bool = True) -> Solution:
        """Solve one scenario. Without `variables`, only value and subgradient are needed."""
        found = self._solve(self._inputs(point), features, variables)
        return (
            found if self._aversion is None else reweighted_solution(self._aversion, point, found)
        )

    def solve_many(
        self,
        point: Array,
        features: Array,
        starts: list[Any] | None = None,
        in_full: bool = False,
        tolerance: float = 0.0,
    ) -> Batch:
        """Solve the second stage at one decision for each row of `features`.

        `starts` has a warm start or None for each scenario, and asks for subgradients too. With
        `in_full`, the batch also has each scenario's variables and duals. With integers, a value
        may be above the optimum by `tolerance`.
        """
        inputs = self._inputs(point)
        try:
            if self._integer is None:
                batch = self._oracle.solve_many(inputs, features, starts, in_full)
            else:
                batch = self._integer.solve_many(inputs, features, tolerance)
        except Failure as failure:
            self._failed(failure, inputs, features[failure.scenario])
        for row in np.flatnonzero(batch.values == -np.inf):
            batch.values[row] = self._solve(inputs, features[row], True).value  # raises, if so
        return batch if self._aversion is None else reweighted_batch(self._aversion, point, batch)

    def _inputs(self, point: Array) -> Array:
        return point[: self._problem.second.inputs]

    def _solve(self, inputs: Array, features: Array, variables: bool) -> Solution:
        solve = self._oracle.solve if variables else self._oracle.cut
        try:
            solution = (solve if self._integer is None else self._integer.solve)(inputs, features)
        except Failure as failure:
            self._failed(failure, inputs, features)
        if solution.value == -math.inf:
            self._unbounded(features, solution.variables)
        return solution

    def _unbounded(self, features: Array, ray: Array) -> NoReturn:
        problem = self._problem
        names = moving_names(problem.second_labels.variables, ray)
        costs = problem.features.origins(problem.second.cost.slope.indices, problem.sampler.size)
        shown = np.append(costs, np.setdiff1d(np.arange(problem.sampler.size), costs))
        raise UnboundedError(
            f"The second stage is unbounded{when(problem, features, shown)}: its objective "
            f"improves without limit along {names or 'its variables'}. Add a bound or a "
            "constraint, check the objective's sense, or truncate a distribution that can give a "
            "cost the wrong sign."
        )

    def _failed(self, failure: Failure, point: Array, features: Array) -> NoReturn:
        problem, reason, ranges = self._problem, str(failure).rstrip("."), Ranges(self._problem)
        if isinstance(failure, Unchecked) and failure.row is not None:
            row = ranges.of_row(failure.row, first_stage=False)
            reason += f": the last one missed {row}" if row else ""
        saved = {
            "format_version": _SAVED_FORMAT,
            "reason": reason,
            "decision": problem.named(point),
            "scenario": dict(zip(problem.sampler.names, features.tolist(), strict=False)),
        }
        path = Path(tempfile.mkdtemp(prefix="pyscpb-")) / "subproblem.json"
        write_atomically(path, json.dumps(saved, indent=1).encode())
        if problem.second.kind == "linear":
            decided = within(problem.first.relaxed().without_objective(), point, point)
            stage = extensive_form(decided, problem.second, features[None], np.ones(1))
            with suppress(Failure):  # numbers that HiGHS rejects cannot be written by it either
                highs.load(highs.model_of(stage), {}).writeModel(str(path.with_suffix(".mps")))
        raise SolverError(
            f"The second stage could not be solved{when(problem, features)}, also when tried cold "
            f"and by another method. {reason}. The usual causes are a logarithm or root whose "
            f"argument can reach 0, and numbers of very different sizes. {ranges.cause()} "
            f"The subproblem is saved in {path}; program.recourse(decision, scenario) poses it "
            "again."
        )


def capabilities_of(problem: Problem) -> Capabilities:
    """Return what the oracle of the problem's second stage can do."""
    problem = as_solved(problem)
    if problem.has_integer_recourse:
        return integer_capabilities(problem)
    if problem not in _CAPABILITIES:
        oracle = oracle_type(problem.second, problem.tuning)
        found = oracle.capabilities(problem.second, problem.tuning)
        if checks_every_scenario(problem):
            found = Capabilities(
                found.kind, found.effort + _CHECK_EFFORT, long_solves=found.long_solves
            )
        _CAPABILITIES[problem] = found
    return _CAPABILITIES[problem]


def starting_near(problem: Problem, point: Array) -> Problem:
    """Return the problem with a warm start near this decision, for the oracle of every task."""
    if problem.has_integer_recourse:
        return replace(problem, relaxation=starting_near(relaxation_of(problem), point))
    if not capabilities_of(problem).common_start:
        return problem
    return replace(problem, common_start=SecondStage(problem).common_start(point))


def when(problem: Problem, features: Array, positions: Array | None = None) -> str:
    """Return a message's clause ` when demand = 412.7`, or nothing if nothing is random."""
    shown = problem.sampler.show(features, positions)
    return f" when {shown}" if shown else ""


def moving_names(variables: Sequence[Element], ray: Array) -> str:
    """Return the names of the variables that move along a ray, the fastest first."""
    size = np.abs(ray[: len(variables)])
    chosen = np.flatnonzero(size > 1e-6 * size.max(initial=0.0))
    return listed([variables[i].name for i in chosen[np.argsort(-size[chosen], kind="stable")]])
