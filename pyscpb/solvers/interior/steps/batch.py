"""The tasks of one call, for each scenario in turn."""

from __future__ import annotations

from collections.abc import Sequence

from pyscpb.solvers.interior.records import (
    ACCEPT,
    ACTIVE,
    BACKWARD,
    COUNT_FILL,
    FACTORISE,
    FORWARD,
    LIST_FILL,
    MEASURE,
    MOVE,
    SETTINGS,
    Pattern,
    Scenarios,
)
from pyscpb.solvers.interior.steps.factorisation import (
    factorise,
    substitute_backward,
    substitute_forward,
)
from pyscpb.solvers.interior.steps.fill import count_fill, list_fill
from pyscpb.solvers.interior.steps.measuring import measure
from pyscpb.solvers.interior.steps.newton import accept, complete, move, set_right_side


def run(tasks: int, count: int, patterns: Sequence[Pattern], batches: Sequence[Scenarios]) -> int:
    """The machine code's one entry. Returns 0 if the factor has too many entries, and else 1."""
    pattern = patterns[0]
    if tasks == COUNT_FILL:
        return count_fill(pattern)
    if tasks == LIST_FILL:
        list_fill(pattern)
        return 1
    batch = batches[0]
    for scenario in range(batch.length):
        if not batch.settings[scenario * SETTINGS + ACTIVE]:
            continue
        if tasks & ACCEPT:
            accept(pattern, batch, scenario)
        if tasks & MOVE:
            move(pattern, batch, scenario)
        if tasks & MEASURE:
            measure(pattern, batch, scenario)
        if tasks & FACTORISE:
            factorise(pattern, batch, scenario)
        if tasks & FORWARD:
            set_right_side(pattern, batch, scenario)
            substitute_forward(pattern, batch, scenario)
        if tasks & BACKWARD:
            substitute_backward(pattern, batch, scenario)
            complete(pattern, batch, scenario)
    return 1
