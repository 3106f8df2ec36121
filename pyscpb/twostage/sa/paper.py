"""Running SCPB and its two baselines as in the paper: constants, budget and averaged output."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError
from pyscpb.twostage.sa import scpb
from pyscpb.twostage.sa.baselines import dual_averaging, robust_sa
from pyscpb.twostage.sa.composite import Composite
from pyscpb.twostage.sa.settings import RSA, SCPB, SDA, PaperMethod

# Sums kept for a run whose end is not known: 16 MB of them, within these limits on their number.
# The fewest still place the start of the last half within about 3% of the run's length.
_KEPT_NUMBERS = 2**21
_FEWEST_BLOCKS, _MOST_BLOCKS = 16, 4096
DEFAULT_LENGTH = 1000  # cycles or iterations, as in most of the paper's experiments
DEFAULT_BETA = {"practical": 10.0, "theory": 1.0}
# The paper estimates M from 10,000 calls, which cost more than its runs. A maximum grows slowly.
DEFAULT_PROBES = 100
PROBE_SHARE = 20  # at most one call in this many goes to estimating M
POLE = 30  # times the median: a slope this steep was probed at a pole, as of log x at 0
MOST_PLANNED_CYCLES = 2**22  # hundreds of millions of calls; it keeps planning quick
ESTIMATE_WINDOW = 200  # calls that the running estimate of F remembers


class _PointBlock(NamedTuple):
    skipped: int  # points that came before this block
    points: int
    total: Array


class Average:
    """The mean of all L points added, or of the last half: numbers ⌊L/2⌋ + 1 to L.

    The last half is exact at L = `planned`, and at every L while its points fit in memory.
    Past that, neighbours are summed in blocks and it starts at the nearest edge of a block.
    """

    def __init__(self, size: int, planned: int, *, last_half: bool) -> None:
        self._last_half = last_half
        self._planned_edge = planned // 2
        self._capacity = min(max(_KEPT_NUMBERS // max(size, 1), _FEWEST_BLOCKS), _MOST_BLOCKS)
        self._stride = 1
        self._blocks: deque[_PointBlock] = deque()

    @property
    def added(self) -> int:
        return self._blocks[-1].skipped + self._blocks[-1].points if self._blocks else 0

    @property
    def skipped(self) -> int:
        """How many of the first points the mean leaves out."""
        return self._blocks[0].skipped if self._blocks else 0

    def add(self, point: Array) -> None:
        # Blocks are never edited, so that the mean is a true one after Ctrl-C at any moment.
        blocks, half = self._blocks, (self.added + 1) // 2
        self._append(blocks, _PointBlock(self.added, 1, point))
        while len(blocks) > 1 and blocks[1].skipped - half <= half - blocks[0].skipped:
            blocks.popleft()
        if len(blocks) > self._capacity:
            self._stride *= 2
            merged: deque[_PointBlock] = deque()
            for block in blocks:
                self._append(merged, block)
            self._blocks = merged

    def mean(self) -> Array:
        total = sum((block.total for block in self._blocks), start=0 * self._blocks[0].total)
        return total / (self.added - self.skipped)

    def _append(self, blocks: deque[_PointBlock], block: _PointBlock) -> None:
        at_edge = block.skipped % self._stride == 0 or block.skipped == self._planned_edge
        if not blocks or (self._last_half and at_edge):
            blocks.append(block)
        else:
            last = blocks[-1]
            blocks[-1] = _PointBlock(
                last.skipped, last.points + block.points, last.total + block.total
            )


@dataclass(frozen=True)
class PaperOutput:
    """A run's output. `complete` is False if the budget, `keep_going` or Ctrl-C cut it short."""

    point: Array
    samples: int
    complete: bool
    details: dict[str, Any]  # JSON data: the constants used, and SCPB's cycle lengths
    interrupted: bool = False  # by Ctrl-C


def run(method: PaperMethod, composite: Composite) -> PaperOutput:
    """Run a method to its end, or until a limit or Ctrl-C.

    A run that stops in SCPB's cycle L gives the paper's output with L in place of K. It makes
    no further call to finish that cycle, whose latest y stands for ŷ_L.
    """
    state = _PaperRun(method, composite)
    complete = interrupted = False
    try:
        complete = _scpb(method, state) if isinstance(method, SCPB) else _baseline(method, state)
    except KeyboardInterrupt:
        interrupted = True
    return PaperOutput(state.output(), state.calls, complete, state.details, interrupted)


class _PaperRun:
    """The calls made so far, the scales D and M on demand, and the output."""

    def __init__(self, method: PaperMethod, composite: Composite) -> None:
        self.method, self.composite = method, composite
        self.details: dict[str, Any] = {}
        self.calls = 0
        self.lengths: list[int] = []
        self._stopped = False
        self._estimate, self._seen = 0.0, 0
        self._average = Average(0, 0, last_half=False)
        self._latest: scpb.Iterate | None = None

    @property
    def left(self) -> int | None:
        budget = self.composite.budget
        return None if budget is None else max(budget - self.calls, 0)

    @cached_property
    def diameter(self) -> float:
        found = self.method.diameter or float(self.composite.diameter())
        if not math.isfinite(found):
            raise ModelError(
                f"{self.method.name} sets its stepsize from the diameter of the feasible set, "
                "which is unbounded. Bound the variables, or pass the distance within which the "
                f"optimum lies: method=pyscpb.{type(self.method).__name__}(diameter=...)."
            )
        # On a single point every stepsize gives the same iterates.
        self.details["diameter"] = found or 1.0
        return found or 1.0

    @cached_property
    def bound(self) -> float:
        # Where no slope was seen there is no scale to find, and any positive one will do.
        found = self.method.subgradient_bound or self._probe() or 1.0
        self.details["subgradient_bound"] = found
        return found

    def _probe(self) -> float:
        probes = self.method.probes or DEFAULT_PROBES
        if self.method.probes is None and self.left is not None:
            probes = min(probes, max(self.left // PROBE_SHARE, 1))
        norms = [0.0]
        while self.calls < probes and self._may_call():
            point = self.composite.random_point() if self.calls else self.composite.start
            value, subgradient = self.composite.oracle(point)
            norms.append(float(np.linalg.norm(subgradient)))
            self._count(value)
        self.details["probes"] = self.calls
        self._seen = 0  # values at random points say nothing about the run
        if not self.composite.may_have_poles:
            return max(norms)
        typical = float(np.median([norm for norm in norms if norm] or 0.0))
        return max(norm for norm in norms if norm <= POLE * typical)

    def _may_call(self) -> bool:
        return not self._stopped and self.left != 0

    def _count(self, value: float) -> None:
        self.calls += 1
        self._seen += 1
        self._estimate += (value - self._estimate) / min(self._seen, ESTIMATE_WINDOW)
        self._stopped = not self.composite.keep_going(self.calls, float(self._estimate))

    def follow(self, steps: Iterator[scpb.Iterate], cycles: int, last_half: bool) -> bool:
        """Take steps until `cycles` have ended, and say whether they have."""
        self._average = Average(len(self.composite.start), cycles, last_half=last_half)
        while self._average.added < cycles and self._may_call():
            self._latest = step = next(steps)
            if isinstance(self.method, SCPB):
                if step.cycle > len(self.lengths):
                    self.lengths.append(0)
                self.lengths[-1] += 1
            if step.ends_cycle:
                self._average.add(step.y)
            self._count(step.value)
        return self._average.added == cycles and self._latest is not None

    def output(self) -> Array:
        if self._latest is None:
            return self.composite.start
        if self._latest.cycle > self._average.added:
            self._average.add(self._latest.y)
        self.details["averaged"] = [self._average.skipped + 1, self._average.added]
        return self._average.mean()


def _baseline(method: RSA | SDA, state: _PaperRun) -> bool:
    stepsize = method.stepsize or method.alpha * state.diameter / state.bound
    iterations = method.iterations or (DEFAULT_LENGTH if state.left is None else state.left) or 1
    if isinstance(method, RSA) and method.stepsize is None:
        stepsize /= math.sqrt(iterations)
    state.details.update(iterations=iterations, stepsize=stepsize)
    problem = state.composite
    iterates = robust_sa if isinstance(method, RSA) else dual_averaging
    steps = iterates(problem.oracle, problem.prox, problem.start, stepsize)
    return state.follow(steps, iterations, method.average == "last_half")


def _scpb(method: SCPB, state: _PaperRun) -> bool:
    _constants(method, state, 1)  # any calls that estimate M come before the budget is shared out
    cycles = method.cycles or _cycles_that_fit(method, state)
    stepsize, theta, tau, threshold = _constants(method, state, cycles)
    state.details.update(cycles=cycles, stepsize=stepsize, theta=theta, tau=tau)
    state.details.update(threshold=threshold, cycle_lengths=state.lengths)
    if method.rule == 1 and state.left is not None:
        # Knowing the cycle in which the budget ends makes the last half exact at any size.
        lengths = scpb.cycle_lengths(
            min(cycles, state.left, MOST_PLANNED_CYCLES), stepsize, tau, threshold
        )
        last = int(lengths.cumsum().searchsorted(state.left)) + 1
        planned = last if last <= len(lengths) else cycles
    else:
        planned = cycles
    problem = state.composite
    steps = scpb.iterates(
        problem.oracle, problem.prox, problem.start, method.rule, stepsize, tau, threshold
    )
    if state.follow(steps, planned, last_half=True):
        return planned == cycles
    # SCPB2's lengths are not known ahead, so with K left open its plan is to use up the budget.
    return method.rule == 2 and method.cycles is None and state.left == 0 and len(state.lengths) > 1


def _constants(method: SCPB, state: _PaperRun, cycles: int) -> tuple[float, float, float, float]:
    """λ, θ, τ and R for K cycles."""
    beta = method.beta or DEFAULT_BETA[method.preset]
    stepsize = method.stepsize or beta * math.sqrt(method.c / cycles) * state.diameter / state.bound
    if method.preset == "practical":
        theta = method.theta or method.c / cycles
    else:
        theta = method.theta or 2 * (stepsize / state.diameter * state.bound) ** 2
    if method.rule == 2:
        threshold = method.threshold or state.diameter**2
    else:
        divisor = 1 if method.preset == "practical" else 6
        threshold = method.threshold or state.diameter / (divisor * state.bound)
    tau = theta * cycles / (theta * cycles + 1)
    if not 0 < tau < 1:
        raise ModelError(
            f"With theta = {theta:g}, SCPB's weight τ = θK / (θK + 1) rounds to {tau:g}, and it "
            "must lie between 0 and 1. Choose theta, or the theory preset's stepsize, so that θK "
            "is nearer to 10."
        )
    return stepsize, theta, tau, threshold


def _cycles_that_fit(method: SCPB, state: _PaperRun) -> int:
    budget = state.left
    if budget is None:
        return DEFAULT_LENGTH
    if method.rule == 2:
        return max(budget // 2, 1)  # its cycles have at least two iterations, and often no more

    def calls(cycles: int) -> int:
        stepsize, _, tau, threshold = _constants(method, state, cycles)
        return int(scpb.cycle_lengths(cycles, stepsize, tau, threshold).sum())

    fits = 1
    while fits < MOST_PLANNED_CYCLES and calls(2 * fits) <= budget:
        fits *= 2
    larger = range(fits + 1, min(2 * fits, MOST_PLANNED_CYCLES))
    return fits + bisect_right(larger, budget, key=calls)
