"""The prices of the shared rows that give the highest bound, by Dantzig-Wolfe decomposition.

Each trial of prices gives every unit a policy, whose mean cost and use of the rows are a column of
the master problem. A box around the best prices keeps the next trial near them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.multistage.graph.node import Outcomes
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.hindsight import Hindsight
from pyscpb.multistage.outcomes import sampled_outcomes
from pyscpb.multistage.tasks import Map
from pyscpb.multistage.units.cell_means import cell_means
from pyscpb.multistage.units.relaxation import CostsToGo, NoModel, Relaxation, UnitPaths
from pyscpb.multistage.units.structure import Units
from pyscpb.recourse.checking import least_cost
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.nonlinear.standard_form import same_sides
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION

_OUTCOMES, _PATHS, _POINTS = 16, 128, 12  # of a node, in each trial of prices
# The cells cost a bound about 3 / cells² of itself. Few units need more, since their relaxation has
# a wide gap of its own, and they can afford more.
_CELLS_OF_ALL_UNITS, _FINAL_CELLS = 1500, (32, 96)
_POINTS_OF_ALL_UNITS, _FINAL_POINTS = 720, (24, 48)
_SAMPLE, _LARGE_SAMPLE = 128, 2048  # outcomes of a node, without and with cell means
_MOST_TRIALS, _ENOUGH = 16, 5e-4  # they end once the master promises no more than this share
# In the spreads of the states in hindsight: how far trial points lie from a policy's states, and
# where a ladder of others lies. Without it, the policy would run off beyond the last cut.
_REACH, _LADDER = 1.5, np.array([-64, -8, -3, -1.5, 0, 1.5, 3, 6, 12, 24, 64])
_TIME_SHARE = 0.15  # of a time limit, after which no trial is begun
_FIRST_BOX = 0.3  # of the largest price in hindsight


@dataclass(frozen=True)
class Decomposition:
    """The relaxation at its best prices, and the trial points of each node."""

    relaxation: Relaxation
    points: list[Array]

    @property
    def sample_size(self) -> int:
        """How many outcomes of a node the units can afford."""
        return _LARGE_SAMPLE if self.relaxation.takes_cell_means else _SAMPLE

    def lower_model(
        self, outcomes: Sequence[Outcomes], deadline: Deadline, run: Map
    ) -> tuple[CostsToGo, int]:
        """Return the units' cuts for these outcomes, if there are any, and the solves taken."""
        cells = int(np.clip(_CELLS_OF_ALL_UNITS // self.relaxation.units.count, *_FINAL_CELLS))
        outcomes = _as_seen(self.relaxation, outcomes, cells)
        solves = sum(
            len(own.features) * len(each) for own, each in zip(outcomes, self.points, strict=True)
        )
        try:
            return self.relaxation.backward(outcomes, self.points, deadline, run), solves
        except NoModel:
            return [], solves


def _as_seen(relaxation: Relaxation, outcomes: Sequence[Outcomes], cells: int) -> list[Outcomes]:
    return [cell_means(each, cells) if relaxation.takes_cell_means else each for each in outcomes]


def decomposition_of(
    graph: PolicyGraph,
    units: Units,
    hindsight: Hindsight,
    state_bound: float,
    rng: np.random.Generator,
    deadline: Deadline,
    run: Map,
) -> Decomposition | None:
    """Search for the best prices, from the duals in hindsight. Return None if none give a model."""
    whole, duals = graph.whole, hindsight.duals[:, units.shared]
    lower, upper = (side.base[units.shared] for side in (whole.row_lower, whole.row_upper))
    centre = duals.mean(axis=0)
    is_upper = np.isfinite(upper) & (np.isinf(lower) | (centre <= 0))
    is_equality = same_sides(whole.row_lower, whole.row_upper)[units.shared]
    ends = (
        np.where(is_upper | is_equality, -np.inf, 0.0),
        np.where(is_upper & ~is_equality, 0.0, np.inf),
    )
    best = Relaxation(graph, units, is_upper, centre.clip(*ends), state_bound)
    radius = _FIRST_BOX * max(np.abs(duals).mean(axis=0).max(initial=0.0), least_cost(whole))

    size = _LARGE_SAMPLE if best.takes_cell_means else _OUTCOMES
    outcomes = sampled_outcomes(graph, size, rng, [TRUE_DISTRIBUTION] * len(graph.nodes), deadline)
    outcomes = _as_seen(best, outcomes, _OUTCOMES)
    uniforms = (rng.random((_PATHS, len(graph.nodes))).argsort(axis=0) + 0.5) / _PATHS
    placer, master = _Placer(graph, units, hindsight, rng), _Master(units)
    trial, states = best, placer.in_hindsight
    enough_time = deadline.share(_TIME_SHARE)
    for _ in range(_MOST_TRIALS):
        if master.columns and not enough_time.remaining:
            break
        try:
            cuts = trial.backward(outcomes, placer.around(states, _POINTS), deadline, run)
            paths = trial.forward(outcomes, cuts, uniforms, deadline, run)
        except NoModel:
            if not master.columns:
                return None
            radius /= 4
        else:
            master.add(trial.prices, paths)
            if master.value(trial.prices) >= master.value(best.prices):
                is_at_the_edge = (
                    np.abs(trial.prices - best.prices).max(initial=0.0) >= 0.99 * radius
                )
                best, states, radius = (
                    trial,
                    paths.states,
                    radius * (1.5 if is_at_the_edge else 1.0),
                )
            else:
                radius /= 1.5
        low, high = ((best.prices + way * radius).clip(*ends) for way in (-1, 1))
        trial = replace(best, prices=master.best_prices(low, high, deadline))
        value = master.value(best.prices)
        if len(master.columns) > 1 and master.value(trial.prices) - value <= _ENOUGH * abs(
            value - graph.constant
        ):
            break
    points = int(np.clip(_POINTS_OF_ALL_UNITS // units.count, *_FINAL_POINTS))
    return Decomposition(best, placer.around(states, points))


class _Placer:
    """Places trial points around the states of a policy: most of them near, and some far."""

    def __init__(
        self, graph: PolicyGraph, units: Units, hindsight: Hindsight, rng: np.random.Generator
    ) -> None:
        columns = [graph.incoming(number) for number in range(len(graph.nodes))]
        self.in_hindsight, self._rng = [hindsight.plans[:, each] for each in columns], rng
        self._ends = [
            tuple(
                np.where(side.random, way * np.inf, side.base)[each]
                for side, way in ((graph.whole.lower, -1), (graph.whole.upper, 1))
            )
            for each in columns
        ]
        # The first state of each unit ascends, so that a solve is near the last. Others are mixed.
        firsts = (np.unique(units.of_column[each], return_index=True)[1] for each in columns)
        self._is_first = [
            np.isin(np.arange(len(each)), first)
            for each, first in zip(columns, firsts, strict=True)
        ]
        # A state that is the same on every path takes the spread of the others.
        spreads = [each.std(axis=0) for each in self.in_hindsight]
        known = np.concatenate(spreads)
        usual = float(np.median(known[known > 0])) if known.any() else 1.0
        self._spreads = [np.where(each > 1e-3 * usual, each, usual) for each in spreads]

    def around(self, states: list[Array], count: int) -> list[Array]:
        """Return for each node so many points near these states, and the ladder."""
        shares = (np.arange(count) + 0.5) / count
        steps, found = _REACH * (2 * shares - 1) * np.abs(2 * shares - 1), []
        for number, (own, spread) in enumerate(zip(states, self._spreads, strict=True)):
            if not len(spread):
                found.append(np.zeros((1, 0)))
                continue
            near = np.quantile(own, shares, axis=0) + np.outer(steps, spread)
            far = np.median(self.in_hindsight[number], axis=0) + np.outer(_LADDER, spread)
            points = np.sort(np.vstack([near, far]), axis=0).clip(*self._ends[number])
            found.append(
                np.where(self._is_first[number], points, self._rng.permuted(points, axis=0))
            )
        return found


class _Master:
    """The units' policies so far. At any prices, each unit takes the one that costs it least."""

    def __init__(self, units: Units) -> None:
        self._count = units.count
        self.columns: list[tuple[Array, Array]] = []  # each unit's own cost, and its uses

    def add(self, prices: Array, paths: UnitPaths) -> None:
        self.columns.append((paths.costs + paths.uses @ prices, paths.uses))

    def value(self, prices: Array) -> float:
        return float(np.min([costs - uses @ prices for costs, uses in self.columns], axis=0).sum())

    def best_prices(self, lower: Array, upper: Array, deadline: Deadline) -> Array:
        costs, uses = (np.concatenate(each) for each in zip(*self.columns, strict=True))
        values = sp.vstack([sp.eye_array(self._count)] * len(self.columns))
        endless = np.full(self._count, math.inf)
        stage = Stage(
            inputs=0,
            cost=Affine.fixed(np.append(0 * lower, -np.ones(self._count))),
            constant=Affine.fixed(0.0),
            lower=Affine.fixed(np.append(lower, -endless)),
            upper=Affine.fixed(np.append(upper, endless)),
            matrix=Entries.of(sp.hstack([sp.csr_array(uses), values])),
            row_lower=Affine.fixed(np.full(len(costs), -math.inf)),
            row_upper=Affine.fixed(costs),
        )
        return solve_deterministic(stage, deadline).point[: len(lower)].clip(lower, upper)
