"""The second stage's response to prices on the levels: the Lagrangian recourse problem."""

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

# A price or a relative change of one that the solvers still see, and that costs next to nothing.
FAINT = 2.0**-17
_BOX = 2.0**16  # for a priced variable that nothing else bounds, where a variable is about 30
_REMEMBERED = 4  # priced problems, since all tasks of a pass ask for the same one

_PRICED: WeakKeyDictionary[Problem, dict[Any, Problem]] = WeakKeyDictionary()


def priced(problem: Problem, prices: Array, whole: bool = False, thrifty: bool = False) -> Problem:
    """Return the problem whose second-stage variables also pay these prices for the levels.

    With `whole`, so do the decision and the constants, which gives the Lagrangian problem. A
    `thrifty` recourse avoids cost even where a pure risk measure does not count it.
    """
    known, key = _PRICED.setdefault(problem, {}), (prices.tobytes(), whole, thrifty)
    if (found := known.get(key)) is not None:
        return found
    coupling, stage = coupling_of(problem), problem.second
    levels = coupling.levels if whole else coupling.levels[coupling.levels.column >= stage.inputs]
    places = (prices[levels.row], (levels.column, np.arange(len(levels))))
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
        constants = coupling.offsets.combined(sp.csr_array(prices[None]))
        stage = replace(stage, constant=stage.constant.plus(constants))
    if len(known) >= _REMEMBERED:
        known.clear()
    known[key] = found = replace(problem, second=stage, common_start=None)
    return found


def boxed(problem: Problem) -> Problem:
    """Return the problem in which no level can run off, whatever its price."""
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
    """Solve a priced problem in full, and tell whether that was done without a box.

    A price above the cost of an unlimited purchase leaves no optimum. The response in a box is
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
    """The second-stage variables' share of the levels, split by block.

    `entries` has a row for each.
    """

    entries: Entries
    row: Array
    block: Array


_PARTS: WeakKeyDictionary[Problem, Parts] = WeakKeyDictionary()


def parts_of(problem: Problem) -> Parts:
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
    """Each scenario's cost without the prices, its parts of the levels, and what cuts need.

    The `slopes` are those of the cost with the prices. Only cuts by block have the last two fields.
    """

    costs: Array
    parts: Array
    slopes: Array
    is_unboxed: Array
    block_costs: Array
    duals: Array


class Responder:
    """Solves the same scenarios at one decision and price after another, warm each time."""

    def __init__(self, sample: SampleAverage, thrifty: bool = False) -> None:
        self._sample, self._thrifty = sample, thrifty
        self._last: tuple[bytes, Response] | None = None

    def at(self, point: Array, prices: Array) -> Response:
        sample, key = self._sample, point.tobytes() + prices.tobytes()
        if self._last is None or self._last[0] != key:
            tasks = [
                (prices, self._thrifty, point, sample.features[span], sample.starts[span])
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
    prices: Array,
    thrifty: bool,
    point: Array,
    features: Array,
    starts: list[Any],
) -> tuple[Response, list[Any]]:
    posed, parts, blocks = (
        priced(problem, prices, thrifty=thrifty),
        parts_of(problem),
        blocks_for_cuts(problem),
    )
    batch, is_unboxed = respond(posed, deadline, point, features, starts)
    variables, zeros = np.asarray(batch.variables), Affine.fixed(np.zeros(len(parts.row)))
    values = row_values(parts.entries, zeros, columns_at(point, variables), features)
    costs = batch.values - values @ prices[parts.row]
    block_costs = duals = np.zeros((len(features), 0))
    if blocks is not None:
        block_costs, duals = blocks.values(features, variables, costs), np.asarray(batch.duals)
    slopes = np.asarray(batch.subgradients)
    response = Response(costs, values, slopes, np.array([is_unboxed]), block_costs, duals)
    return response, batch.starts or starts
