"""What a result records of the histories that are samples, and the words for it."""

from __future__ import annotations

import math

from pyscpb.core.errors import listed
from pyscpb.results.escaping import printable
from pyscpb.results.record import ConstraintLevel, Record

# Keys in `details`. The first holds the numbers of "rows", and of "folds" after a cross-validation,
# or that of the paths that a fitted chain has "held_out".
# The second names the way in which the decision was chosen, such as one of the two that follow.
SAMPLE, REGULARIZE = "sample", "regularize"
PLAIN_OPTIMUM, TIGHTENED = "the history's optimum", "tightened limits"


def history(record: Record) -> str | None:
    """Name the rows that the figures are about, or return None if nothing is a sample."""
    if not isinstance(sample := record.details.get(SAMPLE), dict):
        return None
    if "held_out" in sample:
        return "the fitted chain"
    match sample.get("rows"):
        case [int(rows)]:
            return f"the {rows:,} rows of the history"
        case _:
            return "the rows of the histories"


def chosen_way(record: Record) -> str | None:
    """Return how `regularize` has chosen the decision, unless that is the plain optimum."""
    way = record.details.get(REGULARIZE)
    return printable(way) if isinstance(way, str) and way != PLAIN_OPTIMUM else None


def missed_on_new_data(record: Record) -> str:
    """List the constraints whose interval on new data lies wholly beyond their limit."""
    names = [name for name, each in record.constraints.items() if _is_missed(each)]
    return printable(listed(names)) if names else ""


def _is_missed(level: ConstraintLevel) -> bool:
    if (found := level.out_of_sample) is None or found.low == found.high:
        return False
    is_over, is_under = found.low > level.limit, found.high < level.limit
    return {"<=": is_over, ">=": is_under, "==": is_over or is_under}[level.sense]


def remarks(record: Record, answer: str) -> list[str]:
    """Say how far the figures of this `answer`, a decision or a policy, carry over to new data."""
    if (rows := history(record)) is None:
        return []
    if (found := record.out_of_sample) is None:
        return [
            f"These figures are in-sample only. A {answer} that was fitted to {rows} does better "
            "on them than on new data."
        ]
    lines = []
    if way := chosen_way(record):
        lines.append(
            f"Held-out rows have led to {way} in place of the history's optimum. The gap is what "
            "that costs on the history."
        )
    elif REGULARIZE not in record.details and missed_on_new_data(record):
        lines.append('regularize="auto" tightens the limits until held-out rows confirm them.')
    figures = [found, *filter(None, (each.out_of_sample for each in record.constraints.values()))]
    if any(each.high == math.inf and math.isfinite(each.mean) for each in figures):
        lines.append(
            "A figure for new data has no interval, and may be far off: too few rows lie in the "
            "tail that it is about."
        )
    if found.infeasible:
        lines.append(
            f"The {answer} can be infeasible on new data. The figure for new data leaves those "
            "scenarios out. Add a shortage variable with a penalty, so that they count."
        )
    return lines
