"""The Lagrangian relaxation, in which the shared rows are priced and every unit is by itself.

The units are still solved together, as one stage whose rows do not meet, so that a pass takes as
few calls for hundreds of them as for one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.node import Node, Outcomes
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.stage_solver import solver_of
from pyscpb.multistage.tasks import Map, in_turn, task_spans
from pyscpb.multistage.units.cell_means import has_one_side_each
from pyscpb.multistage.units.cuts import UnitCuts, summed_by_unit
from pyscpb.multistage.units.structure import Units
from pyscpb.reformulation.big_m import implied_bounds
from pyscpb.reformulation.extremes import without_rows

CostsToGo = list[list[CostToGo]]


class NoModel(Exception):
    """The relaxation is infeasible or unbounded at the trial points, so it gives no cuts."""


@dataclass(frozen=True)
class UnitPaths:
    """The relaxation's policy on some paths.

    `costs` has each unit's mean Lagrangian cost, and `uses` its mean term in each shared row, less
    the row's side for unit 0. `states` has the incoming states of each node.
    """

    costs: Array
    uses: Array
    states: list[Array]


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A policy graph whose shared rows have `prices`, each the dual of the side that `is_upper`."""

    graph: PolicyGraph
    units: Units
    is_upper: Array
    prices: Array
    state_bound: float

    def backward(
        self,
        outcomes: Sequence[Outcomes],
        points: list[Array],
        deadline: Deadline,
        run: Map = in_turn,
    ) -> CostsToGo:
        """Make every unit's cuts at these trial points of each node, which all regimes share."""
        found: CostsToGo = [*([] for _ in self.graph.nodes), [CostToGo.unknown(0)]]
        for number, own in reversed(list(enumerate(outcomes))):
            states, count = points[number], len(own.features)
            chosen = np.tile(np.arange(count), len(states))
            values, slopes, _ = self._solve(
                own, number, found, states.repeat(count, axis=0), chosen, deadline, run
            )
            values, slopes = (each.reshape(len(states), count, -1) for each in (values, slopes))
            if not (is_sure := np.isfinite(values).all(axis=(1, 2))).any():
                raise NoModel
            owner = self.units.of_column[self.graph.incoming(number)]
            for regime in range(own.node.transitions.regimes):
                after, chances = own.after(regime)
                mean, slope = (chances @ each[is_sure][:, after] for each in (values, slopes))
                heights = mean - summed_by_unit(slope * states[is_sure], owner, self.units.count)
                cuts = UnitCuts(owner, slope, heights)
                found[number].append(replace(CostToGo.unknown(len(owner)), units=cuts))
        return found

    def forward(
        self,
        outcomes: Sequence[Outcomes],
        costs_to_go: CostsToGo,
        uniforms: Array,
        deadline: Deadline,
        run: Map,
    ) -> UnitPaths:
        """Follow the cuts' policy on the paths that `uniforms` pick, a column for each node."""
        units = self.units
        regimes, states = np.zeros(len(uniforms), dtype=int), [np.zeros((len(uniforms), 0))]
        costs, uses = np.zeros(units.count), np.zeros((units.count, len(units.shared)))
        for number, own in enumerate(outcomes):
            chosen = own.drawn(regimes, uniforms[:, number])
            values, _, variables = self._solve(
                own, number, costs_to_go, states[-1], chosen, deadline, run
            )
            if not np.isfinite(values).all():
                raise NoModel
            regimes, subproblem = own.leads_to[chosen], own.node.subproblem
            states.append(variables[:, subproblem.states])
            costs += (values - variables[:, own.node.stage.variables :]).mean(axis=0)
            entries, sides, places = self._shared_rows(own.node)
            terms = entries.data * variables.mean(axis=0)[entries.col]
            np.add.at(
                uses, (units.of_column[subproblem.columns[entries.col]], places[entries.row]), terms
            )
            uses[0, places] -= sides.at(own.features[chosen]).mean(axis=0)
        return UnitPaths(costs, uses, states[:-1])

    @cached_property
    def takes_cell_means(self) -> bool:
        """Whether the outcomes may be replaced by `cell_means`."""
        return all(
            has_one_side_each(
                node,
                self._owner(number),
                np.flatnonzero(np.isin(node.subproblem.rows, self.units.shared)),
            )
            for number, node in enumerate(self.graph.nodes)
        )

    def _owner(self, number: int) -> Array:
        """Return the unit of each column of a node's stage."""
        graph = self.graph
        return self.units.of_column[
            np.append(graph.incoming(number), graph.variable_columns(number))
        ]

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        """The bounds that the shared rows imply for each column. They stay when the rows go."""
        whole, problem = self.graph.whole.relaxed(), self.graph.problem
        endless = np.full(problem.sampler.size + problem.features.extra, np.inf)
        shared = without_rows(whole, np.setdiff1d(np.arange(whole.rows), self.units.shared))
        return implied_bounds(shared, (-endless, endless), np.zeros(whole.columns, dtype=bool))

    @cached_property
    def _nodes(self) -> list[Node]:
        return [self._priced(node) for node in self.graph.nodes]

    def _priced(self, node: Node) -> Node:
        stage, columns = node.stage, node.subproblem.columns
        entries, sides, places = self._shared_rows(node)
        prices = self.prices[places]
        lower, upper = (
            replace(
                own,
                base=np.where(
                    own.random, own.base, np.append(implied[columns], own.base[len(columns) :])
                ),
            )
            for own, implied in zip((stage.lower, stage.upper), self._bounds, strict=True)
        )
        stage = replace(
            without_rows(stage, node.subproblem.rows.searchsorted(self.units.shared[places])),
            cost=replace(
                stage.cost,
                base=stage.cost.base - np.append(np.zeros(stage.inputs), entries.T @ prices),
            ),
            constant=stage.constant.plus(sides.combined(sp.csr_array(prices[None]))),
            lower=lower,
            upper=upper,
        )
        return replace(node, subproblem=replace(node.subproblem, stage=stage))

    def _shared_rows(self, node: Node) -> tuple[sp.coo_array, Affine, Array]:
        """Return a node's shared rows over its variables, their sides, and their prices' places."""
        stage, rows = node.stage, np.flatnonzero(np.isin(node.subproblem.rows, self.units.shared))
        places = self.units.shared.searchsorted(node.subproblem.rows[rows])
        own = stage.own_matrix.of_rows(rows, stage.rows)
        entries = sp.coo_array(
            (own.value.base, (own.row, own.column)), (len(rows), stage.variables)
        )
        sides = Affine.join(stage.row_lower, stage.row_upper)[
            rows + stage.rows * self.is_upper[places]
        ]
        return entries, sides, places

    def _solve(
        self,
        outcomes: Outcomes,
        number: int,
        costs_to_go: CostsToGo,
        states: Array,
        chosen: Array,
        deadline: Deadline,
        run: Map,
    ) -> tuple[Array, Array, Array]:
        """Return each solve's values by unit, its slopes, and its variables with each unit's θ."""
        node, units = self._nodes[number], self.units
        shared = node, self._owner(number), units.count, costs_to_go[node.child], self.state_bound
        tasks = [
            (
                *shared,
                states[rows],
                outcomes.features[chosen[rows]],
                outcomes.leads_to[chosen[rows]],
            )
            for rows in task_spans(
                len(chosen),
                node.stage.size + costs_to_go[node.child][0].size,
            )
        ]
        answers = (run if len(tasks) > 1 else in_turn)(_solve_by_unit, self.graph, deadline, tasks)
        values, slopes, variables = map(np.vstack, zip(*answers, strict=True))
        return values, slopes, variables


def _solve_by_unit(
    graph: PolicyGraph,
    deadline: Deadline,
    node: Node,
    owner: Array,
    count: int,
    costs_to_go: Sequence[CostToGo],
    state_bound: float,
    states: Array,
    features: Array,
    regimes: Array,
) -> tuple[Array, Array, Array]:
    own = node.stage.variables
    totals, slopes = np.empty(len(states)), np.empty(states.shape)
    variables = np.zeros((len(states), own + count))
    for regime in np.unique(regimes).tolist():
        rows, cuts = (
            np.flatnonzero(regimes == regime),
            costs_to_go[0 if len(costs_to_go) == 1 else regime],
        )
        found = solver_of(node, cuts).solve(
            cuts, states[rows], features[rows], state_bound, True, deadline
        )
        totals[rows], slopes[rows] = np.where(found.is_held, -np.inf, found.values), found.slopes
        kept = own if cuts.units is None else own + count
        variables[rows, :kept] = found.variables[:, :kept]
    terms = node.stage.cost.at(features) * np.hstack([states, variables[:, :own]])
    values = summed_by_unit(terms, owner, count) + variables[:, own:]
    values[:, 0] = totals - values[:, 1:].sum(axis=1)  # unit 0 has the constants
    return values, slopes, variables
