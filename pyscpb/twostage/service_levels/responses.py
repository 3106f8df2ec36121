"""The Lagrangian recourse problem, in which the second stage pays multipliers on its levels.

Its solution in each scenario is called the *response* to those multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import UnboundedError
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.terms import columns_at, row_values
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.oracle import Batch
from pyscpb.twostage.saa.blocks import blocks_for_cuts
from pyscpb.twostage.saa.sample_average import SampleAverage
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.uncertainty.sampler import ScenarioSet

# A multiplier, or a relative change of one, that the solvers still see and that costs very little.
FAINT = 2.0**-17
_BOX = 2.0**16  # for a level's variable that nothing else bounds, where a variable is about 30
_REMEMBERED = 4  # Lagrangian problems, since all tasks of a pass ask for the same one

_LAGRANGIANS: WeakKeyDictionary[Problem, dict[Any, Problem]] = WeakKeyDictionary()


def lagrangian_of(
    problem: Problem, multipliers: Array, whole: bool = False, thrifty: bool = False
) -> Problem:
    """Return the problem whose second-stage variables also pay the multipliers times the levels.

    With `whole`, so do the decision and the constants, which gives the Lagrangian problem. A
    `thrifty` recourse avoids cost even where a pure risk measure does not count it.
    """
    known, key = _LAGRANGIANS.setdefault(problem, {}), (multipliers.tobytes(), whole, thrifty)
    if (found := known.get(key)) is not None:
        return found
    coupling, stage = coupling_of(problem), problem.second
    levels = coupling.levels if whole else coupling.levels[coupling.levels.column >= stage.inputs]
    places = (multipliers[levels.row], (levels.column, np.arange(len(levels))))
    cost = stage.cost.plus(
        levels.value.combined(sp.csr_array(places, (stage.columns, len(levels))))
    )
    if thrifty and not coupling.has_mean:
        own = coupling.neutral.cost[coupling.neutral.inputs :].times(FAINT)
        cost = cost.plus(
            Affine.join(np.zeros(stage.inputs), own, np.zeros(stage.variables - len(own)))
        )
    stage = replace(stage, cost=cost)
    if whole:
        constants = coupling.offsets.combined(sp.csr_array(multipliers[None]))
        stage = replace(stage, constant=stage.constant.plus(constants))
    if len(known) >= _REMEMBERED:
        known.clear()
    known[key] = found = replace(problem, second=stage, common_start=None)
    return found


def boxed(problem: Problem) -> Problem:
    """Return the problem with far bounds on the levels' variables, so that none can run off."""
    stage, levels = problem.second, coupling_of(problem).levels
    chosen = np.isin(stage.inputs + np.arange(stage.variables), levels.column)

    def within(side: Affine, way: float) -> Affine:
        return replace(side, base=np.where(chosen & np.isinf(side.base), way * _BOX, side.base))

    lower, upper = within(stage.lower, -1), within(stage.upper, 1)
    return replace(problem, second=replace(stage, lower=lower, upper=upper))


def respond(
    problem: Problem,
    deadline: Deadline,
    point: Array,
    features: Array,
    starts: list[Any] | None = None,
) -> tuple[Batch, bool]:
    """Solve a Lagrangian problem in each scenario, and tell whether that needed no `boxed` bounds.

    A multiplier above the cost of an unlimited purchase leaves no optimum. The response in a box is
    still a recourse that can be mixed with others, but its value bounds nothing.
    """
    oracle, stage = SecondStage(problem, deadline), problem.second
    cost = stage.cost.base[stage.inputs :]
    try:
        # One scenario soon shows what HiGHS would otherwise find in each.
        if np.isinf(np.where(cost < 0, stage.upper.base, stage.lower.base)[cost != 0]).any():
            SecondStage(problem, deadline).solve(point, features[0])
        return oracle.solve_many(point, features, starts, True), True
    except UnboundedError:
        return SecondStage(boxed(problem), deadline).solve_many(
            point, features, starts, True
        ), False


def input_levels(problem: Problem, scenarios: ScenarioSet) -> tuple[Entries, Array]:
    """Return the mean coefficients of the decision in the levels, and their mean constants."""
    coupling, mean = coupling_of(problem), scenarios.weights @ scenarios.features
    given = coupling.levels[coupling.levels.column < problem.second.inputs]
    return Entries.fixed(given.row, given.column, given.value.at(mean)), coupling.offsets.at(mean)


@dataclass(frozen=True)
class Parts:
    """The second-stage variables' terms in the levels, split into a part for each level and block.

    `entries` has a row for each part, and `row` and `block` give the part's level and block.
    """

    entries: Entries
    row: Array
    block: Array


_PARTS: WeakKeyDictionary[Problem, Parts] = WeakKeyDictionary()


def parts_of(problem: Problem) -> Parts:
    """Return the parts of a problem's levels, which are worked out only once."""
    if problem not in _PARTS:
        coupling, inputs, blocks = (
            coupling_of(problem),
            problem.second.inputs,
            blocks_for_cuts(problem),
        )
        own, count = coupling.levels[coupling.levels.column >= inputs], max(coupling.priced, 1)
        block = 0 if blocks is None else blocks.of_variable[own.column - inputs]
        keys, part = np.unique(block * count + own.row, return_inverse=True)
        _PARTS[problem] = Parts(replace(own, row=part), keys % count, keys // count)
    return _PARTS[problem]


class Response(NamedTuple):
    """The solutions of the Lagrangian recourse problem, with a row for each scenario.

    `costs` leave out the multiplier term, and `slopes` are subgradients that include it. `parts`
    are the values of the `Parts`. `is_unboxed` is what `respond` tells, for each slice of the
    sample. Only cuts by block have the last two fields.
    """

    costs: Array
    parts: Array
    slopes: Array
    is_unboxed: Array
    block_costs: Array
    duals: Array


class Responder:
    """Solves the Lagrangian recourse problems of one sample, each from its last basis."""

    def __init__(self, sample: SampleAverage, thrifty: bool = False) -> None:
        self._sample, self._thrifty = sample, thrifty
        self._last: tuple[bytes, Response] | None = None

    def at(self, point: Array, multipliers: Array) -> Response:
        """Return the response to these multipliers at a decision."""
        sample, key = self._sample, point.tobytes() + multipliers.tobytes()
        if self._last is None or self._last[0] != key:
            tasks = [
                (multipliers, self._thrifty, point, sample.features[span], sample.starts[span])
                for span in sample.spans(len(sample))
            ]
            answers = sample.map(_respond_to_slice, tasks)
            sample.spend(len(sample))
            sample.starts = [start for _, starts in answers for start in starts]
            fields = zip(*(response for response, _ in answers), strict=True)
            self._last = key, Response(*map(np.concatenate, fields))
        return self._last[1]


def _respond_to_slice(
    problem: Problem,
    deadline: Deadline,
    multipliers: Array,
    thrifty: bool,
    point: Array,
    features: Array,
    starts: list[Any],
) -> tuple[Response, list[Any]]:
    posed, parts, blocks = (
        lagrangian_of(problem, multipliers, thrifty=thrifty),
        parts_of(problem),
        blocks_for_cuts(problem),
    )
    batch, is_unboxed = respond(posed, deadline, point, features, starts)
    variables, zeros = np.asarray(batch.variables), Affine.fixed(np.zeros(len(parts.row)))
    values = row_values(parts.entries, zeros, columns_at(point, variables), features)
    costs = batch.values - values @ multipliers[parts.row]
    block_costs = duals = np.zeros((len(features), 0))
    if blocks is not None:
        block_costs, duals = blocks.values(features, variables, costs), np.asarray(batch.duals)
    slopes = np.asarray(batch.subgradients)
    response = Response(costs, values, slopes, np.array([is_unboxed]), block_costs, duals)
    return response, batch.starts or starts
