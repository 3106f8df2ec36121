"""Confidence intervals for the sampling of a history's rows.

A figure is reduced to one value for each block of rows, whose mean it is to first order: its
influence values. Their interval is Gaffke's (2005). Each end is a quantile of the Bayesian
bootstrap, with one more observation at that extreme. It follows a skew, and for a probability it is
Clopper and Pearson's. Rows that are like their neighbours count as fewer.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import betaincinv

from pyscpb.core.arrays import Array
from pyscpb.reformulation.risk.measure import RiskMeasure, form_of, outcome_weights, risk_adjusted
from pyscpb.uncertainty.folds import RowScenarios

_INFLUENCE_POINTS = 65  # quantiles at which a measure without a formula is differentiated
_FEWEST_IN_TAIL = 5  # rows beyond CVaR's level, for an interval
_MOST_CORRELATION = 0.97


def influence_of(risk: RiskMeasure | None, costs: Array, weights: Array) -> Array:
    """Return values whose weighted mean is the risk, and whose spread is that of its estimate."""
    adjusted, feasible = risk_adjusted(risk, costs, weights), np.isfinite(costs)
    if risk is None or form_of(risk) is not None or not feasible.any():
        return adjusted
    known, shares = costs[feasible], weights[feasible] / weights[feasible].sum()
    points, step = np.quantile(known, np.linspace(0, 1, _INFLUENCE_POINTS)), 1 / (len(known) + 1)
    more = np.column_stack([np.tile(known, (len(points), 1)), points])
    moved = (outcome_weights(risk, more, np.append((1 - step) * shares, step)) * more).sum(axis=1)
    slopes = np.interp(known, points, moved / step)
    found = costs.copy()
    found[feasible] = slopes + shares @ (adjusted[feasible] - slopes)
    return found


def shows_tail(risk: RiskMeasure | None, rows: RowScenarios) -> bool:
    """Tell whether so many rows say how bad the outcomes are that a risk measure averages."""
    if (form := form_of(risk)) is None or not form.weight:
        return True
    return not form.is_worst_case and rows.blocks.max() + 1 >= rows_to_show(form.level)


def rows_to_show(level: float) -> int:
    """Return the fewest rows that give an interval for CVaR at this level."""
    return math.ceil(round(_FEWEST_IN_TAIL / (1 - level), 6))


def row_margins(
    values: Array,
    rows: RowScenarios,
    confidence: float,
    *,
    support: tuple[float, float] | None = None,
    refitting: Array | None = None,
) -> tuple[float, float]:
    """Return how far below and above the mean of the finite values its interval reaches.

    Args:
        values: A figure of each scenario.
        support: Its least and its largest possible value, if they are known.
        refitting: In cross-validation, what each value has changed by since its row was held out.
            The folds share their other rows, so these changes vary twice as much in sum as their
            spread suggests (Bates, Hastie and Tibshirani, 2023). The second half is added here.
    """
    influence, weights = _by_block(values, rows, np.isfinite(values))
    if len(influence) < 2:
        return math.inf, math.inf
    mean, variance = weights @ influence, _variance(influence, weights)
    inflation = autocorrelation_time(weights * (influence - mean))
    if refitting is not None and variance:
        inflation += _variance(*_by_block(refitting, rows, np.isfinite(values))) / variance
    counts = weights / (weights @ weights) / inflation
    low, high = support or (-_next_record(-influence), _next_record(influence))
    low, high, alpha = min(low, influence.min()), max(high, influence.max()), (1 - confidence) / 2
    below = mean + _upper_end(-influence, counts, -high, -low, alpha)
    above = _upper_end(influence, counts, low, high, alpha) - mean
    return max(float(below), 0.0), max(float(above), 0.0)


def autocorrelation_time(deviations: Array) -> float:
    """Return how many neighbours in a series tell as much about its mean as one independent value.

    That is the larger of Geyer's (1992) initial monotone sequence, which sees a long memory, and of
    the time of a first-order autoregression, which a short series shows better. It is at least 1.
    """
    count = len(deviations)
    if not deviations.any():
        return 1.0
    covariances = np.fft.irfft(np.abs(np.fft.rfft(deviations, 2 * count)) ** 2)[: count // 2 * 2]
    correlations = covariances / covariances[0]
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2]).clip(min=0)
    # Subtracting the sample's own mean lowers a correlation r by about (1 + 3r) / n.
    first = np.clip(correlations[1] + (1 + 3 * correlations[1]) / count, 0, _MOST_CORRELATION)
    return float(min(max(2 * pairs.sum() - 1, (1 + first) / (1 - first)), count))


def _by_block(values: Array, rows: RowScenarios, known: Array) -> tuple[Array, Array]:
    """Return the influence value and the weight of each block that has a `known` value.

    A block's influence is its fold's mean, plus what it moves that by in each source that uses it.
    """
    values, weights = values[known], rows.weights[known] / rows.weights[known].sum()
    blocks, folds = rows.blocks[known].T, rows.folds[known]
    count = int(blocks.max(initial=-1)) + 1

    def means(groups: Array, of: Array) -> Array:
        totals = np.bincount(groups, weights, count)
        return np.bincount(groups, weights * of, count) / np.where(totals > 0, totals, 1.0)

    of_fold, influence = means(folds, values)[folds], np.zeros(count)
    influence[blocks] = of_fold
    influence += sum(means(own, values - of_fold) for own in blocks)
    shares = np.mean([np.bincount(own, weights, count) for own in blocks], axis=0)
    return influence[shares > 0], shares[shares > 0]


def _variance(values: Array, weights: Array) -> float:
    return float(weights @ (values - weights @ values) ** 2)


def _next_record(values: Array) -> float:
    """Return the mean of a value beyond the largest so far, if the tail is exponential."""
    top = np.sort(values)[-math.isqrt(len(values)) - 1 :]
    return float(top[-1] + top[1:].mean() - top[0])


def _upper_end(values: Array, counts: Array, low: float, high: float, alpha: float) -> float:
    """Return a quantile of the mean under Dirichlet weights, with one more value at `high`.

    A beta distribution with its two moments stands in for that mean's.
    """
    if values.min() == high:
        return high
    shares, counts = np.append((values - low) / (high - low), 1.0), np.append(counts, 1.0)
    mean = counts @ shares / counts.sum()
    variance = _variance(shares, counts / counts.sum()) / (counts.sum() + 1)
    size = mean * (1 - mean) / variance - 1
    return low + (high - low) * float(betaincinv(mean * size, (1 - mean) * size, 1 - alpha))
