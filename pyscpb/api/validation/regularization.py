"""`regularize="auto"`: of several ways to decide from a history, the best on held-out rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pyscpb.api.analysis.plans import Given
from pyscpb.api.validation.cross_validation import (
    FOLDS_TO_CHOOSE,
    HeldOut,
    Study,
    improved,
    mean_of,
    within,
)
from pyscpb.api.validation.procedures import TwoStageProcedure
from pyscpb.api.validation.tightening import tightened_until_confirmed
from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import Error, InfeasibleError
from pyscpb.core.seeds import Purpose, generator
from pyscpb.reformulation.risk.chi_squared import ChiSquared
from pyscpb.reformulation.risk.measure import in_effect, risk_adjusted
from pyscpb.results.result import Result
from pyscpb.results.samples import PLAIN_OPTIMUM, REGULARIZE, SAMPLE
from pyscpb.runtime.options import Options
from pyscpb.runtime.progress import Monitor
from pyscpb.solvers.oracle import Failure
from pyscpb.twostage.outcome import Finish
from pyscpb.twostage.saa.routes import is_enumerable
from pyscpb.twostage.solve import certify
from pyscpb.twostage.start import mean_value_solution
from pyscpb.uncertainty.folds import sample_sizes

_SUBSAMPLES = {"tenths": 10, "fifths": 5, "halves": 2}  # of the rows, whose optima bagging averages
_SHUFFLES = 2  # of the folds; each gives as many subsamples as there are folds
_RADII = (2.0, 16.0)  # times 1 / rows, the order of the chi-squared distance to the truth
_DRAWS = 4096  # for the mean of a declared distribution
_COMPARING = 0.7  # the share of the time that is left; the rest is for the chosen decision


@dataclass(frozen=True)
class Contender:
    """A way to decide. `decide` takes the folds whose rows it may use."""

    name: str
    decide: Callable[[Collection[int]], Array]


def regularized(
    procedure: TwoStageProcedure, result: Result, options: Options, finish: Finish
) -> Result:
    """Return the result of the decision that should do best on new data, given the optimum's."""
    result = replace(result, details={**result.details, REGULARIZE: PLAIN_OPTIMUM})
    if SAMPLE not in result.details:
        note = (
            "regularize has changed nothing, since no history is a sample. See Empirical's exact."
        )
        return replace(result, notes=(*result.notes, note))

    def steps(deadline: Deadline, monitor: Monitor) -> Iterator[Result]:
        if procedure.problem.requirements:
            return tightened_until_confirmed(procedure, result, options, finish, deadline, monitor)
        return _best_candidate(procedure, result, options, finish, deadline, monitor)

    return improved(result, options, steps, "The search for a better decision is unfinished")


def _best_candidate(
    procedure: TwoStageProcedure,
    optimum: Result,
    options: Options,
    finish: Finish,
    deadline: Deadline,
    monitor: Monitor,
) -> Iterator[Result]:
    """Yield the optimum with its figure on new data, and then the best candidate with its own."""
    study = Study(procedure, optimum, options, deadline.share(_COMPARING), monitor, FOLDS_TO_CHOOSE)
    plain = study.held_out(study.without)
    yield study.with_estimates(optimum, plain)
    tried: list[tuple[Contender | None, Array]] = [(None, plain.costs)]
    is_cut_short = True
    with suppress(Expired):
        for candidate in _candidates(procedure, study):
            with suppress(Error, Failure):  # so few rows may leave the problem unbounded
                tried.append((candidate, _held_out_costs(procedure, study, candidate)))
        is_cut_short = False
    study.deadline, result = deadline, optimum
    while (best := _best(study, tried, study.rows.folds >= 0)) and (chosen := tried[best][0]):
        decision = chosen.decide(range(study.folds.count))
        try:
            found = certify(procedure.problem, decision, within(options, deadline), finish)
        except InfeasibleError:  # in some row, which the optimum is not
            del tried[best]
            continue
        result = replace(
            found,
            method=optimum.method,
            samples=optimum.samples,
            settings=optimum.settings,
            details={**found.details, REGULARIZE: chosen.name},
        )
        break
    yield study.with_estimates(result, HeldOut(_costs_of_choosing(study, tried), {}))
    if is_cut_short:
        raise Expired


def _candidates(procedure: TwoStageProcedure, study: Study) -> Iterator[Contender]:
    """Yield the rivals of the plain optimum, the cheapest first."""
    problem, count = procedure.problem, study.folds.count

    def at_the_mean(folds: Collection[int]) -> Array:
        scaled = replace(
            procedure.scaling(study.deadline).problem, sampler=study.folds.sampler_on(folds)
        )
        found = mean_value_solution(scaled, _DRAWS, study.deadline)
        if not math.isfinite(found.value):
            raise Failure("the mean-value problem has no optimum")
        return scaled.decision_at(found.point)

    @cache
    def optimum_on(folds: frozenset[int]) -> Array:
        return procedure.decision_of(study.fit(folds))

    def bagging(subsamples: list[frozenset[int]]) -> Callable[[Collection[int]], Array]:
        return lambda folds: np.mean([optimum_on(s) for s in subsamples if s <= set(folds)], axis=0)

    def robust(risk: ChiSquared) -> Callable[[Collection[int]], Array]:
        return lambda folds: procedure.decision_of(study.fit(folds, risk=risk))

    yield Contender("the mean-value solution", at_the_mean)
    rng = generator((study.options.seed, Purpose.ROWS, 1))
    for name, parts in _SUBSAMPLES.items():
        if len(problem.integer_columns) or not (size := count // parts):
            continue
        orders = [rng.permutation(count) for _ in range(_SHUFFLES)]
        runs = [
            np.roll(order, -first)[:size].tolist() for order in orders for first in range(count)
        ]
        yield Contender(f"bagging on {name}", bagging([frozenset(run) for run in runs]))
    if in_effect(study.options.risk) is None and is_enumerable(problem):
        for radius in _RADII:
            risk = ChiSquared(float(f"{radius / sample_sizes(problem.sampler)[0]:.2g}"))
            yield Contender(f"ChiSquared({risk.radius:g})", robust(risk))


def _held_out_costs(procedure: TwoStageProcedure, study: Study, candidate: Contender) -> Array:
    return study.held_out(
        lambda fold: procedure.subject_of(
            Given(candidate.decide(study.folds.others(fold))), study.deadline
        )
    ).costs


def _best(study: Study, tried: list[tuple[Contender | None, Array]], chosen: Array) -> int:
    """Return the candidate that fails least in the chosen scenarios, and then costs least."""
    weights = study.rows.weights[chosen]

    def score(costs: Array) -> tuple[float, float]:
        if np.isinf(costs).all():
            return math.inf, math.inf
        risk = mean_of(risk_adjusted(study.options.risk, costs, weights), weights)
        return round(float(weights @ np.isinf(costs)), 12), risk

    return min(range(len(tried)), key=lambda number: score(tried[number][1][chosen]))


def _costs_of_choosing(study: Study, tried: list[tuple[Contender | None, Array]]) -> Array:
    """Return on each fold the costs of the candidate that is best on the others.

    The winner's own costs would flatter it, since it has won on them.
    """
    folds = study.rows.folds
    return np.concatenate(
        [tried[_best(study, tried, folds != k)][1][folds == k] for k in range(study.folds.count)]
    )
