"""A result as people should read it, with 0 in place of rounding noise such as 1.8e-15.

Noise is told by its size beside the figures that share its units. A model whose numbers are all
tiny therefore keeps them. Files that hold data never pass through here.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from pyscpb.core.errors import denoised
from pyscpb.results.record import Estimate, Fan, Record, RiskFigures, entries

# The elements of a variable need not share their units, so a huge one must not hide a small one.
# Beside this size, noise ends at 1e-7, the solvers' own tolerance.
_LARGEST_SIZE = 1e6


def without_noise(record: Record) -> Record:
    """Return a copy for display, in which each figure that is only noise is 0."""
    totals = [record.objective, *record.stages.values(), *record.parts.values()]
    cost_size = largest(each.mean for each in totals)
    # A figure that is alone in its units is held against 1, or less in a model of tiny numbers.
    least_size = min(max(cost_size, largest(record.decision.values())), 1.0)
    cost_size = max(cost_size, least_size)

    def each_of(figures: dict[str, Estimate], size: float) -> dict[str, Estimate]:
        return {name: denoised_estimate(each, size) for name, each in figures.items()}

    return replace(
        record,
        decision=_decision(record, least_size),
        objective=denoised_estimate(record.objective, cost_size),
        out_of_sample=record.out_of_sample and denoised_estimate(record.out_of_sample, cost_size),
        gap=record.gap and denoised(record.gap, 1.0),
        absolute_gap=record.absolute_gap and denoised(record.absolute_gap, cost_size),
        percentiles=tuple(denoised(value, cost_size) for value in record.percentiles),
        history=tuple(
            replace(
                line,
                estimate=line.estimate and denoised(line.estimate, cost_size),
                bound=line.bound and denoised(line.bound, cost_size),
            )
            for line in record.history
        ),
        risk=record.risk and RiskFigures(**each_of(vars(record.risk), cost_size)),
        stages=each_of(record.stages, cost_size),
        parts=each_of(record.parts, cost_size),
        indicators=each_of(record.indicators, least_size),
        constraints={
            name: replace(
                each,
                estimate=denoised_estimate(each.estimate, least_size),
                out_of_sample=each.out_of_sample
                and denoised_estimate(each.out_of_sample, least_size),
                price=each.price and denoised(each.price, least_size),
            )
            for name, each in record.constraints.items()
        },
        duals={name: denoised(dual, least_size) for name, dual in record.duals.items()},
        fans=tuple(_fan(fan, least_size) for fan in record.fans),
    )


def denoised_estimate(estimate: Estimate, size: float) -> Estimate:
    """Return the estimate with 0 for what is only rounding among numbers of this size."""
    mean, low, high = (
        denoised(value, size) for value in (estimate.mean, estimate.low, estimate.high)
    )
    return replace(estimate, mean=mean, low=low, high=high)


def largest(values: Iterable[float]) -> float:
    """The largest finite magnitude, or 0 if there is none."""
    return max((abs(value) for value in values if math.isfinite(value)), default=0.0)


def _decision(record: Record, least_size: float) -> dict[str, float]:
    """Return the decision without noise, judged by the largest element of each variable."""
    pairs = entries(record)
    values: dict[str, list[float]] = defaultdict(list)
    for element, value in pairs:
        values[element.component].append(value)
    sizes = {
        name: min(max(largest(own), least_size), _LARGEST_SIZE) for name, own in values.items()
    }
    return {element.name: denoised(value, sizes[element.component]) for element, value in pairs}


def _fan(fan: Fan, least_size: float) -> Fan:
    size = max(largest(value for row in fan.quantiles for value in row), least_size)
    rows = (tuple(denoised(value, size) for value in row) for row in fan.quantiles)
    return replace(fan, quantiles=tuple(rows))
