"""The stopping rule of an SAA solve, and the solution that it returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.records import storable
from pyscpb.core.stage.check import relative_tolerance
from pyscpb.solvers.continuous import EXACT

_CLOSED = 1e-7  # a relative gap that the solvers' tolerances cannot tell from 0


@dataclass(frozen=True)
class StoppingRule:
    """When an SAA solve stops: once its best value is within `tolerance` of its lower bound.

    It also stops once the bound is at least `enough`, or is within `share` of the gain that the
    best value has made over the value `reference`. `budget` limits the second-stage solves.
    After `exact_budget` of them, `gap` or `absolute_gap` is enough too. The objective's `constant`
    is kept out of the least gap, which is relative.

    With `relaxed`, the bound of the relaxation will do. A rule that is not `patient` gives up on
    a gap that branching has left far too wide. `wants_duals` asks for the first stage's duals.
    """

    tolerance: float = 0.0
    enough: float = math.inf
    reference: float = -math.inf
    share: float = 0.0
    budget: float = math.inf
    gap: float = 0.0
    absolute_gap: float = 0.0
    exact_budget: float = math.inf
    constant: float = 0.0
    relaxed: bool = False
    patient: bool = True
    wants_duals: bool = False
    least_gap: float = EXACT  # relative; a smaller one counts as none

    def slack(self, value: float, spent: int = 0) -> float:
        """Return how far below `value` the bound may stay, after so many second-stage solves."""
        gain = self.share * max(self.reference - value, 0.0) if self.share else 0.0
        least = relative_tolerance(self.least_gap, value, self.constant)
        if spent >= self.exact_budget:
            least = max(least, self.gap * abs(value), self.absolute_gap)
        return max(self.tolerance, gain, value - self.enough, least)


@storable
@dataclass(frozen=True)
class SAASolution:
    """The best point found and its value. No point does better than `bound` on these scenarios.

    If the value is -inf, the SAA problem is unbounded, and `point` is a direction or empty.
    If it is +inf, the budget ended before a point was feasible in every scenario.
    """

    point: Array
    value: float
    bound: float
    cuts: FeasibilityCuts
    radius: float = 0.0  # of a trust region that suits the next solve
    totals: Array = field(default_factory=lambda: np.zeros(0))  # each scenario's cost, if known
    # For shadow prices: the first stage's duals and then its reduced costs, or else the gradient of
    # the mean recourse cost.
    duals: Array = field(default_factory=lambda: np.zeros(0))
    slope: Array = field(default_factory=lambda: np.zeros(0))

    def is_exact(self, constant: float) -> bool:
        """Tell whether the bound meets the value, of which `constant` is the fixed part."""
        if self.value == -math.inf:
            return True
        return (
            self.value - self.bound <= relative_tolerance(_CLOSED, self.bound, constant) < math.inf
        )
