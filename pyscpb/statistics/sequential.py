"""The objective of a decision and the bound on its gap, from scenarios that did not shape it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import NEVER, Deadline
from pyscpb.common.powers import power_above, power_below
from pyscpb.common.records import storable
from pyscpb.common.seeds import Purpose
from pyscpb.execution.context import Run
from pyscpb.execution.sizes import scenarios_in
from pyscpb.recourse.separation import Separator
from pyscpb.saa.benders_cuts import NotConvex
from pyscpb.saa.exact import exact_fit, is_small
from pyscpb.statistics.convexity_check import cuts_hold
from pyscpb.statistics.estimation import cost_of, sample_costs
from pyscpb.statistics.intervals import Summary, chance_bound, summarise
from pyscpb.statistics.replications import (
    BATCHES,
    NOISE,
    GapEstimate,
    plenty,
    size_to_see,
    take_look,
)
from pyscpb.transforms.risk import adjusted

_FEWEST_SCENARIOS = 1024  # for the objective: they miss a 1-in-200 event once in 170 runs
_ATOMS_SEEN = 5  # times that the rarest known outcome should come up among them
_HURRIED = 64  # scenarios, when time is up
_WORTH_MORE = 0.8  # larger batches are tried while they cut the bound to this share
TOO_OFTEN = 0.01  # a decision that is infeasible more often gets no gap, not even a conditional one
MOST_CORNERS = 1024


@storable
@dataclass(frozen=True)
class Assessment:
    point: Array
    objective: Summary
    percentiles: Array
    witnesses: Array  # scenarios in which the point is infeasible
    bound: float = math.inf  # on the gap


class SequentialSampling:
    """Keeps the latest assessment of a run, and numbers its looks."""

    def __init__(self, run: Run) -> None:
        self._run, self._looks, self._estimates = run, 0, 0
        self.latest: Assessment | None = None
        self.tightest: Assessment | None = None  # of those with a bound
        self.radius = 0.0
        # A tree takes about as long on 32 scenarios as on 8.
        self.smallest = scenarios_in(run.base, 0.004, 32 if len(run.base.first.integers) else 8)

    def target(self, objective: Summary) -> float:
        """The absolute gap that ends the run. Near 0, the costs' spread stands in for a size."""
        options, magnitude = self._run.options, objective.magnitude
        absolute = (options.absolute_gap or 0.0) / self._run.base.objective_unit
        if magnitude > 0 or options.absolute_gap is not None:
            return max(absolute, (options.gap or 0.0) * magnitude)
        return max((options.gap or 0.0) * objective.spread, 2 * NOISE)

    def reached(self) -> bool:
        latest = self.latest
        return latest is not None and latest.bound <= self.target(latest.objective)

    def covers(self, point: Array) -> bool:
        return self.latest is not None and np.array_equal(self.latest.point, point)

    def estimate(self, point: Array, samples: int = 0, hurried: bool = False) -> Assessment:
        """The objective, on at least `samples` scenarios."""
        run, base = self._run, self._run.base
        rarest = min((source.rarest() or 1.0 for source in base.sampler.sources), default=1.0)
        samples = max(samples, scenarios_in(base, 0.3, _FEWEST_SCENARIOS))
        samples = max(samples, min(power_above(_ATOMS_SEEN / rarest), plenty(run)))
        if is_small(base):
            samples = max(samples, base.sampler.scenario_count or 0)
        if hurried:
            samples = scenarios_in(base, 0.05, _HURRIED)
        self._estimates += 1
        seed = run.seed(Purpose.OBJECTIVE, self._estimates)

        def compute() -> Assessment:
            deadline: Deadline = NEVER if hurried else run.last_deadline
            valuer = cost_of(run.decision(point))
            costs = sample_costs(run.workers, base, valuer, seed, samples, deadline)
            values = adjusted(run.risk, costs.values, costs.weights)
            objective = summarise(values, costs.weights, run.options.confidence)
            run.report("objective", objective.mean)
            return Assessment(point, objective, costs.percentiles(), costs.witnesses)

        self.latest = run.step("objective", [point, seed, samples], compute)
        return self.latest

    def least_size(self, objective: Summary) -> int:
        """Of a batch, for a look to have a chance."""
        return max(self.smallest, size_to_see(self._run, objective, self.target(objective)))

    def look(self, point: Array, size: int, target: float, give_up: bool = False) -> GapEstimate:
        """Try to bound the gap of a point. A look that is complete becomes the latest."""
        self._check_convexity(point)
        if self._run.options.time_limit is not None:  # the look may use up the time
            self.assessed(point)
        self._looks += 1
        look = take_look(self._run, point, self._looks, size, target, self.radius, give_up)
        if look.complete:
            latest = self.assessed(point, power_below(BATCHES * size / 3))
            if latest.objective.infeasible <= TOO_OFTEN:
                self._accept(latest, look.bound(self._run, latest.objective))
        return look

    def tighten(self, point: Array, size: int = 0, largest: int = 0) -> None:
        """Look with ever larger batches, until the target is met or they stop helping."""
        run, size = self._run, max(size, self.smallest)
        latest = self.assessed(point, power_below(BATCHES * size / 3))
        # A mean that leaves scenarios out says nothing about an optimum that keeps them.
        if latest.objective.infeasible > (0 if is_small(run.base) else TOO_OFTEN):
            return
        if is_small(run.base):
            self._check_convexity(point)
            self._accept(latest, max(latest.objective.mean - exact_fit(run, point).bound, 0.0))
            return
        largest = largest or scenarios_in(run.base, 0.7, least=64)
        largest = max(largest, size, self.least_size(latest.objective))
        while not self.reached():
            before = self.assessed(point).bound
            self.look(point, size, self.target(latest.objective))
            if size >= largest or _WORTH_MORE * before < self.assessed(point).bound < math.inf:
                return
            size = min(4 * size, largest)

    def exact(self, point: Array) -> None:
        """Record a point that is optimal over all scenarios."""
        self._check_convexity(point)
        self._accept(self.estimate(point, self._run.base.sampler.scenario_count or 0), 0.0)

    def infeasibility(self, assessment: Assessment) -> float | None:
        """A bound on the chance of an infeasible second stage, where that is in question."""
        run, objective = self._run, assessment.objective
        if not objective.margin:  # every scenario was tried
            return objective.infeasible or None
        if not objective.infeasible:
            if not len(run.cuts):
                return None
            separator, scenario = Separator(run.problem), run.cuts.witnesses[0]
            broken, complete = separator.probe(assessment.point, scenario, MOST_CORNERS)
            if complete and not len(broken):
                return None
        seen = round(objective.infeasible * objective.samples)
        return chance_bound(seen, objective.samples, run.options.confidence)

    def assessed(self, point: Array, samples: int = 0) -> Assessment:
        return self.latest if self.latest and self.covers(point) else self.estimate(point, samples)

    def _accept(self, assessment: Assessment, bound: float) -> None:
        self.latest = latest = replace(assessment, bound=min(bound, assessment.bound))
        if latest.bound < (math.inf if self.tightest is None else self.tightest.bound):
            self.tightest = latest
        objective = latest.objective
        lowest = objective.mean - objective.margin - latest.bound
        self._run.report("certificate", objective.mean, lowest)

    def _check_convexity(self, point: Array) -> None:
        run = self._run
        if run.problem.unproved:
            arguments = [(point, run.cuts, run.seed(Purpose.GEOMETRY))]
            if not all(run.map(cuts_hold, run.last_deadline, arguments)):
                raise NotConvex
