"""The estimate of a decision's objective once the time is up, or after Ctrl-C.

Nothing tells in advance how long a scenario will take. So the samples grow from a handful, and the
largest that ends within the run's overtime counts.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Expired
from pyscpb.core.seeds import Purpose
from pyscpb.recourse.integer import has_large_trees
from pyscpb.recourse.sizes import scenarios_in
from pyscpb.reformulation.problem import Problem
from pyscpb.statistics.intervals import UNKNOWN, Summary
from pyscpb.twostage.certificate.objective import Assessment, assessment_by
from pyscpb.twostage.context import Context

FEW = 16  # scenarios; a smaller sample gives a figure, but no interval
_HANDFUL = 4
_QUICK = 64  # scenarios of continuous recourse, however slow each is
_MOST_SHOWN = 1024  # scenarios for the percentiles, where those need a sample of their own
_LISTED = 4  # all scenarios are valued if they are at most so many times the quick sample
_ROUGH, _FAIR = 0.05, 0.01  # relative gaps to which large integer scenarios are solved at first


def quick_sizes(problem: Problem, factor: int = 1) -> list[int]:
    """Return the sizes of the growing samples. `factor` scales the one that is quick."""
    fewest = FEW if problem.has_integer_recourse else _QUICK
    quick = factor * scenarios_in(problem, problem.tuning.quick_objective_seconds, fewest)
    count = problem.sampler.scenario_count or math.inf
    sizes = [size for size in sorted({_HANDFUL, FEW, quick}) if size < count]
    return [*sizes, int(count)] if count <= _LISTED * quick else sizes


def unvalued(point: Array) -> Assessment:
    """Return the assessment of a decision for which there was no time at all."""
    return Assessment(point, UNKNOWN, np.zeros(0), np.zeros((0, 0)))


def without_false_precision(found: Assessment) -> Assessment:
    """Take away the intervals of a sample that is too small to show its own error."""
    if found.objective.exhaustive or found.objective.samples >= FEW:
        return found

    def unbounded(summary: Summary) -> Summary:
        return replace(summary, margin=math.inf)

    risk = found.risk and [unbounded(each) for each in found.risk]
    return replace(found, objective=unbounded(found.objective), integrality=None, risk=risk)


class QuickEstimate:
    """Values a point on growing samples. `best` is the last estimate that there was time for."""

    def __init__(self, context: Context, point: Array) -> None:
        self._context, self.best = context, unvalued(point)
        sizes = quick_sizes(context.base)
        self._left = [(size, 0.0) for size in sizes]  # each with the gap of its integer scenarios
        if has_large_trees(context.base):
            self._left = [(size, _ROUGH) for size in sizes] + [(sizes[-1], _FAIR), (sizes[-1], 0.0)]

    @property
    def is_exact(self) -> bool:
        """Tell whether every scenario has been solved to optimality."""
        return self.best.objective.exhaustive and not self._left

    def improve(self, estimates: int | None = None) -> Assessment:
        """Make so many more estimates, or all, as far as the run's overtime allows."""
        context = self._context
        # The run's own estimates are numbered from 1, so no decision has seen these scenarios.
        seed = context.seed(Purpose.OBJECTIVE, 0)
        with suppress(Expired):
            for size, tree_gap in self._left[:estimates]:
                context.run.overtime.check()
                evaluator = context.evaluator(seed, size, context.run.overtime)
                shown = min(size, _MOST_SHOWN)
                found = assessment_by(evaluator, context, self.best.point, shown, tree_gap)
                self.best, self._left = without_false_precision(found), self._left[1:]
        return self.best
