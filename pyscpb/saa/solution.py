"""What is asked of a solve on given scenarios, and what it gives."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.records import storable
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts
from pyscpb.solvers.deterministic import EXACT


@dataclass(frozen=True)
class StoppingRule:
    """Stop once the best value is within `tolerance` of the bound, or the bound is `enough`.

    `share` of the gain over the value `reference` counts as tolerance too.
    """

    tolerance: float = 0.0
    enough: float = math.inf
    reference: float = -math.inf
    share: float = 0.0
    budget: float = math.inf  # second-stage evaluations

    def slack(self, value: float) -> float:
        """How far below `value` the bound may stay."""
        gain = self.share * max(self.reference - value, 0.0) if self.share else 0.0
        return max(self.tolerance, gain, value - self.enough, EXACT * (1 + abs(value)))


@storable
@dataclass(frozen=True)
class SAASolution:
    """The best point found and its value. No point does better than `bound` on these scenarios.

    If the value is -inf, the sampled problem is unbounded, and `point` is a direction or empty.
    If it is +inf, the budget ended before a point was feasible in every scenario.
    """

    point: Array
    value: float
    bound: float
    cuts: FeasibilityCuts
    radius: float = 0.0  # a trust region that suits the next solve
    totals: Array = field(default_factory=lambda: np.zeros(0))  # each scenario's cost, if known
