"""The first trial states: those of plans that are made with a whole path in hand.

The first cuts are so rough that a forward pass under them runs to states which no good policy
visits. Plans made in hindsight lie where the cuts will be needed, and differ as the paths do.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyscpb.common.deadline import Deadline
from pyscpb.multistage.policy import branches_of
from pyscpb.multistage.sddp import Trials, distinct_rows
from pyscpb.multistage.staged import Staged
from pyscpb.solvers.linear.highs_oracle import LinearOracle
from pyscpb.solvers.oracle import Failure
from pyscpb.solvers.select import oracle_for

_MOST_PATHS, _WORK = 32, 300_000  # the paths times the size of the whole model


def trials_in_hindsight(problem: Staged, rng: np.random.Generator, deadline: Deadline) -> Trials:
    own, whole = problem.problem, problem.whole.relaxed()
    size = whole.size + (0 if problem.is_linear else 2 * own.tuning.curved_stage_overhead)
    paths = own.sampler.draw(rng, min(_WORK // size, _MOST_PATHS))
    trials: Trials = [{} for _ in problem.steps]
    if not len(paths):
        return trials
    oracle = (LinearOracle if problem.is_linear else oracle_for)(whole, deadline, own.tuning)
    plans = {}
    for row, features in enumerate(own.features.of(paths, own.sampler)):
        deadline.check()
        with suppress(Failure):
            if np.isfinite((found := oracle.solve(np.zeros(0), features)).value):
                plans[row] = found.variables
    nodes, paths = np.zeros(len(plans), dtype=int), paths[list(plans)]
    for number, step in enumerate(problem.steps[:-1] if plans else ()):
        seen = paths[:, step.branching.places]
        nodes = step.branching.leads_to[branches_of(problem, number, nodes, seen)]
        states = np.array([plan[step.piece.state_columns] for plan in plans.values()])
        trials[number + 1] = {
            node: distinct_rows(states[nodes == node]) for node in np.unique(nodes).tolist()
        }
    return trials
