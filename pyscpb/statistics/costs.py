"""The costs of a policy on a set of scenarios, and the statistics that are read from them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.reformulation.risk.mean_cvar import finite_threshold, tail_values
from pyscpb.reformulation.risk.measure import RiskMeasure, form_of, risk_adjusted
from pyscpb.statistics.intervals import Summary, exact_summary, summarise

_FEWEST_IN_TAIL = 10  # scenarios beyond CVaR's level, for their spread to mean anything


@dataclass(frozen=True)
class Costs:
    """A policy's total cost in each scenario, which is +inf where the policy fails.

    A sample has a row of values for each independent batch. A list of all scenarios is
    `exhaustive`, and has one axis.
    """

    values: Array
    weights: Array | None  # probabilities or likelihood ratios; None where all count alike
    exhaustive: bool
    failures: list[Any]  # a few, in the form that `Policy.fault` takes
    constant: float = 0.0  # the fixed part of every value
    outputs: Array | None = None  # further figures of each scenario, along one more axis
    controls: Array | None = None  # a control variate: its mean is 0, and it moves with the cost
    shows_events: bool = True  # whether the sample is large enough to meet each known rare event

    def summary(self, values: Array, confidence: float) -> Summary:
        """Estimate the mean of `values`, which belong to the same scenarios as the costs."""
        if self.exhaustive:
            assert self.weights is not None
            return exact_summary(values, self.weights)
        summary = summarise(values, confidence, self.weights, self.constant)
        return summary if self.shows_events else replace(summary, margin=math.inf)

    @property
    def controlled(self) -> Array:
        """The values less their control variate, where all have one. They have the same mean."""
        is_usable = self.controls is not None and np.isfinite(self.controls).all()
        return self.values - self.controls if is_usable else self.values

    def objective(self, risk: RiskMeasure | None, confidence: float) -> Summary:
        """Estimate the mean or the risk. The interval is infinite if the tail was barely seen."""
        values = risk_adjusted(risk, self.controlled, self.weights)
        summary = self.summary(values, confidence)
        return summary if self.shows_tail(risk) else replace(summary, margin=math.inf)

    def with_outputs_alone(self) -> Costs:
        """Return the scenarios whose further figures were kept: the first of each batch."""
        kept = (..., slice(np.asarray(self.outputs).shape[-2]))
        weights = None if self.weights is None else self.weights[kept]
        return replace(self, values=self.values[kept], weights=weights, controls=None)

    def of_output(self, values: Array, confidence: float) -> Summary:
        """Estimate the mean of another figure, over the scenarios that are feasible."""
        feasible = np.where(np.isfinite(self.values), values, np.inf)
        return replace(self, constant=0.0).summary(feasible, confidence)

    def risk_figures(self, risk: RiskMeasure | None, confidence: float) -> list[Summary] | None:
        """Estimate the mean and, under a mean plus CVaR, the CVaR and the value at risk."""
        finite = np.isfinite(self.values)
        if risk is None or not finite.any():
            return None
        if (form := risk.extensive_form()) is None:
            return [self.summary(self.values, confidence)]
        at = finite_threshold(form.level, self.values, self.weights)
        tail = self.summary(tail_values(form.level, self.values, at), confidence)
        # The quantile is as uncertain as the share of scenarios beyond it.
        beyond = self.of_output(1.0 * (self.values > at), confidence).margin
        levels = np.clip([form.level - beyond, form.level + beyond], 0.0, 1.0)
        margin = max(abs(finite_threshold(end, self.values, self.weights) - at) for end in levels)
        if not self._shows_tail_beyond(form.level):
            tail, margin = replace(tail, margin=math.inf), math.inf
        return [self.summary(self.values, confidence), tail, replace(tail, mean=at, margin=margin)]

    def excess_over(self, other: Costs, confidence: float) -> Summary:
        """Estimate the mean of these costs less another policy's, on the same scenarios."""
        finite = np.isfinite(self.values) & np.isfinite(other.values)
        excess = np.subtract(self.values, other.values, np.full(finite.shape, np.inf), where=finite)
        return replace(self, constant=0.0).summary(excess, confidence)

    def shows_tail(self, risk: RiskMeasure | None) -> bool:
        """Tell whether these scenarios suffice for a confidence interval of the risk measure."""
        if (form := form_of(risk)) is None:
            return risk is None or self.exhaustive
        return not form.weight or self._shows_tail_beyond(form.level)

    def _shows_tail_beyond(self, level: float) -> bool:
        finite = np.isfinite(self.values)
        if self.exhaustive or not finite.any():
            return True
        at = finite_threshold(level, self.values, self.weights)
        return bool(np.count_nonzero(self.values[finite] >= at) >= _FEWEST_IN_TAIL)

    def percentiles(self) -> Array:
        """Return the 101 percentiles of the finite costs, or none if no cost is finite."""
        finite = np.isfinite(self.values)
        if not finite.any():
            return np.zeros(0)
        weights = None if self.weights is None else self.weights[finite]
        shares = np.linspace(0, 1, 101)
        return np.quantile(self.values[finite], shares, weights=weights, method="inverted_cdf")
