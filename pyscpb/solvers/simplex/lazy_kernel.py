"""The kernel for a stage with lazy rows, in which each scenario has inputs of its own."""

from __future__ import annotations

import threading
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers.compiled import machine_code
from pyscpb.solvers.compiled.machine_code import PointerTable
from pyscpb.solvers.compiled.stopping import call_until
from pyscpb.solvers.linear.parametric import ParametricLP
from pyscpb.solvers.oracle import Batch, Request
from pyscpb.solvers.simplex import memory
from pyscpb.solvers.simplex.blocks import dependence_of, is_well_posed, may_take_long, whole_block
from pyscpb.solvers.simplex.records import BUNDLE, SOLVE_LAZILY, Block, LazyRows, Start, Work

_SPARE_SLOTS = 6  # beyond one for each column, which is as many rows as can bind
_MOST_SLOTS = 64  # a solve in which more bind is left to HiGHS
_CHUNK = 500_000  # scenarios times the stage's size, after which a deadline or Ctrl-C is seen
# A lazy row is violated beyond these, which are twice what the verification allows a row.
_RELATIVE, _ABSOLUTE = 2e-9, 2e-7


class LazyKernel:
    """Solves a stage under extra rows on the variables `columns`, by row generation.

    The stage gets a few empty rows, or *slots*, into which the most violated extra rows are
    swapped. Threads may share one kernel.
    """

    def __init__(self, stage: Stage, columns: Array) -> None:
        self._columns, self._chunk = columns, max(_CHUNK // stage.size, 1)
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

    def fill(self, batch: Batch, request: Request, deadline: Deadline) -> None:
        """Put the answers that are proved into the batch, and leave the others' values NaN.

        Each scenario begins where the one before it ended, unless they are to be independent.
        """
        run = machine_code.runner(deadline) if self._is_usable else None
        if run is None:
            return
        assert request.extra_rows is not None
        matrix, limits = request.extra_rows.matrix, request.extra_rows.limits
        if (ranges := request.extra_rows.ranges) is None:
            ranges = np.tile([0, len(limits)], (len(request.features), 1))
        bundles = len(limits) // BUNDLE + 1
        lazy = LazyRows(
            length=len(limits),
            width=len(self._columns),
            slots=self._slots,
            leading=request.extra_rows.leading,
            resumes=int(not request.independent),
            ranges=ranges,
            current=np.zeros(2, dtype=np.int64),
            columns=self._columns,
            coefficients=matrix.T.flatten(),
            limits=np.ascontiguousarray(limits),
            lenient_limits=limits + _RELATIVE * np.abs(limits) + _ABSOLUTE,
            point=np.empty(len(self._columns)),
            excess=np.empty(BUNDLE),
            largest=np.empty(bundles),
            last_points=np.empty(bundles * len(self._columns)),
            least=np.empty(bundles * len(self._columns)),
            most=np.empty(bundles * len(self._columns)),
            column_entries=self._column_entries,
            row_entries=self._row_entries,
        )
        slotted, inputs, features = self._dependence.records[0], request.inputs, request.features
        for first in range(0, len(features), self._chunk):
            deadline.check()
            rows = slice(first, first + self._chunk)
            count = len(features[rows])
            found = memory.new_scenarios(
                slotted, count, self._width, bases=False, solutions=True
            )._replace(
                input_stride=0 if inputs.ndim == 1 else slotted.inputs,
                inputs=(inputs if inputs.ndim == 1 else inputs[rows]).flatten(),
                features=features[rows, : self._width].flatten(),
                lazy=lazy._replace(ranges=ranges[rows].astype(np.int64).ravel()),
            )
            block, start, work = self._room()
            tables = (block, start, self._dependence, work, PointerTable(found))
            if may_take_long(block.records):
                call_until(deadline, work.records[0].stop, partial(run, SOLVE_LAZILY, tables))
            else:
                run(SOLVE_LAZILY, tables)
            batch.values[rows] = np.where(found.proved, found.values, np.nan)
            if batch.subgradients is not None:
                batch.subgradients[rows] = found.subgradients.reshape(count, slotted.inputs)
            if batch.variables is not None and batch.duals is not None:
                batch.variables[rows] = found.solutions.reshape(count, slotted.variables)
                batch.duals[rows] = found.duals.reshape(count, -1)[:, : -self._slots]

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


_KERNELS: WeakKeyDictionary[Stage, dict[bytes, LazyKernel]] = WeakKeyDictionary()
_SHARING = threading.Lock()


def lazy_kernel_for(stage: Stage, columns: Array) -> LazyKernel:
    """Return the kernel for extra rows on these columns, which all oracles of the stage share."""
    with _SHARING:
        known, key = _KERNELS.setdefault(stage, {}), columns.tobytes()
        if key not in known:
            known[key] = LazyKernel(stage, columns)
        return known[key]
