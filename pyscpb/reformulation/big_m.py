"""Shrinks a big-M to what the other rows and the costs imply.

In `ship <= 1e9 * open`, any M that no optimal shipment exceeds gives the same optimum. Bounds on
the shipments come from bound propagation and dual bound strengthening, and the row is then changed
by coefficient tightening (Savelsbergh, 1994; Achterberg, Bixby, Gu, Rothberg and Weninger, 2020).
Every random number is taken at the end of its range that is least favourable to the argument.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.seeds import Purpose, generator
from pyscpb.core.stage.affine import NO_FEATURES, Affine, Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.reformulation.forms import with_foresight
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.designs import EDGE
from pyscpb.uncertainty.sources import Finite

Range = tuple[Array, Array]  # the least and the largest value of each of several numbers
NO_RANGE: Range = (NO_FEATURES, NO_FEATURES)

_LARGE = 2.0**12  # in scaled units, where a variable is about 30; a smaller M does no harm
_WORTH_SHRINKING = 4.0  # the factor that an M must lose
_SPARE = 1.0625  # a shrunk M keeps this much room, so that its row binds nowhere by rounding
_ROUNDS = 12  # of propagation; each carries a bound through one more row
_ROUNDING = 1e-14  # relative, of a sum; every bound is widened by it
# A joint distribution need not be at its extremes where all its uniform numbers are, so the range
# of this many draws is widened by this many times its own width.
_DRAWS, _WIDENING = 1024, 3.0


def has_large_switches(stage: Stage, integer_columns: Array) -> bool:
    """Tell whether an integer column has a big-M that may be worth shrinking."""
    return bool(switch_entries(stage, integer_columns).any())


def switch_entries(stage: Stage, integer_columns: Array) -> Array:
    """Mark the matrix's large entries in these columns, which make those integers *switches*."""
    matrix = stage.matrix
    return (np.abs(matrix.value.base) > _LARGE) & np.isin(matrix.column, integer_columns)


def with_second_stage_shrunk(problem: Problem) -> Problem:
    """Shrink the big-Ms of the second stage. Every decision keeps its recourse cost."""
    first, second = problem.first, problem.second
    if not has_large_switches(second, problem.integer_columns):
        return problem
    both, features = with_foresight(first, second), feature_range(problem)
    bounds = implied_bounds(both, features, np.arange(both.columns) >= first.variables)
    return replace(problem, second=shrunk(second, problem.integer_columns, bounds, features))


def with_first_stage_shrunk(problem: Problem) -> Problem:
    """Shrink the big-Ms of the first stage. The optimum stays, but other decisions may not."""
    first, second = problem.first, problem.second
    if not has_large_switches(first, first.integers):
        return problem
    both = with_foresight(first, second)
    lower, upper = implied_bounds(both, feature_range(problem))
    bounds = lower[: first.variables], upper[: first.variables]
    return replace(problem, first=shrunk(first, first.integers, bounds))


def shrunk_by_rows(problem: Problem, first: bool, second: bool) -> Problem:
    """Shrink each big-M of these stages to what rows and bounds imply in any scenario at all."""
    unknown = np.full(problem.sampler.size + problem.features.extra, np.inf)
    features = -unknown, unknown
    if first:
        stage = problem.first
        bounds = implied_bounds(stage, free=np.zeros(stage.columns, dtype=bool))
        problem = replace(problem, first=shrunk(stage, stage.integers, bounds))
    if second:
        stage = with_foresight(problem.first, problem.second)
        bounds = implied_bounds(stage, features, np.zeros(stage.columns, dtype=bool))
        stage = shrunk(problem.second, problem.integer_columns, bounds, features)
        problem = replace(problem, second=stage)
    return problem


def feature_range(problem: Problem) -> Range:
    """Return a range that holds every draw of each feature. It is infinite where none is known."""
    sampler, unknown = problem.sampler, np.full(problem.features.extra, np.inf)
    low, high = sampler.ends()
    for source, span in sampler.spans():
        if isinstance(source, Finite):
            low[span], high[span] = source.values.min(axis=0), source.values.max(axis=0)
        elif source.uniforms and np.isinf(high[span] - low[span]).any():
            cube = generator((0, Purpose.SCALE)).random((_DRAWS, source.uniforms))
            cube[0], cube[1] = EDGE, 1 - EDGE
            draws = source.transform(cube.clip(EDGE, 1 - EDGE)).reshape(_DRAWS, -1)
            margin = _WIDENING * np.ptp(draws, axis=0)
            low[span] = np.fmax(low[span], draws.min(axis=0) - margin)
            high[span] = np.fmin(high[span], draws.max(axis=0) + margin)
    return np.append(low, -unknown), np.append(high, unknown)


def range_of(vector: Affine, features: Range) -> Range:
    """Return the least and the largest value of each entry, over a range of the features."""
    slope = vector.slope.tocoo()
    ends = [_times(slope.data, end[slope.col]) for end in features]
    return (
        vector.base + np.bincount(slope.row, np.minimum(*ends), len(vector)),
        vector.base + np.bincount(slope.row, np.maximum(*ends), len(vector)),
    )


@dataclass(frozen=True)
class _Inequalities:
    """The finite sides of a stage's linear rows, each as `Σ slope × column <= limit`.

    Side `i` is the upper one of row `i`, and side `rows + i` its lower one.
    """

    side: Array
    column: Array
    slope: Range
    limit: Range

    @staticmethod
    def of(stage: Stage, features: Range) -> _Inequalities:
        matrix, limits = stage.matrix, Affine.join(stage.row_upper, stage.row_lower.times(-1.0))
        matrix = matrix[~np.isin(matrix.row, stage.nonlinear_rows)]
        negated = replace(matrix, value=matrix.value.times(-1.0)).shifted(stage.rows)
        both = Entries.join([matrix, negated])
        both = both[np.isfinite(limits.base[both.row])]
        return _Inequalities(
            both.row, both.column, range_of(both.value, features), range_of(limits, features)
        )

    def terms(self, bounds: Range) -> Range:
        """Return the range of each entry's slope times its column, within these bounds."""
        products = [_times(slope, end[self.column]) for slope in self.slope for end in bounds]
        return np.min(products, axis=0), np.max(products, axis=0)

    def others(self, terms: Array, way: float) -> Array:
        """For each entry, the sum of its side's other terms, rounded towards `way` times ∞."""
        count, endless = len(self.limit[0]), np.isinf(terms)
        finite = np.where(endless, 0.0, terms)
        total = np.bincount(self.side, finite, count)[self.side] - finite
        total += way * _ROUNDING * np.bincount(self.side, np.abs(finite), count)[self.side]
        bounded = np.bincount(self.side, endless, count)[self.side] == endless
        return np.where(bounded, total, way * np.inf)


@np.errstate(divide="ignore", invalid="ignore")
def implied_bounds(stage: Stage, features: Range = NO_RANGE, free: Array | None = None) -> Range:
    """Return bounds within which a stage without inputs has an optimum.

    They come from bound propagation and dual bound strengthening, in turns. The costs may bound
    only the `free` variables, by default all. Switches keep their bounds, since `shrunk` leaves
    their rows as they are only at those.
    """
    rows = _Inequalities.of(stage, features)
    column, (least_slope, largest_slope) = rows.column, rows.slope
    lower, upper = range_of(stage.lower, features)[0], range_of(stage.upper, features)[1]
    highest_lower = range_of(stage.lower, features)[1]
    lowest_upper = range_of(stage.upper, features)[0]
    whole = np.isin(np.arange(stage.columns), stage.integers)
    amount = np.ones(stage.columns, dtype=bool)
    amount[stage.matrix.column[switch_entries(stage, stage.integers)]] = False
    movable = amount & ~_in_nonlinear_terms(stage) & (True if free is None else free)
    least_cost, largest_cost = range_of(stage.cost, features)

    def over_slopes(values: Array) -> Range:
        quotients = values / least_slope, values / largest_slope
        return np.minimum(*quotients), np.maximum(*quotients)

    for _ in range(_ROUNDS):
        before = np.concatenate([lower, upper])
        # Bound propagation: a x + rest ≤ b implies a x ≤ b − least rest.
        room = rows.limit[1][rows.side] - rows.others(rows.terms((lower, upper))[0], -1.0)
        down_to, up_to = over_slopes(room)
        chosen = amount[column] & (least_slope > 0)
        np.fmin.at(upper, column[chosen], up_to[chosen])
        chosen = amount[column] & (largest_slope < 0)
        np.fmax.at(lower, column[chosen], down_to[chosen])

        # Dual bound strengthening. If x has a cost of at least 0, only rows a x + rest ≤ b with
        # a < 0 hold it up. All of them are met once x ≥ max (b − largest rest) / a, so some optimum
        # has x no higher. A cost of at most 0 gives a lower bound in the same way.
        room = rows.limit[0][rows.side] - rows.others(rows.terms((lower, upper))[1], 1.0)
        down_to, up_to = over_slopes(room)
        enough, helps = np.maximum(lower, highest_lower), least_slope < 0
        needed = np.where((largest_slope < 0) & ~np.isnan(up_to), up_to, np.inf)
        np.maximum.at(enough, column[helps], needed[helps])
        enough[whole] = np.ceil(enough[whole])
        upper = np.where(movable & (least_cost >= 0) & np.isfinite(enough), enough, upper).clip(
            max=upper
        )
        enough, helps = np.minimum(upper, lowest_upper), largest_slope > 0
        needed = np.where((least_slope > 0) & ~np.isnan(down_to), down_to, -np.inf)
        np.minimum.at(enough, column[helps], needed[helps])
        enough[whole] = np.floor(enough[whole])
        lower = np.where(movable & (largest_cost <= 0) & np.isfinite(enough), enough, lower).clip(
            min=lower
        )
        if (lower > upper).any():  # the stage is infeasible, which the solvers will show
            return before[: stage.columns], before[stage.columns :]
        if np.allclose(before, np.concatenate([lower, upper]), rtol=1e-3, atol=0.0):
            break
    return lower, upper


def shrunk(
    stage: Stage, integer_columns: Array, bounds: Range, features: Range = NO_RANGE
) -> Stage:
    """Return the stage with each large M cut to what its row needs within the columns' `bounds`."""
    rows, matrix = _Inequalities.of(stage, features), stage.matrix
    lower, upper = (end.copy() for end in bounds)
    lower[integer_columns] = np.ceil(lower[integer_columns] - 1e-9)
    upper[integer_columns] = np.floor(upper[integer_columns] + 1e-9)
    # The most by which a side can be passed. One step of a switch need not give more than that.
    largest, count = rows.terms((lower, upper))[1], 2 * stage.rows
    sizes = np.bincount(rows.side, np.abs(largest), count)
    with np.errstate(invalid="ignore"):
        excess = np.bincount(rows.side, largest, count) - rows.limit[0] + _ROUNDING * sizes
    has_upper, has_lower = np.isfinite(stage.row_upper.base), np.isfinite(stage.row_lower.base)
    excess = np.where(has_upper, excess[: stage.rows], excess[stage.rows :])
    excess[has_upper == has_lower] = np.inf
    excess[stage.nonlinear_rows] = np.inf

    value, needed = matrix.value.base, np.maximum(_SPARE * excess[matrix.row], 1.0)
    chosen = switch_entries(stage, integer_columns) & ~matrix.value.random
    chosen &= np.abs(value) > _WORTH_SHRINKING * needed
    if not chosen.any():
        return stage
    row, column = matrix.row[chosen], matrix.column[chosen]
    smaller = np.copysign(needed[chosen], value[chosen])
    # The row stays as it is where each switch is at its tightest.
    tightest = np.where((smaller > 0) == has_upper[row], upper[column], lower[column])
    removed = np.bincount(row, value[chosen] * tightest, stage.rows)
    added = np.bincount(row, smaller * tightest, stage.rows)
    values = value.copy()
    values[chosen] = smaller
    return replace(
        stage,
        matrix=replace(matrix, value=replace(matrix.value, base=values)),
        row_lower=replace(stage.row_lower, base=stage.row_lower.base - removed + added),
        row_upper=replace(stage.row_upper, base=stage.row_upper.base - removed + added),
    )


def _in_nonlinear_terms(stage: Stage) -> Array:
    """Return for each column whether it is in a nonlinear term, or in a row that has one."""
    found = np.zeros(stage.columns, dtype=bool)
    found[stage.squares.forms.column] = True
    found[stage.matrix.column[np.isin(stage.matrix.row, stage.nonlinear_rows)]] = True
    for part in stage.smooth:
        found[part.column] = True
    return found


def _times(first: Array, second: Array) -> Array:
    """Return the products, with 0 × ∞ = 0."""
    return np.where(second != 0, first, 0.0) * np.where(first != 0, second, 0.0)
