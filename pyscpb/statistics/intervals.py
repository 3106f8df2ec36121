"""Confidence intervals for a mean, by Student's t on the means of independent batches.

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

from pyscpb.core.arrays import Array
from pyscpb.core.records import storable
from pyscpb.core.stage.check import relative_tolerance
from pyscpb.results.record import Estimate

_SOLVER_ERROR = 1e-9  # relative
_WINSORISED, _CENTRAL_VALUES = 0.01, 2048  # the share on each side, and the values that suffice


@storable
@dataclass(frozen=True)
class Summary:
    """An estimate of the mean of the finite values, in the scaled problem's units."""

    mean: float
    margin: float  # the half-width of the confidence interval
    spread: float  # the standard deviation of one value
    largest_deviation: float  # of one value from the mean
    samples: int
    infeasible: float  # the share of scenarios whose value is infinite
    exhaustive: bool = False  # whether the values are those of all scenarios
    central_spread: float = 0.0  # the standard deviation without outliers

    @property
    def magnitude(self) -> float:
        """Return the smallest magnitude in the interval."""
        return max(abs(self.mean) - self.margin, 0.0)

    @property
    def scale(self) -> float:
        """Return what a relative gap refers to. If the interval holds 0, a spread stands in.

        An outlier widens the interval, and must not loosen the target by widening that spread too.
        """
        return self.magnitude or self.central_spread

    def for_user(self, factor: float, confidence: float) -> Estimate:
        """Return the estimate in the user's units and sense, which are `factor` times ours."""
        if math.isnan(self.mean) and not self.samples:
            return Estimate(math.nan, -math.inf, math.inf, confidence)
        mean, margin = factor * self.mean + 0.0, abs(factor) * self.margin
        return Estimate(
            mean, mean - margin, mean + margin, confidence, self.samples, self.infeasible
        )


UNKNOWN = Summary(math.nan, math.inf, 0.0, 0.0, 0, 0.0)  # there was no time for any scenario


def exact_summary(values: Array, probabilities: Array) -> Summary:
    """Return the exact mean over all scenarios, whose interval has no width."""
    finite = np.isfinite(values)
    if not finite.any():
        return Summary(math.nan, math.inf, 0.0, 0.0, values.size, 1.0, exhaustive=True)
    mean = float(np.average(values[finite], weights=probabilities[finite]))
    spread = math.sqrt(np.average((values[finite] - mean) ** 2, weights=probabilities[finite]))
    infeasible = float(probabilities[~finite].sum())
    return Summary(
        mean, 0.0, spread, 0.0, values.size, infeasible, True, central_spread(values, probabilities)
    )


def summarise(
    values: Array, confidence: float, ratios: Array | None = None, constant: float = 0.0
) -> Summary:
    """Estimate a mean and its interval from a row of values for each independent batch.

    Under importance sampling, the likelihood `ratios` weight each value's deviation from the mean,
    so that a constant in the values adds no noise. The solvers' error is a share of the mean
    without the `constant` that the values may hold.
    """
    finite = np.isfinite(values)
    if not finite.any():
        return Summary(math.nan, math.inf, 0.0, 0.0, values.size, 1.0)
    count = int(np.count_nonzero(finite))
    if ratios is None:
        mean, mass, infeasible = float(values.mean(where=finite)), count, 1 - count / values.size
    else:
        mass, infeasible = ratios.sum(where=finite), float(ratios.sum(where=~finite) / ratios.sum())
        mean = float(np.average(values[finite], weights=ratios[finite]))
    # Row by row, so that ten million values are never copied.
    errors, squares, largest = np.zeros(len(values)), 0.0, 0.0
    for batch, (row, known) in enumerate(zip(values, finite, strict=True)):
        deviations = row[known] - mean
        if ratios is not None:
            deviations *= ratios[batch, known] * (count / mass)
        errors[batch] = deviations.sum() * len(values) / count
        squares += float(deviations @ deviations)
        largest = max(largest, float(np.abs(deviations).max(initial=0.0)))
    margin = margin_of(errors, largest, count, (1 - confidence) / 2)
    margin += min(_SOLVER_ERROR * abs(mean), relative_tolerance(_SOLVER_ERROR, mean, constant))
    spread, some = math.sqrt(squares / count), slice(_CENTRAL_VALUES)
    central = central_spread(values.ravel()[some], None if ratios is None else ratios.ravel()[some])
    return Summary(mean, margin, spread, largest, values.size, infeasible, central_spread=central)


def central_spread(values: Array, weights: Array | None) -> float:
    """Return the standard deviation of the finite values, winsorised at 1% on each side."""
    finite = np.isfinite(values)
    if not finite.any():
        return 0.0
    order = np.argsort(values[finite])
    ordered = values[finite][order]
    shares = np.ones(len(order)) if weights is None else weights[finite][order]
    shares = shares / shares.sum()
    tail = max(_WINSORISED, 1.5 / len(order))  # at least the most extreme value
    ends = shares.cumsum()[:-1].searchsorted([tail, 1 - tail])
    clipped = ordered.clip(*np.sort(ordered[ends]))
    return math.sqrt(shares @ (clipped - shares @ clipped) ** 2)


def margin_of(means: Array, jump: float, count: int, alpha: float) -> float:
    """Return the margin of a one-sided confidence bound with the error probability `alpha`.

    `means` are those of the batches. They hold `count` values, of which none was seen to deviate by
    more than `jump`.
    """
    student = stdtrit(len(means) - 1, 1 - alpha) * means.std(ddof=1) / math.sqrt(len(means))
    return float(student + math.log(1 / alpha) * jump / count)


def chance_bound(seen: float, trials: int, confidence: float) -> float:
    """Return Clopper and Pearson's upper bound on the probability of an event seen so often."""
    return 1.0 if seen >= trials else float(betaincinv(seen + 1, trials - seen, confidence))
