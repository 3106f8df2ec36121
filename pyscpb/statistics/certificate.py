"""The objective of a decision and the bound on its gap, from scenarios that did not shape it."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.arrays import Array
from pyscpb.deadline import NEVER, Deadline
from pyscpb.execution.run import Run
from pyscpb.execution.sizes import affordable, power_above
from pyscpb.feasibility.separation import Separator
from pyscpb.sampled.exact import exact_fit, is_small
from pyscpb.sampled.multicut import NotConvex
from pyscpb.seeds import Purpose
from pyscpb.statistics.convexity import cuts_hold
from pyscpb.statistics.costs import cost_of, sample_costs
from pyscpb.statistics.intervals import Summary, chance_bound, margin_of, summarise
from pyscpb.statistics.replication import replicate
from pyscpb.stored import storable
from pyscpb.transforms.risk import adjusted

BATCHES = 10
_FEWEST_SCENARIOS = 1024  # for the objective: they miss a 1-in-200 event once in 170 runs
_ATOMS_SEEN = 5  # times that the rarest known outcome should come up among them
_HURRIED = 64  # scenarios, when time is up
# An event that n scenarios miss has a chance of about this many in n.
_UNSEEN = 2.0
_LEAST_JUMP = 0.25  # standard deviations of the cost; batches that agree prove no gap of 0
_NOISE = 1e-7  # relative; below this the solvers' own tolerances decide
_WORTH_MORE = 0.8  # larger batches are tried while they cut the bound to this share
MOST_CORNERS = 256


@storable
@dataclass(frozen=True)
class Assessment:
    point: Array
    objective: Summary
    percentiles: Array
    witnesses: Array  # scenarios in which the point is infeasible
    bound: float = math.inf  # on the gap


class Assessor:
    """Look k may be wrong with the chance 6α / (πk)², so all looks together with at most α."""

    def __init__(self, run: Run) -> None:
        self._run, self._looks, self._estimates = run, 0, 0
        self.latest: Assessment | None = None
        self.radius = 0.0
        self.smallest = affordable(run.base, 0.004, least=8)  # batch
        self._plenty = affordable(run.base, 4.0, least=64 * BATCHES)  # scenarios in all batches

    def target(self, objective: Summary) -> float:
        """The absolute gap that ends the run. Near 0, the spread of costs stands in for their size."""
        options, magnitude = self._run.options, objective.magnitude
        absolute = (options.absolute_gap or 0.0) / self._run.base.objective_unit
        if magnitude > 0 or options.absolute_gap is not None:
            return max(absolute, (options.gap or 0.0) * magnitude)
        return max((options.gap or 0.0) * objective.spread, 2 * _NOISE)

    def reached(self) -> bool:
        latest = self.latest
        return latest is not None and latest.bound <= self.target(latest.objective)

    def covers(self, point: Array) -> bool:
        return self.latest is not None and np.array_equal(self.latest.point, point)

    def estimate(self, point: Array, samples: int = 0, hurried: bool = False) -> Assessment:
        """The objective, on at least `samples` scenarios."""
        run, base = self._run, self._run.base
        rarest = min((source.rarest() or 1.0 for source in base.sampler.sources), default=1.0)
        samples = max(samples, affordable(base, 0.3, _FEWEST_SCENARIOS))
        samples = max(samples, min(power_above(_ATOMS_SEEN / rarest), self._plenty))
        if is_small(base):
            samples = max(samples, base.sampler.scenario_count or 0)
        if hurried:
            samples = affordable(base, 0.05, _HURRIED)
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

    def size_for(self, objective: Summary) -> int:
        """The smallest batch at which an unseen event cannot account for the whole target."""
        needed = _UNSEEN * objective.reach / max(self.target(objective), _NOISE)
        return max(self.smallest, power_above(min(needed, self._plenty) / BATCHES))

    def look(self, size: int, give_up: bool = False) -> float:
        """Bound the gap of the latest point with batches of this size. Returns their mean gap.

        With `give_up`, batches that already miss the target end the look with no bound.
        """
        run, latest = self._run, self.latest
        assert latest is not None
        self._check_convexity(latest.point)
        self._looks += 1
        objective, target = latest.objective, self.target(latest.objective)
        seeds = [run.seed(Purpose.CERTIFICATE, self._looks, batch) for batch in range(BATCHES)]
        tasks = [(latest.point, run.cuts, seed, size, target, self.radius) for seed in seeds]
        gaps, jump = [], _LEAST_JUMP * objective.spread
        with closing(run.map(replicate, run.last_deadline, tasks)) as replications:
            for replication in replications:
                run.monitor.show(run.samples, f"certificate, batch {len(gaps) + 1} of {BATCHES}")
                gaps.append(replication.gap)
                jump, mean = max(jump, replication.jump), float(np.mean(gaps))
                if mean == math.inf or (give_up and mean > target * (0.8 + 1.2 / len(gaps))):
                    return mean
        count = BATCHES * size
        risk = (1 - run.options.confidence) * 6 / (math.pi * self._looks) ** 2
        bound = mean + margin_of(np.array(gaps), jump, count, risk) + _NOISE * abs(objective.mean)
        if count < self._plenty:
            bound = max(bound, _UNSEEN * objective.reach / count)
        self._accept(latest, bound)
        return mean

    def tighten(self, point: Array, size: int, largest: int) -> None:
        """Look with ever larger batches, until the target is met or they stop helping."""
        latest = self.latest if self.latest and self.covers(point) else self.estimate(point)
        if is_small(self._run.base):
            self._check_convexity(point)
            self._accept(
                latest, max(latest.objective.mean - exact_fit(self._run, point).bound, 0.0)
            )
            return
        largest = max(largest, size, self.size_for(latest.objective))
        while not self.reached():
            before = self.latest.bound if self.latest else math.inf
            self.look(size)
            after = self.latest.bound if self.latest else math.inf
            if size >= largest or _WORTH_MORE * before < after < math.inf:
                return
            size = min(4 * size, largest)

    def exact(self, point: Array, bound: float) -> None:
        """Record a point whose gap is known without sampling."""
        self._check_convexity(point)
        self._accept(self.estimate(point, self._run.base.sampler.scenario_count or 0), bound)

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

    def _accept(self, assessment: Assessment, bound: float) -> None:
        self.latest = latest = replace(assessment, bound=min(bound, assessment.bound))
        objective = latest.objective
        lowest = objective.mean - objective.margin - latest.bound
        self._run.report("certificate", objective.mean, lowest)

    def _check_convexity(self, point: Array) -> None:
        run = self._run
        if run.problem.unproved:
            arguments = [(point, run.cuts, run.seed(Purpose.GEOMETRY))]
            if not all(run.map(cuts_hold, run.last_deadline, arguments)):
                raise NotConvex
