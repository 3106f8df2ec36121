"""`method="saa"`: the sample average approximation of one sample, solved to optimality."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.errors import LimitError, ModelError
from pyscpb.recourse.feasibility.diagnosis import unbounded
from pyscpb.recourse.sizes import default_budget, largest_sample, scenarios_in
from pyscpb.reformulation.problem import Problem
from pyscpb.results.record import Status
from pyscpb.runtime.options import Options
from pyscpb.statistics.intervals import Summary
from pyscpb.twostage.certificate.importance import seek_rare_events
from pyscpb.twostage.certificate.sequential import SequentialSampling
from pyscpb.twostage.context import Context
from pyscpb.twostage.methods.method import SAA, Method
from pyscpb.twostage.methods.saa_round import solve_round

_TOLERANCE = 1e-6  # relative
_MOST_SAMPLES = 3  # a sample is drawn again if its solution overlooks a rare event
_ITERATIONS = 32  # that a budget is expected to cover, from a cold start


@dataclass(frozen=True)
class SAAMethod(Method):
    """Solves one sample, and draws it again only if its solution overlooks a rare event."""

    settings: SAA
    has_duals = True

    def check(self, problem: Problem, options: Options) -> None:
        size, most = self.settings.scenarios or 0, largest_sample(problem)
        if size > most:
            raise LimitError(
                f"A sample of {size:,} scenarios is too large: the limit for this model is "
                f'{most:,}. Use method="auto", which finds the size that the gap needs.'
            )

    def search(self, context: Context, sequential: SequentialSampling, start: Array) -> Status:
        size, budget = self._size(context), context.options.max_samples or math.inf
        if 2 * size > budget:
            raise ModelError(f"max_samples must be at least {2 * size:,} for {size:,} scenarios.")
        context.monitor.details["scenarios"] = size
        incumbent, tolerance = context.incumbent, partial(_tolerance, context.problem.constant)
        seek_rare_events(context, start)
        for number in range(_MOST_SAMPLES):
            left = budget - incumbent.samples
            solution = solve_round(
                context, incumbent.point, size, number, tolerance, budget=left
            ).solution
            if solution.value == -math.inf:
                raise unbounded(context.problem, solution.point)
            incumbent.move_to(solution.point)
            if (
                not seek_rare_events(context, solution.point)
                or incumbent.samples + 2 * size > budget
            ):
                break
        return "sample_limit" if incumbent.samples + size > budget else "finished"

    def _size(self, context: Context) -> int:
        if self.settings.scenarios is not None:
            return self.settings.scenarios
        if (limit := context.options.max_samples) is not None:
            return power_below(min(limit, default_budget(context.problem)) / _ITERATIONS)
        return scenarios_in(context.problem, context.problem.tuning.saa_seconds, least=64)


def _tolerance(constant: float, objective: Summary) -> float:
    return _TOLERANCE * min(objective.magnitude, abs(objective.mean - constant))
