"""An iterate's residuals, its cost, and the lower bound that its duals prove."""

from __future__ import annotations

from pyscpb.solvers.compiled.compiler import compiled
from pyscpb.solvers.interior.records import (
    BOUND,
    COST,
    EQUALITY,
    FIGURES,
    FIXED,
    IDLE,
    INEQUALITY,
    LIMITS,
    PRODUCTS,
    VARIABLE,
    VIOLATION,
    Pattern,
    Scenarios,
)

# A reduced cost may point to a bound that is further off than `_LONGEST_MOVE` only if it is within
# the solvers' tolerance. It then counts as `Check.shortfall` counts it. Both shares are relative.
_TOLERANCE, _NOISE, _LONGEST_MOVE = 1e-7, 1e-10, 1e4


@compiled
def measure(pattern: Pattern, batch: Scenarios, scenario: int) -> None:
    """Set Θ, the residuals and the figures, and add the product's border to what is gathered.

    The cost includes each violation at its dual, so that a point which is feasible only within a
    tolerance gains nothing by that.
    """
    nodes, point, value = scenario * pattern.size, batch.point, batch.scratch
    first, last = batch.first_limit[scenario], batch.first_limit[scenario + 1]
    pressure = batch.residual  # until it is replaced, the signed sum of a node's limits' duals
    for node in range(nodes, nodes + pattern.own):
        batch.theta[node] = pressure[node] = 0.0
    for limit in range(first, last):
        node = nodes + batch.node[limit]
        batch.theta[node] += point.dual[limit] / point.slack[limit]
        pressure[node] += batch.sign[limit] * point.dual[limit]
    for node in range(nodes, nodes + pattern.own):
        if batch.kind[node] == INEQUALITY:
            point.node[node] = -pressure[node]
    _multiply(pattern, batch, scenario)

    cost = bound = violation = products = 0.0
    for node in range(nodes, nodes + pattern.own):
        kind, own = batch.kind[node], point.node[node]
        if kind <= FIXED:
            reduced = batch.cost[node] + value[node]
            cost += (batch.cost[node] + batch.curvature[node] / 2 * own) * own
            bound += _least_term(batch, node, reduced, value[node])
            unbalanced = pressure[node] - reduced - batch.curvature[node] * own
            batch.residual[node], value[node] = unbalanced if kind == VARIABLE else 0.0, own
        elif kind != IDLE:
            if own:
                bound -= own * (batch.lower[node] if own < 0 else batch.upper[node])
            batch.residual[node] = unmet = (
                batch.lower[node] - value[node] if kind == EQUALITY else 0.0
            )
            cost += abs(own * unmet)
            violation = max(violation, abs(unmet) / (1 + abs(value[node])))
    for limit in range(first, last):
        room = batch.sign[limit] * value[nodes + batch.node[limit]] - batch.side[limit]
        batch.overstep[limit] = room - point.slack[limit]
        products += point.slack[limit] * point.dual[limit]
        if room < 0:
            cost -= room * point.dual[limit]
            violation = max(violation, -room / (1 + abs(batch.side[limit])))

    figures, row = batch.figures, scenario * FIGURES
    figures[row + COST], figures[row + BOUND], figures[row + VIOLATION] = cost, bound, violation
    figures[row + PRODUCTS], figures[row + LIMITS] = products, last - first


@compiled
def _multiply(pattern: Pattern, batch: Scenarios, scenario: int) -> None:
    """Put −Aᵀλ for the variables, and A y for the rows, into the scratch."""
    nodes, given = scenario * pattern.size, scenario * batch.entry_stride
    point, product = batch.point.node, batch.scratch
    for node in range(pattern.size):
        product[nodes + node] = batch.outside[node]
    for node in range(pattern.own, pattern.size):
        point[nodes + node] = batch.border[node - pattern.own]
    for node in range(pattern.own):
        own, total = point[nodes + node], 0.0
        for entry in range(pattern.columns.start[node], pattern.columns.start[node + 1]):
            other, coefficient = nodes + pattern.columns.at[entry], batch.entries[given + entry]
            total += coefficient * point[other]
            product[other] += coefficient * own
        product[nodes + node] += total
    for node in range(pattern.own, pattern.size):
        batch.gathered[node - pattern.own] += batch.weight[scenario] * product[nodes + node]


@compiled
def _least_term(batch: Scenarios, node: int, reduced: float, of_rows: float) -> float:
    """Return the least value of a variable's term in the Lagrangian, within its bounds."""
    lower, upper, curvature = batch.lower[node], batch.upper[node], batch.curvature[node]
    if curvature > 0:
        best = min(max(-reduced / curvature, lower), upper)
        return (reduced + curvature / 2 * best) * best
    best, own = lower if reduced > 0 else upper, batch.point.node[node]
    size = abs(batch.cost[node]) + abs(of_rows)
    if abs(best - own) > _LONGEST_MOVE + abs(own) and abs(reduced) <= _TOLERANCE * max(size, 1.0):
        return reduced * own - max(abs(reduced) - _NOISE * size, 0.0) * _LONGEST_MOVE
    return reduced * best
