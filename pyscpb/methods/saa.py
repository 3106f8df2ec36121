"""Each method as a function from a start to a status. The decision is left in `run.best`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.deadline import NEVER, Expired
from pyscpb.common.phrases import how_many, listed
from pyscpb.common.powers import power_below
from pyscpb.common.seeds import Purpose, generator
from pyscpb.errors import LimitError, ModelError
from pyscpb.execution.answers import Answers
from pyscpb.execution.context import Run
from pyscpb.execution.sizes import largest_sample, scenarios_in
from pyscpb.methods.sa import paper
from pyscpb.methods.sa.composite import Composite
from pyscpb.methods.sa.settings import PaperMethod
from pyscpb.methods.sa.stochastic_oracle import StochasticOracle, stream
from pyscpb.methods.saa_round import solve_round, unbounded
from pyscpb.methods.screening import secure
from pyscpb.methods.settings import SAA, Extensive, Method
from pyscpb.problem import Problem
from pyscpb.projection.extent import Extent
from pyscpb.recourse.feasibility_cuts import FeasibilityCuts
from pyscpb.recourse.feasible_set import FeasibleSet
from pyscpb.results.result import Status
from pyscpb.saa.exact import exact_fit, is_exact
from pyscpb.saa.select import LARGEST_EXTENSIVE_FORM
from pyscpb.saa.solution import StoppingRule
from pyscpb.statistics.sequential import SequentialSampling

_SAA_TOLERANCE = 1e-6  # relative
_SAA_PASSES = 32  # that a budget is expected to cover, from a cold start
_REPORTS = 1.25  # the factor by which the samples grow between two lines of history


def check_suits(method: Method, problem: Problem, max_samples: int | None) -> None:
    """Refuse at once what a method cannot do."""
    if isinstance(method, Extensive):
        _check_listable(problem, max_samples)
    most = largest_sample(problem)
    if isinstance(method, SAA) and (method.scenarios or 0) > most:
        raise LimitError(
            f"A sample of {method.scenarios:,} scenarios is too large: the limit for this model is "
            f'{most:,}. Use method="auto", which finds the size that the gap needs.'
        )
    if isinstance(method, PaperMethod) and len(problem.first.integers):
        names = listed([problem.first_labels.variables[j].name for j in problem.first.integers])
        raise ModelError(
            f"{method.name} needs a convex first stage, but {names} must be whole numbers. "
            'Use method="auto".'
        )


def _check_listable(problem: Problem, max_samples: int | None) -> None:
    count, most = (
        problem.sampler.scenario_count,
        LARGEST_EXTENSIVE_FORM // (problem.second.size or 1),
    )
    instead = 'Use method="auto", which samples and certifies a gap, or pyscpb.SAA(scenarios=N).'
    if count is None:
        raise ModelError(f"The extensive form needs finitely many scenarios. {instead}")
    if count > max(most, 1):
        raise LimitError(
            f"The extensive form of {how_many(count)} scenarios is too large: the limit for this "
            f"model is {most:,}. {instead}"
        )
    if max_samples is not None and count > max_samples:
        raise ModelError(
            f"The extensive form takes {count:,} samples, more than max_samples. {instead}"
        )


def exactly(run: Run, sequential: SequentialSampling, start: Array, whole: bool) -> Status:
    fit = exact_fit(run, start, whole, searching=True)
    if fit.value == -math.inf:
        raise unbounded(run, fit.point)
    run.best, run.cuts = fit.point, fit.cuts
    if not is_exact(fit):
        return "sample_limit"
    sequential.exact(fit.point)
    return "optimal"


def saa(run: Run, start: Array, settings: SAA) -> Status:
    limit = run.options.max_samples
    size = settings.scenarios or scenarios_in(run.problem, 0.5, least=64)
    if limit is not None and settings.scenarios is None:
        size = min(power_below(limit / _SAA_PASSES), power_below(run.default_budget / _SAA_PASSES))
    if limit is not None and 2 * size > limit:
        raise ModelError(f"max_samples must be at least {2 * size:,} for {size:,} scenarios.")
    run.details["scenarios"] = size

    fit = solve_round(
        run,
        start,
        size,
        0,
        lambda rough: StoppingRule(_SAA_TOLERANCE * rough.magnitude),
        budget=limit or math.inf,
    ).fit
    if fit.value == -math.inf:
        raise unbounded(run, fit.point)
    run.best = fit.point
    return "sample_limit" if limit is not None and run.samples + size > limit else "finished"


def by_the_paper(run: Run, start: Array, method: PaperMethod) -> Status:
    """In the user's units, so that stepsizes and D and M mean what the user expects."""
    problem, unit = run.problem, run.problem.objective_unit

    def compute() -> tuple[Array, FeasibilityCuts, bool, dict[str, object]]:
        feasible_set = FeasibleSet(problem, run.cuts)
        answers = Answers(problem, run.journal, inputs)
        scenarios = stream(problem, run.seed(Purpose.STEP))
        scaled = StochasticOracle(problem, NEVER, feasible_set, scenarios, answers.solve)
        extent = Extent(feasible_set.projection, start, generator(run.seed(Purpose.GEOMETRY)))
        before, reported = run.samples, 0

        def oracle(point: Array) -> tuple[float, Array]:
            value, subgradient = scaled(point)
            run.best = point
            return unit * value, unit * subgradient

        def keep_going(calls: int, estimate: float) -> bool:
            nonlocal reported
            run.samples = before + calls
            if calls >= _REPORTS * reported + 8:
                reported = calls
                run.report(method.name, estimate / unit)
            run.monitor.show(run.samples, method.name)
            return run.deadline.remaining > 0

        budget = run.options.max_samples
        composite = Composite(
            oracle,
            feasible_set.project,
            start,
            extent.diameter,
            extent.random_point,
            budget,
            keep_going,
        )
        smooth = "nonlinear" in (problem.first.kind, problem.second.kind)
        outcome = paper.run(method, replace(composite, may_have_poles=smooth))
        run.best = feasible_set.project(outcome.point) if len(feasible_set.cuts) else outcome.point
        run.details.update(outcome.details)
        if outcome.interrupted:
            raise KeyboardInterrupt
        if not outcome.complete and not run.deadline.remaining:
            raise Expired
        point = secure(run, feasible_set, np.asarray(run.best), (0,), 0)[0]
        return point, feasible_set.cuts, outcome.complete, outcome.details

    inputs = [start, repr(method), run.options.max_samples]
    run.best, run.cuts, complete, details = run.step("paper", inputs, compute)
    run.details.update(details)
    return "finished" if complete else "sample_limit"
