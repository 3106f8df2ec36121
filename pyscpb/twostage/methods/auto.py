"""The default method: self-tuning SCPB, then SAA on growing samples until a gap is certified."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

from pyscpb.core.arrays import Array, balanced_below
from pyscpb.recourse.feasibility.diagnosis import unbounded
from pyscpb.recourse.feasibility.uncovered_tail import follows_the_draws
from pyscpb.recourse.relaxation import relaxation_has_costs, relaxation_of
from pyscpb.recourse.second_stage import capabilities_of
from pyscpb.recourse.sizes import default_budget, largest_sample, scenarios_in, task_size
from pyscpb.results.record import Status
from pyscpb.statistics.intervals import Summary
from pyscpb.twostage.certificate.importance import seek_rare_events, size_for_each_event
from pyscpb.twostage.certificate.replications import Test
from pyscpb.twostage.certificate.sequential import SequentialSampling
from pyscpb.twostage.context import Context
from pyscpb.twostage.methods import sample_size
from pyscpb.twostage.methods.method import Auto, Method
from pyscpb.twostage.methods.saa_round import Round, screen, solve_round
from pyscpb.twostage.sa.stepsize_race import tuned_scpb
from pyscpb.twostage.saa.continuous_routes import LShaped
from pyscpb.twostage.saa.routes import integer_sample, route_for

_FEWEST = 16  # scenarios in a round
_MOST_AT_FIRST, _MOST_AT_FIRST_WITH_INTEGERS = 512, 32
_SCPB_SHARE = 4  # at most one in this many samples goes to SCPB when SAA follows
_SCPB_PER_VARIABLE = 12  # samples; past this SAA gains more from each
_SCPB_WORTH = 5  # samples of SCPB that tell as much as one scenario of a round
_PROJECTION_EFFORT = 10  # of an interior-point solve, for each unit of the first stage's size
_FEW_VARIABLES = 10  # up to here, each further iteration gains about a digit
_UNCERTIFIED_GAP, _UNCERTIFIED_SHARE = 1e-3, 8  # without a gap: the aim, and 1/share of the budget
_TESTS = 2  # of one decision
_MOST_RESTARTS = 3  # for rare events; later ones are taken in as the samples grow
_FEWEST_AFTER_RESTART = 64  # scenarios; a smaller sample would do more harm than the event
_DRAWS_OF_EACH = 2  # rare event, in a round
_MOST_UNBOUNDED = 3  # samples, each larger than the last, that prove the problem unbounded


@dataclass(frozen=True)
class AutoMethod(Method):
    """`method="auto"` on a problem with too many scenarios to list."""

    settings: Auto
    has_duals = True

    def search(self, context: Context, sequential: SequentialSampling, start: Array) -> Status:
        return _AutoSearch(context, sequential, self.settings).run(start)

    def bound_gap(self, context: Context, sequential: SequentialSampling) -> None:
        """Do nothing, since the search has already tested its last decision."""


class _AutoSearch:
    """The state of one search: the size of its last sample, and its SAA bias constant."""

    def __init__(self, context: Context, sequential: SequentialSampling, settings: Auto) -> None:
        self._context, self._sequential, self._settings = context, sequential, settings
        options = context.options
        self._problem = problem = route_for(context.problem, 1).searched(context.problem)
        first_size = scenarios_in(problem, problem.tuning.first_sample_seconds, _FEWEST)
        self._first_size = min(first_size, _MOST_AT_FIRST)
        self._budget = options.max_samples or default_budget(problem)
        if not options.certifies and options.max_samples is None:
            self._budget //= _UNCERTIFIED_SHARE
        self._route = route_for(problem, self._first_size, self._budget)
        first_size = self._route.first_size(problem, self._first_size)
        self._first_size = max(first_size, integer_sample(problem))
        self._largest = self._largest_size()
        self._rounds = self._unbounded_rounds = self._restarts = 0
        self._size, self._bias = 0, math.nan
        self._radius = 0.0  # of the trust region with which the last round ended
        self._least_batch = 0  # smaller ones have been tried

    def run(self, start: Array) -> Status:
        """Run SCPB, then solve ever larger samples, and test each decision that is promising."""
        context, options = self._context, self._context.options
        if self._saved_decision_suffices(start):
            return "gap_reached"
        if self._context.rare_events.axes.has_rare_switch or not self._settings.finish:
            seek_rare_events(self._context, start)
        point = self._run_scpb(start)
        size = self._in_budget(self._first_size) if self._settings.finish else 0
        while size > self._size:
            outcome, size = self._solve_sample(point, size)
            if outcome.solution.value == math.inf:  # the budget ended before a point was feasible
                break
            point = outcome.solution.point
            self._context.incumbent.move_to(point)
            if follows_the_draws(context.base, point, context.incumbent.cuts, context.deadline):
                return "finished"
            target = self._target(outcome.objective)
            self._learn_bias(outcome, size, target)
            promising = sample_size.is_large_enough(size, self._bias, target)
            if (promising or self._rounds == 1) and self._overlooked_rare_events(point):
                size = self._in_budget(size)
                continue
            if promising:
                if not options.certifies:
                    return "finished"
                if self._certify(point, outcome.objective):
                    return "gap_reached"
            size = self._next_size(sample_size.next_size(size, self._bias, target))
        return self._end_of_budget(point)

    def _saved_decision_suffices(self, start: Array) -> bool:
        """Test the decision of a checkpoint that another version of the library wrote."""
        origin = self._context.journal.origin
        if origin is None or not origin.samples or not self._context.options.certifies:
            return False
        self._sequential.bound_gap(start)
        return self._sequential.is_certified(start)

    def _run_scpb(self, start: Array) -> Array:
        """Improve the start by SCPB. It gets all of the budget if no round can follow."""
        context, first = self._relaxed_context, self._problem.first
        if not self._settings.scpb or not relaxation_has_costs(self._problem):
            return start
        no_round = self._left < 2 * self._route.passes * _FEWEST and not len(first.integers)
        if no_round or not self._settings.finish:
            return tuned_scpb(context, start, self._left)
        if self._route.scpb_gives == "nothing":
            return start
        if self._route.scpb_gives == "incumbent":
            return self._first_incumbents(start)
        # Bunching solves hundreds of scenarios of a sample in the time of one step of SCPB.
        wanted = (
            0 if capabilities_of(context.problem).bunches else _SCPB_PER_VARIABLE * first.variables
        )
        budget = min(max(wanted, 4 * _FEWEST), self._left // _SCPB_SHARE, self._most_steps())
        point = tuned_scpb(context, start, budget, context.options.gap or _UNCERTIFIED_GAP)
        # A smaller sample would know less than SCPB does, and lead away from its point.
        known = balanced_below(context.incumbent.samples / _SCPB_WORTH)
        if not self._problem.has_integer_recourse:
            self._first_size = max(self._first_size, known)
        if len(first.integers):
            most = max(_MOST_AT_FIRST_WITH_INTEGERS, integer_sample(context.problem))
            self._first_size = min(self._first_size, most)
        return point

    def _first_incumbents(self, start: Array) -> Array:
        """Run SCPB briefly, for a decision that stands if a limit cuts the first solve short.

        The extensive form gains nothing from a start, and gives no decision until it ends.
        """
        context, problem = self._relaxed_context, self._relaxed_context.problem
        budget = scenarios_in(problem, problem.tuning.first_incumbent_seconds, 4 * _FEWEST)
        aim = context.options.gap or _UNCERTIFIED_GAP
        return tuned_scpb(
            context, start, min(budget, self._left // _SCPB_SHARE, self._most_steps()), aim
        )

    def _most_steps(self) -> int:
        """On a wide first stage, each step's projection and second stage limit SCPB's share."""
        problem = self._context.problem
        if problem.first.variables <= problem.tuning.lshaped_variables:
            return self._left
        projection = _PROJECTION_EFFORT * problem.first.size if problem.first.rows > 1 else 0
        return scenarios_in(problem, problem.tuning.wide_scpb_seconds, extra=projection)

    def _solve_sample(self, start: Array, size: int) -> tuple[Round, int]:
        """Solve a fresh sample. An unbounded one is replaced by a larger one, which may not be."""
        outcome, direction = self._round(start, size), None
        while outcome.solution.value == -math.inf:
            direction = outcome.solution.point
            self._unbounded_rounds += 1
            larger = self._in_budget(sample_size.GROWTH * size)
            if self._unbounded_rounds == _MOST_UNBOUNDED or larger <= size:
                raise unbounded(self._context.problem, direction)
            outcome, size = self._round(start, larger), larger
        if direction is not None and outcome.solution.bound == -math.inf:
            raise unbounded(self._context.problem, direction)
        return outcome, size

    def _overlooked_rare_events(self, point: Array) -> bool:
        """If the last sample lacked an event that matters, the rounds start over with it."""
        if not seek_rare_events(self._context, point) or self._restarts == _MOST_RESTARTS:
            return False
        if self._in_budget(self._size) < min(self._size, _FEWEST_AFTER_RESTART):
            return False
        self._restarts += 1
        self._size, self._bias, self._radius, self._least_batch = 0, math.nan, 0.0, 0
        return True

    def _certify(self, point: Array, rough: Summary) -> bool:
        """Test the gap, and test again with larger batches while the decision seems good enough."""
        sequential = self._sequential
        for _ in range(_TESTS):
            target = self._target(rough)
            if not sample_size.is_large_enough(self._size, self._bias, target):
                return False
            batch = self._batch_size(rough, target)
            estimate = sequential.test_gap(point, Test(batch, target, self._radius), give_up=True)
            latest = sequential.latest_of(point)
            if latest is not None and self._cuts_off(point, latest.infeasible):
                return False
            if sequential.is_certified(point):
                return True
            self._least_batch = min(2 * batch, balanced_below(self._largest))
            if estimate.mean < math.inf:
                self._bias = sample_size.bias_from_test(
                    estimate.mean, estimate.jump, self._size, batch
                )
        return False

    def _cuts_off(self, point: Array, infeasible: Array) -> bool:
        """Cut off a point at the run's first infeasible scenarios. The next round then screens."""
        context = self._context
        if not len(infeasible) or len(context.incumbent.cuts):
            return False
        feasible_set = context.feasible_set()
        if context.problem.has_integer_recourse:
            infeasible = feasible_set.separator.separable(point, infeasible)
        if len(infeasible):
            context.incumbent.add_cuts(feasible_set.exclude(point, infeasible))
        return len(infeasible) > 0

    def _end_of_budget(self, point: Array) -> Status:
        """Bound the gap of the last decision, with about the effort that the search took."""
        context, base, options = self._context, self._context.base, self._context.options
        if not self._size:  # no round has screened SCPB's point, or made it integral
            feasible_set = context.feasible_set()
            point = screen(context, feasible_set, feasible_set.nearest_decision(point))[0]
            context.incumbent.add_cuts(feasible_set.cuts)
            context.incumbent.move_to(point)
        if options.certifies:
            most = max(scenarios_in(base, base.tuning.last_batch_seconds, 64), 8 * task_size(base))
            batch = min(max(balanced_below(self._size / 3), self._least_batch), most)
            largest = scenarios_in(base, base.tuning.last_growth_seconds)
            self._sequential.bound_gap(context.incumbent.point, batch, largest, self._radius)
        return "sample_limit" if options.certifies or options.max_samples else "finished"

    def _round(self, start: Array, size: int) -> Round:
        self._rounds += 1
        tolerance = partial(self._tolerance, size)
        context = replace(self._context, problem=self._problem)
        return solve_round(context, start, size, self._rounds, tolerance, self._radius, self._left)

    def _learn_bias(self, outcome: Round, size: int, target: float) -> None:
        measured = sample_size.bias_from_gain(outcome.gain, self._size, size, target)
        if self._size:
            self._bias = (2 * measured + self._bias) / 3
        elif self._context.options.certifies:
            # The first start came from no sample, so its gap says little. A test will tell.
            self._bias = min(measured, sample_size.hoped_bias(size, target))
        else:
            self._bias = measured
        self._size, self._radius = size, outcome.solution.radius

    @property
    def _relaxed_context(self) -> Context:
        """SCPB needs subgradients, which only the relaxation of integer recourse has."""
        return replace(self._context, problem=relaxation_of(self._context.problem))

    @property
    def _left(self) -> int:
        return self._budget - self._context.incumbent.samples

    def _in_budget(self, size: int) -> int:
        context = self._context
        size = max(size, size_for_each_event(context.base, context.proposal, _DRAWS_OF_EACH))
        return sample_size.size_in_budget(size, self._left, self._route.passes, self._largest)

    def _next_size(self, wanted: int) -> int:
        """A time limit takes the place of the default budget, once that has ended.

        Until then the run is that without a limit, so a checkpoint serves any limit.
        """
        options = self._context.options
        timed = options.time_limit is not None and options.max_samples is None
        if timed and options.certifies and self._in_budget(wanted) <= self._size:
            self._budget *= sample_size.GROWTH
            self._largest = self._largest_size()
        return self._in_budget(wanted)

    def _largest_size(self) -> int:
        problem, budget = self._problem, max(default_budget(self._problem), self._budget)
        iterations = max(self._route.passes, LShaped.passes)
        largest = min(budget // iterations, largest_sample(problem))
        return int(min(largest, self._route.largest_size(problem)))

    def _batch_size(self, rough: Summary, target: float) -> int:
        variables = self._context.problem.first.variables
        planned = sample_size.batch_size(self._size, self._bias, target, variables)
        least = self._sequential.least_batch(self._best_known(rough))
        return max(planned, least, self._least_batch)

    def _best_known(self, rough: Summary) -> Summary:
        latest = self._sequential.latest
        return rough if latest is None else latest.objective

    def _target(self, rough: Summary) -> float:
        """Return the absolute gap that the search aims at."""
        options = self._context.options
        if options.certifies:
            return self._sequential.target(self._best_known(rough))
        # A budget without a gap asks for the best that it can buy.
        aim = _UNCERTIFIED_GAP if options.max_samples is None else _UNCERTIFIED_GAP**2
        return aim * rough.scale

    def _tolerance(self, size: int, rough: Summary) -> float:
        """A sample is solved only a little more exactly than it stands for the problem."""
        first, target = self._context.problem.first, self._target(rough)
        if first.variables <= _FEW_VARIABLES and not self._problem.has_integer_recourse:
            return 0.001 * target
        bias = self._bias if math.isfinite(self._bias) else rough.spread
        return max((0.3 if len(self._problem.integer_columns) else 0.1) * target, 0.3 * bias / size)
