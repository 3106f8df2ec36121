"""How each kind of program is solved on some rows of its histories, and valued on others."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.api.analysis.evaluation import Subject
from pyscpb.api.analysis.plans import Given, plan_of, scaled_for_evaluation
from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.indicators import IndicatorList
from pyscpb.multistage import solve as multistage
from pyscpb.multistage.evaluation import PathPolicy, solves_per_path
from pyscpb.multistage.graph.building import policy_graph_of
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.storage.policy import policy_from
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.recourse.sizes import EFFORT_PER_SECOND, scenarios_in
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.scaling import Scaled
from pyscpb.results.result import Result
from pyscpb.runtime.options import Options
from pyscpb.statistics.costs import Costs
from pyscpb.twostage import solve as two_stage
from pyscpb.twostage.methods.method import Auto, Extensive, Settings
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.measuring import DecisionWithRule, first_stage_cost
from pyscpb.twostage.service_levels.recourse_rule import tailed
from pyscpb.uncertainty.sampler import Sampler

_FEWEST_FOLDS, _MOST_FOLDS = 3, 10
# With many stages a path takes many rows of one fold, so the folds must be long.
_FEWEST_LONG_FOLDS, _MOST_LONG_FOLDS = 2, 5
_BRANCHING = 50  # times an extensive form's size and the root of its integers: about HiGHS's work
_FEWEST_SCENARIOS, _MOST_SCENARIOS = 256, 16_384
_STAGE_WORK_PER_SECOND = 3e6  # a stage's solves times its size, in a whole multistage run
_PATH_WORK_PER_SECOND = 2e8  # the same in a simulation, by `solves_per_path`
_PILOT_SHARE = 0.3  # of the time that is left, for the pilot problem of the scaling
_NO_INDICATORS = IndicatorList().finished()


class Procedure(ABC):
    """The way from a distribution to a result, which cross-validation repeats on fewer rows."""

    @property
    @abstractmethod
    def sampler(self) -> Sampler:
        """The program's distribution, with all rows."""

    @abstractmethod
    def folds(self, result: Result) -> int:
        """Return how many folds are affordable, by the work that this result took."""

    @abstractmethod
    def scenarios(self) -> int:
        """Return how many scenarios to pair held-out rows in, if they cannot be listed."""

    @abstractmethod
    def fit(self, sampler: Sampler, options: Options, result: Result) -> Result:
        """Solve under another distribution, with no more care than `result` and the options ask.

        It must not start from that result, which has seen the held-out rows.
        """

    @abstractmethod
    def subject(self, result: Result, deadline: Deadline) -> Subject:
        """Return a result's decision or policy in the form that the evaluator takes."""

    def known_cost(self, subject: Subject) -> float:
        """Return the part of a decision's scaled cost that is to be kept out of the optimism."""
        return 0.0

    def levels(self, subject: Subject, costs: Costs) -> dict[str, Array]:
        """Return by name what each service level measures in each scenario, in the user's units."""
        return {}


@dataclass
class TwoStageProcedure(Procedure):
    """Solves a two-stage `problem` by the method that has these `settings`."""

    problem: Problem
    settings: Settings
    _scaling: Scaled | None = field(default=None, init=False)

    @property
    def sampler(self) -> Sampler:
        return self.problem.sampler

    def folds(self, result: Result) -> int:
        problem = self.problem
        count = min(problem.sampler.scenario_count or result.samples, result.samples)
        chances = sum(each.kind == "chance" for each in problem.requirements)
        integers = len(problem.first.integers) + count * (len(problem.second.integers) + chances)
        branching = _BRANCHING * count * problem.second.size * math.sqrt(integers)
        work = result.samples * capabilities_of(problem).effort + branching
        affordable = problem.tuning.folds_seconds * EFFORT_PER_SECOND / max(work, 1)
        return int(np.clip(affordable, _FEWEST_FOLDS, _MOST_FOLDS))

    def scenarios(self) -> int:
        seconds = self.problem.tuning.held_out_seconds
        return min(scenarios_in(self.problem, seconds, _FEWEST_SCENARIOS), _MOST_SCENARIOS)

    def fit(self, sampler: Sampler, options: Options, result: Result) -> Result:
        tuning = replace(self.problem.tuning, exact_budget_seconds=0.0)
        if self.folds(result) == _FEWEST_FOLDS:
            tuning = replace(tuning, chance_binaries=0)
        if result.objective.low < result.objective.high and self.settings == Auto():
            options = replace(options, max_samples=max(result.samples, 1))
        settings = Auto() if self.settings == Extensive() else self.settings
        problem = replace(self.problem, sampler=sampler, tuning=tuning)
        return two_stage.solve(problem, settings, options, None)

    def subject(self, result: Result, deadline: Deadline) -> Subject:
        return self.subject_of(Given(self.decision_of(result), result.multipliers), deadline)

    def subject_of(self, given: Given, deadline: Deadline) -> Subject:
        return plan_of(self.scaling(deadline), self.problem, given, deadline).subject()

    def decision_of(self, result: Result) -> Array:
        return self.problem.first_labels.completed(np.array(list(result.decision.values())))

    def scaling(self, deadline: Deadline) -> Scaled:
        """Return the problem as decisions are valued on it. It is scaled once."""
        if self._scaling is None:
            self._scaling = scaled_for_evaluation(self.problem, deadline.share(_PILOT_SHARE))
        return self._scaling

    def known_cost(self, subject: Subject) -> float:
        """Return the first stage's cost, if there are service levels.

        Without them the total is flat at an optimum, so a fold's total stands for the result's.
        With them, a fold that lacks the hardest rows simply buys less.
        """
        model, policy = subject
        if not isinstance(policy, DecisionWithRule):
            return 0.0
        return first_stage_cost(model, policy.point)

    def levels(self, subject: Subject, costs: Costs) -> dict[str, Array]:
        if not self.problem.requirements:
            return {}
        coupling, outputs = coupling_of(subject[0]), np.asarray(costs.outputs)
        count = len(coupling.requirements)
        levels = outputs[:, :count].copy()
        levels[:, tailed(subject[0])] = outputs[:, count:]
        return {
            each.name: each.origin + unit * level
            for each, unit, level in zip(
                coupling.requirements, coupling.units, levels.T, strict=True
            )
        }


@dataclass(frozen=True)
class MultistageProcedure(Procedure):
    """Solves a policy graph. A fold trains as long as the solve did, and needs no certificate."""

    graph: PolicyGraph

    @property
    def sampler(self) -> Sampler:
        return self.graph.sampler

    def folds(self, result: Result) -> int:
        work = max(result.samples * self.graph.size, 1)
        affordable = self.graph.problem.tuning.folds_seconds * _STAGE_WORK_PER_SECOND / work
        return int(np.clip(affordable, _FEWEST_LONG_FOLDS, _MOST_LONG_FOLDS))

    def scenarios(self) -> int:
        graph = self.graph
        work = solves_per_path(graph, controlled=False) * graph.size
        paths = graph.problem.tuning.held_out_seconds * _PATH_WORK_PER_SECOND / work
        return int(np.clip(paths, _FEWEST_SCENARIOS, _MOST_SCENARIOS))

    def fit(self, sampler: Sampler, options: Options, result: Result) -> Result:
        horizon = self.graph.horizon
        graph = policy_graph_of(
            replace(horizon, problem=replace(horizon.problem, sampler=sampler)),
            timing=self.graph.timing,
        )
        if result.method == "sddp":
            budget = max(result.samples, 1)
            options = replace(options, gap=None, absolute_gap=None, max_samples=budget)
        return multistage.solve(graph, result.method, options, _NO_INDICATORS)

    def subject(self, result: Result, deadline: Deadline) -> Subject:
        return self.graph, PathPolicy(policy_from(self.graph, result.policy), _NO_INDICATORS)
