"""Confidence bounds from independent batches.

The points of a Sobol batch are not independent, so the error is read from the spread between
batches. That spread can miss a rare jump: every batch may happen to hold it equally often. So each
bound is widened by ln(1/α) jumps of the largest size seen, the most that n draws can be short of
when they show no variation at all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, stdtrit

from pyscpb.common.arrays import Array
from pyscpb.common.records import storable
from pyscpb.results.result import Estimate

_SOLVER_ERROR = 1e-9  # relative


@storable
@dataclass(frozen=True)
class Summary:
    """The mean of the finite values, in our own units. `reach` is their largest deviation."""

    mean: float
    margin: float
    spread: float
    reach: float
    samples: int
    infeasible: float  # a share

    @property
    def magnitude(self) -> float:
        """The smallest in the interval."""
        return max(abs(self.mean) - self.margin, 0.0)

    def for_user(self, factor: float, confidence: float) -> Estimate:
        mean, margin = factor * self.mean + 0.0, abs(factor) * self.margin
        return Estimate(
            mean, mean - margin, mean + margin, confidence, self.samples, self.infeasible
        )


def summarise(values: Array, weights: Array | None, confidence: float) -> Summary:
    """Of a row of values for each batch, or of all scenarios with their probabilities."""
    finite = np.isfinite(values)
    count = int(np.count_nonzero(finite))
    if not count:
        return Summary(math.nan, math.inf, 0.0, 0.0, values.size, 1.0)
    if weights is not None:
        mean = float(np.average(values[finite], weights=weights[finite]))
        spread = math.sqrt(np.average((values[finite] - mean) ** 2, weights=weights[finite]))
        return Summary(mean, 0.0, spread, 0.0, values.size, float(weights[~finite].sum()))
    mean = float(values.mean(where=finite))
    # Row by row, so that ten million values are never copied.
    errors, squares, reach = np.zeros(len(values)), 0.0, 0.0
    for batch, (row, known) in enumerate(zip(values, finite, strict=True)):
        deviations = row[known] - mean
        errors[batch] = deviations.sum() * len(values) / count
        squares += float(deviations @ deviations)
        reach = max(reach, float(np.abs(deviations).max(initial=0.0)))
    margin = margin_of(errors, reach, count, (1 - confidence) / 2) + _SOLVER_ERROR * abs(mean)
    return Summary(
        mean, margin, math.sqrt(squares / count), reach, values.size, 1 - count / values.size
    )


def margin_of(means: Array, jump: float, count: int, risk: float) -> float:
    """How far the truth can lie to one side of the batches' mean, but for the chance `risk`."""
    student = stdtrit(len(means) - 1, 1 - risk) * means.std(ddof=1) / math.sqrt(len(means))
    return float(student + math.log(1 / risk) * jump / count)


def chance_bound(seen: int, trials: int, confidence: float) -> float:
    """Clopper and Pearson's upper bound on a probability."""
    return 1.0 if seen >= trials else float(betaincinv(seen + 1, trials - seen, confidence))
