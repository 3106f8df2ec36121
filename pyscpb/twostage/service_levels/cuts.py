"""The L-shaped method for a sample whose scenarios are tied together by limits on mean levels.

Beside each θ, the master problem has a variable u for the group's part of each level. A response to
the multipliers λ, of cost q, levels g and slope s at the decision x', gives the cut

    θ + λ u ≥ q + λ g + s (x − x'),

which holds at any multipliers. The decision's own value comes from the best mix of such responses.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import CutPool, FeasibilityCuts, Slopes
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import NO_FEATURES, Entries
from pyscpb.core.stage.functions import Functions
from pyscpb.core.stage.stage import Stage
from pyscpb.recourse.feasibility.feasible_set import FeasibleSet
from pyscpb.reformulation.forms import with_foresight
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.linear.highs_oracle import HighsOracle
from pyscpb.twostage.saa.aggregation import ByBlock, groups_by_cost, groups_for
from pyscpb.twostage.saa.benders_cuts import BendersCuts
from pyscpb.twostage.saa.master import Master, master_for
from pyscpb.twostage.saa.sample_average import BlockOutcomes, Evaluation, Observer, SampleAverage
from pyscpb.twostage.saa.solution import StoppingRule
from pyscpb.twostage.service_levels.limits import Limits, Mix, best_mix
from pyscpb.twostage.service_levels.responses import Responder, Response, input_levels, parts_of

_GROUPS_PER_VARIABLE, _MOST_GROUPS = 8, 256
_MOST_GROUPS_WITH_INTEGERS = 8
_MOST_PARTS = 2048  # the variables u, unless a single group has more
_MOST_MULTIPLIERS = 12  # that are tried at one decision
_OF_THE_SLACK, _OF_THE_MISS = 0.25, 0.2  # how exactly a decision's value must be known


@dataclass(frozen=True)
class Valued(Evaluation):
    """A decision's evaluation under limits on its levels.

    `value` includes the penalties for the `levels` that pass their limits, and `cost` does not.
    """

    cost: float = math.inf
    levels: Array = field(default_factory=lambda: np.zeros(0))


class _Groups:
    """Sums responses over the scenarios and the block that each θ stands for."""

    def __init__(self, sample: SampleAverage, first: Response, multipliers: Array) -> None:
        self._parts = parts = parts_of(sample.problem)
        stage, blocks, size = sample.problem.first, sample.blocks, len(sample)
        most = max(_MOST_PARTS // max(len(parts.row), 1), 1)
        order = first.costs + first.parts @ multipliers[parts.row]
        self._by_block, width = None, 1
        if blocks is None:
            wanted = _MOST_GROUPS_WITH_INTEGERS if len(stage.integers) else _MOST_GROUPS
            groups = min(size, most, wanted, _GROUPS_PER_VARIABLE * (stage.variables + 1))
            places = groups_by_cost(order, groups), np.arange(size)
            self._sums = sp.csr_array((groups * sample.weights, places), (groups, size))
        else:
            groups, width = min(groups_for(sample, blocks), most), blocks.count
            shares = np.eye(width)[parts.block] * multipliers[parts.row, None]
            ranked = groups_by_cost(first.block_costs + first.parts @ shares, groups)
            self._by_block = ByBlock(sample, blocks, ranked)
        self.count = groups * width
        self.theta_of_part = (width * np.arange(groups)[:, None] + parts.block).ravel()
        self.row_of_part = np.tile(parts.row, groups)

    def sums(self, point: Array, found: Response) -> tuple[Array, Slopes, Array]:
        """Return the cost and the slope for each θ, and each u, all times the number of θ."""
        if self._by_block is None:
            sums = self._sums
            return sums @ found.costs, sums @ found.slopes, (sums @ found.parts).ravel()
        outcomes = BlockOutcomes(found.block_costs, found.duals)
        costs, slopes = self._by_block.cuts(
            Evaluation(point, 0.0, 0.0, found.costs, found.slopes, outcomes)
        )
        return costs, slopes, self._by_block.sums(found.parts, self._parts.block).ravel()


class _CoupledMaster(Master):
    """The master problem, of which the trust region and branching see only the decision."""

    def __init__(
        self, stage: Stage, count: int, groups: int, limits: Limits, deadline: Deadline
    ) -> None:
        self.inner = master_for(stage, groups, Entries.fixed(), deadline)
        self.stage, self._count, self._limits, self.deadline = stage, count, limits, deadline
        self.multipliers: Array | None = None
        self.value = -math.inf

    def solve(self, lower: Array, upper: Array) -> Optimum:
        stage, count, self.inner.deadline = self.stage, self._count, self.deadline
        found = self.inner.solve(
            np.append(lower, stage.lower.base[count:]), np.append(upper, stage.upper.base[count:])
        )
        self.value = found.value
        if math.isfinite(found.value) and len(duals := self.inner.duals()):
            self.multipliers = self._limits.allowed(
                -duals[stage.rows - len(self._limits) : stage.rows]
            )
        return replace(found, point=found.point[:count])

    def heights(self, point: Array) -> Array:
        return np.zeros(1)

    def reduced_costs(self) -> Array:
        return self.inner.reduced_costs()[: self._count]

    def drop_slack_cuts(self) -> None:
        self.inner.keeps_dropped_cuts = self.keeps_dropped_cuts
        self.inner.drop_slack_cuts()

    def add_feasibility_cuts(self, cuts: FeasibilityCuts) -> None:
        slopes = np.pad(cuts.slopes, ((0, 0), (0, self.stage.variables - self._count)))
        self.inner.add_feasibility_cuts(replace(cuts, slopes=slopes))


class LagrangianCuts(BendersCuts):
    """The Benders cuts of one sample, from its Lagrangian recourse problems.

    They stay valid when `aim` changes the limits.

    `relaxation` is a stage whose inputs are the decision, and whose optimum adds to the objective.
    """

    master: _CoupledMaster
    best: Valued | None

    def __init__(
        self,
        sample: SampleAverage,
        feasible_set: FeasibleSet,
        rule: StoppingRule,
        observe: Observer,
        relaxation: Stage | None,
    ) -> None:
        super().__init__(sample, feasible_set, rule.budget, observe)
        self._rule, self._relaxation, self._responder = rule, relaxation, Responder(sample)
        self._relaxed = None if relaxation is None else HighsOracle(relaxation, sample.deadline)
        self._direct, self._constants = input_levels(sample.problem, sample.scenarios)
        self._first_cost = Functions(sample.problem.first)
        self._groups: _Groups | None = None

    def aim(self, limits: Limits, multipliers: Array) -> None:
        """Set the limits of the next search, and the multipliers to try first."""
        self._limits, self._multipliers = limits, limits.allowed(multipliers)
        self.best, self._stalled = None, 0
        self._visited: set[bytes] = set()

    @property
    def multipliers(self) -> Array:
        """Return the multipliers of the master's last solve."""
        known = self.master.multipliers if hasattr(self, "master") else None
        return self._multipliers if known is None else known

    def begin(self, point: Array) -> Evaluation:
        def infeasible_at(trial: Array) -> Array:
            self._count_iteration()
            return self.sample.features[
                self._responder.at(trial, self._multipliers).costs == math.inf
            ]

        point = self.feasible_set.repair(point, infeasible_at)
        earlier = None if self._groups is None else self.master.inner.cuts
        self._groups = groups = self._groups or _Groups(
            self.sample, self._responder.at(point, self._multipliers), self._multipliers
        )
        stage = self.feasible_set.stage
        if self._relaxation is not None:
            stage = with_foresight(stage, self._relaxation)
        self._first_part, each = stage.variables, np.arange(len(groups.row_of_part))
        parts = Entries.fixed(groups.row_of_part, stage.variables + each, 1 / groups.count)
        stage = stage.with_variables(np.zeros(len(each)), -np.inf, np.inf)
        stage = self._limits.on(stage, Entries.join([self._direct, parts]), self._constants)
        self.master = _CoupledMaster(
            stage, len(point), groups.count, self._limits, self.sample.deadline
        )
        if earlier is not None:
            self.master.inner.add(earlier)
        return self._valued(point, is_decision=True)

    def visit(self, point: Array, is_decision: bool = True) -> Evaluation:
        self._count_iteration()
        found = self._valued(point, is_decision)
        if found.value == math.inf and is_decision:
            infeasible = self.sample.features[found.values == math.inf]
            self.master.add_feasibility_cuts(self.feasible_set.exclude(point, infeasible))
        return found

    def _valued(self, point: Array, is_decision: bool) -> Valued:
        """Generate responses until their best mix is near the Lagrangian bound at this decision."""
        assert self._groups is not None
        groups, limits, multipliers = self._groups, self._limits, self.multipliers
        first_cost, direct = self._first_cost.cost(point)[0], self._direct
        fixed = first_cost + (
            self._relaxed.solve(point, NO_FEATURES).value if self._relaxed else 0.0
        )
        constants = self._constants + np.bincount(
            direct.row, direct.value.base * point[direct.column], len(limits)
        )
        is_new = point.tobytes() not in self._visited
        self._visited.add(point.tobytes())
        costs, parts, bound = [], [], -math.inf
        for _ in range(_MOST_MULTIPLIERS):
            response = self._responder.at(point, multipliers)
            if np.isinf(response.costs).any():
                return Valued(point, math.inf, first_cost, response.costs, response.slopes)
            cost, slopes, part = groups.sums(point, response)
            costs.append(cost / groups.count)
            parts.append(part / groups.count)
            if response.is_unboxed.all():
                self._add_cuts(point, multipliers, cost, slopes, part)
                lagrangian = costs[-1].sum() + multipliers[groups.row_of_part] @ parts[-1]
                bound = max(bound, lagrangian + multipliers @ constants - limits.worth(multipliers))
            mix = self._mix(costs, parts, constants)
            value, tried, multipliers = fixed + mix.value, multipliers, mix.multipliers
            miss = value - self.master.value if is_new and math.isfinite(self.master.value) else 0.0
            enough = max(_OF_THE_SLACK * self._rule.slack(value), _OF_THE_MISS * miss)
            if mix.value - bound <= enough or not len(part) or np.array_equal(tried, multipliers):
                break
        found = Valued(
            point,
            value,
            first_cost,
            response.costs,
            response.slopes,
            None,
            None,
            first_cost + mix.cost,
            mix.levels,
        )
        if is_decision:
            better = self.best is None or value < self.best.value
            self._stalled = 0 if is_new else self._stalled + 1
            if better and self.first.is_integral(point):
                self.best = found
                self._observe(point, found.cost)
        return found

    def _mix(self, costs: list[Array], parts: list[Array], constants: Array) -> Mix:
        assert self._groups is not None
        groups = self._groups
        if not len(self._limits):
            cost, nothing = float(costs[0].sum()), np.zeros(0)
            return Mix(cost, cost, nothing, nothing, nothing)
        return best_mix(
            np.array(costs),
            np.array(parts),
            groups.theta_of_part,
            groups.row_of_part,
            constants,
            self._limits,
            self.sample.deadline,
        )

    def _add_cuts(
        self, point: Array, multipliers: Array, cost: Array, slopes: Slopes, part: Array
    ) -> None:
        assert self._groups is not None
        groups, width = self._groups, self.master.stage.variables
        of_part, own = multipliers[groups.row_of_part], sp.coo_array(slopes)
        rows = np.append(own.row, groups.theta_of_part)
        columns = np.append(own.col, self._first_part + np.arange(len(part)))
        both = sp.csr_array((np.append(own.data, -of_part), (rows, columns)), (groups.count, width))
        both.eliminate_zeros()
        lagrangian = cost + np.bincount(groups.theta_of_part, of_part * part, groups.count)
        self.master.inner.add(CutPool(both, slopes @ point - lagrangian, np.arange(groups.count)))
