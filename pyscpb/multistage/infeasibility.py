"""Feasibility cuts on the states, from the least violation of a stage's rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import InfeasibleError, SolverError, listed
from pyscpb.core.stage.affine import Entries
from pyscpb.multistage.cuts import CostToGo
from pyscpb.multistage.graph.drift import Drift
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.reformulation.forms import elastic
from pyscpb.solvers.oracle import Solution
from pyscpb.solvers.select import oracle_for

_BINDING = 1e-7  # the dual of a row that takes part in the conflict
_FLAT = 1e-9  # a slope by which no state can repair the violation


@dataclass(frozen=True)
class Violation:
    """A feasibility cut `slope @ states <= limit`, which the trial point misses by `excess`."""

    slope: Array
    limit: float
    excess: float
    reason: str


class StateSeparator:
    """Makes feasibility cuts for a stage, and says why it is infeasible.

    Both come from the duals of the stage's elastic form, which includes the feasibility cuts of its
    `cost_to_go`.
    """

    def __init__(
        self, graph: PolicyGraph, number: int, cost_to_go: CostToGo, deadline: Deadline
    ) -> None:
        self._graph, self._number, self._cost_to_go = graph, number, cost_to_go
        self._node = node = graph.nodes[number]
        cuts, stage = cost_to_go.feasibility, node.stage.relaxed()
        entries = Entries.of(cuts.slopes)
        entries = Entries(
            entries.row, stage.inputs + node.subproblem.states[entries.column], entries.value
        )
        self._stage = stage.with_rows(entries, np.full(len(cuts), -np.inf), cuts.limits)
        stage, self._meaning = elastic(self._stage)
        self._deadline, self._elastic = deadline, stage
        self._oracle = oracle_for(stage, deadline, node.tuning)

    def violation(self, point: Array, values: Array) -> Violation:
        """Return a feasibility cut that excludes the states `point`, given the random `values`.

        Raise `InfeasibleError` if no states would make the stage feasible.
        """
        node = self._node
        features = node.features_of(values[None])[0]
        found = self._oracle.solve(point, features)
        if (
            found.value <= _BINDING and self._stage.smooth
        ):  # the rows hold only where a term is undefined
            found = oracle_for(self._stage, self._deadline, node.tuning).solve(point, features)
            found = found if found.value == np.inf else Solution(0.0)
        excess = found.value if np.isfinite(found.value) else found.excess
        if not excess > 0:
            raise SolverError(
                f"The stage of {self._graph.when(self._number)} was found infeasible, but no row "
                "is violated. Its numbers may be too far apart: make a big-M or a "
                "penalty no larger "
                "than it needs to be."
            )
        binding = self._binding(found)
        slope = found.subgradient
        if len(found.duals) == self._elastic.rows:
            drift = Drift(node.recall, self._elastic, node.subproblem.features)
            slope = slope + drift.slopes(found.duals[None], point[None], features[None])[0]
        reason, size = self._reason(binding, values), np.abs(slope).max(initial=0.0)
        if size <= _FLAT:
            raise InfeasibleError(
                f"No earlier decision can make the model feasible: {reason}. Add a shortage "
                "variable with a penalty, or truncate a distribution that gives impossible values."
            )
        slope = slope / size
        return Violation(slope, float(slope @ point - excess / size), excess / size, reason)

    def explanation(self, point: Array, values: Array) -> str:
        """Say which rows cannot hold at the states `point`, given the random `values`."""
        try:
            found = self._oracle.solve(point, self._node.features_of(values[None])[0])
        except Expired:
            return self._reason(indices(), values)
        binding = self._binding(found)
        is_fractional = len(self._node.stage.integers) > 0 and found.value <= _BINDING
        return (
            self._reason(binding[: 0 if is_fractional else None], values)
            + " in whole numbers" * is_fractional
        )

    def _binding(self, found: Solution) -> Array:
        return np.unique(self._meaning[np.flatnonzero(np.abs(found.duals) > _BINDING)])

    def _reason(self, binding: Array, values: Array) -> str:
        """Name the rows in conflict. If a feasibility cut is among them, give its own reason."""
        graph, subproblem, rows = self._graph, self._node.subproblem, self._node.stage.rows
        cuts = len(self._cost_to_go.feasibility)
        if len(later := binding[(binding >= rows) & (binding < rows + cuts)]):
            return self._cost_to_go.reasons[later[-1] - rows]
        names = [
            graph.row_name(subproblem.rows[row]) for row in binding[binding < len(subproblem.rows)]
        ]
        bounded = subproblem.columns[binding[binding >= rows + cuts] - rows - cuts]
        names += [f"the bounds of {graph.column_names[column]}" for column in bounded]
        random = np.flatnonzero(np.isnan(self._node.known))
        given = f" when {self._node.names.show(values, random)}" if len(random) else ""
        when = f"in {graph.when(self._number)}" if self._number else "at the start"
        return f"{when}, {listed(list(dict.fromkeys(names))) or 'the rows'} cannot hold{given}"
