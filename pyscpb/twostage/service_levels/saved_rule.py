"""A recourse rule as the JSON data `Result.multipliers`, by which a later call keeps the levels.

Of the keys, "prices" are the rule's Lagrange multipliers, "give_up_above" its costs beyond which a
chance constraint is given up, and "thresholds" the values at risk of the CVaR constraints.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import DataError
from pyscpb.reformulation.exact_terms import in_costs_alone
from pyscpb.reformulation.problem import Problem
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.twostage.service_levels.form import coupling_of
from pyscpb.twostage.service_levels.recourse_rule import RecourseRule, tailed
from pyscpb.uncertainty.splitting import CellGrid


def rule_as_data(
    problem: Problem, point: Array, recourse_rule: RecourseRule, risk: RiskMeasure | None
) -> dict[str, Any]:
    """Return a recourse rule and the thresholds in `point` as the JSON data `Result.multipliers`.

    It is in the user's units, so that it serves after any rescaling.
    """
    coupling, unit = coupling_of(problem), problem.objective_unit
    names = [each.name for each in coupling.requirements]
    unscaled = recourse_rule.multipliers * unit / coupling.units[: coupling.priced]
    tails = tailed(problem)
    own = len(point) - len(tails)
    thresholds = [
        coupling.requirements[k].origin + coupling.units[k] * value
        for k, value in zip(tails, point[own:], strict=True)
    ]
    has_risk = own > len(problem.first_labels.variables)
    return {
        "kinds": {each.name: each.kind for each in coupling.requirements},
        "shares": recourse_rule.shares.tolist(),
        "prices": dict(zip(names, unscaled.T.tolist(), strict=False)),
        "thresholds": {names[k]: float(value) for k, value in zip(tails, thresholds, strict=True)},
        "give_up_above": dict(
            zip(names[coupling.priced :], (unit * recourse_rule.thresholds).tolist(), strict=True)
        ),
        "given_up": dict(zip(names[coupling.priced :], recourse_rule.given_up, strict=False)),
        "cells": [
            {
                "values": [problem.sampler.names[place] for place in cells.places],
                "edges": [each.tolist() for each in cells.edges],
                "means": cells.means.tolist(),
            }
            for cells in recourse_rule.cells
        ],
        "risk": risk.as_data() if risk and has_risk else None,
        "risk_threshold": float(unit * np.asarray(problem.units)[own - 1] * point[own - 1])
        if has_risk
        else None,
    }


def matches_requirements(original: Problem, stored: Mapping[str, Any]) -> bool:
    """Tell whether a result's multipliers are for requirements of these names and kinds."""
    return stored.get("kinds") == {each.name: each.kind for each in original.requirements}


def recourse_rule_from(
    problem: Problem, decision: Array, stored: Mapping[str, Any]
) -> tuple[Array, RecourseRule]:
    """Read what `rule_as_data` has stored: the point with its thresholds, and the rule."""
    try:
        return _recourse_rule_from(problem, decision, stored)
    except (LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"The result's multipliers are damaged: {error!r}. Pass its .decision instead."
        ) from error


def _recourse_rule_from(
    problem: Problem, decision: Array, stored: Mapping[str, Any]
) -> tuple[Array, RecourseRule]:
    coupling, unit = coupling_of(problem), problem.objective_unit
    mean_limits, chances = coupling.requirements[: coupling.priced], coupling.chances
    shares = np.array(stored["shares"], dtype=float)
    unscaled = np.array([stored["prices"][each.name] for each in mean_limits], dtype=float)
    multipliers = (
        unscaled.reshape(len(mean_limits), len(shares)).T
        * coupling.units[: len(mean_limits)]
        / unit
    )
    added = []
    if stored["risk"] is not None:
        added.append(stored["risk_threshold"] / unit / np.asarray(problem.units)[len(decision)])
    for k in tailed(problem):
        added.append(
            (stored["thresholds"][mean_limits[k].name] - mean_limits[k].origin) / coupling.units[k]
        )
    thresholds = np.array([stored["give_up_above"][each.name] for each in chances], dtype=float)
    listed_ones = [list(stored["given_up"].get(each.name, ())) for each in chances]
    cells = [_cells_from(problem, each) for each in stored.get("cells", ())]
    rule = RecourseRule(
        multipliers, shares, thresholds / unit, listed_ones, [each for each in cells if each]
    )
    return np.append(decision, added), rule


def _cells_from(problem: Problem, stored: Mapping[str, Any]) -> CellGrid | None:
    """Return None if the values are no longer random costs, and must be taken as they are."""
    names, is_cost = problem.sampler.names, in_costs_alone(problem)
    if not all(name in names and is_cost[names.index(name)] for name in stored["values"]):
        return None
    places = [names.index(name) for name in stored["values"]]
    edges = [np.array(each, dtype=float) for each in stored["edges"]]
    shape = math.prod(len(each) + 1 for each in edges), len(places)
    return CellGrid(places, edges, np.array(stored["means"], dtype=float).reshape(shape))
