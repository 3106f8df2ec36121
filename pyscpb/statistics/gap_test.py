"""The test of an optimality gap: its target, its error probability, and the best bounds so far.

A run tests its gap until a test meets the target. As in sequential sampling (Bayraksan and Morton,
2011), the error probability is split among the tests, so that the bound at which the run stops
still holds at the stated confidence.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import Literal

from pyscpb.core.stage.check import checked_gap, relative_tolerance
from pyscpb.runtime.options import Options
from pyscpb.runtime.progress import Monitor
from pyscpb.statistics.intervals import Summary

Side = Literal["both", "upper", "lower"]

NOISE = 1e-7  # relative; below this the solvers' own tolerances decide
_ROUNDING = 1e-9  # the least relative gap that can be asked for, unless an absolute one is
_AGREED = 1e-6  # relative; ten times the tolerance of one solve
_SURELY = 3.0  # margins by which a lower bound must pass a cost to be taken for a solver's error


def error_share(test: int) -> float:
    """Return the share of the error probability that the test with this number, from 1, gets.

    The shares are 0.4, 0.3 and then 0.3 / ((k - 1)(k - 2)), which sum to 1.
    """
    return (0.4, 0.3)[test - 1] if test <= 2 else 0.3 / ((test - 1) * (test - 2))


class GapTest:
    """Decides for one run whether a gap is small enough. All values are in the scaled units.

    Args:
        options: They hold the gaps that are asked for, and the confidence.
        factor: The user's objective over the scaled one, which is negative when maximising.
        constant: The fixed part of the scaled objective, which solvers' errors do not grow with.
        monitor: Gets a line for each gap that is recorded.

    Attributes:
        lower_bound: The best bound on the optimum that is known.
    """

    def __init__(self, options: Options, factor: float, constant: float, monitor: Monitor) -> None:
        self._options, self._factor, self._constant = options, factor, constant
        self._monitor = monitor
        self.lower_bound = -math.inf
        self._begun: Counter[str] = Counter()

    def target(self, objective: Summary) -> float:
        """Return the absolute gap that ends the run. Near 0, the spread stands in for a size."""
        if objective.magnitude > 0 or self._options.absolute_gap is not None:
            return self.target_at(objective.magnitude)
        return max(self.target_at(objective.scale), 2 * NOISE)

    def target_at(self, size: float) -> float:
        """Return the absolute gap that is asked for, where the objective has this size."""
        options = self._options
        least = _ROUNDING if options.certifies and not options.absolute_gap else 0.0
        relative = max(options.gap or 0.0, least)
        return max((options.absolute_gap or 0.0) / abs(self._factor), relative * abs(size))

    def is_met(self, objective: Summary, gap: float) -> bool:
        """Tell whether a gap was asked for, and this one is within it."""
        return self._options.certifies and gap <= self.target(objective)

    @property
    def tests(self) -> int:
        """How many tests have been begun."""
        return self._begun.total()

    @property
    def next_error_probability(self) -> float:
        """The chance with which the next test may be wrong."""
        return error_share(self.tests + 1) * (1 - self._options.confidence)

    def begin(self, side: Side = "both") -> float:
        """Count a test, and return the chance with which it may be wrong.

        A run may estimate the two sides of its gap apart. Each side then has half of the error
        probability, and a sequence of tests of its own.
        """
        self._begun[side] += 1
        part = 1.0 if side == "both" else 0.5
        return part * error_share(self._begun[side]) * (1 - self._options.confidence)

    def raise_bound(self, bound: float) -> None:
        """Take in a lower bound on the optimum."""
        self.lower_bound = max(self.lower_bound, bound)

    def gap_to_bound(self, objective: Summary) -> float:
        """Return how far the upper end of an objective's interval is from the best lower bound.

        Only a solver's error can put that bound well above a cost, and then it proves nothing.
        """
        mean, bound = objective.mean, self.lower_bound
        room = _SURELY * objective.margin + relative_tolerance(_AGREED, mean, self._constant)
        if objective.infeasible or not -math.inf < bound <= mean + room:
            return math.inf
        return checked_gap(mean, bound, self._constant) + objective.margin

    def record(
        self, samples: int, phase: str, objective: Summary, gap: float, bound: float
    ) -> None:
        """Add a line to the run's history, with a decision's gap and a bound on the optimum."""
        if (log := self._monitor.log) is not None:
            log.certified(gap / objective.magnitude if objective.magnitude else math.inf)
        estimate, lower = (
            float(self._factor * value) + 0.0 if math.isfinite(value) else None
            for value in (objective.mean, bound)
        )
        self._monitor.record(samples, phase, estimate, lower)
