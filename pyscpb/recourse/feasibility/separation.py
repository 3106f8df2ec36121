"""Feasibility cuts (Van Slyke and Wets, 1969), at sampled scenarios and corners of the support."""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.errors import ModelError, SolverError
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.ranges import Ranges
from pyscpb.recourse.relaxation import relaxation_of
from pyscpb.recourse.second_stage import SecondStage, when
from pyscpb.reformulation.forms import elastic
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.oracle import Failure, Oracle, Solution
from pyscpb.solvers.select import oracle_for
from pyscpb.uncertainty.sources import Finite

MOST_CORNERS = 1024  # that are listed, where feasibility is in question
_RANDOM_CORNERS = 16  # tried when there are too many to list
_VIOLATED = 1e-8  # a smaller violation is rounding
_AT_A_CORNER = 1e-6  # a corner was not found infeasible by the oracle, so it gets its tolerance
_DUAL_ZERO = 1e-9
_COMPARED, _USED = 32, 4  # infeasible scenarios that are measured, and the worst that give cuts
_ASCENTS = 3  # moves to a worse corner; with fixed coefficients the first is the worst


class Support:
    """The support of the random values, in which worst cases for feasibility are sought.

    `low` and `high` are each value's ends, and `bounded` marks the values whose ends are both
    finite.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.low, self.high = problem.sampler.ends()
        self._tables = [
            (source.values, span)
            for source, span in problem.sampler.spans()
            if isinstance(source, Finite) and np.isinf(self.low[span]).all()
        ]
        self.bounded = np.isfinite(self.low) & np.isfinite(self.high)

    def furthest(self, scenario: Array, direction: Array) -> Array:
        """The scenario, moved as far along `direction` as the bounded values go."""
        ends = np.where(direction > 0, self.high, self.low)
        moved = np.where(self.bounded & (direction != 0), ends, scenario)
        for values, span in self._tables:
            if direction[span].any():
                moved[span] = values[np.argmax(values @ direction[span])]
        return moved

    def corners(self, rows: Stage, point: Array, scenario: Array, most: int) -> tuple[Array, bool]:
        """Return corners of the support to test, and whether they imply every other scenario.

        `rows` is the elastic stage. A value that only ever tightens rows in one direction needs one
        end tried. The rest need both: where the values enter affinely, the scenarios in which a
        point is feasible form a convex set.
        """
        size, width = len(scenario), len(scenario) + self._problem.features.extra
        given = rows.links
        gather = (point[given.column], (given.row, np.arange(len(given))))
        shift = sp.csr_array(gather, shape=(rows.rows, len(given))) @ slope_of(given.value, width)
        tighter = sp.vstack(
            [
                (slope_of(rows.row_lower, width) - shift)[np.isfinite(rows.row_lower.base)],
                (shift - slope_of(rows.row_upper, width))[np.isfinite(rows.row_upper.base)],
            ],
            format="csr",
        )
        up, down, other = (np.zeros(width, dtype=bool) for _ in range(3))
        up[tighter.indices[tighter.data > 0]] = down[tighter.indices[tighter.data < 0]] = True
        for part in (rows.own_matrix.value, rows.squares.forms.value, rows.squares.offset):
            other[part.slope.indices] = True
        for term in rows.smooth:
            other[term.graph.leaves("feature")] = True
        other[size:] |= up[size:] | down[size:]
        unclear = np.zeros(size, dtype=bool)
        unclear[self._problem.features.origins(np.flatnonzero(other), size)] = True
        up, down = up[:size] | unclear, down[:size] | unclear
        both = np.flatnonzero(up & down & self.bounded)
        listed = 2 ** len(both) <= most
        if listed:
            signs = np.array(list(product((-1.0, 1.0), repeat=len(both))))
        else:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_RANDOM_CORNERS, len(both)))
            signs[:2] = [[-1.0], [1.0]]
        directions = np.tile(1.0 * up - down, (len(signs), 1))
        directions[:, both] = signs
        corners, known = (
            np.array([self.furthest(scenario, way) for way in directions]),
            self.bounded,
        )
        for values, span in self._tables:  # a table's rows are its only scenarios
            if (up | down)[span].any() and len(corners) * len(values) <= most:
                corners = np.repeat(corners, len(values), axis=0)
                corners[:, span] = np.tile(values, (len(corners) // len(values), 1))
                known = known.copy()
                known[span] = True
        return corners, listed and not unclear.any() and bool(known[up | down].all())


def slope_of(vector: Affine, width: int) -> sp.csr_array:
    """Return a vector's slope in the features, padded to `width` columns."""
    slope = vector.slope
    return sp.csr_array((slope.data, slope.indices, slope.indptr), shape=(len(vector), width))


class Separator:
    """Finds feasibility cuts from the duals of the elastic (phase-one) second stage.

    Integer recourse is relaxed.
    """

    def __init__(self, problem: Problem, deadline: Deadline = NEVER) -> None:
        self._problem, self.deadline = relaxation_of(problem), deadline

    @cached_property
    def elastic(self) -> tuple[Stage, Array]:
        """The elastic second stage, and the row or bound that each of its rows stands for."""
        return elastic(self._problem.second)

    @cached_property
    def _oracle(self) -> Oracle:
        return oracle_for(self.elastic[0], self.deadline)

    @cached_property
    def _support(self) -> Support:
        return Support(self._problem)

    def violation(self, point: Array, features: Array) -> Solution:
        """Solve the elastic second stage, whose value is the least total violation of the rows."""
        self.deadline.check()
        try:
            solution = self._oracle.solve(point, features)
        except Failure as failure:
            raise self._undecided(features, str(failure)) from failure
        if not np.isfinite(solution.value):
            raise self._undecided(features, "its rows cannot even be relaxed")
        return solution

    def separable(self, point: Array, infeasible: Array) -> Array:
        """Return the rows of features that the point fails in also with the integers relaxed."""
        values = SecondStage(self._problem, self.deadline).solve_many(point, infeasible).values
        return infeasible[values == np.inf]

    def cuts(self, point: Array, infeasible: Array) -> FeasibilityCuts:
        """Cuts that exclude `point`, from rows of features at which it is infeasible."""
        found = [(self.violation(point, row), row) for row in infeasible[:_COMPARED]]
        found.sort(key=lambda pair: -pair[0].value)
        cuts = FeasibilityCuts()
        for solution, features in found[:_USED]:
            cuts += self._cuts_at(point, *self._worst(point, solution, features))
        return cuts if len(cuts) else self._beyond_the_rows(point, infeasible[:_COMPARED])

    def _beyond_the_rows(self, point: Array, infeasible: Array) -> FeasibilityCuts:
        """The rows can hold, so a term such as a logarithm must be undefined wherever they do."""
        oracle, cuts = SecondStage(self._problem, self.deadline), FeasibilityCuts()
        for features in infeasible:
            if (found := oracle.solve(point, features)).excess:
                cuts += _normalised(
                    found.subgradient[None], np.array([found.excess]), point, features
                )
        if not len(cuts):
            raise self._undecided(infeasible[0], "it is infeasible by less than rounding")
        return cuts

    def probe(self, point: Array, features: Array, most: int) -> tuple[Array, bool]:
        """Test a decision at up to `most` corners of the support.

        Return the features of the corners at which it is infeasible, and whether feasibility at all
        corners implies it in every scenario.
        """
        scenario = features[: self._problem.sampler.size]
        corners, complete = self._support.corners(self.elastic[0], point, scenario, most)
        broken = []
        for corner in corners if complete or (corners != scenario).any() else ():
            found = self._at(point, corner)
            complete &= found is not None
            if found is not None and found[0].value > _AT_A_CORNER:
                broken.append(found[1])
        return np.array(broken), complete

    def _at(self, point: Array, scenario: Array) -> tuple[Solution, Array] | None:
        try:
            features = self._problem.features.of(scenario[None], self._problem.sampler)[0]
            return self.violation(point, features), features
        except (ModelError, SolverError):  # the model need not be defined on the support's edge
            return None

    def _worst(self, point: Array, solution: Solution, features: Array) -> tuple[Solution, Array]:
        """Follow the duals to a corner of the support at which the violation is larger."""
        stage, size = self.elastic[0], self._problem.sampler.size
        for _ in range(_ASCENTS):
            columns, duals = np.concatenate([point, solution.variables]), solution.duals
            matrix, width = stage.matrix, len(features)
            # Each elastic row has one side, so only that side has a slope.
            gradient = duals @ (slope_of(stage.row_lower, width) + slope_of(stage.row_upper, width))
            gradient -= (duals[matrix.row] * columns[matrix.column]) @ slope_of(matrix.value, width)
            gradient[np.abs(gradient) < _DUAL_ZERO * np.abs(gradient).max(initial=0.0)] = 0.0
            corner = self._support.furthest(features[:size], gradient[:size])
            found = None if (corner == features[:size]).all() else self._at(point, corner)
            if found is None or found[0].value <= solution.value:
                break
            solution, features = found
        return solution, features

    def _cuts_at(self, point: Array, solution: Solution, features: Array) -> FeasibilityCuts:
        slopes, excess = solution.subgradient[None], np.array([solution.value])
        if self.elastic[0].kind == "linear":
            slopes, excess = self._by_component(solution, features)
        return _normalised(slopes[excess > _VIOLATED], excess[excess > _VIOLATED], point, features)

    def _by_component(self, solution: Solution, features: Array) -> tuple[Array, Array]:
        """Binding rows that share no variable prove infeasibility apart, and give a cut each."""
        stage = self.elastic[0]
        binding = np.flatnonzero(np.abs(solution.duals) > _DUAL_ZERO)
        rows = stage.matrix.at(features, (stage.rows, stage.columns))[binding]
        own = abs(rows[:, stage.inputs :])
        labels = connected_components(sp.block_array([[None, own], [own.T, None]]))[1]
        labels = np.unique(labels[: len(binding)], return_inverse=True)[1]
        members = (solution.duals[binding], (labels, np.arange(len(binding))))
        weights = sp.csr_array(members, shape=(labels.max(initial=-1) + 1, len(binding)))
        slack = solution.variables[-stage.rows :][binding]
        return -(weights @ rows[:, : stage.inputs]).toarray(), abs(weights) @ slack

    def _undecided(self, features: Array, reason: str) -> SolverError:
        return SolverError(
            f"It cannot be told whether the second stage is feasible"
            f"{when(self._problem, features)}: {reason}. Look for a logarithm or root whose "
            f"argument can reach 0. {Ranges(self._problem).cause()}"
        )


def _normalised(slopes: Array, excess: Array, point: Array, features: Array) -> FeasibilityCuts:
    """The cuts `excess + slopes @ (x - point) <= 0`."""
    largest = np.abs(slopes).max(axis=1, initial=0.0)
    slopes[largest < _DUAL_ZERO] = 0.0
    # A flat cut is made steeper, so that the master's tolerance does not swallow it.
    scale = np.where(largest < _DUAL_ZERO, excess, largest.clip(max=1.0))
    slopes = slopes / scale[:, None]
    return FeasibilityCuts(
        slopes, slopes @ point - excess / scale, np.tile(features, (len(excess), 1))
    )
