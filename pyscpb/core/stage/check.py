"""The check of a solution against a stage: its bounds, integrality, rows and objective.

No solver is trusted. The variables are first put within their bounds and rounded where they are
integer, and everything else is computed anew from those values. A row may be missed by a share of
its own size at that point, so a large coefficient whose variable is 0 excuses nothing. Such a test
gives the same verdict in any units. Only the small floor under it has a unit.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import NO_FEATURES
from pyscpb.core.stage.functions import Derivatives
from pyscpb.core.stage.stage import Stage

TOLERANCE = 1e-6  # relative; ten times the solvers' own, and what a file with seven digits loses
# The least floor in scaled units, where a variable is about 30. Below it, noise decides.
_LEAST_FLOOR = 1e-9
_ROUNDING = 2.0**-50  # relative, of a sum of a few floating-point terms
_SUM_ROUNDING = 1e-12  # and of one over all variables and scenarios
_MOST_LOST = 1e-4  # of a row's size, that the rounding of a big-M in its side may excuse
# A variable with a cost this large is on its bound if it is this near, since the cost would turn
# a solver's noise into money.
_PENALTY, _ON_THE_BOUND = 2.0**16, 1e-7
_RESOLVED = 2.0**-6  # an objective or a cost of which solvers get five digits or more
_DUAL_NOISE = 1e-10  # relative to the terms of a reduced cost
_LONGEST_MOVE = 1e4  # stands for the distance to a bound that is further off, in scaled units


def relative_tolerance(share: float, value: float, constant: float) -> float:
    """Return this share of an objective value. Its `constant` adds only its own rounding."""
    return share * (1 + abs(value - constant)) + _ROUNDING * abs(constant)


def checked_gap(cost: float, bound: float, constant: float) -> float:
    """Return a checked cost minus a proved bound, or 0 if they differ by rounding alone.

    The digits that a large constant has taken from both are counted as part of the gap.
    """
    gap = max(cost - bound, 0.0) + _ROUNDING * abs(constant)
    return gap if gap > _SUM_ROUNDING * (1 + abs(cost - constant)) else 0.0


def floors_for(row_factors: Array) -> Array:
    """Return each scaled row's absolute tolerance, given the factor that scaled it.

    It is `TOLERANCE` in the user's units or in the scaled ones, whichever is stricter.
    """
    return np.clip(TOLERANCE * row_factors, _LEAST_FLOOR, TOLERANCE)


def descends_along(stage: Stage, ray: Array) -> bool:
    """Tell whether a ray proves that a deterministic linear stage is unbounded."""
    blocked = np.isfinite(np.where(ray > 0, stage.upper.base, stage.lower.base))
    ray = np.append(np.zeros(stage.inputs), np.where(blocked, 0.0, ray))
    terms = stage.matrix.value.base * ray[stage.matrix.column]
    change = np.bincount(stage.matrix.row, terms, stage.rows)
    slack = TOLERANCE * (np.bincount(stage.matrix.row, np.abs(terms), stage.rows))
    slack += _LEAST_FLOOR * np.abs(ray).max(initial=0.0)
    limited = np.isfinite(np.where(change > 0, stage.row_upper.base, stage.row_lower.base))
    return bool(stage.cost.base @ ray < 0 and not (limited & (np.abs(change) > slack)).any())


@dataclass(frozen=True)
class Findings:
    """What the check found at a point. The sizes are sums of the terms' magnitudes."""

    columns: Array  # the inputs, then the variables within their bounds and rounded
    value: float
    objective_size: float  # without the constant
    least_cost: float  # the smallest magnitude among the variables' costs that are not 0
    above_lower: Array  # for each row; negative where it is violated
    below_upper: Array
    row_sizes: Array
    tolerances: Array

    @cached_property
    def violations(self) -> Array:
        """Each row's violation over its tolerance. A row that is undefined has an infinite one."""
        ratios = -np.minimum(self.above_lower, self.below_upper) / self.tolerances
        return np.where(np.isnan(ratios), np.inf, ratios)

    @property
    def broken(self) -> Array:
        """The rows that do not hold."""
        return np.flatnonzero(self.violations > 1)

    @property
    def feasible(self) -> bool:
        return not len(self.broken)

    @property
    def value_tolerance(self) -> float:
        """By how much a solver's objective value may differ from the recomputed one."""
        return TOLERANCE * (self.objective_size + 1) / 10 + _ROUNDING * abs(self.value)

    def confirms(self, value: float) -> bool:
        """Tell whether the rows hold, and the objective is what a solver has said.

        An objective within the solver's tolerances proves nothing if some costs are so too.
        """
        resolved = max(self.objective_size, self.least_cost) >= _RESOLVED
        return resolved and self.feasible and abs(self.value - value) <= self.value_tolerance


class Check:
    """Checks solutions of one stage for feasibility, and recomputes their objective.

    `floors` are the absolute tolerances of the first rows. `integer_inputs` are the inputs that
    hold integers. The term of an integer is exact, so it counts as a part of the row's side: the
    row `y <= 1e9 * (1 - x)` has the size 0 at x = 1.
    """

    def __init__(
        self, stage: Stage, floors: Array | None = None, integer_inputs: Array | None = None
    ) -> None:
        self.stage = stage
        self.floors = np.full(stage.rows, TOLERANCE)
        if floors is not None:
            self.floors[: len(floors)] = floors
        self.integer = np.zeros(stage.columns, dtype=bool)
        self.integer[stage.inputs + stage.integers] = True
        if integer_inputs is not None:
            self.integer[integer_inputs] = True
        self._smooth = Derivatives(stage.smooth) if stage.smooth else None

    def at(
        self, variables: Array, inputs: Array = NO_FEATURES, features: Array = NO_FEATURES
    ) -> Findings:
        """Check one point, at these inputs and in the scenario that has these features."""
        stage = self.stage
        cost = stage.cost.at(features)
        variables = self._cleaned(variables, cost[stage.inputs :], features)
        columns = np.concatenate([inputs, variables])
        nonlinear, nonlinear_sizes = self._nonlinear_terms(columns, features)
        rows = self._rows(columns, features, nonlinear[:-1], nonlinear_sizes[:-1])
        value = stage.constant.at(features)[0] + (cost @ columns + nonlinear[-1])
        size = np.abs(cost) @ np.abs(columns) + nonlinear_sizes[-1]
        own = np.abs(cost[stage.inputs :])
        least = float(own.min(initial=np.inf, where=own > 0))
        return Findings(columns, float(value), float(size), least, *rows)

    def at_many(self, variables: Array, inputs: Array, features: Array) -> tuple[Array, Array]:
        """Check the rows at many points, each with its own inputs and features.

        Return the variables, rounded and within their bounds, and whether each point is feasible.
        """
        stage = self.stage
        variables = self._cleaned(variables, stage.cost.at(features)[:, stage.inputs :], features)
        columns = np.hstack([inputs, variables])
        if self._fixed_matrix is not None:  # the floors alone nearly always suffice, at less cost
            activity = (self._fixed_matrix @ columns.T).T
            holds = activity >= stage.row_lower.at(features) - self.floors
            if (holds & (activity <= stage.row_upper.at(features) + self.floors)).all():
                return variables, np.ones(len(columns), dtype=bool)
        nonlinear = np.zeros((len(columns), 2, 1))
        if len(stage.nonlinear_rows):
            terms = list(map(self._nonlinear_terms, columns, features))
            nonlinear = np.reshape(terms, (len(columns), 2, stage.rows + 1))[..., :-1]
        above_lower, below_upper, _, tolerances = self._rows(
            columns, features, nonlinear[:, 0], nonlinear[:, 1]
        )
        return variables, (np.minimum(above_lower, below_upper) >= -tolerances).all(axis=1)

    def _rows(
        self, columns: Array, features: Array, nonlinear: Array, nonlinear_sizes: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the rows' fields of `Findings`, for one point or with a row for each of many."""
        stage, matrix = self.stage, self.stage.matrix
        terms = matrix.value.at(features) * columns[..., matrix.column]
        shift = exact_sizes = np.zeros(1)
        if self.integer.any():
            exact = np.where(self.integer[matrix.column], terms, 0.0)
            terms, shift = terms - exact, self._by_row(exact)
            exact_sizes = self._by_row(np.abs(exact))
        activity = self._by_row(terms) + nonlinear
        sizes = self._by_row(np.abs(terms)) + nonlinear_sizes
        above_lower = activity - (lower := stage.row_lower.at(features) - shift)
        below_upper = (upper := stage.row_upper.at(features) - shift) - activity
        # A side that is not passed is no larger than the activity where it matters.
        sizes += np.abs(np.where(above_lower < 0, lower, np.where(below_upper < 0, upper, 0.0)))
        # The side of y <= 30.1 + 1e12 * (1 - x) has lost the last digits of 30.1.
        lost = np.minimum(_ROUNDING * exact_sizes, _MOST_LOST * sizes)
        return above_lower, below_upper, sizes, self.floors + TOLERANCE * sizes + lost

    def shortfall(self, findings: Findings, duals: Array, features: Array = NO_FEATURES) -> float:
        """Return how far the Lagrangian bound of these duals lies below a linear stage's value.

        It is 0 at an optimum. A solver stops when the reduced costs are within an absolute
        tolerance, which says little where the costs themselves are that small.
        """
        stage, matrix = self.stage, self.stage.matrix
        slack = np.where(duals > 0, findings.above_lower, findings.below_upper)
        has_side = np.isfinite(slack)
        duals = np.where(has_side, duals, 0.0)
        slack = np.where(has_side & (slack > findings.tolerances), slack, 0.0)

        terms, cost = matrix.value.at(features) * duals[matrix.row], stage.cost.at(features)
        reduced = (cost - np.bincount(matrix.column, terms, stage.columns))[stage.inputs :]
        sizes = np.abs(cost) + np.bincount(matrix.column, np.abs(terms), stage.columns)
        wrong_costs = (np.abs(reduced) - _DUAL_NOISE * sizes[stage.inputs :]).clip(min=0.0)
        variables = findings.columns[stage.inputs :]
        ends = np.where(reduced > 0, stage.lower.at(features), stage.upper.at(features))
        moves = np.abs(ends - variables).clip(max=_LONGEST_MOVE)
        return float(np.abs(duals) @ slack.clip(max=_LONGEST_MOVE) + wrong_costs @ moves)

    def _cleaned(self, variables: Array, cost: Array, features: Array) -> Array:
        stage = self.stage
        lower, upper = stage.lower.at(features), stage.upper.at(features)
        variables = np.minimum(np.maximum(variables, lower), upper)
        if np.abs(cost).max(initial=0.0) >= _PENALTY:
            cheapest = np.where(cost > 0, lower, upper)
            on_it = (np.abs(cost) >= _PENALTY) & (np.abs(variables - cheapest) <= _ON_THE_BOUND)
            variables = np.where(on_it, cheapest, variables)
        variables[..., stage.integers] = variables[..., stage.integers].round() + 0.0
        return variables

    def _by_row(self, terms: Array) -> Array:
        if terms.ndim > 1:
            return np.asarray(self._row_sums @ terms.T).T
        return np.bincount(self.stage.matrix.row, terms, self.stage.rows).astype(float, copy=False)

    @cached_property
    def _fixed_matrix(self) -> sp.csr_array | None:
        """The matrix, if the rows are linear, and no coefficient is random or may be a big-M."""
        stage = self.stage
        if self.integer.any() or len(stage.nonlinear_rows) or stage.matrix.value.slope.nnz:
            return None
        return stage.matrix.at(NO_FEATURES, (stage.rows, stage.columns))

    @cached_property
    def _row_sums(self) -> sp.csr_array:
        row = self.stage.matrix.row
        places = row, np.arange(len(row))
        return sp.csr_array((np.ones(len(row)), places), shape=(self.stage.rows, len(row)))

    def _nonlinear_terms(self, columns: Array, features: Array) -> tuple[Array, Array]:
        """Return the total of each row's nonlinear terms and its size, the objective's last."""
        squares, height = self.stage.squares, self.stage.rows + 1
        if self.stage.kind == "linear":
            return np.zeros(height), np.zeros(height)
        parts = squares.forms.value.at(features) * columns[squares.forms.column]
        roots = np.bincount(squares.forms.row, parts, len(squares)) + squares.offset.at(features)
        owners, terms = squares.owner, roots**2
        if self._smooth is not None:
            owners = np.concatenate([owners, self._smooth.owner])
            terms = np.concatenate([terms, self._smooth.values(columns, features)])
        owners = owners % height
        sizes = np.nan_to_num(np.abs(terms), posinf=0.0)
        return np.bincount(owners, terms, height), np.bincount(owners, sizes, height)
