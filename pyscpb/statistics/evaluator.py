"""Monte Carlo estimation: one decision's total cost in many scenarios."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.errors import LimitError
from pyscpb.core.seeds import Seed
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.integer import relaxation_of
from pyscpb.recourse.second_stage import SecondStage
from pyscpb.recourse.sizes import scenarios_in, task_size
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk import Risk, adjusted, finite_threshold, tail_values, threshold
from pyscpb.runtime.workers import Workers
from pyscpb.statistics.intervals import Summary, exact_summary, summarise
from pyscpb.uncertainty.proposal import TRUE_DISTRIBUTION, Proposal

MOST_SAMPLES = 50_000_000  # each takes 9 bytes, and thrice that under CVaR
_FEWEST_BATCHES = 16
_FEWEST_IN_TAIL = 10  # scenarios beyond CVaR's level, for their spread to mean anything
_LARGEST_BATCH, _LARGEST_DRAW = 16_384, 4_000_000  # scenarios, and numbers
_EXAMPLES = 32  # infeasible scenarios that are kept, for cuts and for messages

# Makes, once for each task, the function from rows of features to their values.
Valuer = Callable[[Problem, Deadline], Callable[[Array], Array]]


@dataclass(frozen=True)
class Costs:
    """The values of a sample, with a row for each independent batch, or those of all scenarios."""

    values: Array
    weights: Array | None  # probabilities or likelihood ratios; None where all count alike
    exhaustive: bool
    infeasible: Array  # the features of a few scenarios that are infeasible
    constant: float = 0.0  # the fixed part of every value
    outputs: Array | None = None  # further figures of each scenario, along one more axis

    def summary(self, values: Array, confidence: float) -> Summary:
        """Summarise `values`, which belong to the same scenarios as the costs."""
        if self.exhaustive:
            assert self.weights is not None
            return exact_summary(values, self.weights)
        return summarise(values, confidence, self.weights, self.constant)

    def objective(self, risk: Risk | None, confidence: float) -> Summary:
        """Summarise the objective. It has no finite interval if CVaR's tail was barely seen."""
        summary = self.summary(adjusted(risk, self.values, self.weights), confidence)
        return summary if self.shows_tail(risk) else replace(summary, margin=math.inf)

    def of_output(self, values: Array, confidence: float) -> Summary:
        """Summarise another figure of the scenarios that are feasible."""
        feasible = np.where(np.isfinite(self.values), values, np.inf)
        return replace(self, constant=0.0).summary(feasible, confidence)

    def risk_figures(self, risk: Risk | None, confidence: float) -> list[Summary] | None:
        """Summarise the mean, the CVaR and the value at risk."""
        finite = np.isfinite(self.values)
        if risk is None or not finite.any():
            return None
        at = finite_threshold(risk.level, self.values, self.weights)
        tail = self.summary(tail_values(risk.level, self.values, at), confidence)
        # The quantile is as uncertain as the share of scenarios beyond it.
        beyond = self.of_output(1.0 * (self.values > at), confidence).margin
        levels = np.clip([risk.level - beyond, risk.level + beyond], 0.0, 1.0)
        margin = max(abs(finite_threshold(end, self.values, self.weights) - at) for end in levels)
        if not self.shows_tail(replace(risk, weight=1.0)):
            tail, margin = replace(tail, margin=math.inf), math.inf
        return [self.summary(self.values, confidence), tail, replace(tail, mean=at, margin=margin)]

    def excess_over(self, other: Costs, confidence: float) -> Summary:
        """Summarise how much dearer these costs are than others of the same scenarios."""
        finite = np.isfinite(self.values) & np.isfinite(other.values)
        excess = np.subtract(self.values, other.values, np.full(finite.shape, np.inf), where=finite)
        return replace(self, constant=0.0).summary(excess, confidence)

    def shows_tail(self, risk: Risk | None) -> bool:
        finite = np.isfinite(self.values)
        if risk is None or not risk.weight or self.exhaustive or not finite.any():
            return True
        values, weights = (
            self.values[finite],
            None if self.weights is None else self.weights[finite],
        )
        return bool(
            np.count_nonzero(values >= threshold(risk.level, values, weights)) >= _FEWEST_IN_TAIL
        )

    def percentiles(self) -> Array:
        finite = np.isfinite(self.values)
        if not finite.any():
            return np.zeros(0)
        weights = None if self.weights is None else self.weights[finite]
        shares = np.linspace(0, 1, 101)
        return np.quantile(self.values[finite], shares, weights=weights, method="inverted_cdf")


class _Part(NamedTuple):
    values: Array
    ratios: Array | None
    infeasible: Array


def cost_of(point: Array, tolerance: float = 0.0) -> Valuer:
    """With integer recourse, each cost may be above the least by `tolerance`."""
    return partial(_cost_of, point, tolerance)


def relaxed_cost_of(point: Array) -> Valuer:
    return partial(_relaxed_cost_of, point)


def _relaxed_cost_of(
    point: Array, problem: Problem, deadline: Deadline
) -> Callable[[Array], Array]:
    return _cost_of(point, 0.0, relaxation_of(problem), deadline)


def _cost_of(
    point: Array, tolerance: float, problem: Problem, deadline: Deadline
) -> Callable[[Array], Array]:
    oracle, first = SecondStage(problem, deadline), Functions(problem.first).cost(point)[0]
    return lambda features: first + oracle.solve_many(point, features, tolerance=tolerance).values


def sample_costs(
    workers: Workers,
    problem: Problem,
    valuer: Valuer,
    seed: Seed,
    samples: int,
    deadline: Deadline = NEVER,
    proposal: Proposal = TRUE_DISTRIBUTION,
    outputs: int = 0,
) -> Costs:
    """Value at least `samples` scenarios, or all of them if there are no more than that.

    The scenarios follow from the seed and the problem, whatever the valuer makes of them. With
    `outputs`, it returns a row for each scenario: the value, and so many further figures.
    """
    if samples > MOST_SAMPLES:
        raise LimitError(
            f"{samples:,} samples are more than the limit of {MOST_SAMPLES:,}. Average several "
            "calls with different seeds."
        )
    chunk, count, weights = task_size(problem), problem.sampler.scenario_count, None
    width = max(problem.sampler.size + problem.features.extra, 1)
    exhaustive = count is not None and count <= samples and count * width <= 10 * _LARGEST_DRAW
    if exhaustive:
        scenarios = problem.all_scenarios()
        values, weights = np.empty(len(scenarios)), scenarios.weights
        starts = range(0, len(scenarios), chunk)
        listed = [(valuer, scenarios.features[first : first + chunk]) for first in starts]
        parts = workers.map(_listed_values, problem, deadline, listed)
    else:
        largest = min(
            _LARGEST_BATCH,
            _LARGEST_DRAW / width,
            max(chunk, scenarios_in(problem, problem.tuning.design_seconds, 256)),
        )
        size = power_below(min(samples / _FEWEST_BATCHES, largest))
        batches, each = max(math.ceil(samples / size), 2), max(chunk // size, 1)
        values = np.empty((batches, size))
        weights = np.empty((batches, size)) if proposal else None
        drawn = (
            (valuer, [(*seed, b) for b in range(first, min(first + each, batches))], size, proposal)
            for first in range(0, batches, each)
        )
        parts = workers.map(_drawn_values, problem, deadline, drawn)
    filled, examples = 0, np.zeros((0, problem.sampler.size + problem.features.extra))
    figures = np.empty((*values.shape, outputs)) if outputs else None
    for part, ratios, infeasible in parts:
        if figures is not None:
            figures.reshape(-1, outputs)[filled : filled + len(part)] = part[:, 1:]
        values.reshape(-1)[filled : filled + len(part)] = part if figures is None else part[:, 0]
        if ratios is not None and weights is not None:
            weights.reshape(-1)[filled : filled + len(part)] = ratios
        filled += len(part)
        examples = np.vstack([examples, infeasible])[:_EXAMPLES]
    return Costs(values, weights, exhaustive, examples, problem.constant, figures)


def _drawn_values(
    problem: Problem,
    deadline: Deadline,
    valuer: Valuer,
    seeds: list[Seed],
    size: int,
    proposal: Proposal,
) -> _Part:
    batches = [problem.sample(seed, size, proposal) for seed in seeds]
    part = _listed_values(problem, deadline, valuer, np.vstack([b.features for b in batches]))
    return part._replace(ratios=np.concatenate([b.ratios for b in batches])) if proposal else part


def _listed_values(problem: Problem, deadline: Deadline, valuer: Valuer, features: Array) -> _Part:
    values = valuer(problem, deadline)(features)
    costs = values if values.ndim == 1 else values[:, 0]
    return _Part(values, None, features[costs == math.inf][:_EXAMPLES])
