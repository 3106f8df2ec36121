"""A multistage policy as the `Evaluator` sees it: a cost and some figures for each path."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.seeds import generator
from pyscpb.core.stage.indicators import Indicators
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.infeasibility import StateSeparator
from pyscpb.multistage.policy import MultistagePolicy, branches_of
from pyscpb.multistage.simulation import CONTROL_DRAWS, Failed, Walk, walk
from pyscpb.multistage.tree import is_listable
from pyscpb.statistics.evaluator import LARGEST_DRAW, Draw, Followed, Policy, Workload

COLD = 8  # solves in training that take as long as one of the policy's own
_TASK_WORK = 8e6  # in the units of `Stage.size`
_CELLS_AT_ONCE = 2_000_000  # paths times the numbers on each
_CONTROLLED_AT_ONCE = 256  # paths, each of which has many more draws
_GUARD_SHARE = 0.25  # of the training's default budget
SOLVER_ADVICE = (
    "Look for a logarithm or a root whose argument can reach 0, and for numbers that are far apart."
)


@dataclass(frozen=True, eq=False)
class PathPolicy(Policy[PolicyGraph]):
    """Follows a `rule` along paths, stage by stage. A failure is a `Failed` stage.

    Attributes:
        indicators: The further figures of each path.
        controlled: Whether drawn paths get a control variate. In each stage, that is the value seen
            less an estimate of its conditional mean.
        kept: Of each drawn batch, only so many paths keep their figures.
    """

    rule: MultistagePolicy
    indicators: Indicators
    controlled: bool = False
    kept: int | None = None

    def outputs(self, model: PolicyGraph) -> int:
        return len(self.indicators) if self.kept is None else 0

    def workload(self, model: PolicyGraph) -> Workload:
        work = solves_per_path(model, self.controlled) * model.size
        return Workload(
            task=max(int(_TASK_WORK / work), 1),
            batch=LARGEST_DRAW / max(model.sampler.size, 1),
            guard=power_below(max(_GUARD_SHARE * model.problem.tuning.training_work / work, 1024)),
            listable=model.tree_nodes[-1] if is_listable(model) else math.inf,
            threads_pay=model.is_compiled,
        )

    def follow(
        self, model: PolicyGraph, deadline: Deadline, scenarios: Array, draw: Draw | None = None
    ) -> Followed:
        seeds = draw.seeds if draw else ()
        count, controlled = len(scenarios), self.controlled and len(seeds) > 0
        batch, place = np.divmod(np.arange(count), count // max(len(seeds), 1))
        is_kept = place < (self.kept if seeds and self.kept is not None else count)
        streams = [generator((*seed, 0)) for seed in seeds]
        size = power_below(max(_CELLS_AT_ONCE // (model.whole.columns + scenarios.shape[1]), 1))
        size = min(size, _CONTROLLED_AT_ONCE) if controlled else size
        values, controls, figures, failures = [], [], [], []
        for rows in (slice(first, first + size) for first in range(0, count, size)):
            own = [streams[k] for k in batch[rows]] if controlled else None
            found = walk(model, self.rule, scenarios[rows], deadline, own)
            values.append(found.costs.sum(axis=1))
            controls.append(found.controls)
            figures.append(figures_of(model, found, self.indicators)[is_kept[rows]])
            failures += found.failures
        control = np.concatenate(controls) if controlled else None
        return Followed(np.concatenate(values), failures, np.concatenate(figures), control)

    def fault(self, model: PolicyGraph, failure: Failed) -> str:
        return failure_reason(model, self.rule, failure)


def solves_per_path(graph: PolicyGraph, controlled: bool) -> int:
    """Return about how many solves in training take as long as following a policy on one path."""
    return len(graph.nodes) * (COLD + 2 * CONTROL_DRAWS * controlled)


def figures_of(graph: PolicyGraph, found: Walk, indicators: Indicators) -> Array:
    """Return the indicators of each path, in the user's units."""
    own, duals = graph.written.columns, np.zeros((len(found.paths), 0))
    if found.duals.size:
        rows = graph.written.rows
        is_own = np.arange(graph.whole.rows) < graph.whole.rows - (graph.whole.columns - own)
        is_own &= graph.row_sources < rows
        duals = np.zeros((len(found.paths), rows))
        np.add.at(duals.T, graph.row_sources[is_own], found.duals[:, is_own].T)
        duals *= graph.problem.sign * graph.dual_units
        duals[:, sorted(graph.problem.second_labels.negated)] *= -1
    variables = found.variables[:, :own] * graph.units[:own]
    return indicators.at(np.hstack([variables, found.paths, duals])) + 0.0


def failure_reason(graph: PolicyGraph, policy: MultistagePolicy, failed: Failed) -> str:
    """Say which rows cannot hold in a stage that has failed, and at which values."""
    path = np.full((1, graph.problem.sampler.size), np.nan)
    path[0, graph.nodes[failed.number].reads] = failed.values
    seen = path[:, graph.nodes[failed.number].transitions.places]
    branch = branches_of(graph, failed.number, np.array([failed.regime]), seen)[0]
    node = graph.nodes[failed.number]
    cost_to_go = policy.cost_to_go(node, node.transitions.leads_to[branch])
    return StateSeparator(graph, failed.number, cost_to_go, NEVER).explanation(
        failed.states, failed.values
    )
