"""The default method: self-tuning SCPB, then ever larger samples until the gap is certified.

The plan rests on one model: the optimum of n scenarios is about `hardness / n` worse than the true
optimum, and looks as much too good on its own sample. Every round and every look measures
`hardness` anew. The plan decides only the effort; the certificate holds whatever it is.
"""

from __future__ import annotations

import math
from dataclasses import replace

from pyscpb.arrays import Array
from pyscpb.execution.run import Run
from pyscpb.execution.sizes import affordable, power_above, power_below
from pyscpb.feasibility.region import Region
from pyscpb.methods.rounds import Round, secure, solve_round, unbounded
from pyscpb.methods.settings import Auto
from pyscpb.methods.tuning import tuned_scpb
from pyscpb.results.result import Status
from pyscpb.sampled.solving import needs_cuts
from pyscpb.statistics.certificate import BATCHES, Assessor
from pyscpb.statistics.intervals import Summary

_PASSES = 12  # that a round usually takes
_SCPB_SHARE = 4  # at most one in this many samples goes to SCPB when a finish follows
_SCPB_PER_VARIABLE = 40
# Shares of the target: the decision's own gap, and that with the batches' optimism added.
_OWN, _EXPECTED = 0.25, 0.6
_FEW_VARIABLES = 10  # up to here, each further pass gains about a digit
_UNCERTIFIED_GAP, _UNCERTIFIED_SHARE = 1e-3, 8  # without a gap: the aim, and 1/share of the budget


class Search:
    def __init__(self, run: Run, assessor: Assessor, settings: Auto) -> None:
        self._run, self._assessor, self._settings = run, assessor, settings
        options, problem = run.options, run.problem
        self._size = affordable(problem, 0.06, least=16)
        self._passes = _PASSES if needs_cuts(problem, self._size) else 2
        self._end = options.max_samples or run.default_budget
        if not options.certifies and options.max_samples is None:
            self._end //= _UNCERTIFIED_SHARE
        self._largest = power_below(max(run.default_budget, self._end) / _PASSES)
        self.batch = assessor.smallest  # a size for a certificate of the best decision so far

    @property
    def _left(self) -> int:
        return self._end - self._run.samples

    def run(self, point: Array) -> Status:
        point = self._scpb(point)
        run, size, previous, number, doubts = self._run, self._size, 0, 0, 0
        while self._settings.finish and (size := self._fitted(size)) > previous:
            number += 1
            outcome = solve_round(
                run, point, size, number, self._tolerance, self._assessor.radius, self._left
            )
            fit = outcome.fit
            if fit.value == -math.inf:  # a larger sample may hold the scenario that bounds it
                if (doubts := doubts + 1) == 3 or self._fitted(8 * size) <= size:
                    raise unbounded(run, fit.point)
                size *= 8
                continue
            if fit.value == math.inf:
                break
            point = run.best = fit.point
            self._assessor.radius, self.batch = fit.radius, max(self.batch, size // 4)
            target = self._target(outcome.objective)
            hardness = self._hardness(outcome, size, previous, target)
            if hardness <= _OWN * target * size:
                if not run.options.certifies:
                    return "finished"
                hardness = self._certify(point, size, hardness, target)
                if self._assessor.reached():
                    return "gap_reached"
            wanted = power_above(hardness / (_OWN * target)) if target else math.inf
            previous, size = size, int(min(max(wanted, 2 * size), 8 * size))
        if not previous:
            self._settle(point)
        limited = run.options.certifies or run.options.max_samples is not None
        return "sample_limit" if limited else "finished"

    def _scpb(self, point: Array) -> Array:
        run, settings = self._run, self._settings
        if not settings.scpb:
            return point
        whole = bool(len(run.problem.first.integers))
        if not settings.finish or (self._left < 2 * self._passes * 16 and not whole):
            self._size = 0
            return tuned_scpb(run, point, self._left)
        if self._passes < _PASSES:  # an extensive form gains nothing from a start
            return point
        budget = min(self._left // _SCPB_SHARE, _SCPB_PER_VARIABLE * run.problem.first.variables)
        aim = run.options.gap or _UNCERTIFIED_GAP
        point = tuned_scpb(run, point, max(budget, min(64, self._left // _SCPB_SHARE)), aim)
        # A smaller sample would know less than SCPB does, and lead away from its point.
        self._size = max(self._size, power_below(run.samples / 16))
        return point

    def _settle(self, point: Array) -> None:
        """With no round to do it, make SCPB's point a decision that is safe to use."""
        run = self._run
        region = Region(run.problem, run.cuts)
        run.best = secure(run, region, region.nearest_decision(point), (0,), 0)[0]
        run.cuts = region.cuts

    def _fitted(self, size: int) -> int:
        """The size, within the budget. If no larger round could follow, this one takes it all."""
        most = min(power_below(1.2 * self._left / self._passes), self._largest)
        if size == 0 or 2 * most > self._left:
            return 0
        return most if 2 * size >= most else size

    def _target(self, objective: Summary) -> float:
        options, latest = self._run.options, self._assessor.latest
        if options.certifies:
            return self._assessor.target(objective if latest is None else latest.objective)
        # A budget without a gap asks for the best that it can buy.
        aim = _UNCERTIFIED_GAP if options.max_samples is None else _UNCERTIFIED_GAP**2
        return aim * (objective.magnitude or objective.spread)

    def _tolerance(self, objective: Summary) -> float:
        few = self._run.problem.first.variables <= _FEW_VARIABLES
        # The sample's own error makes more exactness pointless.
        noise = 0.0 if few else 0.2 * objective.spread / max(objective.samples, 1)
        return max((0.001 if few else 0.1) * self._target(objective), noise)

    def _hardness(self, outcome: Round, size: int, previous: int, target: float) -> float:
        """The gain on a fresh sample is the start's own gap plus this sample's optimism."""
        if not math.isfinite(outcome.gain):  # the start was infeasible, and tells nothing
            return _OWN * target * size
        return max(outcome.gain, 0.0) / (1 / (previous or size) + 1 / size)

    def _certify(self, point: Array, size: int, hardness: float, target: float) -> float:
        """One look. Returns the hardness that it shows."""
        run, assessor = self._run, self._assessor
        room = _EXPECTED * target - hardness / size
        batch = max(power_above(hardness / room) if hardness else 0, self._least_batch)
        assessment = assessor.estimate(point, power_below(BATCHES * batch / 2))
        if len(assessment.witnesses) and not len(run.cuts):
            region = Region(run.problem, run.cuts)
            region.exclude(point, assessment.witnesses)
            run.cuts, assessor.latest = region.cuts, replace(assessment)
            return hardness
        batch = max(batch, assessor.size_for(assessment.objective))
        gap = assessor.look(batch, give_up=True)
        self._least_batch = self.batch = min(2 * batch, self._largest)
        return gap / (1 / size + 1 / batch) if gap < math.inf else hardness

    _least_batch = 0
