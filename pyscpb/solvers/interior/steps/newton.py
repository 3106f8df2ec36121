"""Newton's equations around the factorised system: their right side, and the limits' steps.

A correction changes each product of a slack and its dual by a wanted amount, to first order:
dual * d_slack + slack * d_dual = change.
"""

from __future__ import annotations

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.interior.records import (
    AIM,
    CROSS_PRODUCTS,
    DUAL_BLOCKING,
    DUAL_LENGTH,
    DUAL_PRODUCTS,
    DUAL_WEIGHT,
    FEASIBILITY,
    FIGURES,
    FIXED,
    INEQUALITY,
    MEHROTRA,
    PREDICTOR,
    PRIMAL_BLOCKING,
    PRIMAL_LENGTH,
    PRIMAL_PRODUCTS,
    PRIMAL_WEIGHT,
    SETTINGS,
    TARGET,
    VARIABLE,
    WEIGHTS,
    Floats,
    Pattern,
    Scenarios,
    Step,
)

_CENTRAL = 10.0  # a product within this factor of the target needs no correction (Gondzio, 1996)


@compiled
def set_right_side(pattern: Pattern, batch: Scenarios, scenario: int) -> None:
    """Put the right side into the correction, whose duals hold a part of their answer meanwhile."""
    nodes, settings, point, so_far = (
        scenario * pattern.size,
        scenario * SETTINGS,
        batch.point,
        batch.direction,
    )
    aim, target = batch.settings[settings + AIM], batch.settings[settings + TARGET]
    primal, dual = batch.settings[settings + PRIMAL_LENGTH], batch.settings[settings + DUAL_LENGTH]
    push = batch.scratch
    for node in range(nodes, nodes + pattern.own):
        push[node] = 0.0
    for limit in range(batch.first_limit[scenario], batch.first_limit[scenario + 1]):
        if aim == PREDICTOR:
            so_far.slack[limit] = so_far.dual[limit] = 0.0
            change = -point.dual[limit] * (point.slack[limit] + batch.overstep[limit])
        elif aim == FEASIBILITY:
            change = -primal * point.dual[limit] * batch.overstep[limit]
        elif aim == MEHROTRA:
            change = target - primal * dual * so_far.slack[limit] * so_far.dual[limit]
        else:
            product = (point.slack[limit] + primal * so_far.slack[limit]) * (
                point.dual[limit] + dual * so_far.dual[limit]
            )
            change = min(max(product, target / _CENTRAL), target * _CENTRAL) - product
            change = max(change, -target * _CENTRAL)
        batch.correction.dual[limit] = change = change / point.slack[limit]
        push[nodes + batch.node[limit]] += batch.sign[limit] * change
    for node in range(nodes, nodes + pattern.own):
        side = push[node] / batch.theta[node] if batch.kind[node] == INEQUALITY else push[node]
        if aim == PREDICTOR:
            so_far.node[node] = 0.0
        if aim <= FEASIBILITY:
            side += (dual if batch.kind[node] == VARIABLE else primal) * batch.residual[node]
        batch.correction.node[node] = side


@compiled
def complete(pattern: Pattern, batch: Scenarios, scenario: int) -> None:
    """Derive the limits' corrections from the nodes', and find the step that each weight allows."""
    nodes, point, so_far, correction = (
        scenario * pattern.size,
        batch.point,
        batch.direction,
        batch.correction,
    )
    figures, row, change = batch.figures, scenario * FIGURES, batch.scratch
    aim, primal = (
        batch.settings[scenario * SETTINGS + AIM],
        batch.settings[scenario * SETTINGS + PRIMAL_LENGTH],
    )
    for node in range(nodes, nodes + pattern.own):
        own = correction.node[node]
        change[node] = (
            (own + change[node]) / batch.theta[node] if batch.kind[node] == INEQUALITY else own
        )
    for weight in range(WEIGHTS):
        figures[row + PRIMAL_BLOCKING + weight] = figures[row + DUAL_BLOCKING + weight] = 0.0
    primal_least = dual_least = primal_products = dual_products = cross_products = 0.0
    for limit in range(batch.first_limit[scenario], batch.first_limit[scenario + 1]):
        slack, dual = point.slack[limit], point.dual[limit]
        d_slack = batch.sign[limit] * change[nodes + batch.node[limit]]
        correction.dual[limit] = d_dual = correction.dual[limit] - dual / slack * d_slack
        if aim <= FEASIBILITY:
            d_slack += primal * batch.overstep[limit]
            primal_products += d_slack * dual
            dual_products += slack * d_dual
            cross_products += d_slack * d_dual
        correction.slack[limit] = d_slack
        # Few limits block at any weight, so one test spares the others a test for each.
        if so_far.slack[limit] + min(d_slack, d_slack / WEIGHTS) < -primal_least * slack:
            primal_least = _block(
                figures, row + PRIMAL_BLOCKING, so_far.slack[limit] / slack, d_slack / slack
            )
        if so_far.dual[limit] + min(d_dual, d_dual / WEIGHTS) < -dual_least * dual:
            dual_least = _block(
                figures, row + DUAL_BLOCKING, so_far.dual[limit] / dual, d_dual / dual
            )
    figures[row + PRIMAL_PRODUCTS], figures[row + DUAL_PRODUCTS] = primal_products, dual_products
    figures[row + CROSS_PRODUCTS] = cross_products


@compiled
def _block(figures: Floats, first: int, direction: float, correction: float) -> float:
    """Take in one limit's relative steps, and return the least blocking of any weight."""
    least = 1e300
    for number in range(WEIGHTS):
        blocking = -direction - (1 - number / WEIGHTS) * correction
        figures[first + number] = max(figures[first + number], blocking)
        least = min(least, figures[first + number])
    return least


@compiled
def accept(pattern: Pattern, batch: Scenarios, scenario: int) -> None:
    """Add the correction to the direction, with its weights."""
    settings = scenario * SETTINGS
    primal, dual = batch.settings[settings + PRIMAL_WEIGHT], batch.settings[settings + DUAL_WEIGHT]
    if primal or dual:
        _add(pattern, batch, scenario, batch.direction, batch.correction, primal, dual)


@compiled
def move(pattern: Pattern, batch: Scenarios, scenario: int) -> None:
    """Move the point along the direction, by its step lengths."""
    settings = scenario * SETTINGS
    primal, dual = batch.settings[settings + PRIMAL_LENGTH], batch.settings[settings + DUAL_LENGTH]
    _add(pattern, batch, scenario, batch.point, batch.direction, primal, dual)


@compiled
def _add(
    pattern: Pattern,
    batch: Scenarios,
    scenario: int,
    total: Step,
    step: Step,
    primal: float,
    dual: float,
) -> None:
    for node in range(scenario * pattern.size, scenario * pattern.size + pattern.own):
        kind = batch.kind[node]
        total.node[node] += (
            primal if kind == VARIABLE else 0.0 if kind == FIXED else dual
        ) * step.node[node]
    for limit in range(batch.first_limit[scenario], batch.first_limit[scenario + 1]):
        total.slack[limit] += primal * step.slack[limit]
        total.dual[limit] += dual * step.dual[limit]
