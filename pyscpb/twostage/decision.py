"""A first-stage decision as a policy: each scenario's second stage is solved to optimality."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.seeds import Seed
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.feasibility.diagnosis import conflict
from pyscpb.recourse.rare_events.axes import Axes
from pyscpb.recourse.rare_events.figures import Figures
from pyscpb.recourse.rare_events.pilot import RecourseProbe
from pyscpb.recourse.rare_events.search import EventsFound, find_rare_events
from pyscpb.recourse.relaxation import relaxation_of
from pyscpb.recourse.second_stage import SecondStage, capabilities_of
from pyscpb.recourse.sizes import guard_scenarios, scenarios_in, task_size
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.statistics.costs import Costs
from pyscpb.statistics.evaluator import LARGEST_DRAW, Draw, Followed, Policy, Workload

_EXAMPLES = 32  # infeasible scenarios that are kept, for cuts and for messages


@dataclass(frozen=True, eq=False)
class FixedDecision(Policy[Problem]):
    """The policy that takes the first-stage `point`. A failure is a scenario's features.

    With integer recourse, each cost may be above the least by `tolerance`. A `relaxed` policy lets
    the second stage's integers be fractions.
    """

    noun = "decision"

    point: Array
    tolerance: float = 0.0
    relaxed: bool = False

    def workload(self, model: Problem) -> Workload:
        task, count = task_size(model), model.sampler.scenario_count
        width = max(model.sampler.size + model.features.extra, 1)
        design = max(task, scenarios_in(model, model.tuning.design_seconds, 256))
        return Workload(
            task=task,
            batch=min(LARGEST_DRAW / width, design),
            guard=guard_scenarios(model),
            listable=math.inf if count is None or count * width > 10 * LARGEST_DRAW else count,
            threads_pay=capabilities_of(model).releases_gil,
        )

    def follow(
        self, model: Problem, deadline: Deadline, scenarios: Array, draw: Draw | None = None
    ) -> Followed:
        values, outputs = self.costs_in(model, deadline, scenarios)
        return Followed(values, list(scenarios[values == math.inf][:_EXAMPLES]), outputs)

    def costs_in(
        self, problem: Problem, deadline: Deadline, features: Array
    ) -> tuple[Array, Array | None]:
        """Return each scenario's total cost, and the further figures of a subclass or None."""
        oracle = SecondStage(relaxation_of(problem) if self.relaxed else problem, deadline)
        recourse = oracle.solve_many(self.point, features, tolerance=self.tolerance).values
        return Functions(problem.first).cost(self.point)[0] + recourse, None

    def fault(self, model: Problem, failure: Array) -> str:
        return conflict(model, self.point, failure)

    def rare_events(
        self, model: Problem, axes: Axes, risk: RiskMeasure | None, seed: Seed, deadline: Deadline
    ) -> EventsFound:
        return find_rare_events(RecourseProbe(model, self.point, deadline), axes, risk, seed)

    def figures(self, model: Problem, deadline: Deadline) -> Figures:
        """Return the further figures of a subclass, for the search for their rare events."""

        def function(scenarios: Array) -> Array:
            features = model.features.of(scenarios, model.sampler)
            costs, outputs = self.costs_in(model, deadline, features)
            defined = np.where(np.isfinite(np.asarray(outputs)), np.asarray(outputs), np.nan)
            return np.where((costs == math.inf)[:, None], math.inf, defined)

        return Figures(model.sampler, function, model.second.columns, deadline)


def infeasible_scenarios(problem: Problem, costs: Costs) -> Array:
    """Return the features of a few scenarios in which a decision was found infeasible."""
    examples = costs.failures[:_EXAMPLES]
    return np.reshape(examples, (len(examples), problem.sampler.size + problem.features.extra))
