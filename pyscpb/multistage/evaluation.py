"""A multistage policy as the `Evaluator` sees it: a cost and some figures for each path."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.seeds import Seed, generator
from pyscpb.core.stage.indicators import Indicators
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.infeasibility import StateSeparator
from pyscpb.multistage.information_relaxation import regrets
from pyscpb.multistage.passes import pass_counts, passes
from pyscpb.multistage.policy import MultistagePolicy, branches_of
from pyscpb.multistage.rare_events import find_path_events
from pyscpb.multistage.simulation import CONTROL_DRAWS, ControlDraws, Failed, figures_of
from pyscpb.multistage.tree import is_listable
from pyscpb.recourse.rare_events.axes import Axes
from pyscpb.recourse.rare_events.search import EventsFound
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.statistics.evaluator import LARGEST_DRAW, Draw, Followed, Policy, Workload
from pyscpb.uncertainty.proposal import Proposal

COLD = 8  # solves in training that take as long as one of the policy's own
_TASK_WORK = 8e6  # in the units of `Stage.size`
_STAGE_WORK = 6e5  # of each stage in a task, which outweighs the Python around it
_SHARED_SOLVES = 4  # times that, where paths have the same outcomes and may share their solves
_CELLS_AT_ONCE = 2_000_000  # paths times the numbers on each
_CONTROLLED_AT_ONCE = 256  # paths, each of which has many more draws
_WEIGHTY = 0.05  # the importance of rare events, in standard deviations of a stage's cost
_GUARD_SHARE = 0.25  # of the training's default budget
SOLVER_ADVICE = (
    "Look for a logarithm or a root whose argument can reach 0, and for numbers that are far apart."
)


@dataclass(frozen=True, eq=False)
class PathPolicy(Policy[PolicyGraph]):
    """A multistage policy, the `rule`, in the form that the `Evaluator` simulates.

    A scenario is a whole path, and a failure is a `Failed` stage.

    Attributes:
        indicators: The further figures of each path.
        controlled: Whether drawn paths get a control variate. In each stage, that is the value seen
            less an estimate of its conditional mean. They get one in any case if rare events weigh
            much, since no path holds two such events, and the estimates do.
        kept: Of each drawn batch, only so many paths keep their figures.
        in_hindsight: Whether the last figure of such a path is its regret against a penalised
            planner who knows the future.
        draws: For each of a path's conditional means.
    """

    rule: MultistagePolicy
    indicators: Indicators
    controlled: bool = False
    kept: int | None = None
    in_hindsight: bool = False
    draws: int = CONTROL_DRAWS

    def outputs(self, model: PolicyGraph) -> int:
        return len(self.indicators) if self.kept is None else 0

    def workload(self, model: PolicyGraph) -> Workload:
        work = solves_per_path(model, self.controlled) * model.size
        is_finite = all(node.noise.sampler.scenario_count for node in model.nodes)
        each_stage = _STAGE_WORK * (_SHARED_SOLVES if is_finite else 1)
        return Workload(
            task=max(
                int(max(_TASK_WORK, each_stage * len(model.nodes) * model.passes**1.5) / work), 1
            ),
            batch=LARGEST_DRAW / max(model.sampler.size, 1),
            guard=power_below(max(_GUARD_SHARE * model.problem.tuning.training_work / work, 1024)),
            listable=model.tree_nodes[-1] if is_listable(model) else math.inf,
            threads_pay=model.is_compiled,
        )

    def follow(
        self, model: PolicyGraph, deadline: Deadline, scenarios: Array, draw: Draw | None = None
    ) -> Followed:
        seeds = draw.seeds if draw else ()
        count, proposals = len(scenarios), model.noise_proposals(draw.proposal) if draw else []
        controlled = draw is not None and (self.controlled or _has_weighty_events(draw.proposal))
        batch, place = np.divmod(np.arange(count), count // max(len(seeds), 1))
        is_kept = place < (self.kept if seeds and self.kept is not None else count)
        streams = [generator((*seed, 0)) for seed in seeds]
        size = power_below(max(_CELLS_AT_ONCE // (model.whole.columns + scenarios.shape[1]), 1))
        size = min(size, _CONTROLLED_AT_ONCE) if controlled else size
        values, controls, regret = np.zeros((3, count))
        figures, failures, rng = [], [], generator((*(seeds[0] if seeds else (0,)), 1))
        counts = pass_counts(model, max(len(seeds), 1), count // max(len(seeds), 1), rng)
        for first in range(0, count, size):
            chunk, own = np.arange(first, min(first + size, count)), None
            if controlled:
                own_streams = [streams[k] for k in batch[chunk]]
                own = ControlDraws(own_streams, proposals, self.in_hindsight, self.draws)
            walks = passes(model, self.rule, scenarios[chunk], counts[chunk], deadline, own, rng)
            for number, (taken, found) in enumerate(walks):
                rows = chunk[taken]
                values[rows] += found.costs.sum(axis=1)
                with np.errstate(invalid="ignore"):  # a failure leaves no control variate
                    controls[rows] += found.controls
                failures += found.failures
                if not number:
                    figures.append(figures_of(model, found, self.indicators)[is_kept[rows]])
                if self.in_hindsight and len(kept := np.flatnonzero(is_kept[rows])):
                    regret[rows[kept]] += regrets(model, found, kept, deadline, number > 0)
        outputs = np.concatenate(figures)
        if self.in_hindsight:
            outputs = np.column_stack([outputs, regret[is_kept]])
        return Followed(values, failures, outputs, controls if controlled else None)

    def fault(self, model: PolicyGraph, failure: Failed) -> str:
        return failure_reason(model, self.rule, failure)

    def rare_events(
        self,
        model: PolicyGraph,
        axes: Axes,
        risk: RiskMeasure | None,
        seed: Seed,
        deadline: Deadline,
    ) -> EventsFound:
        if not self.rule.costs_to_go:  # it decides on its own tree alone
            return EventsFound()
        search = find_path_events(model, self.rule, self.indicators, seed, deadline, axes.surveys)
        return search.found


def _has_weighty_events(proposal: Proposal) -> bool:
    return sum(event.importance for event in proposal.events) > _WEIGHTY


def solves_per_path(graph: PolicyGraph, controlled: bool) -> int:
    """Return about how many solves in training take as long as following a policy on one path."""
    return round(graph.passes * len(graph.nodes)) * (COLD + 2 * CONTROL_DRAWS * controlled)


def failure_reason(
    graph: PolicyGraph, policy: MultistagePolicy, failed: Failed, deadline: Deadline = NEVER
) -> str:
    """Say at which values a stage has failed and, if the time allows, which rows cannot hold."""
    path = np.full((1, graph.problem.sampler.size), np.nan)
    path[0, graph.nodes[failed.number].reads] = failed.values
    seen = path[:, graph.nodes[failed.number].transitions.places]
    branch = branches_of(graph, failed.number, np.array([failed.regime]), seen)[0]
    node = graph.nodes[failed.number]
    memory = node.memory_after(failed.values[None], failed.memory[None])
    regime = policy.regimes(failed.number, node.transitions.leads_to[[branch]], memory)[0]
    cost_to_go = policy.cost_to_go(node, regime)
    return StateSeparator(graph, failed.number, cost_to_go, deadline).explanation(
        failed.states, failed.values
    )
