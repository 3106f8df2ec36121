"""The exact solve of a problem with finitely many scenarios."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyscpb.common.arrays import Array
from pyscpb.common.phrases import how_many
from pyscpb.errors import LimitError, ModelError
from pyscpb.execution.context import Context
from pyscpb.methods.method import Method
from pyscpb.options import Options
from pyscpb.problem import Problem
from pyscpb.recourse.diagnosis import unbounded
from pyscpb.results.result import Status
from pyscpb.saa.exact import search_all_scenarios
from pyscpb.saa.select import largest_extensive_count
from pyscpb.statistics.sequential import SequentialSampling

_INSTEAD = 'Use method="auto", which samples and certifies a gap, or pyscpb.SAA(scenarios=N).'


@dataclass(frozen=True)
class ExactMethod(Method):
    """With `extensive` it is `method="extensive"`, and otherwise it takes the fastest route."""

    extensive: bool

    def check(self, problem: Problem, options: Options) -> None:
        count, most = problem.sampler.scenario_count, largest_extensive_count(problem)
        if count is None:
            raise ModelError(f"The extensive form needs finitely many scenarios. {_INSTEAD}")
        if count > max(most, 1):
            raise LimitError(
                f"The extensive form of {how_many(count)} scenarios is too large: the limit for "
                f"this model is {most:,}. {_INSTEAD}"
            )
        if options.max_samples is not None and count > options.max_samples:
            raise ModelError(
                f"The extensive form takes {count:,} samples, more than max_samples. {_INSTEAD}"
            )

    def search(self, context: Context, sequential: SequentialSampling, start: Array) -> Status:
        solution = search_all_scenarios(context, start, self.extensive)
        if solution.value == -math.inf:
            raise unbounded(context.problem, solution.point)
        context.incumbent.add_cuts(solution.cuts)
        context.incumbent.move_to(solution.point)
        if not solution.is_exact:
            return "sample_limit"
        sequential.record_optimum(solution.point)
        return "optimal"
