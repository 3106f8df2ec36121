"""What a result says when no decision is feasible in every scenario."""

from __future__ import annotations

from pyscpb.common.arrays import Array
from pyscpb.execution.context import Context
from pyscpb.recourse.uncovered_tail import TailSearch, UncoveredTail
from pyscpb.results.wording import UNCOVERED


def report_uncovered_tail(context: Context, infeasible: Array) -> bool:
    """Tell the reader of an uncovered tail, and return whether it leaves the run without a gap.

    It does if the run has met that tail: its draws hold the incumbent back, or are among the
    `infeasible` features. A tail that is too thin for that gets a note.
    """
    if context.base.sampler.scenario_count is not None:
        return False
    incumbent, monitor = context.incumbent, context.monitor
    search = TailSearch(context.base, context.decision(incumbent.point))
    met = search.met_by(incumbent.cuts, infeasible)
    if met is not None and met.certain:
        monitor.details[UNCOVERED] = (
            f"No decision covers every scenario: {_fault(met)}. {_remedy(met)}"
        )
        monitor.notes.append(monitor.details[UNCOVERED])
        return True
    if met is not None:
        monitor.notes.append(
            f"If {met.value} has no {met.side} limit, no decision covers every scenario: "
            f"{_fault(met)}. The decision then only follows the furthest draw. {_remedy(met)}"
        )
    elif (thin := search.anywhere()) is not None:
        monitor.notes.append(
            f"Whatever the decision, {_fault(thin)}. This decision met no such scenario, and the "
            "figures leave them out. A truncated distribution has none."
        )
    return False


def _fault(tail: UncoveredTail) -> str:
    return f"{tail.rows} cannot hold far in the {tail.side} tail of {tail.value}"


def _remedy(tail: UncoveredTail) -> str:
    return (
        f"Add a shortage variable with a penalty, or truncate the distribution of {tail.value}, "
        "for example with scipy.stats.truncnorm. If the row is a service level, pass it to "
        "chance_constraint(), expectation_constraint() or cvar_constraint()."
    )
