"""Pilot solves, which compare the recourse cost in extreme scenarios with an ordinary sample."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.errors import Error
from pyscpb.core.seeds import Seed, generator
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.integer import has_large_trees
from pyscpb.recourse.rare_events.axes import Axes
from pyscpb.recourse.relaxation import relaxation_has_costs, relaxation_of
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.designs import uniforms
from pyscpb.uncertainty.proposal import RareEvent
from pyscpb.uncertainty.sampler import Sampler

OUTLIER = 12.0  # standard deviations. The ordinary margins cover the events that move less
ORDINARY = 48  # scenarios of the true distribution, which give the standard deviations
_CHUNK = 1_000_000  # numbers in the scenarios that are solved together
_ROUNDING = 1e-7  # relative; the least standard deviation of a cost that does not vary
_LEAST_SLOPE = 0.25  # of the first-stage costs: the least standard deviation of the subgradient
_UNUSUAL = 3.0  # standard deviations, past which the scenario of all medians is no typical one
_CONFIRMING, _FEWEST_OUTLIERS = 32, 6  # draws of an event; about half of a true one's stand out
INFEASIBLE = 1e6  # the effect of an atom that makes the second stage infeasible
JUMP = 4.0  # a factor between the effects of neighbouring depths that no smooth tail shows
_GENTLE = 0.25  # of the variance; a smooth tail that adds less is within any sample's margin


@dataclass(frozen=True)
class PilotCosts:
    """Each scenario's recourse cost and subgradient. The cost is NaN if it has no answer."""

    costs: Array
    slopes: Array


class Probe(ABC):
    """The cost in which rare events are sought, as a function of the scenario.

    Attributes:
        sampler: The distribution of the scenarios.
        slopes: The length of the cost's subgradient.
        columns: How many numbers one solve holds.
        constant: The fixed part of the cost, which rounding does not grow with.
        other_costs: What the objective holds beside this cost, such as the first stage's.
        cost_slope: The length of the gradient of those other costs.
        least_spread: A standard deviation that the cost is taken to have at least.
        skips_gentle_tails: Whether a tail that `is_gentle` is left to ordinary sampling.
        surely_drawn: The probability from which on that sampling meets a band of such a tail.
        deadline: That of the run, by which the survey of a slow sampler is sized.
    """

    sampler: Sampler
    slopes: int
    columns: int
    constant = other_costs = cost_slope = least_spread = 0.0
    skips_gentle_tails, surely_drawn, deadline = False, 1.0, NEVER

    @abstractmethod
    def solve(self, scenarios: Array) -> PilotCosts:
        """Return the cost and the subgradient for each row of random values."""


class RecourseProbe(Probe):
    """The recourse cost of a two-stage problem at the decision `point`."""

    def __init__(self, problem: Problem, point: Array, deadline: Deadline) -> None:
        self._problem, self._point, self.deadline = problem, point, deadline
        self.sampler, self.slopes, self.columns = (
            problem.sampler,
            len(point),
            problem.second.columns,
        )
        self.constant = float(problem.second.constant.base[0])
        self.other_costs = Functions(problem.first).cost(point)[0]
        self.cost_slope = float(np.linalg.norm(problem.first.cost.base))
        self._oracle = SecondStage(relaxation_of(problem), deadline)
        # A pilot solves up to thousands of scenarios, which large trees would make too slow.
        relaxed = has_large_trees(problem) and relaxation_has_costs(problem)
        whole = problem.has_integer_recourse and not relaxed
        self._whole = SecondStage(problem, deadline) if whole else None

    def solve(self, scenarios: Array) -> PilotCosts:
        features = self._problem.features.of(scenarios, self.sampler)
        batch = self._oracle.solve_many(self._point, features, [None] * len(features))
        whole = batch if self._whole is None else self._whole.solve_many(self._point, features)
        return PilotCosts(whole.values, np.asarray(batch.subgradients))


class Pilot:
    """Measures the *effect* of scenarios on the cost of a `Probe`.

    The effect is how far a scenario moves the cost or its subgradient from the usual, in standard
    deviations of an ordinary sample. A scenario whose effect exceeds `OUTLIER` is an outlier.

    The subgradient shows an event that costs this decision nothing, but would reward another.
    """

    def __init__(self, probe: Probe, axes: Axes, seed: Seed) -> None:
        self.probe, self.axes, self.rng = probe, axes, generator(seed)
        self.chunk = max(_CHUNK // (len(axes) + probe.columns + probe.sampler.size), 1)
        # Under CVaR, each unit of cost beyond the threshold counts this many more times.
        self.threshold, self.tail_weight = math.inf, 0.0

        sampler = probe.sampler
        cube = uniforms("sobol", self.rng, ORDINARY, sampler.dimensions)
        scenarios = sampler.at(cube, self.rng)
        # Values that only a function can draw stay at their most central draw in every trial.
        self._drawn = np.repeat(
            [not s.uniforms for s in sampler.sources], [s.size for s in sampler.sources]
        )
        drawn = scenarios[:, self._drawn]
        self._central = drawn[np.abs(drawn - np.median(drawn, axis=0)).sum(axis=1).argmin()]
        ordinary = self.probe.solve(scenarios)
        feasible = np.isfinite(ordinary.costs)
        self.ordinary_costs = ordinary.costs[feasible]
        if self.is_usable:
            self._measure(PilotCosts(self.ordinary_costs, ordinary.slopes[feasible]))

    @property
    def is_usable(self) -> bool:
        """Whether most ordinary scenarios are feasible, so that there is a cost to compare with."""
        return 2 * len(self.ordinary_costs) > ORDINARY

    @cached_property
    def usual_scenario(self) -> Array:
        """The scenario from which every trial starts."""
        return self._scenarios_at(self.axes.points(np.zeros((1, len(self.axes.centre)))))[0]

    def solve(self, scenarios: Array) -> PilotCosts:
        """Solve these scenarios. One that raises an error has the cost NaN."""
        return self._answered(self.probe.solve, scenarios)

    def at_scores(self, scores: Array, trials: Array | None = None) -> PilotCosts:
        """Solve the scenarios that have these normal scores, and the atoms of the trials."""
        parts = []
        for first in range(0, len(scores), self.chunk):
            rows = slice(first, first + self.chunk)
            cube = self.axes.points(scores[rows], None if trials is None else trials[rows])
            parts.append(self._solve_points(cube))
        return _joined(parts, self.probe.slopes)

    def trial_effects(self, trials: Array) -> Array:
        """Return the effect of each trial.

        Far in a tail a model may be infeasible or undefined though no user would ever notice. That
        has the effect NaN. An atom is an outcome that the user declared, so there it counts.
        """
        outcomes = self.at_scores(self.axes.scores(trials), trials)
        declared = ~trials[:, : self.axes.tails].any(axis=1) & (outcomes.costs == math.inf)
        return np.where(declared, INFEASIBLE, self.effects(outcomes))

    def confirms(self, event: RareEvent) -> bool:
        """Tell whether an event is still an outlier when the other values are drawn at random.

        That is in doubt only if the scenario of all medians, where trials begin, is unusual.
        """
        if abs(self._usual.costs[-1] - self.median) <= _UNUSUAL * self.spread:
            return True
        cube = uniforms("sobol", self.rng, _CONFIRMING, self.probe.sampler.dimensions)
        for tilt in event.tilts:
            tilt.move(cube)
        outcomes = self._solve_points(cube)
        ordinary = PilotCosts(self._usual.costs[:1], self._usual.slopes[:1])
        usual = np.count_nonzero(self._effects_beside(ordinary, outcomes) <= OUTLIER)
        return bool(_CONFIRMING - usual >= _FEWEST_OUTLIERS)

    def effects(self, outcomes: PilotCosts) -> Array:
        """Return how many standard deviations each outcome is from the usual, or NaN."""
        return self._effects_beside(self._usual, outcomes)

    def _effects_beside(self, usual: PilotCosts, outcomes: PilotCosts) -> Array:
        costs = np.where(np.isfinite(outcomes.costs), outcomes.costs, np.nan)
        moves = np.abs(costs[:, None] - usual.costs).min(axis=1)
        moves += self.tail_weight * (costs - self.threshold).clip(min=0)
        turns = np.linalg.norm(outcomes.slopes[:, None] - usual.slopes, axis=2).min(axis=1)
        return np.maximum(moves / self.spread, turns / self._slope_spread)

    def _measure(self, ordinary: PilotCosts) -> None:
        """Find what is usual, and the standard deviations."""
        self.median, slope = float(np.median(ordinary.costs)), np.median(ordinary.slopes, axis=0)
        # With many random values, the scenario of all medians can itself have an unusual cost.
        # A trial starts from there, so it must stand out from both.
        self._usual = PilotCosts(np.array([self.median]), slope[None])
        if np.isfinite((centre := self.at_scores(np.zeros((1, len(self.axes.centre))))).costs[0]):
            self._usual = _joined([self._usual, centre], len(slope))
        size = abs(self.median - self.probe.constant)
        self.spread = typical_deviation(np.abs(ordinary.costs - self.median)) + _ROUNDING * (
            1 + size
        )
        self.spread = max(self.spread, self.probe.least_spread)
        size = max(self.probe.cost_slope, float(np.linalg.norm(slope)), 1.0)
        turns = np.linalg.norm(ordinary.slopes - slope, axis=1)
        self._slope_spread = typical_deviation(turns) + _LEAST_SLOPE * size

    def _solve_points(self, cube: Array) -> PilotCosts:
        return self._answered(lambda rows: self.probe.solve(self._scenarios_at(rows)), cube)

    def _scenarios_at(self, cube: Array) -> Array:
        scenarios = self.probe.sampler.at(cube, self.rng)
        scenarios[:, self._drawn] = self._central
        return scenarios

    def _answered(self, solve: Callable[[Array], PilotCosts], rows: Array) -> PilotCosts:
        """Solve the rows together, or else in halves until those that raise an error are alone."""
        try:
            return solve(rows)
        except Error:
            if len(rows) == 1:
                return PilotCosts(np.full(1, np.nan), np.zeros((1, self.probe.slopes)))
        halves = np.array_split(rows, 2)
        return _joined([self._answered(solve, half) for half in halves], self.probe.slopes)


def is_gentle(masses: Array, effects: Array, inner: Array) -> bool:
    """Tell whether the outlying bands of a tail rise smoothly, and add little to the variance.

    The bands have these probabilities and effects, and their neighbours have the `inner` effects.
    """
    return bool((effects < JUMP * inner).all() and masses @ effects**2 < _GENTLE)


def _joined(parts: list[PilotCosts], variables: int) -> PilotCosts:
    costs = np.concatenate([np.zeros(0), *(part.costs for part in parts)])
    return PilotCosts(
        costs, np.vstack([np.zeros((0, variables)), *(part.slopes for part in parts)])
    )


def typical_deviation(deviations: Array) -> float:
    """Return their root mean square, which one or two outliers may no more than double."""
    squares = np.sort(deviations) ** 2
    return math.sqrt(min(squares.mean(), 4 * squares[:-2].mean()))
