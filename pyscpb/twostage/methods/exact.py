"""The exact solve of a problem with finitely many scenarios."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyscpb.core.arrays import Array
from pyscpb.core.errors import LimitError, ModelError, SolverError, how_many
from pyscpb.core.stage.check import relative_tolerance
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.feasibility.diagnosis import unbounded
from pyscpb.recourse.ranges import Ranges
from pyscpb.reformulation.problem import Problem
from pyscpb.results.record import Status
from pyscpb.runtime.options import Options
from pyscpb.twostage.certificate.sequential import SequentialSampling
from pyscpb.twostage.context import Context
from pyscpb.twostage.methods.method import Method
from pyscpb.twostage.saa.exact import search_all_scenarios
from pyscpb.twostage.saa.extensive import largest_extensive_count

_AGREED = 1e-6  # relative to the two stages' costs; ten times the tolerance of one solve
_INSTEAD = 'Use method="auto", which samples and certifies a gap, or pyscpb.SAA(scenarios=N).'


@dataclass(frozen=True)
class ExactMethod(Method):
    """Solves over all scenarios: as the extensive form if `extensive`, else by the best route."""

    extensive: bool
    has_duals = True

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
        """Solve, and check the optimum by evaluating its decision scenario by scenario.

        The gap is that cost minus the solver's bound. If the two ways of finding the cost disagree,
        the extensive form has the last word.
        """
        problem, incumbent = context.problem, context.incumbent
        for extensive in (True,) if self.extensive else (False, True):
            solution = search_all_scenarios(context, start, extensive)
            if solution.value == -math.inf:
                raise unbounded(problem, solution.point)
            incumbent.add_cuts(solution.cuts)
            incumbent.move_to(solution.point)
            exact = solution.is_exact(problem.constant)
            if not exact and context.options.max_samples is not None:
                return "sample_limit"
            objective = sequential.record_optimum(solution.point, solution.bound).objective
            slack = _AGREED * abs(
                Functions(problem.first).cost(solution.point)[0] - problem.constant
            )
            slack += relative_tolerance(_AGREED, objective.mean, problem.constant)
            agreed = solution.bound - slack <= objective.mean <= solution.value + slack
            if agreed and not objective.infeasible:
                return "optimal" if objective.mean - solution.bound <= slack else "finished"
            sequential.withdraw_bounds()
        factor = problem.sign * problem.objective_unit
        fault = f"costs {factor * objective.mean:.9g}"
        if objective.infeasible:
            fault = f"is infeasible in {100 * objective.infeasible:.3g}% of them"
        raise SolverError(
            f"The extensive form gave the optimum {factor * solution.value:.9g}, but with its "
            f"scenarios solved one by one, that decision {fault}. {Ranges(problem).cause()}"
        )

    def bound_gap(self, context: Context, sequential: SequentialSampling) -> None:
        """Bound the gap only if the search was cut short. Otherwise its bound is the best."""
        if sequential.tightest is None:
            super().bound_gap(context, sequential)
