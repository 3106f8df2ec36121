"""The default method on a long stage with a history and one or two continuous costs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pyscpb.core.arrays import Array
from pyscpb.core.seeds import Purpose
from pyscpb.recourse.feasibility.diagnosis import unbounded
from pyscpb.results.record import Status
from pyscpb.twostage.certificate.objective import Assessment, assessment_of
from pyscpb.twostage.certificate.sequential import SequentialSampling, check_feasible
from pyscpb.twostage.context import Context
from pyscpb.twostage.enclosure import GAP_SHARE, Enclosure
from pyscpb.twostage.methods.method import Method
from pyscpb.twostage.saa.exact import exact_lower_bound, search_all_scenarios
from pyscpb.uncertainty.sampler import Sampler


@dataclass(frozen=True)
class EnclosedMethod(Method):
    """Solves ever finer enclosures until the gap is met. If the start `is_given`, it stays."""

    enclosures: list[Enclosure]
    is_given: bool = False

    @property
    def has_duals(self) -> bool:  # type: ignore[override]
        return not self.is_given

    def search(self, context: Context, sequential: SequentialSampling, start: Array) -> Status:
        point = start
        for enclosure in self.enclosures:
            lower = _on(context, enclosure.lower)
            if not self.is_given:
                solution = search_all_scenarios(lower, point, False, GAP_SHARE)
                if solution.value == -math.inf:
                    raise unbounded(lower.problem, solution.point)
                context.incumbent.add_cuts(solution.cuts)
                context.incumbent.move_to(point := solution.point)
                context.gap_test.raise_bound(solution.bound)
            sequential.adopt(found := _enclosed_objective(context, enclosure, point))
            if self.is_given:
                check_feasible(context, found)
            if not context.options.certifies:
                break
            if self.is_given:
                context.gap_test.raise_bound(exact_lower_bound(lower, point))
            sequential.take_proved_bound(point)
            if sequential.is_certified(point):
                return "gap_reached"
        return "finished"

    def bound_gap(self, context: Context, sequential: SequentialSampling) -> None:
        """Do nothing, since the search has already bounded its last decision."""


def _on(context: Context, sampler: Sampler) -> Context:
    base, problem = (replace(each, sampler=sampler) for each in (context.base, context.problem))
    return replace(context, base=base, problem=problem, whole=None)


def _enclosed_objective(context: Context, enclosure: Enclosure, point: Array) -> Assessment:
    """Assess a point on both problems. Its interval runs from one objective to the other."""
    lower, upper = (
        assessment_of(
            _on(context, sampler),
            point,
            context.seed(Purpose.OBJECTIVE, 0, side),
            sampler.scenario_count or 0,
        )
        for side, sampler in enumerate((enclosure.lower, enclosure.upper))
    )
    margin = max(upper.objective.mean - lower.objective.mean, 0.0) / 2
    return replace(
        upper, objective=replace(upper.objective, mean=upper.objective.mean - margin, margin=margin)
    )
