"""One look at a decision's gap: ten independent batches, and the bound that follows from them."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.powers import balanced_above
from pyscpb.common.seeds import Purpose
from pyscpb.execution.context import Run
from pyscpb.execution.sizes import scenarios_in, slice_size
from pyscpb.statistics.batch_gap import replicate
from pyscpb.statistics.intervals import Summary, margin_of

BATCHES = 10
NOISE = 1e-7  # relative; below this the solvers' own tolerances decide
_EARLY = 2  # batches that come first, since they may already show that the target is missed
_UNSEEN = 2.0  # an event that n scenarios miss has a chance of about this many in n
_LEAST_JUMP = 0.25  # standard deviations of the cost; batches that agree prove no gap of 0


@dataclass(frozen=True)
class GapEstimate:
    """Each look may be wrong with its own share of 1 − confidence, and the shares sum to 1."""

    number: int
    size: int
    gaps: Array
    jump: float

    @property
    def mean(self) -> float:
        return float(self.gaps.mean())

    @property
    def complete(self) -> bool:
        return len(self.gaps) == BATCHES and self.mean < math.inf

    def bound(self, run: Run, objective: Summary) -> float:
        if not self.complete:
            return math.inf
        look, count = self.number, BATCHES * self.size
        share = (0.4, 0.3)[look - 1] if look <= 2 else 0.3 / ((look - 1) * (look - 2))
        risk = share * (1 - run.options.confidence)
        margin = margin_of(self.gaps, max(self.jump, _LEAST_JUMP * objective.spread), count, risk)
        bound = self.mean + margin + NOISE * abs(objective.mean)
        return bound if count >= plenty(run) else max(bound, _hidden(objective) / count)


def take_look(
    run: Run, point: Array, number: int, size: int, target: float, radius: float, give_up: bool
) -> GapEstimate:
    """With `give_up`, batches that already miss the target end the look, which bounds nothing."""
    seeds = [run.seed(Purpose.CERTIFICATE, number, batch) for batch in range(BATCHES)]
    together = max(slice_size(run.problem) // size, 1)
    starts = sorted({*range(0, _EARLY, together), *range(_EARLY, BATCHES, together)})
    tasks = [
        (point, run.cuts, seeds[first:last], size, target, radius)
        for first, last in pairwise([*starts, BATCHES])
    ]
    look = GapEstimate(number, size, np.zeros(0), 0.0)
    with closing(run.map(replicate, run.last_deadline, tasks)) as replications:
        for found in replications:
            gaps = np.append(look.gaps, [each.gap for each in found])
            look = GapEstimate(number, size, gaps, max(look.jump, *(each.jump for each in found)))
            run.monitor.show(run.samples, f"certificate, batch {len(gaps)} of {BATCHES}")
            if look.mean == math.inf or (give_up and look.mean > target * (0.7 + 0.8 / len(gaps))):
                break
    return look


def plenty(run: Run) -> int:
    """Scenarios in all batches, past which rarer events are no longer waited for."""
    return scenarios_in(run.base, 4.0, least=64 * BATCHES)


def size_to_see(run: Run, objective: Summary, target: float) -> int:
    """The smallest batch at which an unseen event cannot account for the whole target."""
    return balanced_above(min(_hidden(objective) / max(target, NOISE), plenty(run)) / BATCHES)


def _hidden(objective: Summary) -> float:
    """Over n, this is what an event that n scenarios have missed could add to the gap.

    Its size is taken to be that of the largest outlier: one standard deviation, plus how far the
    costs reach beyond those of a normal sample.
    """
    normal = math.sqrt(2 * math.log(max(objective.samples, 1))) * objective.spread
    return _UNSEEN * (objective.spread + max(objective.reach - normal, 0.0))
