"""The left-looking L D Lᵀ factorisation of a scenario's own nodes, and solves with it."""

from __future__ import annotations

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.interior.records import (
    DUAL_DAMPING,
    EQUALITY,
    FIXED,
    INEQUALITY,
    PRIMAL_DAMPING,
    SETTINGS,
    VARIABLE,
    Pattern,
    Scenarios,
)

_IMMOVABLE = 1e40  # the pivot of a node that takes no part
# A pivot below this share of its terms is rounding alone. Raising it only damps the step.
_CANCELLED = 2.0**-48


@compiled
def factorise(pattern: Pattern, batch: Scenarios, scenario: int) -> None:
    """Factorise the system, and add the scenario's share to the border's Schur complement."""
    start, at, factor = pattern.factor_columns.start, pattern.factor_columns.at, batch.factor
    nodes, own = scenario * pattern.size, scenario * start[pattern.own]
    given, column = scenario * batch.entry_stride, batch.column
    for node in range(pattern.own):
        if batch.stop[0]:
            return
        for entry in range(pattern.columns.start[node], pattern.columns.start[node + 1]):
            column[pattern.columns.at[entry]] = batch.entries[given + entry]
        pivot = _diagonal(batch, scenario, nodes + node)
        terms = abs(pivot)
        for each in range(pattern.factor_rows.start[node], pattern.factor_rows.start[node + 1]):
            earlier, first = pattern.factor_rows.at[each], pattern.factor_entry[each]
            multiple = factor[own + first] * batch.pivot[nodes + earlier]
            pivot -= multiple * factor[own + first]
            terms += abs(multiple * factor[own + first])
            for entry in range(first + 1, start[earlier + 1]):
                column[at[entry]] -= multiple * factor[own + entry]
        sign = 1.0 if batch.kind[nodes + node] <= FIXED else -1.0
        batch.pivot[nodes + node] = pivot = sign * max(sign * pivot, _CANCELLED * terms)
        inverse = 1 / pivot
        for entry in range(start[node], start[node + 1]):
            factor[own + entry] = inverse * column[at[entry]]
            column[at[entry]] = 0.0
        _subtract_from_schur(pattern, batch, node, own, batch.weight[scenario] * pivot)


@compiled
def _subtract_from_schur(
    pattern: Pattern, batch: Scenarios, node: int, own: int, pivot: float
) -> None:
    at, factor, schur = pattern.factor_columns.at, batch.factor, batch.schur
    end, width = pattern.factor_columns.start[node + 1], pattern.size - pattern.own
    for first in range(pattern.first_in_border[node], end):
        multiple = pivot * factor[own + first]
        line = (at[first] - pattern.own) * width - pattern.own
        if at[end - 1] - at[first] == end - 1 - first:  # without gaps, this loop is vectorised
            target, source = line + at[first], own + first
            for each in range(end - first):
                schur[target + each] -= multiple * factor[source + each]
        else:
            for entry in range(first, end):
                schur[line + at[entry]] -= multiple * factor[own + entry]


@compiled
def _diagonal(batch: Scenarios, scenario: int, node: int) -> float:
    """The damping keeps the system regular. It shortens a step, and leaves the optimum alone."""
    kind, settings = batch.kind[node], scenario * SETTINGS
    if kind == VARIABLE:
        return batch.curvature[node] + batch.theta[node] + batch.settings[settings + PRIMAL_DAMPING]
    if kind == INEQUALITY:
        return -1 / batch.theta[node] - batch.settings[settings + DUAL_DAMPING]
    if kind == EQUALITY:
        return -batch.settings[settings + DUAL_DAMPING]
    return _IMMOVABLE if kind == FIXED else -_IMMOVABLE


@compiled
def substitute_forward(pattern: Pattern, batch: Scenarios, scenario: int) -> None:
    """Solve with L in the correction's place, and add what reaches the border to its right side."""
    start, at = pattern.factor_columns.start, pattern.factor_columns.at
    nodes, own, side = scenario * pattern.size, scenario * start[pattern.own], batch.correction.node
    for node in range(pattern.own, pattern.size):
        side[nodes + node] = 0.0
    for node in range(pattern.own):
        value = side[nodes + node]
        for entry in range(start[node], start[node + 1]):
            side[nodes + at[entry]] -= value * batch.factor[own + entry]
    for node in range(pattern.own, pattern.size):
        batch.gathered[node - pattern.own] += batch.weight[scenario] * side[nodes + node]


@compiled
def substitute_backward(pattern: Pattern, batch: Scenarios, scenario: int) -> None:
    """Solve with D Lᵀ, given the correction in the border."""
    start, at = pattern.factor_columns.start, pattern.factor_columns.at
    nodes, own, side = scenario * pattern.size, scenario * start[pattern.own], batch.correction.node
    for node in range(pattern.own, pattern.size):
        side[nodes + node] = batch.border[node - pattern.own]
    for node in range(pattern.own - 1, -1, -1):
        value = side[nodes + node] / batch.pivot[nodes + node]
        for entry in range(start[node], start[node + 1]):
            value -= batch.factor[own + entry] * side[nodes + at[entry]]
        side[nodes + node] = value
