"""The perfect-foresight solutions of a few paths, from which a training takes its first bearings.

The first cuts are so rough that a forward pass under them runs to states which no good policy
visits. The states in hindsight lie where the cuts will be needed, and differ as the paths do.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.grid import Grid
from pyscpb.multistage.policy import branches_of
from pyscpb.multistage.sddp import Trials, distinct_rows
from pyscpb.solvers.oracle import Failure
from pyscpb.solvers.select import oracle_for

_PATHS, _WORK = 32, 300_000  # the paths times the size of the whole model


@dataclass(frozen=True)
class Hindsight:
    """The `paths` that have an optimum, with its variables and its rows' duals, a row for each."""

    paths: Array
    plans: Array
    duals: Array

    @staticmethod
    def of(
        graph: PolicyGraph, rng: np.random.Generator, deadline: Deadline, fewest: int = 0
    ) -> Hindsight:
        """Solve as many paths as are quick, and at least the `fewest`."""
        own, whole = graph.problem, graph.whole.relaxed()
        size = whole.size + (0 if graph.is_compiled else 2 * own.tuning.curved_stage_overhead)
        paths, solved = own.sampler.draw(rng, max(min(_WORK // size, _PATHS), fewest)), {}
        if len(paths):
            # The kernel is made for many solves of a small LP, and these are a few of a large one.
            oracle = oracle_for(whole, deadline, replace(own.tuning, kernel_work=sys.maxsize))
            for row, features in enumerate(own.features.of(paths, own.sampler)):
                deadline.check()
                with suppress(Failure):
                    if np.isfinite((found := oracle.solve(np.zeros(0), features)).value):
                        solved[row] = found
        return Hindsight(
            paths[list(solved)],
            np.reshape(
                [each.variables for each in solved.values()], (len(solved), whole.variables)
            ),
            np.reshape([each.duals for each in solved.values()], (len(solved), whole.rows)),
        )

    def trials(self, graph: PolicyGraph, grid: Grid | None) -> Trials:
        """Return the states of each stage as trial points."""
        return trials_on_paths(graph, grid, self.paths, self.plans)


def trials_on_paths(graph: PolicyGraph, grid: Grid | None, paths: Array, plans: Array) -> Trials:
    """Return the states of plans on these paths as trial points. Any cell of a grid will do."""
    trials: Trials = [{} for _ in graph.nodes]
    regimes = np.zeros(len(paths), dtype=int)
    for number, node in enumerate(graph.nodes[:-1] if len(regimes) else ()):
        seen = paths[:, node.transitions.places]
        regimes = node.transitions.leads_to[branches_of(graph, number, regimes, seen)]
        states = plans[:, node.subproblem.state_columns]
        cells = 1 if grid is None else len(grid.centres[number])
        if graph.is_cyclic and node.child == graph.first:  # a pass begins where another ends
            states = np.vstack([states[:1], plans[1:, graph.nodes[-1].subproblem.state_columns]])
        trials[node.child] = {
            regime * cells: distinct_rows(states[regimes == regime])
            for regime in np.unique(regimes).tolist()
        }
    return trials
