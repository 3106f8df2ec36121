"""The value of the stochastic solution (VSS), and that of perfect information (EVPI)."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.api.analysis.evaluation import estimate, evaluating, feasible_costs
from pyscpb.api.analysis.plans import scaled_for_evaluation
from pyscpb.api.analysis.row_error import on_own_rows, optimism_of, reaching
from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import ModelError, SolverError, denoised
from pyscpb.core.stage.affine import NO_FEATURES
from pyscpb.recourse.checking import is_doubtful
from pyscpb.recourse.feasibility.diagnosis import check_decision
from pyscpb.reformulation.forms import extensive_form, with_foresight
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.stored import is_plain_mean
from pyscpb.results import digits
from pyscpb.results.noise import denoised_estimate
from pyscpb.results.record import Estimate
from pyscpb.results.result import Result
from pyscpb.runtime.options import Options
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.solvers.oracle import Failure
from pyscpb.solvers.select import oracle_for
from pyscpb.statistics.costs import Costs
from pyscpb.statistics.evaluator import Evaluator
from pyscpb.twostage.decision import FixedDecision
from pyscpb.twostage.methods.method import Auto
from pyscpb.twostage.solve import solve
from pyscpb.twostage.start import mean_value_solution

_DRAWS = 2**18  # Sobol points give the mean of a smooth distribution to about six digits
_PILOT_SHARE, _SOLVE_SHARE = 0.1, 0.5  # of a time limit
_FEWEST = 4  # scenarios, with which an estimate under a time limit begins


@dataclass(frozen=True)
class ValueOfInformation:
    """Estimates of the VSS and the EVPI.

    Both are gains, whether the objective is minimised or maximised. Neither is clamped at 0, so
    sampling error shows.

    `vss`, the value of the stochastic solution, is what the optimum gains over the mean-value
    solution. It is infinite if that decision is infeasible in some scenario, or does not exist.
    `evpi`, the expected value of perfect information, is what knowing the scenario before deciding
    gains over the optimum. `result` stands in for the optimum, and its gap widens both intervals.
    With many stages, the mean-value solution is made anew in each, for the conditional means.
    A gain that a time limit left no time for is NaN.

    Where a history is a sample, the means are those on its rows. The intervals allow for the
    sampling of the rows, and reach to what `result` gains on new data.
    """

    vss: Estimate
    evpi: Estimate
    mean_value_decision: dict[str, float] | None
    result: Result

    def __str__(self) -> str:
        failing = "infinite, since the mean scenario gives no decision that is always feasible"
        size = abs(self.result.objective.mean)
        vss = failing if self.vss.mean == math.inf else denoised_estimate(self.vss, size)
        lines = [
            f"Value of the stochastic solution (VSS): {vss}",
            f"Expected value of perfect information (EVPI): {denoised_estimate(self.evpi, size)}",
        ]
        if (optimism := optimism_of(self.result)) and math.isfinite(self.vss.mean):
            loss = optimism if self.result.sense == "minimize" else -optimism
            lines.append(
                "These means are those on the history. On new data, the VSS is about "
                f"{digits.number(denoised(self.vss.mean - loss, size), 2)}."
            )
        return "\n".join(lines)


def value_of_information(
    problem: Problem,
    options: Options,
    samples: int,
    known: tuple[Result, Array] | None,
    validate: Callable[[Result, Options], Result],
) -> ValueOfInformation:
    """Estimate the VSS and the EVPI, on so many common scenarios.

    `known` is the result of an earlier solve with its decision, which saves solving again.
    `validate` adds the figure for new data to a result.
    """
    if problem.requirements:
        raise ModelError(
            "VSS and EVPI are not defined with expectation, CVaR or chance constraints, since a "
            "single scenario cannot keep or break them."
        )
    if known is not None and not is_plain_mean(known[0].settings.get("risk")):
        raise ModelError(
            "VSS and EVPI are about the mean. Pass a result that was solved without a risk."
        )
    limit = math.inf if options.time_limit is None else options.time_limit
    deadline = Deadline(problem.tuning.assessment_share * limit)
    scaled = scaled_for_evaluation(problem, deadline.share(_PILOT_SHARE)).problem
    with evaluating((scaled, FixedDecision(np.zeros(0))), options, samples) as evaluator:
        if known is None:
            seconds = min(_SOLVE_SHARE * limit, deadline.remaining)
            timed = replace(options, time_limit=seconds)
            if (result := solve(problem, Auto(), timed, None)).status == "interrupted":
                raise KeyboardInterrupt
            result = validate(result, timed)
            known = result, problem.first_labels.completed(np.array(list(result.decision.values())))
        try:
            return _gains(replace(evaluator, deadline=deadline), scaled, options, *known)
        except Failure as failure:
            raise SolverError(
                f"The decision for a single scenario was not found: {failure}."
            ) from failure


def _gains(
    evaluator: Evaluator, problem: Problem, options: Options, result: Result, decision: Array
) -> ValueOfInformation:
    """Estimate both gains. Under a time limit, integer scenarios are solved only to the gap."""
    is_timed, tolerance = options.time_limit is not None, 0.0
    if is_timed and len(problem.integer_columns) and math.isfinite(result.objective.mean):
        tolerance = max(options.gap or 0.0, result.gap or 0.0) * abs(result.objective.mean)
    branching = Branching(tolerance / problem.objective_unit)
    gap = math.inf if result.absolute_gap is None else result.absolute_gap
    best = problem, FixedDecision(check_decision(problem, problem.point_at(decision)))
    unknown = Estimate(math.nan, -math.inf, math.inf, options.confidence)
    vss = evpi = unknown
    mean_value = None
    with suppress(Expired):
        evaluator.deadline.check()
        found = mean_value_solution(problem, _DRAWS, evaluator.deadline.share(1 / 3), branching)
        mean_value = found.point if math.isfinite(found.value) else None
        if mean_value is None:
            vss = Estimate(math.inf, math.inf, math.inf, options.confidence)
    with suppress(Expired):
        rivals = [] if mean_value is None else [(problem, FixedDecision(mean_value))]
        evaluator.deadline.check()
        evaluator = evaluator.seeking_rare_events(best, *rivals)
    ours: dict[int, Costs] = {}
    listed, sampled = on_own_rows(problem, evaluator)

    def gain(rival: FixedDecision, sign: float, deadline: Deadline) -> Estimate:
        """Return the estimate on the largest sample that there is time for."""
        sizes, found = [evaluator.samples], unknown
        factor, excess = sign * problem.objective_unit, None
        while is_timed and sizes[0] > _FEWEST:
            sizes.insert(0, max(sizes[0] // 4, _FEWEST))
        with suppress(Expired), np.errstate(invalid="ignore"):
            for size in sizes:
                deadline.check()
                usual = listed if size == sizes[-1] else evaluator
                own = replace(usual, samples=size, deadline=deadline)
                if size not in ours:
                    ours[size] = (
                        own.costs(*best) if is_timed else feasible_costs(own, best, options, True)
                    )
                if np.isinf((costs := ours[size]).values).all():  # the solve was stopped early
                    continue
                other = own.costs(problem, rival)
                if np.isinf(other.values[np.isfinite(costs.values)]).any():
                    return Estimate(
                        math.inf, math.inf, math.inf, options.confidence, costs.values.size
                    )
                excess = other.values - costs.values
                found = estimate(excess, costs, factor, options)
            if sampled is None or excess is None:
                return found
            if sampled.evaluator is not listed:
                own = replace(sampled.evaluator, deadline=deadline)
                excess = own.costs(problem, rival).values - own.costs(*best).values
            return sampled.widened(found, excess, factor)
        return found if sampled is None else replace(found, low=-math.inf, high=math.inf)

    if mean_value is not None:
        vss = gain(FixedDecision(mean_value), 1.0, evaluator.deadline.share(1 / 3))
    evpi = gain(_Foresight(best[1].point, branching=branching), -1.0, evaluator.deadline)
    if sampled is not None:  # the rows have shaped the result, and not its rivals
        optimism = problem.sign * optimism_of(result)
        vss, evpi = reaching(vss, -optimism), reaching(evpi, optimism)
    return ValueOfInformation(
        replace(vss, high=vss.high + gap),
        evpi
        if evpi.mean == math.inf
        else replace(evpi, low=evpi.low - gap, high=evpi.high + tolerance),
        None if mean_value is None else problem.named(mean_value),
        result,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Foresight(FixedDecision):
    """The wait-and-see policy, which decides the first stage anew for each scenario."""

    branching: Branching

    def costs_in(self, problem: Problem, deadline: Deadline, features: Array) -> tuple[Array, None]:
        first, second, tuning = problem.first, problem.second, problem.tuning
        if not len(problem.integer_columns) and not is_doubtful(problem):
            oracle = oracle_for(with_foresight(first, second), deadline, tuning)
            return oracle.solve_many(NO_FEATURES, features).values, None
        stages = (extensive_form(first, second, row[None], np.ones(1)) for row in features)
        optima = [solve_deterministic(stage, deadline, tuning, self.branching) for stage in stages]
        return np.array([each.value for each in optima]), None
