"""Cross-validation: the objective and the service levels that a result should have on new data.

The program is solved again without each fold of its histories, and valued on that fold. So is the
result itself, on the same scenarios. The difference is its *optimism* (Efron, 1983), which is added
to the result's own figure.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscpb.api.analysis.evaluation import Subject, evaluating
from pyscpb.api.analysis.row_error import scenario_set
from pyscpb.api.validation.procedures import Procedure
from pyscpb.core.arrays import Array, power_below
from pyscpb.core.deadline import Deadline, Expired, now
from pyscpb.core.errors import Error
from pyscpb.core.seeds import Purpose, generator
from pyscpb.reformulation.risk.cvar import CVaR
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.results.record import ConstraintLevel, Estimate
from pyscpb.results.result import Result
from pyscpb.results.samples import SAMPLE
from pyscpb.results.wording import UNSEARCHED
from pyscpb.runtime.options import Options
from pyscpb.runtime.progress import Monitor
from pyscpb.runtime.run import solver_errors
from pyscpb.statistics.row_intervals import influence_of, row_margins, shows_tail
from pyscpb.uncertainty.folds import Folds, RowScenarios, sample_sizes, short_histories

PHASE = "cross-validation"
FOLDS_TO_CHOOSE = 5  # at least, where the decision depends on what they show
_LOOSE_GAP = 0.2  # standard errors of the objective; a fold that is solved no better adds little


@dataclass(frozen=True)
class HeldOut:
    """The objective and the service levels in each held-out scenario, in the user's units.

    The `costs` are the objective as it is minimised, less any `Procedure.known_cost`. They are +inf
    where the scenario is infeasible.
    """

    costs: Array
    levels: dict[str, Array]


class Study:
    """The folds of a program's histories, on which decisions are found and valued.

    Args:
        result: The solve on all rows. It sizes the folds' solves.
        deadline: A step that passes it raises `Expired`.
        fewest: So many folds are used however dear the problem is.

    Attributes:
        rows: The held-out scenarios of all folds.
    """

    def __init__(
        self,
        procedure: Procedure,
        result: Result,
        options: Options,
        deadline: Deadline,
        monitor: Monitor,
        fewest: int = 0,
    ) -> None:
        self.procedure, self.options, self.deadline = procedure, options, deadline
        self._result, self._monitor = result, monitor
        self.folds = Folds(procedure.sampler, max(procedure.folds(result), fewest))
        rng, total = generator((options.seed, Purpose.ROWS)), procedure.scenarios()
        parts = [self.folds.scenarios(fold, total, rng) for fold in range(self.folds.count)]
        self.rows = RowScenarios.joined(parts)

    def fit(self, folds: Collection[int], **changes: Any) -> Result:
        """Solve on the rows of these folds, with any `changes` to the options."""
        self._monitor.show(self._result.samples, PHASE)
        options = within(self.options, self.deadline)
        options = replace(options, absolute_gap=self._loose_gap(), **changes)
        return finished(self.procedure.fit(self.folds.sampler_on(folds), options, self._result))

    def without(self, fold: int) -> Subject:
        """Return the decision or the policy that is found without a fold."""
        return self.procedure.subject(self.fit(self.folds.others(fold)), self.deadline)

    def held_out(self, subject_without: Callable[[int], Subject]) -> HeldOut:
        """Value on each fold what this function finds without it."""
        folds = range(self.folds.count)
        return _joined([self._figures(subject_without(k), self.rows.folds == k) for k in folds])

    def with_estimates(self, result: Result, held_out: HeldOut) -> Result:
        """Add the figures on new data to a result, given those of its like on held-out rows."""
        own = self._figures(self.procedure.subject(result, self.deadline), self.rows.folds >= 0)
        sign = 1.0 if result.sense == "minimize" else -1.0
        risk = self.options.risk
        objective = self._corrected(result.objective, held_out.costs, own.costs, sign, risk)
        constraints = {
            name: replace(each, out_of_sample=self._level(each, name, held_out, own))
            for name, each in result.constraints.items()
        }
        sample = {**result.details[SAMPLE], "folds": self.folds.count}
        notes = [
            f"The figure for new data takes the {count} rows of {name} as their whole "
            "distribution, since they are so few. If they are a sample too, pass exact=False."
            for name, count in short_histories(self.procedure.sampler)[:1]
        ]
        return replace(
            result,
            notes=(*result.notes, *notes),
            out_of_sample=objective,
            constraints=constraints,
            details={**result.details, SAMPLE: sample},
        )

    def _loose_gap(self) -> float | None:
        """Return the absolute gap to which a fold is solved: small beside the rows' own error."""
        result, options = self._result, self.options
        if not options.certifies and result.status != "optimal":
            return None
        spread = np.std(result.percentiles[1:-1]) if result.percentiles else 0.0
        error = spread / math.sqrt(sample_sizes(self.procedure.sampler)[0])
        loose = max(_LOOSE_GAP * error, options.absolute_gap or 0.0, result.absolute_gap or 0.0)
        return float(loose) or None

    def _figures(self, subject: Subject, chosen: Array) -> HeldOut:
        model, weights = subject[0], self.rows.weights[chosen]
        scenarios = scenario_set(model, self.rows.values[chosen], weights)
        with evaluating(subject, self.options, len(weights), scenarios) as evaluator:
            costs = replace(evaluator, deadline=self.deadline).costs(*subject)
        uncertain = costs.values - self.procedure.known_cost(subject)
        return HeldOut(abs(model.factor) * uncertain, self.procedure.levels(subject, costs))

    def _level(
        self, level: ConstraintLevel, name: str, held_out: HeldOut, own: HeldOut
    ) -> Estimate:
        sign = -1.0 if level.sense == ">=" else 1.0
        ours, theirs = (
            np.where(np.isfinite(each.costs), sign * each.levels[name], np.inf)
            for each in (held_out, own)
        )
        risk = None if level.level is None else CVaR(level.level, mean_weight=0.0)
        if level.kind != "chance":
            return self._corrected(level.estimate, ours, theirs, sign, risk)
        found = self._corrected(level.estimate, ours, theirs, sign, None, (-1.0, 0.0))
        mean, low, high = np.clip([found.mean, found.low, found.high], 0.0, 1.0).tolist()
        return replace(found, mean=mean, low=low, high=high)

    def _corrected(
        self,
        in_sample: Estimate,
        held_out: Array,
        own: Array,
        sign: float,
        risk: RiskMeasure | None,
        support: tuple[float, float] | None = None,
    ) -> Estimate:
        """Add the optimism to a figure, which is `sign` times the values. Higher ones are worse."""
        rows, confidence = self.rows, in_sample.confidence
        count, failing = int(rows.blocks.max()) + 1, np.isinf(held_out)
        infeasible = 1.0 if failing.all() else float(np.average(failing, weights=rows.weights))
        if failing.all() or np.isinf(own).all():
            return Estimate(math.nan, -math.inf, math.inf, confidence, count, infeasible)
        held_out, own = (influence_of(risk, each, rows.weights) for each in (held_out, own))
        optimism = mean_of(held_out, rows.weights) - mean_of(own, rows.weights)
        with np.errstate(invalid="ignore"):
            refitting = np.nan_to_num(held_out - own, nan=0.0, posinf=0.0, neginf=0.0)
        below, above = row_margins(held_out, rows, confidence, support=support, refitting=refitting)
        # A fold's decision has had fewer rows, and is the worse for it. Both that loss and the
        # flattery in sample go with 1 / rows, so this much of the optimism is the folds' own.
        excess = optimism / (2 * self.folds.count - 1)
        below, above = below + max(excess, 0.0), above - min(excess, 0.0)
        if not shows_tail(risk, rows):
            below = above = math.inf
        low, high = sorted((sign * (optimism - below), sign * (optimism + above)))
        mean = in_sample.mean + sign * (optimism - excess)
        return Estimate(
            mean, in_sample.low + low, in_sample.high + high, confidence, count, infeasible
        )


def cross_validated(procedure: Procedure, result: Result, options: Options) -> Result:
    """Add the figures on new data to a result. If they cannot be had, a note says why."""

    def validate(deadline: Deadline, monitor: Monitor) -> Iterator[Result]:
        study = Study(procedure, result, options, deadline, monitor)
        yield study.with_estimates(result, study.held_out(study.without))

    return improved(result, options, validate, "There is no figure for new data")


def improved(
    result: Result,
    options: Options,
    steps: Callable[[Deadline, Monitor], Iterator[Result]],
    failure: str,
) -> Result:
    """Return the last result that `steps` yields in the time that the solve has left.

    If they end early, a note that begins with `failure` gives the cause.
    """
    if SAMPLE not in result.details:
        return result
    began, seconds, cause = now(), result.seconds, ""
    limit = math.inf if options.time_limit is None else options.time_limit
    try:
        finished(result)
        with closing(Monitor(options.progress)) as monitor, solver_errors(str):
            for better in steps(Deadline(limit - seconds), monitor):
                result = better
    except Expired:
        cause = "the time ran out."
    except KeyboardInterrupt:
        cause = "the run was interrupted."
    except Error as error:
        cause = f"a solve on part of the rows failed. {error}"
    notes = (*result.notes, f"{failure}, since {cause}") if cause else result.notes
    return replace(result, notes=notes, seconds=seconds + now() - began)


def within(options: Options, deadline: Deadline) -> Options:
    """Return the options of a further, silent solve that ends by the deadline.

    Its limit is the user's over a power of 2. A limit sizes samples, so it must seldom differ
    between two runs with the same seed.
    """
    deadline.check()
    limit = options.time_limit
    if limit is not None:
        limit /= 2 * power_below(limit / max(deadline.remaining, 1e-9))
    return replace(options, time_limit=limit, checkpoint=None, progress=False, log=False)


def finished(result: Result) -> Result:
    """Return a result, unless its solve was stopped. Then stop in the same way."""
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if result.status == "time_limit" or result.details.get(UNSEARCHED):
        raise Expired
    return result


def mean_of(values: Array, weights: Array) -> float:
    """Return the weighted mean of the values that are finite."""
    known = np.isfinite(values)
    return float(np.average(values[known], weights=weights[known]))


def _joined(parts: Sequence[HeldOut]) -> HeldOut:
    return HeldOut(
        np.concatenate([part.costs for part in parts]),
        {name: np.concatenate([part.levels[name] for part in parts]) for name in parts[0].levels},
    )
