"""Strengthened Benders and Lagrangian cuts for stages with integers (Zou, Ahmed and Sun, 2019).

Let the incoming states x be free within their range, at the price λ. The least of cost − λx, in
whole numbers, is the height of a valid cut with the slopes λ. At the relaxation's own slopes that
is the strengthened Benders cut. Kelley's method then moves λ to raise the cut at its trial point.
All trial points of one outcome share the solutions that it has found.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.stage import NOTHING, Stage
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.stage_solver import StageSolver, solver_of
from pyscpb.solvers.integer.branching import BranchingTogether
from pyscpb.solvers.oracle import ExtraRows, Failure, Request
from pyscpb.solvers.select import oracle_for

_MOST_STEPS = 8
_CLOSE = 0.03  # of the most that a cut can rise above the relaxation, at which it is high enough
_REACH = 2.0  # of a slope, over the relaxation's largest
_ROUNDING = 1e-7  # relative


def takes_lagrangian_cuts(graph: PolicyGraph) -> bool:
    """Tell whether the stages have integers, and so few that all can be branched on together."""
    most = max((len(node.stage.integers) for node in graph.nodes[1:]), default=0)
    is_linear = (
        graph.whole.kind == "linear"
        and graph.is_compiled
        and not (graph.memory.moves or graph.is_cyclic)
    )
    is_sound = not any(node.safeguards.is_doubtful for node in graph.nodes)
    return is_linear and is_sound and 0 < most <= graph.problem.tuning.lagrangian_integers


def lagrangian_cuts(
    graph: PolicyGraph,
    number: int,
    costs_to_go: Sequence[CostToGo],
    regimes: Array,
    states: Array,
    features: Array,
    state_bound: float,
    relaxed: tuple[Array, Array],
    deadline: Deadline,
) -> tuple[Array, Array]:
    """Return each row's cut as a value and slopes. It is no lower than the `relaxed` one there."""
    values, slopes = relaxed[0].copy(), relaxed[1].copy()
    for regime in np.unique(regimes).tolist():
        rows = np.flatnonzero((regimes == regime) & np.isfinite(values))
        if len(rows) and costs_to_go[regime].units is None:
            dual = _LagrangianDual(graph, number, costs_to_go[regime], state_bound, deadline)
            with suppress(Failure):
                values[rows], slopes[rows] = dual.cuts(
                    states[rows], features[rows], values[rows], slopes[rows]
                )
    return values, slopes


class _LagrangianDual:
    """The search for the best slopes, in one stage under one cost to go."""

    def __init__(
        self,
        graph: PolicyGraph,
        number: int,
        cost_to_go: CostToGo,
        state_bound: float,
        deadline: Deadline,
    ) -> None:
        node, incoming = graph.nodes[number], graph.incoming(number)
        solver, self._width = solver_of(node, cost_to_go), len(node.subproblem.features)
        self._tuning, self._deadline, self._state_bound = node.tuning, deadline, state_bound
        whole = np.flatnonzero(np.isin(incoming, graph.whole.integers))
        self._stage = _with_priced_states(solver, self._width, whole)
        cuts, inputs = solver.cuts(cost_to_go), solver.stage.inputs
        self._cuts = replace(cuts, columns=inputs + cuts.columns)
        self._passed = np.append(np.arange(len(incoming)), inputs + node.subproblem.states)
        reach = state_bound / 2
        self._range = [end[incoming].clip(-reach, reach) for end in graph.column_ranges]

    def cuts(
        self, states: Array, features: Array, values: Array, slopes: Array
    ) -> tuple[Array, Array]:
        outcome = np.unique(features, axis=0, return_inverse=True)[1].ravel()
        _, _, at_points = self._solved(features, 0 * slopes, states, states)
        rows = np.flatnonzero(np.isfinite(at_points))
        enough = _CLOSE * (at_points - values)[rows].sum() / max(len(rows), 1)
        enough += _ROUNDING * (1 + np.abs(values).max())
        # A solution is its outcome, its states and its cost.
        known = np.column_stack([outcome, states, at_points])[rows]
        rows = rows[at_points[rows] > values[rows] + enough]
        prices, reach = slopes[rows], _REACH * max(np.abs(slopes).max(initial=0.0), 1.0)
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            heights, chosen, costs = self._solved(features[rows], prices, *self._range)
            raised = heights + (prices * states[rows]).sum(axis=1)
            is_higher = raised > values[rows]
            values[rows[is_higher]], slopes[rows[is_higher]] = raised[is_higher], prices[is_higher]
            is_found = np.isfinite(costs)
            known = np.vstack([known, np.column_stack([outcome[rows], chosen, costs])[is_found]])
            known, rows = known[known[:, 0].argsort(kind="stable")], rows[is_found]
            promised, prices = self._best_prices(known, outcome[rows], states[rows], reach)
            is_open = promised > values[rows] + enough
            rows, prices = rows[is_open], prices[is_open]
        return values, slopes

    def _solved(
        self, features: Array, prices: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array, Array]:
        """Return a bound on the least cost − λx, and the states and the cost of the best solution.

        The bound is -inf if a state is at its artificial bound, beyond which it may go.
        """
        count, states = prices.shape
        bound = np.full((count, 1), self._state_bound)
        low, high = (np.broadcast_to(end, prices.shape) for end in (lower, upper))
        numbers = np.hstack([features, prices, low, bound, high, bound])
        search = BranchingTogether(self._stage, numbers.shape[1], self._deadline, self._tuning)
        trees = search.search(np.zeros((count, 0)), numbers, 0.0, self._cuts)
        is_inside = np.abs(trees.variables[:, self._passed]).max(axis=1) < 0.49 * self._state_bound
        is_proved = trees.closed & is_inside & np.isfinite(trees.bounds)
        chosen = trees.variables[:, :states]
        costs = trees.values + (prices * chosen).sum(axis=1)
        return np.where(is_proved, trees.bounds, -np.inf), chosen, costs

    def _best_prices(
        self, known: Array, outcome: Array, states: Array, reach: float
    ) -> tuple[Array, Array]:
        """Return the highest cut that the known solutions allow at each point, and its slopes."""
        count, width = states.shape
        ranges = np.column_stack(
            [known[:, 0].searchsorted(outcome, side) for side in ("left", "right")]
        )
        matrix = np.column_stack([known[:, 1:-1], np.ones(len(known))])
        rows = ExtraRows(np.arange(width + 1), matrix, known[:, -1].copy(), ranges)
        numbers = np.column_stack([states, np.full(count, reach)])
        request = Request(np.zeros((count, 0)), numbers, [None] * count, True, rows, True)
        oracle = oracle_for(_master(width), self._deadline, replace(self._tuning, solver="auto"))
        found = oracle.solve_together(request)
        assert found.variables is not None
        return -found.values, found.variables[:, :width]


@cache
def _master(width: int) -> Stage:
    """Maximise height + λ · point. The features are the point, and the largest size of a slope."""
    reach = Affine.features(np.full(width, width))
    return replace(
        NOTHING,
        cost=Affine.join(Affine.features(np.arange(width)).times(-1.0), [-1.0]),
        lower=Affine.join(reach.times(-1.0), [-np.inf]),
        upper=Affine.join(reach, [np.inf]),
    )


_PRICED: WeakKeyDictionary[StageSolver, Stage] = WeakKeyDictionary()


def _with_priced_states(solver: StageSolver, width: int, whole: Array) -> Stage:
    """Free the inputs. Further features give the states' prices, and then all inputs' bounds."""
    if solver not in _PRICED:
        stage = solver.stage
        states, inputs = stage.inputs - 1, np.arange(stage.inputs)
        prices = Affine.features(width + np.arange(states)).times(-1.0)
        freed = stage.with_inputs_freed(
            Affine.features(width + states + inputs),
            Affine.features(width + states + stage.inputs + inputs),
        )
        _PRICED[solver] = replace(
            freed,
            cost=stage.cost.plus(Affine.join(prices, np.zeros(stage.columns - states))),
            integers=np.append(whole, freed.integers),
        )
    return _PRICED[solver]
