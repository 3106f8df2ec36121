"""The oracle of a linear stage: the compiled kernel, with HiGHS for whatever that does not prove.

A tiny stage has few optimal bases, so it is left to bunching and never waits for the compiler.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import DEFAULT_TUNING, Tuning
from pyscpb.solvers.linear.highs_oracle import HighsOracle, codes_of
from pyscpb.solvers.oracle import Batch, Capabilities, Failure, Oracle, Request, Solution
from pyscpb.solvers.simplex.kernel import Kernel, StartBasis, kernel_for
from pyscpb.solvers.simplex.lazy_kernel import lazy_kernel_for


@dataclass(eq=False)
class MeanScenario:
    """The mean of some scenarios, whose optimal basis is the warm start for all of them.

    It is fewer pivots from each than they are apart. The first oracle that needs the basis finds
    it, and those of all tasks and threads share it.
    """

    inputs: Array
    features: Array
    previous: MeanScenario | None  # where its own solve begins
    start: StartBasis | None = None


class KernelOracle(Oracle):
    """Solves a linear stage by the kernel, bunching or HiGHS, as its size and the batch's suggest.

    A scenario's own warm start is the bytes of its basis, or HiGHS's start if HiGHS solved it.
    """

    solver = "HiGHS"

    def __init__(
        self, stage: Stage, deadline: Deadline = NEVER, tuning: Tuning = DEFAULT_TUNING
    ) -> None:
        super().__init__(stage, deadline, tuning)
        self._tiny = _is_tiny(stage, tuning)
        self._kernel: Kernel | None = None
        self._mean: MeanScenario | None = None
        self._begun: dict[Kernel | HighsOracle, MeanScenario] = {}
        self._always_begin = self._resume = False
        self._asked = 0  # scenarios so far

    @classmethod
    def capabilities(cls, stage: Stage, tuning: Tuning) -> Capabilities:
        of_highs = replace(HighsOracle.capabilities(stage, tuning), lazy_rows=True)
        if _is_tiny(stage, tuning):
            return replace(of_highs, common_start=False, releases_gil=False)
        return replace(of_highs, bunches=False, common_start=True, compiled=True, releases_gil=True)

    def solve(self, inputs: Array, features: Array) -> Solution:
        return self._solve_by_kernel(inputs, features) or self._highs().solve(inputs, features)

    def cut(self, inputs: Array, features: Array) -> Solution:
        return self._solve_by_kernel(inputs, features) or self._highs().cut(inputs, features)

    def common_start(self, inputs: Array, features: Array) -> MeanScenario:
        return MeanScenario(inputs.copy(), features.mean(axis=0), self._mean)

    def begin_at(self, start: MeanScenario, always: bool = False) -> None:
        self._mean, self._always_begin, self._resume = start, always, False

    def solve_together(self, request: Request) -> Batch:
        if request.is_plain and not request.in_full:
            return self._values(request)
        batch, inputs, features = request.unsolved(self.stage), request.inputs, request.features
        if request.extra_rows is not None:
            lazy_kernel_for(self.stage, request.extra_rows.columns).fill(
                batch, request, self.deadline
            )
            return replace(batch, verified=~np.isnan(batch.values))
        if request.is_plain:
            if not self._tiny or len(features) >= self.tuning.tiny_lp_scenarios:
                self._fill_by_kernel(batch, np.arange(len(features)), inputs, features)
            if np.isnan(batch.values).any():
                self._highs().solve_the_rest(batch, request)
        return batch

    def _values(self, request: Request) -> Batch:
        """Bunching takes a tiny stage, the kernel takes the rest, and HiGHS what is left then."""
        inputs, features, starts = request.inputs, request.features, request.starts
        if self._tiny and not (starts and bytes in map(type, starts)):
            batch = self._highs().bunch(inputs, features, starts, self.tuning.tiny_lp_scenarios)
        else:
            batch = Batch.unsolved(self.stage, len(features), starts)
        if len(rows := np.flatnonzero(np.isnan(batch.values))):
            self._fill_by_kernel(batch, rows, inputs, features[rows])
        if len(rows := np.flatnonzero(np.isnan(batch.values))):
            self._fill_by_highs(batch, rows, inputs, features[rows])
        return batch

    def _solve_by_kernel(self, inputs: Array, features: Array) -> Solution | None:
        if self._tiny or (kernel := self._kernel_for_more(1)) is None:
            return None
        self._begin_kernel(kernel, self._mean)
        resume, self._resume = self._resume, not self._always_begin
        return kernel.solve(inputs, features, resume)

    def _fill_by_kernel(self, batch: Batch, rows: Array, inputs: Array, features: Array) -> None:
        if (kernel := self._kernel_for_more(len(rows))) is None:
            return
        bases, without_basis = None, len(rows)
        if batch.starts is not None:
            none = bytes(self.stage.variables + self.stage.rows)
            starts = [batch.starts[row] for row in rows.tolist()]
            own = [start if isinstance(start, bytes) else none for start in starts]
            bases = np.frombuffer(b"".join(own), dtype=np.int8).reshape(len(rows), -1)
            without_basis = own.count(none)
        if without_basis:
            self._begin_kernel(kernel, self._mean_for(inputs, features, without_basis))

        answers = kernel.solve_many(inputs, features, bases, batch.variables is not None)
        proved = answers.proved
        slopes, new_bases, variables, duals = (
            None if part is None else part[proved]
            for part in (answers.subgradients, answers.bases, answers.solutions, answers.duals)
        )
        new_starts = None if new_bases is None else [row.tobytes() for row in new_bases]
        batch.put_rows(
            rows[proved], Batch(answers.values[proved], slopes, new_starts, variables, duals)
        )

    def _mean_for(self, inputs: Array, features: Array, count: int) -> MeanScenario:
        """Return the common start, or for enough scenarios at another decision their own mean."""
        if self._mean is None:
            self._mean = self.common_start(inputs, features)
        if count < self.tuning.mean_basis_scenarios or np.array_equal(self._mean.inputs, inputs):
            return self._mean
        return self.common_start(inputs, features)

    def _fill_by_highs(self, batch: Batch, rows: Array, inputs: Array, features: Array) -> None:
        starts = None if batch.starts is None else [batch.starts[row] for row in rows.tolist()]
        try:
            found = self._highs().solve_many(inputs, features, starts)
        except Failure as failure:
            failure.scenario = int(rows[failure.scenario])
            raise
        batch.put_rows(rows, found)

    def _kernel_for_more(self, count: int) -> Kernel | None:
        """Return the kernel, once the oracle has had so many scenarios that loading it pays."""
        self._asked += count
        much = self._asked > 1 and self._asked * self.stage.size >= self.tuning.kernel_work
        pays = much or self._tiny or self._mean is not None
        if self._kernel is None and pays:
            self._kernel = kernel_for(self.stage, self.deadline)
        return self._kernel

    def _begin_kernel(self, kernel: Kernel, mean: MeanScenario | None) -> None:
        if mean is not None and self._begun.get(kernel) is not mean:
            self._begun[kernel] = mean
            kernel.begin_at(self._start_of(mean))

    @cached_property
    def _highs_oracle(self) -> HighsOracle:
        return HighsOracle(self.stage, self.deadline, self.tuning)

    def _highs(self) -> HighsOracle:
        """Return HiGHS, which is loaded only if it is needed, warm-started as the kernel is."""
        oracle, mean = self._highs_oracle, self._mean
        if mean is not None and self._begun.get(oracle) is not mean:
            self._begun[oracle] = mean
            oracle.begin_at(self._start_of(mean).basis.tobytes(), self._always_begin)
        return oracle

    def _start_of(self, mean: MeanScenario) -> StartBasis:
        """Solve the mean scenario with new solvers, so that it does not matter who does."""
        if mean.start is not None:
            return mean.start
        previous = mean.previous and self._start_of(mean.previous)
        start = previous or StartBasis.of_slacks(self.stage)
        if (kernel := kernel_for(self.stage, self.deadline)) is not None:
            kernel.begin_at(start)
        if kernel is not None and kernel.solve(mean.inputs, mean.features) is not None:
            start = StartBasis(kernel.last_basis)
        else:
            highs = HighsOracle(self.stage, self.deadline, self.tuning)
            highs.begin_at(start.basis.tobytes())
            if (found := highs.common_start(mean.inputs, mean.features[None])) is not None:
                start = StartBasis(codes_of(found))
        mean.start = start
        return start


def _is_tiny(stage: Stage, tuning: Tuning) -> bool:
    return stage.size < tuning.tiny_lp
