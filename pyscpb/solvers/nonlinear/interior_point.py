"""Mehrotra's interior-point method on many scenarios of a small quadratic stage at once.

Each scenario's Newton system shrinks to one small dense matrix of the order of its rows. When the
decision is sought too, the problem is block-angular, and those matrices add up to one Schur
complement of the order of the first stage. No matrix of all scenarios is ever built. An answer
counts only if it meets the optimality conditions; PIQP takes whatever does not.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, quickest
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import Tuning
from pyscpb.solvers.nonlinear.standard_form import lifted, same_sides

_RESIDUAL, _GAP = 1e-9, 1e-10  # relative
_MOST_STEPS_ALONE, _MOST_STEPS_JOINED = 30, 100
_DAMPING = 1e-9  # keeps the matrices regular. It shortens a step, and leaves the optimum alone
_TO_THE_EDGE = 0.995
_FAR = 1e3  # a limit further away than this starts with a smaller dual


@dataclass(frozen=True)
class Parabolas:
    """A separable quadratic: the sum over the last axis of `(curvature / 2 * v + slope) * v`."""

    curvature: Array
    slope: Array

    def value(self, v: Array) -> Array:
        return np.vecdot(self.curvature / 2 * v + self.slope, v)

    def gradient(self, v: Array) -> Array:
        return self.curvature * v + self.slope


@dataclass(frozen=True)
class Stack:
    """The QPs of many scenarios, as arrays whose first axis is the scenario.

    Each minimises `constant + of_inputs(x) + own(v)` subject to `links @ x + matrix @ v = sides`. v
    is the variables, then the activity of each inequality. `limits` holds the lower bounds of
    `v[floored]`, then the upper bounds of `v[capped]`, negated. An array that is the same in all
    scenarios has the length 1.
    """

    constant: Array
    of_inputs: Parabolas
    own: Parabolas
    links: Array
    matrix: Array
    sides: Array
    floored: Array
    capped: Array
    limits: Array

    def limited(self, v: Array) -> Array:
        """Return the entries of v, or their negatives, that `limits` bounds from below."""
        return np.hstack([v.take(self.floored, axis=1), -v.take(self.capped, axis=1)])

    def gathered(self, by_limit: Array, sign: float = -1.0) -> Array:
        """Apply the transpose of `limited`, or with `sign=1` that of its magnitude."""
        total = np.zeros((len(by_limit), self.matrix.shape[2]))
        total[:, _span(self.floored)] = by_limit[:, : len(self.floored)]
        total[:, _span(self.capped)] += sign * by_limit[:, len(self.floored) :]
        return total


def suits_stack(stage: Stage, tuning: Tuning) -> bool:
    """Tell whether a stage has few enough rows for a stack. Each square of a sum adds one."""
    if stage.kind != "quadratic" or not stage.variables:
        return False
    sums = np.count_nonzero(np.bincount(stage.squares.forms.row) > 1)
    return bool(0 < stage.rows + sums <= tuning.stack_rows)


class Stacker:
    """Builds the `Stack` of a quadratic stage for any scenarios."""

    def __init__(self, original: Stage) -> None:
        self.stage = stage = lifted(original, inputs_count=True)
        self._equal = equal = same_sides(stage.row_lower, stage.row_upper)
        slacks = np.flatnonzero(~equal)
        self.width = stage.variables + len(slacks)
        entries = Entries.join(
            [stage.matrix, Entries.fixed(slacks, stage.columns + np.arange(len(slacks)), -1.0)]
        )
        self._links = entries[entries.column < stage.inputs]
        self._matrix = entries[entries.column >= stage.inputs].shifted(columns=-stage.inputs)
        lower = Affine.join(stage.lower, stage.row_lower[slacks])
        upper = Affine.join(stage.upper, stage.row_upper[slacks])
        self._floored, self._capped = (np.flatnonzero(np.isfinite(s.base)) for s in (lower, upper))
        self._limits = Affine.join(lower[self._floored], upper[self._capped].times(-1.0))
        self._cost = Affine.join(stage.cost, np.zeros(len(slacks)))
        forms = stage.squares.forms
        places = (forms.column, np.arange(len(forms)))
        self._sums = quickest(
            sp.csr_array((np.ones(len(forms)), places), (len(self._cost), len(forms)))
        )

    def at(self, features: Array) -> Stack:
        def numbers(vector: Affine) -> Array:
            return np.ascontiguousarray(
                vector.at(features) if vector.slope.nnz else vector.base[None]
            )

        def dense(entries: Entries, width: int) -> Array:
            values = numbers(entries.value)
            matrix = np.zeros((len(values), stage.rows, width))
            matrix[:, entries.row, entries.column] = values
            return matrix

        stage, inputs = self.stage, self.stage.inputs
        factors, offsets = numbers(stage.squares.forms.value), numbers(stage.squares.offset)
        crossed = factors * offsets[:, stage.squares.forms.row]
        curvature, slope = (2 * (self._sums @ terms.T).T for terms in (factors**2, crossed))
        slope = slope + numbers(self._cost)
        return Stack(
            stage.constant.at(features)[:, 0] + (offsets**2).sum(axis=1),
            Parabolas(curvature[:, :inputs].copy(), slope[:, :inputs].copy()),
            Parabolas(curvature[:, inputs:].copy(), slope[:, inputs:].copy()),
            dense(self._links, inputs),
            dense(self._matrix, self.width),
            np.where(self._equal, numbers(stage.row_lower), 0.0),
            *(self._floored, self._capped, numbers(self._limits)),
        )


def _span(places: Array) -> Array | slice:
    """A slice where one will do, since that is several times faster to assign to."""
    contiguous = len(places) and places[-1] - places[0] + 1 == len(places)
    return slice(places[0], places[-1] + 1) if contiguous else places


class NewtonStep(NamedTuple):
    """A change in each part of an iterate."""

    v: Array
    duals: Array
    slack: Array
    multipliers: Array


class Joined(NamedTuple):
    """The optimum over the decision and all scenarios, and each scenario's total cost there."""

    point: Array
    value: float
    bound: float
    totals: Array
    slope: Array  # the gradient of the mean second-stage cost


class _Iterate:
    """A primal-dual point. `slack` is the distance to each limit, and `multipliers` their duals.

    Both stay positive.
    """

    def __init__(self, stack: Stack, count: int) -> None:
        self.stack, (rows, width) = stack, stack.matrix.shape[1:]
        self.v, self.duals = np.zeros((count, width)), np.zeros((count, rows))
        self.slack = np.maximum(stack.limited(self.v) - stack.limits, 1.0)
        self.multipliers = 1 / self.slack

    def measure(self, shift: Array | float, pull: Array | float = 0.0) -> tuple[Array, Array]:
        """Return for each scenario whether its equations hold, and how far its value can be off.

        The other stage adds `shift` to the rows, and takes `pull` from the gradient.
        """
        stack, v = self.stack, self.v
        gradient = stack.own.gradient(v)
        self.unbalanced = (
            gradient - pull - _left(self.duals, stack.matrix) - stack.gathered(self.multipliers)
        )
        self.unmet = _right(stack.matrix, v) + shift - stack.sides
        self.overstep = stack.limited(v) - self.slack - stack.limits
        self.products = self.slack * self.multipliers
        error = self.products.sum(axis=1)
        holds = (np.abs(self.unmet) <= _RESIDUAL * (1 + np.abs(stack.sides))).all(axis=1)
        if holds.any():
            holds &= (np.abs(self.overstep) <= _RESIDUAL * (1 + np.abs(stack.limits))).all(axis=1)
            holds &= (np.abs(self.unbalanced) <= _RESIDUAL * (1 + np.abs(gradient))).all(axis=1)
            pairs = (
                (self.unbalanced, v),
                (self.unmet, self.duals),
                (self.overstep, self.multipliers),
            )
            error = error + sum(np.abs(np.vecdot(*pair)) for pair in pairs)
        return holds, error

    def diagonal(self) -> Array:
        self._ratio = self.multipliers / self.slack
        return self.stack.gathered(self._ratio, 1.0) + (self.stack.own.curvature + _DAMPING)

    def force(self, surplus: Array) -> Array:
        """Return the right side for v, if each complementarity product is to fall by `surplus`."""
        self._fall = surplus / self.slack
        return -self.unbalanced - self.stack.gathered(self._fall + self._ratio * self.overstep)

    def step(self, v: Array, duals: Array) -> NewtonStep:
        slack = self.stack.limited(v) + self.overstep
        return NewtonStep(v, duals, slack, -self._fall - self._ratio * slack)

    def blocking(self, step: NewtonStep) -> Array:
        """Return one over the step length at which a slack or a multiplier turns 0."""
        least = np.minimum(step.slack / self.slack, step.multipliers / self.multipliers)
        return -least.min(axis=1, initial=0.0)

    def move(self, step: NewtonStep, length: Array) -> None:
        for mine, change in zip(
            (self.v, self.duals, self.slack, self.multipliers), step, strict=True
        ):
            mine += length[:, None] * change

    def restart(self, step: NewtonStep) -> None:
        """Take a full first step, which shows the sizes of things, and move back inside."""
        self.move(step, np.ones(1))
        self.slack = np.maximum(np.abs(self.slack), 1.0)
        self.multipliers = np.maximum(np.abs(self.multipliers), np.minimum(_FAR / self.slack, 1.0))


class _Scenarios(_Iterate):
    def factor(self) -> None:
        matrix = self.stack.matrix
        self._spread = 1 / self.diagonal()
        normal = (matrix * self._spread[:, None]) @ matrix.mT
        each = np.arange(matrix.shape[1])
        normal[:, each, each] += _DAMPING / 100 + 1e-14 * normal[:, each, each]
        self.inverse = np.linalg.inv(normal)

    def dual_step(self, surplus: Array) -> Array:
        """The step of the duals if the decision stays as it is."""
        self._free = self._spread * self.force(surplus)
        return -_right(self.inverse, self.unmet + _right(self.stack.matrix, self._free))

    def completed(self, duals: Array) -> NewtonStep:
        return self.step(self._free + self._spread * _left(duals, self.stack.matrix), duals)


def _advance(
    parts: list[_Iterate],
    newton: Callable[[list[Array]], list[NewtonStep]],
    total: Callable[[list[Array]], Array],
    largest: Callable[[list[Array]], Array],
    first: bool,
) -> None:
    """Take a predictor-corrector step. `total` and `largest` join what shares a step length."""
    steps = newton([part.products for part in parts])
    if first:
        for part, step in zip(parts, steps, strict=True):
            part.restart(step)
        return
    length = 1 / np.maximum(
        largest([p.blocking(s) for p, s in zip(parts, steps, strict=True)]), 1.0
    )
    crosses = [step.slack * step.multipliers for step in steps]
    now, cross = (
        total([a.sum(axis=1) for a in both]) for both in ([p.products for p in parts], crosses)
    )
    left = (1 - length + length**2 * cross / now).clip(0.0, 1.0)
    aim = (left**3 * now / max(sum(part.slack.shape[1] for part in parts), 1))[:, None]
    steps = newton([p.products + c - aim for p, c in zip(parts, crosses, strict=True)])
    blocking = largest([part.blocking(step) for part, step in zip(parts, steps, strict=True)])
    for part, step in zip(parts, steps, strict=True):
        part.move(step, 1 / np.maximum(blocking / _TO_THE_EDGE, 1.0))


@np.errstate(all="ignore")  # an infeasible or unbounded scenario runs off, and stays unsolved
def solve_each(stack: Stack, inputs: Array, deadline: Deadline) -> tuple[Array, Array]:
    """Return each scenario's value and subgradient at this decision, with NaN if unsolved."""
    count = len(stack.constant)
    part, shift = _Scenarios(stack, count), stack.links @ inputs
    base, values = stack.constant + stack.of_inputs.value(inputs), np.full(count, np.nan)
    duals = np.zeros_like(part.duals)

    def newton(surpluses: list[Array]) -> list[NewtonStep]:
        return [part.completed(part.dual_step(surpluses[0]))]

    with suppress(np.linalg.LinAlgError):
        for number in range(_MOST_STEPS_ALONE):
            deadline.check()
            holds, error = part.measure(shift)
            value = base + stack.own.value(part.v)
            solved = holds & (error <= _GAP * (1 + np.abs(value))) & np.isnan(values)
            values[solved], duals[solved] = value[solved], part.duals[solved]
            if np.count_nonzero(np.isnan(values)) <= count // 64:  # a step costs about as much
                break
            part.factor()
            _advance([part], newton, _only, _only, not number)
    return values, stack.of_inputs.gradient(inputs) - _left(duals, stack.links)


@np.errstate(all="ignore")
def solve_block_angular(
    first: Stack, second: Stack, weights: Array, deadline: Deadline
) -> Joined | None:
    """Solve the extensive form of these stages. Return None if the method does not converge."""
    links, (rows, width), count = second.links, first.matrix.shape[1:], second.links.shape[2]

    def mean(each: Array) -> Array:
        return weights @ each if len(each) > 1 else each[0]

    def padded(of_inputs: Array) -> Array:
        return np.concatenate([of_inputs, np.zeros(width - count)])

    top, below = _Iterate(first, 1), _Scenarios(second, len(weights))
    system = np.diag(np.full(width + rows, -_DAMPING / 100))
    system[width:, :width], system[:width, width:] = first.matrix[0], first.matrix[0].T
    bend = padded(mean(second.of_inputs.curvature))

    def newton(surpluses: list[Array]) -> list[NewtonStep]:
        duals = below.dual_step(surpluses[1])
        force = top.force(surpluses[0])[0] + padded(weights @ _left(duals, links))
        found = np.linalg.solve(system, np.concatenate([force, -top.unmet[0]]))
        duals -= _right(below.inverse, links @ found[:count])
        return [top.step(found[None, :width], -found[None, width:]), below.completed(duals)]

    def total(sums: list[Array]) -> Array:
        return sums[0] + weights @ sums[1]

    def largest(blockings: list[Array]) -> Array:
        return np.maximum(blockings[0], blockings[1].max())

    with suppress(np.linalg.LinAlgError):
        for number in range(_MOST_STEPS_JOINED):
            deadline.check()
            x = top.v[0, :count]
            pull = weights @ _left(below.duals, links) - mean(second.of_inputs.gradient(x))
            holds, errors = zip(
                top.measure(0.0, padded(pull)), below.measure(links @ x), strict=True
            )
            if not np.isfinite(error := float(total(list(errors))[0])):
                break
            if holds[0].all() and holds[1].all():
                totals = first.constant + first.own.value(top.v) + second.constant
                totals = totals + second.of_inputs.value(x) + second.own.value(below.v)
                value = float(weights @ totals)
                if error <= 10 * _GAP * (1 + abs(value)):
                    return Joined(x.copy(), value, value - error, totals, -pull)
            below.factor()
            weighted = below.inverse * weights[:, None, None]
            weighted = weighted if len(links) > 1 else weighted.sum(axis=0, keepdims=True)
            system[:width, :width] = np.diag(top.diagonal()[0] + bend)
            system[:count, :count] += np.tensordot(links, weighted @ links, ([0, 1], [0, 1]))
            _advance([top, below], newton, total, largest, not number)
    return None


def _only(parts: list[Array]) -> Array:
    return parts[0]


def _right(matrices: Array, vectors: Array) -> Array:
    return (
        vectors @ matrices[0].T
        if len(matrices) == 1
        else np.einsum("srw,sw->sr", matrices, vectors)
    )


def _left(vectors: Array, matrices: Array) -> Array:
    return vectors @ matrices[0] if len(matrices) == 1 else (vectors[:, None] @ matrices)[:, 0]
