"""The oracle of a long or large stage: the interior-point method, and a general solver after it."""

from __future__ import annotations

import hashlib
import math
import threading
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.check import descends_along
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import Tuning
from pyscpb.reformulation.extremes import in_scenario
from pyscpb.reformulation.forms import elastic
from pyscpb.solvers.interior.separate import solve_separately
from pyscpb.solvers.linear.highs_oracle import HighsOracle
from pyscpb.solvers.nonlinear.clarabel_oracle import ConicOracle
from pyscpb.solvers.oracle import (
    INFEASIBLE,
    Batch,
    Capabilities,
    Failure,
    Oracle,
    Request,
    Solution,
)

_EFFORT, _OVERHEAD = 6, 30_000  # of one solve: for each unit of `Stage.size`, and in those units
_INFEASIBLE = 1e-6  # the least sum of violations that is more than rounding
_REMEMBERED = 20_000_000  # numbers of a stage's last answers

# The method has no warm start, and a run values its last decision several times: for its gap, its
# check and its service levels.
_ANSWERS: WeakKeyDictionary[Stage, dict[bytes, Solution]] = WeakKeyDictionary()
_SHARING = threading.Lock()


class InteriorPointOracle(Oracle):
    """Solves a linear or quadratic stage by the interior-point method.

    Where that stalls, the least violation of the rows tells whether the stage is infeasible. What
    is then still open goes to HiGHS or Clarabel.
    """

    solver = "interior point"

    @classmethod
    def capabilities(cls, stage: Stage, tuning: Tuning) -> Capabilities:
        effort = _EFFORT * stage.size + _OVERHEAD
        return Capabilities(stage.kind, effort, releases_gil=True, long_solves=True)

    def solve(self, inputs: Array, features: Array) -> Solution:
        try:
            [found] = self._answers(inputs[None], features[None])
            if math.isnan(found.value):
                found = self._verdict(inputs, features, found.variables)
        except Failure:
            return self._general.solve(inputs, features)
        return found

    def solve_together(self, request: Request) -> Batch:
        batch, features = request.unsolved(self.stage), request.features
        if request.extra_rows is not None:
            return batch
        inputs = np.broadcast_to(request.inputs, (len(features), self.stage.inputs))
        try:
            for first in range(0, len(features), self._room):
                rows = slice(first, first + self._room)
                for row, found in enumerate(self._answers(inputs[rows], features[rows]), first):
                    batch.put(row, found)
        except Failure:
            return self._general.solve_together(request)
        return batch

    @cached_property
    def _room(self) -> int:
        return max(_REMEMBERED // (self.stage.columns + self.stage.rows + 1000), 1)

    @cached_property
    def _general(self) -> Oracle:
        general = HighsOracle if self.stage.kind == "linear" else ConicOracle
        return general(self.stage, self.deadline, self.tuning)

    def _answers(self, inputs: Array, features: Array) -> list[Solution]:
        """Return the method's answer in each scenario, and solve only those that are new."""
        keys = [
            hashlib.sha256(np.append(*both)).digest() for both in zip(inputs, features, strict=True)
        ]
        with _SHARING:
            known = _ANSWERS.setdefault(self.stage, {})
            answers = {key: known[key] for key in keys if key in known}
        if new := {key: row for row, key in enumerate(keys) if key not in answers}:
            rows = list(new.values())
            found = solve_separately(self.stage, inputs[rows], features[rows], self.deadline)
            parts = map(np.asarray, (found.subgradients, found.variables, found.duals))
            answers |= dict(zip(new, map(Solution, found.values.tolist(), *parts), strict=True))
        with _SHARING:
            known.update(answers)
            for key in list(known)[: -self._room]:
                del known[key]
        return [answers[key] for key in keys]

    def _verdict(self, inputs: Array, features: Array, last: Array) -> Solution:
        """Prove a scenario infeasible, or unbounded along the `last` iterate, or else fail."""
        stage = in_scenario(self.stage, features)
        [violation] = solve_separately(
            elastic(stage)[0], inputs, features[None], self.deadline
        ).values
        if violation > _INFEASIBLE:
            return INFEASIBLE
        if (
            violation <= _INFEASIBLE
            and stage.kind == "linear"
            and np.isfinite(last).all()
            and last.any()
        ):
            ray = last / np.abs(last).max()
            ray[np.abs(ray) < 1e-9] = 0.0
            if descends_along(stage, ray):
                return Solution(-math.inf, variables=ray)
        raise Failure("the interior-point method has stalled")
