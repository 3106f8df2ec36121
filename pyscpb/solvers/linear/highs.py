"""Running HiGHS, with retries, and so that Ctrl-C ends a long solve.

HiGHS always runs in the calling thread alone, so that `workers` is the number of cores in use.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired, deferred_ctrl_c
from pyscpb.core.stage.stage import Stage
from pyscpb.solvers.oracle import Failure

_BRIEF = 20_000  # nonzeros and rows
_Callback = highspy.cb.HighsCallbackType
_POLLS = (
    _Callback.kCallbackSimplexInterrupt,
    _Callback.kCallbackIpmInterrupt,
    _Callback.kCallbackMipInterrupt,
)


Highs = Any
Status = highspy.HighsModelStatus
OPTIMAL, INFEASIBLE, UNBOUNDED = Status.kOptimal, Status.kInfeasible, Status.kUnbounded
FEASIBLE_SOLUTION = int(highspy.SolutionStatus.kSolutionStatusFeasible)
_REJECTED = highspy.HighsStatus.kError
_ANSWERS = (OPTIMAL, INFEASIBLE, UNBOUNDED, Status.kSolutionLimit)

# For runs of a few pivots from a known basis, on a problem that is already scaled. Edge weights
# and perturbation cost more to set up than they save.
WARM: Mapping[str, Any] = {
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}
TIGHT: Mapping[str, Any] = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
# A reduced cost below 1e-7 counts as 0, so smaller costs are raised to this, if the largest allow.
_SMALL_COST, _LARGE_COST = 2.0**-12, 2.0**20
_ALWAYS: Mapping[str, Any] = {"output_flag": False, "small_matrix_value": 1e-12, "threads": 1}
_FALLING = 1e-6  # of the largest cost, along a direction whose entries are at most 1
_CAREFUL: Mapping[str, Any] = {
    "presolve": "off",
    "simplex_scale_strategy": 2,
    "simplex_dual_edge_weight_strategy": -1,
    "dual_simplex_cost_perturbation_multiplier": 1.0,
    "simplex_iteration_limit": 2**31 - 1,
}
_RETRIES = (
    {**_CAREFUL, "solver": "choose"},
    {**_CAREFUL, "solver": "ipm", "presolve": "on", "ipm_iteration_limit": 1000},
    {**_CAREFUL, "solver": "choose", "simplex_strategy": 4},  # the primal simplex method
)


@contextmanager
def interruptible(highs: Any) -> Iterator[None]:
    """Let Ctrl-C end a run of HiGHS. Python sees the signal only while a callback runs."""
    with deferred_ctrl_c() as is_pressed:
        if is_pressed is None:
            yield
            return

        def poll(kind: Any, message: str, state: Any, reply: Any, data: Any) -> None:
            reply.user_interrupt = is_pressed()

        highs.setCallback(poll, is_pressed)
        # Polling slows every pivot. Branch and bound can be long at any size.
        polls = _POLLS[-1:] if is_brief(highs) else _POLLS
        for kind in polls:
            highs.startCallback(kind)
        try:
            yield
        finally:
            for kind in polls:
                highs.stopCallback(kind)


def is_brief(highs: Highs) -> bool:
    """Tell whether a model is so small that its LP is solved in less time than anyone waits."""
    return bool(highs.getNumNz() + highs.getNumRow() <= _BRIEF)


class Model(NamedTuple):
    """The linear part of a stage, with its inputs and its features at 0."""

    cost: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    matrix: sp.csc_array
    integers: Array


def model_of(stage: Stage) -> Model:
    """Return the stage's linear part in the arrays that HiGHS takes."""
    own = stage.own_matrix
    matrix = sp.csc_array((own.value.base, (own.row, own.column)), (stage.rows, stage.variables))
    sides = (stage.lower, stage.upper, stage.row_lower, stage.row_upper)
    lower, upper, row_lower, row_upper = (side.base for side in sides)
    if len(integer := stage.integers):  # some versions of HiGHS err on fractional bounds of these
        lower, upper = lower.copy(), upper.copy()
        lower[integer], upper[integer] = (
            np.ceil(lower[integer] - 1e-9),
            np.floor(upper[integer] + 1e-9),
        )
    cost = stage.cost.base[stage.inputs :]
    return Model(cost, lower, upper, row_lower, row_upper, matrix, stage.integers)


def cost_factor(cost: Array) -> float:
    """Return a power of 2 by which to multiply these costs, so that the small ones count."""
    sizes = np.abs(cost[cost != 0])
    if not len(sizes):
        return 1.0
    wanted = min(_SMALL_COST / sizes.min(), _LARGE_COST / sizes.max())
    return float(2.0 ** np.floor(np.log2(max(wanted, 1.0))))


def load(model: Model, options: Mapping[str, Any]) -> Highs:
    """Return a silent HiGHS solver that holds this model, with these options."""
    highs = highspy._core._Highs()  # the wrapper class adds only overhead to each call
    set_options(highs, {**_ALWAYS, **options})
    matrix, integer = model.matrix, np.zeros(len(model.cost), dtype=np.int32)
    integer[model.integers] = 1
    column_wise = minimise = 1
    status = highs.passModel(
        *(matrix.shape[1], matrix.shape[0], matrix.nnz, column_wise, minimise, 0.0),
        *(model.cost, model.lower, model.upper, model.row_lower, model.row_upper),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data, integer),
    )
    accepted(status)
    return highs


def accepted(*replies: Any) -> None:
    """Raise `Failure` if HiGHS has rejected a change. It then leaves the model as it was."""
    if _REJECTED in replies:
        raise Failure("HiGHS rejected a number as too large")


def set_options(highs: Highs, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        highs.setOptionValue(name, value)


def run(highs: Highs, deadline: Deadline | None = None) -> Any:
    """Solve, and return OPTIMAL, INFEASIBLE, UNBOUNDED or the status of a limit on the nodes.

    A failed run is repeated cold, then by other methods.
    """
    status = _run(highs, deadline)
    for retry in _RETRIES:
        if status in _ANSWERS:
            return status
        highs.clearSolver()
        status = run_with(highs, retry, deadline)
    # The mixed-integer solver leaves this open, and every method can fail on an unbounded LP.
    if status == Status.kUnboundedOrInfeasible or (
        status not in _ANSWERS and _has_ray(highs, deadline)
    ):
        return _unbounded_or_infeasible(highs, deadline)
    if status not in _ANSWERS:
        raise Failure(f"HiGHS ended with the status '{highs.modelStatusToString(status)}'")
    return status


def run_with(highs: Highs, options: Mapping[str, Any], deadline: Deadline | None = None) -> Any:
    """Run once with these options, put the old ones back, and return the status."""
    before = {name: highs.getOptionValue(name)[1] for name in options}
    set_options(highs, options)
    try:
        return _run(highs, deadline)
    finally:
        set_options(highs, before)


def _run(highs: Highs, deadline: Deadline | None) -> Any:
    if deadline is not None:
        deadline.check()
        # The limit counts all runs of this object.
        highs.setOptionValue("time_limit", highs.getRunTime() + deadline.remaining)
        with interruptible(highs):
            _run_alone(highs)
    else:
        _run_alone(highs)
    status = highs.getModelStatus()
    if status == Status.kTimeLimit:
        raise Expired
    return status


def _run_alone(highs: Highs) -> None:
    """Run without helper threads, whatever has run in this thread before.

    Each thread has a scheduler, whose first run settles the number of its helpers: by default half
    the cores. A run that asks for another number is rejected, and the scheduler is then replaced.
    Nothing waits for the old helpers, since in a forked process they are gone.
    """
    if highs.run() == _REJECTED:
        highspy.Highs.resetGlobalScheduler(False)
        highs.run()


def _has_ray(highs: Highs, deadline: Deadline | None) -> bool:
    """Tell whether the cost falls along a direction that no row or bound stops."""
    lp, cone = highs.getLp(), highspy._core._Highs()
    for name, end in (
        ("col_lower_", -1),
        ("col_upper_", 1),
        ("row_lower_", -np.inf),
        ("row_upper_", np.inf),
    ):
        setattr(lp, name, np.where(np.isinf(getattr(lp, name)), end, 0.0))
    lp.integrality_, lp.offset_ = [], 0.0
    set_options(cone, _ALWAYS)
    cone.passModel(lp)
    least_fall = _FALLING * np.abs(lp.col_cost_).max(initial=0.0)
    return bool(_run(cone, deadline) == OPTIMAL and cone.getObjectiveValue() < -least_fall)


def _unbounded_or_infeasible(highs: Highs, deadline: Deadline | None) -> Any:
    cost = np.array(highs.getLp().col_cost_)
    columns = np.arange(len(cost), dtype=np.int32)
    highs.changeColsCost(len(cost), columns, np.zeros(len(cost)))
    status = _run(highs, deadline)
    highs.changeColsCost(len(cost), columns, cost)
    return UNBOUNDED if status == OPTIMAL else INFEASIBLE


def basic_variables(highs: Highs) -> Array:
    """Return the last run's basic variables in a fixed order. Rows follow the columns."""
    basic = np.sort(highs.getBasicVariables()[1])  # HiGHS writes -1 - i for row i
    return np.where(basic < 0, highs.getNumCol() - 1 - basic, basic)


class HighsStart:
    """A basis that can travel between processes."""

    __slots__ = ("basis",)

    def __init__(self, basis: Any) -> None:
        self.basis = basis

    def __reduce__(self) -> tuple[Any, ...]:
        sides = (self.basis.col_status, self.basis.row_status)
        return _start_from, tuple(bytes(map(int, side)) for side in sides)


_STATUSES = np.array([highspy.HighsBasisStatus(code) for code in range(5)], dtype=object)


AT_LOWER, BASIC, AT_UPPER, AT_ZERO = range(4)


def basis_of(columns: Array, rows: Array) -> Any:
    """Return HiGHS's basis with these status codes for the columns and the rows."""
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = _STATUSES[columns].tolist(), _STATUSES[rows].tolist()
    basis.valid, basis.alien = True, False
    return basis


def _start_from(columns: bytes, rows: bytes) -> HighsStart:
    return HighsStart(basis_of(np.frombuffer(columns, np.uint8), np.frombuffer(rows, np.uint8)))
