"""The rules by which the default method sizes its samples. They are pure functions.

They rest on one model. The SAA solution of n scenarios is about `bias / n` worse than the true
optimum, and its value on its own sample is about as much too good. `bias` is the SAA bias constant
of the problem. The rules decide only the effort: the certificate holds whatever they say.
"""

from __future__ import annotations

import math

from pyscpb.core.arrays import balanced_above, balanced_below

GROWTH = 8  # the most by which a sample is larger than the one before

# A test of the gap sees the decision's own gap, plus the bias of its batches, plus its margin.
# These are shares of the target for the first: as it is planned, and as it is still accepted.
_PLANNED, _ACCEPTED = 0.15, 0.25
# And for the first two together. With few variables the batches scatter widely, and so their
# margin needs more of the target.
_EXPECTED, _EXPECTED_IF_SCATTERED, _SCATTERED_VARIABLES = 0.65, 0.45, 30
_HOPED = 0.125  # the first decision's gap, until a test tells; its batches are then a quarter
_JUMP = 0.2  # about what a test adds to its bound for a jump, times its batch size


def is_large_enough(size: int, bias: float, target: float) -> bool:
    """Tell whether the solution of a sample of this size is worth a test."""
    return bias <= _ACCEPTED * target * size


def next_size(size: int, bias: float, target: float) -> int:
    """Return the size of the sample that follows one whose solution was not certified."""
    wanted = bias / (_PLANNED * target) if target else math.inf
    return balanced_above(min(max(wanted, 2 * size), GROWTH * size))


def size_in_budget(size: int, budget: int, iterations: int, largest: int) -> int:
    """Fit a size to the budget, or return 0. If no larger sample could follow, it takes it all."""
    bought = balanced_below(budget / iterations)
    most = min(bought, balanced_below(largest))
    if 2 * most > budget:
        return 0
    return most if 3 * size > bought or 2 * size > most else size


def batch_size(size: int, bias: float, target: float, variables: int) -> int:
    """Return the batch size at which a test should certify the solution of a sample."""
    expected = _EXPECTED_IF_SCATTERED if variables <= _SCATTERED_VARIABLES else _EXPECTED
    return balanced_above(bias / (expected * target - bias / size)) if bias else 0


def bias_from_gain(gain: float, previous_size: int, size: int, target: float) -> float:
    """Estimate the bias constant from what a fresh sample's solution gains over its start.

    That gain is the start's own gap plus the bias of that sample.
    """
    # A start that was infeasible tells nothing.
    gain = max(gain, 0.0) if math.isfinite(gain) else 2 * _ACCEPTED * target
    return gain / (1 / (previous_size or size) + 1 / size)


def hoped_bias(size: int, target: float) -> float:
    """Return the bias constant under which the first sample goes straight to a test."""
    return _HOPED * target * size


def bias_from_test(mean_gap: float, jump: float, size: int, batch: int) -> float:
    """Estimate the bias constant from the mean gap of a test.

    That mean is the decision's own gap plus the bias of a batch.
    """
    return (mean_gap + _JUMP * jump / batch) / (1 / size + 1 / batch)
