"""A linear stage without variables, such as a portfolio's return. It needs no solver."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import Tuning
from pyscpb.solvers.linear.parametric import parametric_lp
from pyscpb.solvers.oracle import INFEASIBLE, Batch, Capabilities, Oracle, Request, Solution

_FEASIBLE = 1e-6  # as lenient as HiGHS is made to be, before it calls a stage infeasible
_OVERHEAD = 20  # of one scenario, in the units of `Stage.size`


class NoVariablesOracle(Oracle):
    """Evaluates the objective and the rows, which depend on the inputs and the scenario alone."""

    solver = "arithmetic alone"

    @classmethod
    def capabilities(cls, stage: Stage, tuning: Tuning) -> Capabilities:
        return Capabilities(
            "linear", _OVERHEAD + (stage.size + stage.inputs) // 4, bunches=True, lenient=True
        )

    def solve(self, inputs: Array, features: Array) -> Solution:
        batch = self.solve_many(inputs, features[None], [None])
        if batch.values[0] == np.inf:
            return INFEASIBLE
        assert batch.subgradients is not None
        duals = np.zeros(self.stage.rows)
        return Solution(float(batch.values[0]), batch.subgradients[0], np.zeros(0), duals)

    def solve_together(self, request: Request) -> Batch:
        if not request.is_plain:
            return request.unsolved(self.stage)
        inputs, features, starts = request.inputs, request.features, request.starts
        stage, lp = self.stage, parametric_lp(self.stage)
        sides = lp.at(inputs, features)
        broken = (sides[:, lp.row_lower] > _FEASIBLE) | (sides[:, lp.row_upper] < -_FEASIBLE)
        always = (stage.row_lower.base > _FEASIBLE) | (stage.row_upper.base < -_FEASIBLE)
        infeasible = broken.any(axis=1) | np.delete(always, lp.rows).any()
        costs = lp.input_cost.at(features)
        values = np.where(infeasible, np.inf, lp.constant.at(features)[:, 0] + costs @ inputs)
        slopes = None if starts is None else costs
        return replace(request.unsolved(stage), values=values, subgradients=slopes)
