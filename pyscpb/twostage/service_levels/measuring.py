"""Estimating the objective and the levels of a decision and its rule, on fresh scenarios."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.records import storable
from pyscpb.core.seeds import Seed
from pyscpb.core.stage.functions import Functions
from pyscpb.recourse.rare_events.axes import Axes
from pyscpb.recourse.rare_events.figures import Figures, find_events_of_figures
from pyscpb.recourse.rare_events.search import EventsFound
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.cvar import CVaR
from pyscpb.reformulation.risk.mean_cvar import finite_threshold
from pyscpb.reformulation.risk.measure import RiskMeasure, form_of, risk_adjusted
from pyscpb.statistics.costs import Costs
from pyscpb.statistics.intervals import UNKNOWN, Summary
from pyscpb.twostage.certificate.objective import Assessment
from pyscpb.twostage.certificate.quick_estimate import unvalued
from pyscpb.twostage.decision import FixedDecision, infeasible_scenarios
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.recourse_rule import (
    VIOLATED,
    RecourseRule,
    allowed_failures,
    follow,
    levels_in,
    tailed,
)
from pyscpb.twostage.service_levels.reporting import missed_limits
from pyscpb.twostage.service_levels.responses import boxed, lagrangian_of

_SURELY = 3.0  # margins beyond a limit; the multipliers' own sample may account for fewer
# For a figure that hardly varies, these shares stand in for a standard deviation in the search for
# rare events: of a level's distance from its limit, and of the total cost.
_SHARE_OF_SLACK, _SHARE_OF_COST = 0.1, 1e-3


@storable
@dataclass(frozen=True)
class Measurement:
    """The estimates of a decision's objective and levels under its recourse rule.

    Attributes:
        assessment: The objective.
        levels: Each requirement's level, with an interval at the run's confidence.
        margins: The levels' one-sided margins, at the error probability of a test.
        multiplier_term: The levels times their multipliers, with a one-sided margin too.
        lagrangian: The objective plus that term.
        threshold: The value at risk of the objective.
    """

    assessment: Assessment
    levels: list[Summary]
    margins: Array
    multiplier_term: Summary
    lagrangian: Summary
    threshold: float

    @property
    def means(self) -> Array:
        return np.array([level.mean for level in self.levels])


@dataclass(frozen=True, eq=False)
class DecisionWithRule(FixedDecision):
    """A decision whose second stages follow a rule, so that the service levels hold over all.

    Its further figures are each scenario's levels, as `levels_in` gives them.
    """

    recourse_rule: RecourseRule = field(kw_only=True)

    def outputs(self, model: Problem) -> int:
        return outputs_of(model)

    def costs_in(
        self, problem: Problem, deadline: Deadline, features: Array
    ) -> tuple[Array, Array]:
        batch = follow(problem, deadline, self.point, self.recourse_rule, features)
        levels = levels_in(problem, self.point, batch, features)
        return first_stage_cost(problem, self.point) + batch.values, levels

    def rare_events(
        self, model: Problem, axes: Axes, risk: RiskMeasure | None, seed: Seed, deadline: Deadline
    ) -> EventsFound:
        """Search the figures, and the Lagrangian problem, whose subgradient shows more events."""
        lagrangian = boxed(lagrangian_of(model, self.recourse_rule.mean_multipliers, whole=True))
        found = super().rare_events(lagrangian, axes, risk, seed, deadline)
        own = find_events_of_figures(self.figures(model, deadline), axes, seed)
        return EventsFound.joined([found, own])

    def figures(self, model: Problem, deadline: Deadline) -> Figures:
        """Return the levels and then the cost, for the search for their rare events.

        A chance constraint's figure is 1 in a failure and rises with the violation, which gives
        the search a direction. Its standard deviation is about the root of the allowed failures.
        """
        coupling, allowed = coupling_of(model), allowed_failures(model)
        chances = coupling.priced + np.arange(len(allowed))

        def function(scenarios: Array) -> Array:
            features = model.features.of(scenarios, model.sampler)
            batch = follow(model, deadline, self.point, self.recourse_rule, features)
            levels = levels_in(model, self.point, batch, features)
            violations = np.asarray(batch.variables)[:, coupling.violations]
            levels[:, chances] = (violations > VIOLATED) * (2 - 1 / (1 + violations.clip(min=0)))
            figures = np.column_stack([levels, batch.values])
            return np.where((batch.values == math.inf)[:, None], math.inf, figures)

        def least_spreads(usual: Array) -> Array:
            least = _SHARE_OF_SLACK * np.abs(usual)
            least[chances] = np.sqrt(allowed)
            least[-1] = _SHARE_OF_COST * abs(usual[-1] + first_stage_cost(model, self.point))
            return least

        return Figures(model.sampler, function, model.second.columns, deadline, least_spreads)

    def missed_limits(self, model: Problem, costs: Costs, confidence: float) -> str:
        levels = level_summaries(model, costs, confidence)
        means, margins = np.array([(each.mean, each.margin) for each in levels]).T
        missed = refuted(model, means, _SURELY * margins)
        return missed_limits(model, levels, missed, "is") if missed.any() else ""


def outputs_of(problem: Problem) -> int:
    """Return how many levels each scenario has."""
    return len(coupling_of(problem).requirements) + len(tailed(problem))


def first_stage_cost(problem: Problem, point: Array) -> float:
    """Return the first stage's own cost, without the terms of a risk measure."""
    first = coupling_of(problem).neutral_first
    return Functions(first).cost(point[: first.variables])[0]


def measurement_of(
    problem: Problem,
    point: Array,
    costs: Costs,
    multipliers: Array,
    risk: RiskMeasure | None,
    confidence: float,
    alphas: tuple[float, float],
) -> Measurement:
    """Summarise the costs and levels that a decision has had on a sample.

    `alphas` are the error probabilities of the levels' test and of the multiplier term's bound.
    """
    count, outputs = len(multipliers), np.asarray(costs.outputs)
    term = outputs[..., :count] @ multipliers
    form = form_of(risk)
    at = 0.0 if form is None else finite_threshold(form.level, costs.values, costs.weights)
    assessment = Assessment(
        point,
        costs.objective(risk, confidence),
        costs.percentiles(),
        infeasible_scenarios(problem, costs),
        risk=costs.risk_figures(risk, confidence),
    )
    return Measurement(
        assessment,
        level_summaries(problem, costs, confidence),
        np.array([each.margin for each in level_summaries(problem, costs, 1 - 2 * alphas[0])]),
        costs.of_output(term, 1 - 2 * alphas[1]),
        costs.summary(risk_adjusted(risk, costs.values, costs.weights) + term, confidence),
        at,
    )


def unmeasured(problem: Problem, point: Array) -> Measurement:
    """Return the measurement of a decision for which there was no time. It confirms no level."""
    count = len(coupling_of(problem).requirements)
    margins = np.full(count, np.nan)
    return Measurement(unvalued(point), [UNKNOWN] * count, margins, UNKNOWN, UNKNOWN, 0.0)


def level_summaries(problem: Problem, costs: Costs, confidence: float) -> list[Summary]:
    """Return the estimate of each requirement's level, from the outputs of `costs`."""
    requirements, outputs = coupling_of(problem).requirements, np.asarray(costs.outputs)
    tails = dict(
        zip(tailed(problem).tolist(), range(len(requirements), outputs.shape[-1]), strict=True)
    )
    summaries = []
    for number, each in enumerate(requirements):
        if each.kind == "cvar":
            values = np.where(np.isfinite(costs.values), outputs[..., tails[number]], np.inf)
            own = replace(costs, values=values, constant=0.0)
            summaries.append(own.objective(CVaR(each.level, mean_weight=0.0), confidence))
            continue
        summary = costs.of_output(outputs[..., number], confidence)
        if each.kind == "chance" and not costs.exhaustive:  # no failure seen is not none possible
            ordinary = summary.samples / (1 if costs.weights is None else 2)
            summary = replace(
                summary, margin=max(summary.margin, -math.log((1 - confidence) / 2) / ordinary)
            )
        summaries.append(summary)
    return summaries


def unconfirmed(problem: Problem, means: Array, margins: Array) -> Array:
    """Mark the requirements whose interval passes a limit. An equality need only lie within it."""
    coupling = coupling_of(problem)
    room = coupling.tolerances + np.where(coupling.lowest == 0, margins, -margins)
    return ~((means <= room) & (means >= coupling.lowest - room))


def refuted(problem: Problem, means: Array, margins: Array) -> Array:
    """Mark the requirements whose interval lies wholly beyond a limit."""
    coupling = coupling_of(problem)
    room = coupling.tolerances + margins
    return (means > room) | (means < coupling.lowest - room)
