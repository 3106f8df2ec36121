"""The default method: self-tuning SCPB, then ever larger samples until the gap is certified.

The plan rests on one model: the optimum of n scenarios is about `hardness / n` worse than the true
optimum, and looks as much too good on its own sample. Every round and every look measures
`hardness` anew. The plan decides only the effort; the certificate holds whatever it is.
"""

from __future__ import annotations

import math
from functools import partial

from pyscpb.common.arrays import Array
from pyscpb.common.powers import balanced_above, balanced_below
from pyscpb.execution.context import Run
from pyscpb.execution.sizes import largest_sample, scenarios_in, task_size
from pyscpb.methods.sa.stepsize_race import tuned_scpb
from pyscpb.methods.saa_round import Round, solve_round, unbounded
from pyscpb.methods.screening import secure
from pyscpb.methods.settings import Auto
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.results.result import Status
from pyscpb.saa.select import needs_cuts, quick_count
from pyscpb.saa.solution import StoppingRule
from pyscpb.statistics.intervals import Summary
from pyscpb.statistics.sequential import SequentialSampling

_PASSES, _TREE_PASSES = 12, 60  # that a round by cuts usually takes, and one that branches
_WHOLE_PASSES = 2  # a round by the extensive form values its start, then solves
_FEWEST, _GROWTH = 16, 8  # scenarios in a round, and the most by which the next can be larger
_MOST_AT_FIRST, _FIRST_TREE = 512, 32
_SCPB_SHARE = 4  # at most one in this many samples goes to SCPB when a finish follows
_SCPB_PER_VARIABLE = 12  # samples; past this the finish gains more from each
# Shares of the target: the decision's own gap as planned, and as still accepted; and that gap with
# the batches' optimism added, which leaves the rest for the confidence margin.
_PLANNED, _ACCEPTED, _EXPECTED = 0.15, 0.25, 0.65
# With this many variables or fewer the batches scatter widely, so their margin needs more room.
_SCATTERED, _EXPECTED_IF_SCATTERED = 30, 0.45
_HOPED = 0.125  # the first decision's gap, until a look tells; its batches are then a quarter
_SCPB_WORTH = 5  # samples of SCPB that tell as much as one scenario of a round
_JUMP = 0.2  # about what a look adds to its bound for a jump, times its batch size
_FEW_VARIABLES = 10  # up to here, each further pass gains about a digit
_UNCERTIFIED_GAP, _UNCERTIFIED_SHARE = 1e-3, 8  # without a gap: the aim, and 1/share of the budget
_LOOKS = 2  # at one decision
_DOUBTS = 3  # unbounded samples, each larger than the last, that prove the problem unbounded


class Search:
    def __init__(self, run: Run, sequential: SequentialSampling, settings: Auto) -> None:
        self._run, self._assessor, self._settings = run, sequential, settings
        options, problem = run.options, run.problem
        self._first_size = min(scenarios_in(problem, 0.06, _FEWEST), _MOST_AT_FIRST)
        self._end = options.max_samples or run.default_budget
        if not options.certifies and options.max_samples is None:
            self._end //= _UNCERTIFIED_SHARE
        self._passes = _TREE_PASSES if len(problem.first.integers) else _PASSES
        if not needs_cuts(problem, self._first_size, self._end):
            self._passes = _WHOLE_PASSES
        self._largest = min(
            max(run.default_budget, self._end) // max(self._passes, _PASSES),
            largest_sample(problem),
        )
        if self._passes == _WHOLE_PASSES:
            self._largest = min(self._largest, quick_count(problem))
        self._hardness = math.nan
        self._least_batch = 0  # smaller ones have been tried
        self._size = 0  # of the last round

    @property
    def _left(self) -> int:
        return self._end - self._run.samples

    def run(self, point: Array) -> Status:
        run, options = self._run, self._run.options
        point = self._scpb(point)
        size, number, doubts, ray = self._first_size, 0, 0, None
        while self._settings.finish and (size := self._fitted(size)) > self._size:
            number += 1
            goal, radius = partial(self._goal, size), self._assessor.radius
            outcome = solve_round(run, point, size, number, goal, radius, self._left)
            if outcome.fit.value == -math.inf:  # a larger sample may hold a scenario that bounds it
                if (doubts := doubts + 1) == _DOUBTS or self._fitted(_GROWTH * size) <= size:
                    raise unbounded(run, outcome.fit.point)
                size, ray = _GROWTH * size, outcome.fit.point
                continue
            if ray is not None and outcome.fit.bound == -math.inf:  # nor did this one bound it
                raise unbounded(run, ray)
            if outcome.fit.value == math.inf:
                break
            point, ray = outcome.fit.point, None
            run.best = point
            target = self._target(outcome.objective)
            self._measure(outcome, size, target)
            if self._hardness <= _ACCEPTED * target * size:
                if not options.certifies:
                    return "finished"
                if self._certify(point, outcome.objective):
                    return "gap_reached"
            wanted = self._hardness / (_PLANNED * target) if target else math.inf
            size = balanced_above(min(max(wanted, 2 * size), _GROWTH * size))
        if not self._size:  # with no round to do it, make SCPB's point a decision that is safe
            feasible_set = FeasibleSet(run.problem, run.cuts)
            run.best = secure(run, feasible_set, feasible_set.nearest_decision(point), (0,), 0)[0]
            run.cuts = feasible_set.cuts
        if options.certifies:
            self._last_looks()
        return "sample_limit" if options.certifies or options.max_samples else "finished"

    def _last_looks(self) -> None:
        """The bound that the decision has reached, with about the effort that the search took."""
        run, sequential, problem = self._run, self._assessor, self._run.base
        most = max(scenarios_in(problem, 1.5, 64), 8 * task_size(problem))
        batch = min(max(balanced_below(self._size / 3), self._least_batch), most)
        assert run.best is not None
        sequential.tighten(run.best, batch, largest=scenarios_in(problem, 0.2))

    def _scpb(self, point: Array) -> Array:
        run, settings = self._run, self._settings
        if not settings.scpb:
            return point
        whole = bool(len(run.problem.first.integers))
        if not settings.finish or (self._left < 2 * self._passes * _FEWEST and not whole):
            return tuned_scpb(run, point, self._left)
        if self._passes == _WHOLE_PASSES:  # an extensive form gains nothing from a start
            return point
        budget = max(_SCPB_PER_VARIABLE * run.problem.first.variables, 4 * _FEWEST)
        aim = run.options.gap or _UNCERTIFIED_GAP
        point = tuned_scpb(run, point, min(budget, self._left // _SCPB_SHARE), aim)
        # A smaller sample would know less than SCPB does, and lead away from its point.
        self._first_size = max(self._first_size, balanced_below(run.samples / _SCPB_WORTH))
        if whole:
            self._first_size = min(self._first_size, _FIRST_TREE)
        return point

    def _fitted(self, size: int) -> int:
        """The size, within the budget. If no larger round could follow, this one takes it all."""
        bought = balanced_below(self._left / self._passes)
        most = min(bought, balanced_below(self._largest))
        if 2 * most > self._left:
            return 0
        return most if 3 * size > bought or 2 * size > most else size

    def _target(self, objective: Summary) -> float:
        options, latest = self._run.options, self._assessor.latest
        if options.certifies:
            return self._assessor.target(objective if latest is None else latest.objective)
        # A budget without a gap asks for the best that it can buy.
        aim = _UNCERTIFIED_GAP if options.max_samples is None else _UNCERTIFIED_GAP**2
        return aim * (objective.magnitude or objective.spread)

    def _goal(self, size: int, objective: Summary) -> StoppingRule:
        """A sample is solved only a little more exactly than it stands for the problem."""
        target = self._target(objective)
        if self._run.problem.first.variables <= _FEW_VARIABLES:
            return StoppingRule(0.001 * target)
        known = self._hardness if math.isfinite(self._hardness) else objective.spread
        whole = len(self._run.problem.first.integers)
        return StoppingRule(max((0.3 if whole else 0.1) * target, 0.3 * known / size))

    def _measure(self, outcome: Round, size: int, target: float) -> None:
        """The gain on a fresh sample is the start's own gap plus this sample's optimism."""
        previous, self._size, self._assessor.radius = self._size, size, outcome.fit.radius
        # A start that was infeasible tells nothing.
        gain = max(outcome.gain, 0.0) if math.isfinite(outcome.gain) else 2 * _ACCEPTED * target
        hardness = gain / (1 / (previous or size) + 1 / size)
        if previous:
            self._hardness = (2 * hardness + self._hardness) / 3
        elif self._run.options.certifies:
            # The first start came from no sample, so its gap says little. A look will tell.
            self._hardness = min(hardness, _HOPED * target * size)
        else:
            self._hardness = hardness

    def _certify(self, point: Array, rough: Summary) -> bool:
        """Look, and look again with larger batches while the decision seems good enough."""
        run, sequential = self._run, self._assessor
        scattered = run.problem.first.variables <= _SCATTERED
        expected = _EXPECTED_IF_SCATTERED if scattered else _EXPECTED
        for _ in range(_LOOKS):
            target, latest = self._target(rough), sequential.latest
            if self._hardness > _ACCEPTED * target * self._size:
                break
            room = expected * target - self._hardness / self._size
            least = sequential.least_size(rough if latest is None else latest.objective)
            batch = balanced_above(self._hardness / room) if self._hardness else 0
            look = sequential.look(
                point, max(batch, least, self._least_batch), target, give_up=True
            )
            if (latest := sequential.latest) is not None and sequential.covers(point):
                if len(latest.witnesses) and not len(run.cuts):
                    feasible_set = FeasibleSet(run.problem, run.cuts)
                    feasible_set.exclude(point, latest.witnesses)
                    run.cuts = feasible_set.cuts
                    break
                if sequential.reached():
                    return True
            self._least_batch = min(2 * look.size, balanced_below(self._largest))
            if look.mean < math.inf:
                gap = look.mean + _JUMP * look.jump / look.size
                self._hardness = gap / (1 / self._size + 1 / look.size)
        return False
