"""The kernel for a stage with lazy rows, in which each scenario has inputs of its own."""

from __future__ import annotations

import threading

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers.linear.parametric import ParametricLP
from pyscpb.solvers.oracle import Batch
from pyscpb.solvers.simplex import machine_code, memory
from pyscpb.solvers.simplex.blocks import dependence_of, is_well_posed, whole_block
from pyscpb.solvers.simplex.machine_code import PointerTable
from pyscpb.solvers.simplex.records import SOLVE_LAZILY, Block, LazyRows, Start, Work

_SPARE_SLOTS = 6  # beyond one for each column, which is as many rows as can bind
_MOST_SLOTS = 64  # a solve in which more bind is left to HiGHS
_CHUNK = 500_000  # scenarios times the stage's size, after which a deadline or Ctrl-C is seen
# A lazy row is violated beyond these, which are twice what the verification allows a row.
_RELATIVE, _ABSOLUTE = 2e-9, 2e-7


class LazyKernel:
    """The lazy rows have entries in the variables `columns`, which ascend. Threads may share it."""

    def __init__(self, stage: Stage, columns: Array) -> None:
        self._stage, self._columns = stage, columns
        self._slots = slots = min(len(columns) + _SPARE_SLOTS, _MOST_SLOTS)
        entries = Entries.fixed(np.arange(slots)[:, None], stage.inputs + columns, 1.0)
        slotted = stage.with_rows(entries, np.full(slots, -np.inf), np.full(slots, np.inf))
        lp = ParametricLP(slotted)
        self._block = block = whole_block(slotted, lp)
        self._dependence = PointerTable(dependence_of(slotted, lp))
        self._width = int(self._dependence.records[0].slope_feature.max(initial=-1)) + 1
        # The slots are the last rows, so their entries end each column and begin each such row.
        ends, each = block.by_column.start[columns + 1], np.arange(slots)[:, None]
        self._column_entries = (ends - slots + each).ravel()
        self._row_entries = (
            block.by_row.start[stage.rows + each] + np.arange(len(columns))
        ).ravel()
        self._is_usable, self._by_thread = is_well_posed(block), threading.local()

    def fill(
        self,
        batch: Batch,
        matrix: Array,
        limits: Array,
        inputs: Array,
        features: Array,
        resume: bool,
        deadline: Deadline,
    ) -> None:
        """Put the answers that are proved into the batch, under the rows `matrix @ z <= limits`.

        The first of those rows must bound the objective. With `resume`, each scenario begins where
        the one before it ended. Otherwise its answer depends on no other.
        """
        run = machine_code.runner(deadline) if self._is_usable else None
        if run is None:
            return
        lazy = LazyRows(
            length=len(limits),
            width=len(self._columns),
            slots=self._slots,
            resumes=int(resume),
            columns=self._columns,
            coefficients=matrix.T.flatten(),
            limits=np.ascontiguousarray(limits),
            lenient_limits=limits + _RELATIVE * np.abs(limits) + _ABSOLUTE,
            excess=np.empty(len(limits)),
            column_entries=self._column_entries,
            row_entries=self._row_entries,
        )
        stage, chunk = self._stage, max(_CHUNK // self._stage.size, 1)
        for first in range(0, len(inputs), chunk):
            deadline.check()
            rows = slice(first, first + chunk)
            count = len(inputs[rows])
            found = memory.new_scenarios(
                self._dependence.records[0], count, self._width, bases=False, solutions=True
            )._replace(
                input_stride=stage.inputs,
                inputs=inputs[rows].flatten(),
                features=features[rows, : self._width].flatten(),
                lazy=lazy,
            )
            block, start, work = self._room()
            run(SOLVE_LAZILY, (block, start, self._dependence, work, PointerTable(found)))
            assert not (
                batch.subgradients is None or batch.variables is None or batch.duals is None
            )
            batch.values[rows] = np.where(found.proved, found.values, np.nan)
            batch.subgradients[rows] = found.subgradients.reshape(count, stage.inputs)
            batch.variables[rows] = found.solutions.reshape(count, stage.variables)
            batch.duals[rows] = found.duals.reshape(count, -1)[:, : stage.rows]

    def _room(self) -> tuple[PointerTable[Block], PointerTable[Start], PointerTable[Work]]:
        if not hasattr(self._by_thread, "room"):
            block = memory.with_own_coefficients(self._block)
            unused = memory.new_start(block, np.zeros(block.size), 0, tableau=False)
            self._by_thread.room = (
                PointerTable(block),
                PointerTable(unused),
                PointerTable(memory.new_work([block])),
            )
        return self._by_thread.room
