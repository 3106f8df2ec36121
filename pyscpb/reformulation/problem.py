"""Compiled two-stage and multistage problems: plain, picklable data that knows nothing of Pyomo."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.seeds import Seed, generator
from pyscpb.core.stage.labels import Labels
from pyscpb.core.stage.requirements import Coupling, Requirement
from pyscpb.core.stage.stage import Conditioning, Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.uncertainty.features import Features
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION, Proposal
from pyscpb.uncertainty.sampler import Sampler, ScenarioSet

AT_FIRST_USE = -1  # in place of the period in which a random value is revealed


@dataclass(frozen=True, eq=False)
class Problem:
    """A two-stage program: minimise the first stage's objective plus the second's mean optimum.

    The inputs of `second` are the variables of `first`. The user's objective is `sign` times
    ours, so that the inside always minimises.
    """

    first: Stage
    second: Stage
    sampler: Sampler
    first_labels: Labels
    second_labels: Labels
    sign: float = 1.0
    features: Features = field(default_factory=Features)
    unproved: tuple[str, ...] = ()  # rows and objectives whose convexity no rule proves
    param_values: tuple[float, ...] = ()  # what the model's random Params hold; NaN for nothing
    tuning: Tuning = DEFAULT_TUNING
    units: Array | float = 1.0  # the user's decision is `units` times ours
    origin: Array | float = 0.0  # plus `origin`
    objective_unit: float = 1.0  # and the user's objective `sign * objective_unit` times ours
    conditioning: Conditioning | None = None  # what scaling remembers of the user's numbers
    common_start: object = None  # where each new oracle begins, in place of a cold start
    aversion: Aversion | None = None  # if this is the risk-averse form of another problem
    risk: RiskMeasure | None = None  # replaces the mean, if it has no extensive form
    relaxation: Problem | None = None  # of integer recourse, once it has a common start
    scenario_names: tuple[str, ...] = ()  # if the one distribution is a list of named scenarios
    requirements: tuple[Requirement, ...] = ()  # on rows of `second`, which are then not hard
    coupling: Coupling | None = None  # in their place, once those rows have left the stage

    @property
    def has_integer_recourse(self) -> bool:
        return len(self.second.integers) > 0

    @property
    def integer_columns(self) -> Array:
        """The second stage's columns that hold integers of either stage."""
        return np.append(self.first.integers, self.second.inputs + self.second.integers)

    @property
    def factor(self) -> float:
        """The user's objective over the scaled one."""
        return self.sign * self.objective_unit

    @property
    def constant(self) -> float:
        """The fixed part of the objective. Scaling moves a large one out of the second stage."""
        return float(self.first.constant.base[0])

    def scenarios(self, seed: Seed, count: int) -> Array:
        """Draw `count` scenarios and return their features. Each seed is an independent sample."""
        drawn = self.sampler.draw(generator(seed), count)
        return self.features.of(drawn, self.sampler)

    def sample(self, seed: Seed, count: int, proposal: Proposal = TRUE_DISTRIBUTION) -> ScenarioSet:
        """Draw `count` scenarios from a proposal distribution, weighted by likelihood ratios."""
        drawn = self.sampler.sample(generator(seed), count, proposal)
        return replace(drawn, features=self.features.of(drawn.features, self.sampler))

    def all_scenarios(self) -> ScenarioSet:
        """List every scenario of a finite distribution, with its probability."""
        scenarios, weights = self.sampler.enumerate()
        return ScenarioSet(self.features.of(scenarios, self.sampler), weights, exhaustive=True)

    def point_at(self, decision: Array) -> Array:
        """Return the user's decision as a point of the first stage, before any is added to it."""
        return (decision - self.origin) / self.decision_units

    def decision_at(self, point: Array) -> Array:
        """Return a first-stage point in the user's units, without the variables that we added."""
        return point[: len(self.first_labels.variables)] * self.decision_units + self.origin

    @property
    def decision_units(self) -> Array:
        """The units of the first-stage variables, without those that we added."""
        units = np.broadcast_to(self.units, self.first.variables)
        return units[: len(self.first_labels.variables)]

    def named(self, point: Array) -> dict[str, float]:
        """Return the user's first-stage variables at a point, by name and in the user's units."""
        names = [variable.name for variable in self.first_labels.own]
        return dict(zip(names, self.decision_at(point).tolist(), strict=False))


@dataclass(frozen=True, eq=False)
class Aversion:
    """The recourse cost under a mean plus CVaR, as a function of the risk-neutral cost Q.

    Q is the recourse cost of the `neutral` problem, and `level` is CVaR's. The risk-averse cost
    is Q + `tail_weight` (Q − η)⁺, where η is `unit` times the last first-stage variable.
    """

    neutral: Problem
    level: float
    tail_weight: float
    unit: float

    def threshold(self, point: Array) -> float:
        """Return η at a point of the risk-averse problem."""
        return self.unit * float(point[-1])

    def averse_costs(self, point: Array, costs: Array) -> Array:
        """Return the risk-averse recourse costs that follow from these Q."""
        return costs + self.tail_weight * (costs - self.threshold(point)).clip(min=0)

    def neutral_costs(self, point: Array, costs: Array) -> Array:
        """Return the Q from which these risk-averse costs came."""
        mixed = (costs + self.tail_weight * self.threshold(point)) / (1 + self.tail_weight)
        return np.minimum(costs, mixed)


@dataclass(frozen=True)
class InitialState:
    """The `column` that stands for a variable before the first period, and the `value` that it has.

    Its bounds are those of the `closing` column, which is that variable in the last period.
    """

    column: int
    closing: int
    value: float


@dataclass(frozen=True, eq=False)
class Horizon:
    """A multistage program as it was read: one model of all periods, and when what is known.

    The model is the second stage of `problem`, whose first stage is empty. Period p has two
    decision epochs: 2p before its random values are seen, and 2p + 1 after. Nonanticipativity lets
    a variable depend only on the values that are revealed before its epoch.
    """

    problem: Problem
    periods: tuple[Hashable, ...]
    epochs: Array  # at which each variable is decided
    revealed: Array  # the period of each random value, or `AT_FIRST_USE`
    untimed: tuple[str, ...] = ()  # the variables decided at the start for lack of a time index
    openings: tuple[int, ...] = ()  # the columns whose time index comes before the first period
    initial: tuple[InitialState, ...] = ()  # in the order of their columns
    discount: float | None = None  # of each repetition, if the horizon repeats for ever

    def period_at(self, epoch: int) -> str:
        """Name the period of a decision epoch for a message, as in `period 3`."""
        return f"period {self.periods[epoch // 2]}"
