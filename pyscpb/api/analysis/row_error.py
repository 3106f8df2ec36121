"""The error that a figure has because the rows of a history are only a sample."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.core.seeds import Purpose, generator
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.results.record import Estimate, Record
from pyscpb.results.result import load_result
from pyscpb.statistics.evaluator import Evaluator
from pyscpb.statistics.row_intervals import row_margins, shows_tail
from pyscpb.uncertainty.folds import Folds, RowScenarios, sample_sizes
from pyscpb.uncertainty.sampler import ScenarioSet

_MOST_PAIRED = 4096  # scenarios, that pair the rows with other random values


def scenario_set(model: Problem | PolicyGraph, values: Array, weights: Array) -> ScenarioSet:
    """Return rows of random values as the scenarios that a model's policies are valued on."""
    features = model.features.of(values, model.sampler) if isinstance(model, Problem) else values
    return ScenarioSet(features, weights / weights.sum(), exhaustive=True)


@dataclass(frozen=True)
class SampledRows:
    """The scenarios by which the sampling of rows is judged, and their evaluator."""

    rows: RowScenarios
    evaluator: Evaluator

    @staticmethod
    def on(rows: RowScenarios, model: Problem | PolicyGraph, evaluator: Evaluator) -> SampledRows:
        scenarios = scenario_set(model, rows.values, rows.weights)
        return SampledRows(rows, replace(evaluator, scenarios=scenarios, samples=len(scenarios)))

    def widened(
        self, found: Estimate, values: Array, factor: float, risk: RiskMeasure | None = None
    ) -> Estimate:
        """Add the rows' error to an estimate of `factor` times the mean of these influence values.

        There is no interval if the rows barely show the tail of the `risk`.
        """
        if not shows_tail(risk, self.rows):
            return replace(found, low=-math.inf, high=math.inf)
        below, above = row_margins(values, self.rows, found.confidence)
        low, high = sorted((-factor * below, factor * above))
        return replace(found, low=found.low + low, high=found.high + high)


def on_own_rows(
    model: Problem | PolicyGraph, evaluator: Evaluator
) -> tuple[Evaluator, SampledRows | None]:
    """Return an evaluator of a model's own distribution, and the rows of any samples behind it.

    If those rows are all the scenarios, both follow the same ones.
    """
    if not sample_sizes(model.sampler):
        return evaluator, None
    folds, total = Folds(model.sampler, 1, evaluator.samples), min(evaluator.samples, _MOST_PAIRED)
    rows = folds.scenarios(0, total, generator((*evaluator.seed, Purpose.ROWS)))
    sampled = SampledRows.on(rows, model, evaluator)
    return (sampled.evaluator if folds.is_listed else evaluator), sampled


def optimism_of(given: object) -> float:
    """Return how much a result's objective on new data exceeds that on its history, or else 0."""
    if isinstance(given, str | os.PathLike):
        with suppress(DataError):  # the file may hold a bare decision
            given = load_result(given)
    if not isinstance(given, Record) or given.out_of_sample is None:
        return 0.0
    return float(np.nan_to_num(given.out_of_sample.mean - given.objective.mean))


def reaching(found: Estimate, shift: float) -> Estimate:
    """Return the estimate with an interval that holds its own also when moved by `shift`."""
    return replace(found, low=found.low + min(shift, 0.0), high=found.high + max(shift, 0.0))
