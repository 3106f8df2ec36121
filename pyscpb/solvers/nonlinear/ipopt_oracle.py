"""The oracle of smooth convex stages, which keeps Ipopt where their terms are defined.

A decision of 0 in `0 <= y <= x` leaves a barrier method no interior, and its duals no limit. So
the rows of a stage with inputs get a little slack, and the duals take its gain back out of the
value. What remains is the tangent of a relaxation, which is a valid cut.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.graph import Graph
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.solvers.nonlinear import ipopt
from pyscpb.solvers.nonlinear.clarabel_oracle import ConicOracle
from pyscpb.solvers.nonlinear.ipopt import Callbacks, PrimalDualPoint
from pyscpb.solvers.nonlinear.standard_form import Numbers, StandardForm
from pyscpb.solvers.oracle import INFEASIBLE, Capabilities, Failure, Oracle, Solution

_OVERHEAD = 25_000  # of one solve, in the units of `Stage.size`
_SLACK = 1e-8
_STEEP = 1e3  # a dual of a scaled stage that hints at a missing interior, or at a pole
_MARGIN = 1e-5  # that a decision keeps from a pole, well above every solver's tolerance
_ON_THE_EDGE = 1e-7
_WIDER, _NEARLY = 100.0, 0.9  # the slack of a second solve at a pole, over that of the first
_CAREFUL = {"mu_strategy": "monotone", "bound_push": 1e-8, "bound_frac": 1e-8, "max_iter": 2000}
_RELAXED = {**_CAREFUL, "bound_relax_factor": 1e-9, "tol": 1e-8, "constr_viol_tol": 1e-8}
# Ipopt's options, its start, and each row's slack.
Attempt = tuple[Mapping[str, Any], Array | PrimalDualPoint, Array]


def domain_stage(stage: Stage) -> Stage:
    """Minimise the t ≥ −1 by which an argument falls below 0, within the rows that have none.

    Its variables are the stage's, and then t. A negative optimum is a point inside every domain.
    """
    rest = stage.without_objective()
    upper = rest.row_upper.base.copy()
    for part in rest.smooth:
        upper[part.owner] = np.inf
    parts, count = [], 0
    for part in stage.smooth:
        if size := len((graph := _arguments(part.graph)).outputs):
            owner = stage.rows + count + np.arange(size)
            parts.append(replace(part, graph=graph, owner=owner, weight=np.full(size, -1.0)))
            count += size
    rest = replace(rest, smooth=tuple(parts), row_upper=replace(rest.row_upper, base=upper))
    shortfall = Entries.fixed(np.arange(count), stage.columns, -1.0)
    return rest.with_variables(1.0, -1.0, np.inf).with_rows(
        shortfall, np.full(count, -np.inf), np.zeros(count)
    )


@lru_cache(maxsize=16)  # the copies in an extensive form must go on sharing one graph
def _arguments(graph: Graph) -> Graph:
    found = set()
    for kind, *arguments in graph.nodes:
        if kind == "power":
            exponent = graph.nodes[arguments[1]]
            if exponent[0] != "number" or exponent[1] % 1:
                found.add(arguments[0])
        elif kind in ("log", "log10", "sqrt"):
            found.add(arguments[0])
    varying = [i for i in sorted(found) if graph.nodes[i][0] not in ("number", "feature")]
    return Graph.extract(graph.nodes, varying)


class NonlinearOracle(Oracle):
    """Solves a smooth convex stage by Ipopt, with retries from other starts and settings."""

    solver = "Ipopt"

    def __init__(
        self, stage: Stage, deadline: Deadline = NEVER, tuning: Tuning = DEFAULT_TUNING
    ) -> None:
        super().__init__(stage, deadline, tuning)
        ipopt.module()
        self._form = form = StandardForm(stage)
        self._callbacks = Callbacks(form, deadline)
        self._wide = np.full(form.stage.rows, _SLACK)
        self._usual = self._wide * ~form.equal * bool(stage.inputs)
        self._last: PrimalDualPoint | None = None

    @classmethod
    def capabilities(cls, stage: Stage, tuning: Tuning) -> Capabilities:
        return Capabilities("nonlinear", stage.size + _OVERHEAD)

    def solve(self, inputs: Array, features: Array) -> Solution:
        numbers = self._form.at(inputs, features)
        if numbers.crossed:
            return INFEASIBLE
        self._callbacks.pose(inputs, features, numbers)
        return self._solve(inputs, features, numbers)

    def _solve(self, inputs: Array, features: Array, numbers: Numbers) -> Solution:
        plain = np.ones(len(numbers.cost)).clip(numbers.lower, numbers.upper)
        for start in (plain,) if self._last is None else (self._last, plain):
            found = self._run(numbers, (ipopt.QUICK, start, self._usual))
            if found.status == ipopt.SOLVED and not self._lacks_interior(found):
                return self._accepted(numbers, features, found, self._usual)
        inside = self._domain.solve(inputs, features)
        if inside.value == math.inf:
            return inside
        outside = Solution(math.inf, inside.subgradient, excess=inside.value + _MARGIN)
        if inside.value > _ON_THE_EDGE:
            return outside
        statuses = [found.status]
        for attempt in self._retries(inside.variables[:-1], plain):
            found = self._run(numbers, attempt)
            if found.status == ipopt.SOLVED:
                return self._accepted(numbers, features, found, attempt[2])
            statuses.append(found.status)
            if statuses.count(ipopt.INFEASIBLE) == 2 and self.stage.without_objective().smooth:
                return INFEASIBLE
            if statuses.count(ipopt.DIVERGING) == 2:
                return Solution(-math.inf, variables=found.point[: self.stage.variables])
        if inside.value > -_ON_THE_EDGE:
            return outside
        raise Failure(f"Ipopt ended with: {found.message}")

    def _retries(self, inside: Array, plain: Array) -> Iterator[Attempt]:
        yield _CAREFUL, inside, self._wide
        yield {}, inside, self._usual
        yield _RELAXED, inside, self._wide
        for factor in (0.0, 1e-3, 1e3, -1.0):
            yield _RELAXED, factor * plain, self._wide

    @cached_property
    def _domain(self) -> Oracle:
        stage = domain_stage(self._form.stage)
        return (NonlinearOracle if stage.smooth else ConicOracle)(stage, self.deadline)

    def _run(self, numbers: Numbers, attempt: Attempt) -> PrimalDualPoint:
        options, start, slack = attempt
        found = ipopt.run(self._callbacks, numbers, slack, options, start)
        self.deadline.check()
        return found

    def _lacks_interior(self, found: PrimalDualPoint) -> bool:
        return bool(self.stage.inputs and (abs(found.multipliers[self._form.equal]) > _STEEP).any())

    def _accepted(
        self, numbers: Numbers, features: Array, found: PrimalDualPoint, slack: Array
    ) -> Solution:
        solution, duals = self._solution(numbers, features, found), np.abs(found.multipliers)
        steepest, gain = duals.max(initial=0.0), float(slack @ duals)
        self._last = found if steepest <= _STEEP else None
        if gain > _STEEP * _SLACK and self._at_a_pole(numbers, found, slack):
            slope = solution.subgradient / steepest
            slope[np.abs(slope) < _MARGIN * np.abs(slope).max(initial=0.0)] = 0.0
            return Solution(math.inf, slope, excess=_MARGIN)
        return replace(solution, value=solution.value + gain)

    def _at_a_pole(self, numbers: Numbers, found: PrimalDualPoint, slack: Array) -> bool:
        """Whether only the slack keeps a term finite.

        The slope of log y at the slack falls as fast as the slack grows; that of √y more slowly.
        """
        if (steepest := self._callbacks.steepest_term(found.point)) < _STEEP:
            return False
        wider = self._run(numbers, (_CAREFUL, found.point, _WIDER * slack))
        fall = steepest / max(self._callbacks.steepest_term(wider.point), _SLACK)
        return wider.status == ipopt.SOLVED and fall >= _NEARLY * _WIDER

    def _solution(self, numbers: Numbers, features: Array, found: PrimalDualPoint) -> Solution:
        point, duals = found.point, np.append(found.multipliers, 1.0)
        pulls = 2 * self._form.roots(numbers, point) * duals[self._form.owner]
        solution = self._form.solution(numbers, features, point, -found.multipliers, pulls)
        value, slope = self._callbacks.smooth_share(point, duals)
        return replace(
            solution, value=solution.value + value, subgradient=solution.subgradient + slope
        )
