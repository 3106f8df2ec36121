"""Limits on the levels of a sample, and the mix of responses that keeps them most cheaply."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import NO_FEATURES, Entries
from pyscpb.core.stage.stage import NOTHING, Stage
from pyscpb.solvers.linear.highs_oracle import HighsOracle
from pyscpb.solvers.oracle import Failure

_NOISE = 1e-8  # a smaller multiplier is a solver's rounding, and would put such numbers in the cuts


@dataclass(frozen=True)
class Limits:
    """Soft limits on the mean levels of a sample.

    Each level should lie between `lower` and `upper`, and pays `penalties` a unit for leaving. An
    infinite penalty makes a limit hard. A certificate lets each limit move by up to its `room`, at
    the unit cost in `multipliers`.
    """

    lower: Array
    upper: Array
    penalties: Array
    multipliers: Array
    room: Array

    @staticmethod
    def fixed(lower: Array, upper: Array, penalties: Array) -> Limits:
        """Return limits that have no room to move."""
        return Limits(lower, upper, penalties, np.zeros(len(upper)), np.zeros(len(upper)))

    def __len__(self) -> int:
        return len(self.upper)

    def __getitem__(self, chosen: slice) -> Limits:
        return Limits(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def on(self, stage: Stage, levels: Entries, constants: Array) -> Stage:
        """Return the stage with a last row for each limit on `levels @ z + constants`."""
        count, hard = len(self), np.isinf(self.penalties)
        costs, most = np.where(hard, 0.0, self.penalties), np.where(hard, 0.0, np.inf)
        rows, columns = np.tile(np.arange(count), 3), stage.columns + np.arange(3 * count)
        moves = Entries.fixed(rows, columns, np.repeat([-1.0, 1.0, -1.0], count))
        stage = stage.with_variables(
            np.concatenate([costs, costs, self.multipliers]),
            np.concatenate([np.zeros(2 * count), -self.room]),
            np.concatenate([most, most, self.room]),
        )
        entries = Entries.join([levels, moves])
        return stage.with_rows(entries, self.lower - constants, self.upper - constants)

    def excess(self, levels: Array) -> Array:
        """Return how far each level is above its upper limit, or minus how far below its lower."""
        return levels - levels.clip(self.lower, self.upper)

    def allowed(self, multipliers: Array) -> Array:
        """Return the nearest multipliers at which the Lagrangian gives a bound."""
        multipliers = without_noise(multipliers)
        return multipliers.clip(
            np.where(np.isinf(self.lower), 0.0, -self.penalties), self.penalties
        )

    def worth(self, multipliers: Array) -> float:
        """Return what to subtract from the Lagrangian's optimum at `multipliers`, for a bound."""
        ends = np.where(multipliers < 0, self.lower, self.upper)
        return float(multipliers @ ends + self.room @ np.abs(multipliers - self.multipliers))


@dataclass(frozen=True)
class Mix:
    """A convex combination of responses, with its cost, its levels and the limits' multipliers.

    `value` is the cost plus the penalties. `shares` has a row for each response, and a column for
    each group of scenarios.
    """

    value: float
    cost: float
    levels: Array
    multipliers: Array
    shares: Array


def best_mix(
    costs: Array,
    parts: Array,
    groups: Array,
    rows: Array,
    constants: Array,
    limits: Limits,
    deadline: Deadline,
) -> Mix:
    """Solve the master problem of Dantzig and Wolfe (1960) over the responses found so far.

    Response j costs `costs[j, g]` in group g. Its `parts[j, p]` belongs to the group `groups[p]`,
    and adds to the level `rows[p]`. Each is measured from the first response, to keep its digits.
    """
    others, count = len(costs) - 1, costs.shape[1]
    each, changes = np.arange(others)[:, None], parts[1:] - parts[0]
    extra = (costs[1:] - costs[0]).ravel()
    stage = NOTHING.with_variables(extra, 0.0, np.inf)
    if others:
        sums = Entries.fixed(np.arange(count), each * count + np.arange(count), 1.0)
        stage = stage.with_rows(sums, np.full(count, -np.inf), np.ones(count))
    levels = Entries.fixed(rows, each * count + groups, changes)
    constants = constants + np.bincount(rows, parts[0], len(limits))
    stage = limits.on(stage, levels[levels.value.base != 0], constants)
    found = HighsOracle(stage, deadline).solve(NO_FEATURES, NO_FEATURES)
    if not np.isfinite(found.value):
        raise Failure("no mix of the recourse decisions was found")
    weights = found.variables[: others * count].clip(min=0.0)
    moved = np.bincount(levels.row, levels.value.base * weights[levels.column], len(limits))
    shares = weights.reshape(others, count)
    return Mix(
        float(costs[0].sum() + found.value),
        float(costs[0].sum() + extra @ weights),
        constants + moved,
        limits.allowed(-found.duals[stage.rows - len(limits) :]),
        np.vstack([(1 - shares.sum(axis=0)).clip(min=0.0), shares]),
    )


def without_noise(multipliers: Array) -> Array:
    """Return the multipliers, with 0 for those that are only a solver's rounding."""
    return np.where(np.abs(multipliers) > _NOISE, multipliers, 0.0)
