"""Sequential quadratic programming (SQP) on a small smooth stage, with Ipopt behind it.

Ipopt spends about a millisecond on each step, however small the stage. From a nearby optimum a few
active-set QPs meet the same optimality conditions, which are checked before an answer is given.
"""

from __future__ import annotations

import daqp
import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.solvers.nonlinear.ipopt import PrimalDualPoint
from pyscpb.solvers.nonlinear.ipopt_oracle import NonlinearOracle
from pyscpb.solvers.nonlinear.standard_form import Numbers
from pyscpb.solvers.oracle import Capabilities, Solution

_OVERHEAD = 3500  # of one solve, in the units of `Stage.size`
_MOST_STEPS, _MOST_HALVINGS = 15, 8
_PATIENCE = 16  # failures, less the successes, after which trying does not pay
_DAMPING = 1e-6  # gives a linear variable the curvature that DAQP needs; it vanishes with the step
_TOLERANCE = 1e-9  # Ipopt's, too
EQUALITY, INFINITY = 5, 1e30  # as DAQP spells a row that is always active, and no side


def suits_sqp(stage: Stage, tuning: Tuning) -> bool:
    """Tell whether a stage is small enough for dense QPs."""
    return stage.variables <= tuning.sqp_variables and stage.rows <= tuning.sqp_rows


class SQPOracle(NonlinearOracle):
    """Tries Newton steps from the last optimum, and falls back on Ipopt."""

    solver = "Ipopt, with Newton steps between similar scenarios"

    def __init__(
        self, stage: Stage, deadline: Deadline = NEVER, tuning: Tuning = DEFAULT_TUNING
    ) -> None:
        super().__init__(stage, deadline, tuning)
        form, callbacks = self._form, self._callbacks
        count = form.stage.variables
        self._credit = _PATIENCE if suits_sqp(form.stage, tuning) else 0
        self._jacobian, self._hessian = (
            row * count + column
            for row, column in (callbacks.jacobianstructure(), callbacks.hessianstructure())
        )
        self._sense = EQUALITY * np.concatenate([form.pinned, form.equal]).astype(np.int32)

    @classmethod
    def capabilities(cls, stage: Stage, tuning: Tuning) -> Capabilities:
        if not suits_sqp(stage, tuning):
            return super().capabilities(stage, tuning)
        return Capabilities("nonlinear", stage.size + _OVERHEAD, cheap_restarts=True)

    def _solve(self, inputs: Array, features: Array, numbers: Numbers) -> Solution:
        if self._last is not None and self._credit > 0:
            with np.errstate(all="ignore"):
                found = self._newton(numbers, self._last)
            self._credit += -1 if found is None else 1
            if found is not None:
                self._last = found
                return self._solution(numbers, features, found)
        return super()._solve(inputs, features, numbers)

    def _newton(self, numbers: Numbers, start: PrimalDualPoint) -> PrimalDualPoint | None:
        point, count = start.point.clip(numbers.lower, numbers.upper), len(start.point)
        # The bounds count as rows that come first.
        lower = np.concatenate([numbers.lower, numbers.row_lower]).clip(min=-INFINITY)
        upper = np.concatenate([numbers.upper, numbers.row_upper]).clip(max=INFINITY)
        duals = np.concatenate([np.zeros(count), start.multipliers])
        local = self._linearised(point)
        for _ in range(_MOST_STEPS):
            if local is None:
                return None
            activity, gradient, jacobian = local
            sides = upper - activity, lower - activity
            step, _, status, found = daqp.solve(
                *(self._curvature(point, duals[count:]), gradient, jacobian, *sides),
                self._sense.copy(),
                primal_tol=_TOLERANCE / 10,
            )
            if status <= 0:
                return None
            duals = found["lam"]
            for halvings in range(_MOST_HALVINGS):  # until the step ends where the terms exist
                trial = (point + step / 2**halvings).clip(numbers.lower, numbers.upper)
                if (local := self._linearised(trial)) is not None:
                    break
            point = trial
            if local is not None and _is_optimal(*local, duals, lower, upper):
                bounds = duals[:count]
                return PrimalDualPoint(
                    point, duals[count:], (-bounds).clip(min=0), bounds.clip(min=0)
                )
        return None

    def _linearised(self, point: Array) -> tuple[Array, Array, Array] | None:
        """The point with the rows' activities, the gradient and the dense Jacobian."""
        totals, gradient, slopes = self._callbacks.first_order(point)
        if not np.isfinite(totals.sum() + gradient.sum() + slopes.sum()):
            return None
        rows, count = len(totals) - 1, len(point)
        jacobian = np.bincount(self._jacobian, slopes, rows * count).astype(float, copy=False)
        return np.concatenate([point, totals[:-1]]), gradient, jacobian.reshape(rows, count)

    def _curvature(self, point: Array, multipliers: Array) -> Array:
        count, entries = len(point), self._callbacks.hessian(point, multipliers, 1.0)
        half = np.bincount(self._hessian, entries, count**2).reshape(count, count)
        symmetric = half + half.T
        symmetric.flat[:: count + 1] = half.diagonal() + _DAMPING
        return symmetric


def _is_optimal(
    activity: Array, gradient: Array, jacobian: Array, duals: Array, lower: Array, upper: Array
) -> bool:
    count = len(gradient)
    residual = gradient + duals[:count] + duals[count:] @ jacobian
    if not (np.abs(residual) <= _TOLERANCE * (1 + np.abs(gradient))).all():
        return False
    # Far out, a slope too small to see can still lead a long way down.
    if np.abs(residual) @ np.abs(activity[:count]) > 100 * _TOLERANCE * count:
        return False
    above, below = activity - upper, lower - activity
    apart = np.abs(np.where(duals > 0, above, below)) * (duals != 0)
    worst = np.maximum(np.maximum(above, below), apart)
    return bool((worst <= _TOLERANCE * (1 + np.abs(activity))).all())
