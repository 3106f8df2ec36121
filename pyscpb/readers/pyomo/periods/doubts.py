"""The refusal of a time-indexed model whose periods can be read in two ways.

The error shows both readings of each variable or parameter, and names the keyword for each.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import ModelError
from pyscpb.readers.pyomo.periods import usage
from pyscpb.readers.pyomo.periods.placement import ParameterPeriods, Placement
from pyscpb.readers.pyomo.periods.usage import NO_PERIOD

_MOST_DOUBTS = 8  # that one error spells out


def refuse_doubts(placed: Placement) -> None:
    """Raise one error for all that has two readings. The periods are changed on the way."""
    placed.doubts += _doubts_about_later_values(placed)
    if placed.time.is_plain:
        placed.doubts += _doubts_about_plain_ranges(placed)
    groups = placed.groups(placed.untimed)
    left = placed.placed_by_rows(groups)
    spans = placed.usage.spans(placed.periods)
    left = [group for group in left if not placed.time_positions(group, spans)]
    kept = set(map(id, left))
    placed.doubts += [_doubt_about(placed, each) for each in groups if id(each) not in kept]
    placed.doubts += _doubts_about_totals(placed, left)
    placed.doubts += _doubts_about_parameters(placed)
    if placed.doubts:
        more = len(placed.doubts) - _MOST_DOUBTS
        lines = placed.doubts[:_MOST_DOUBTS] + [f"{more:,} more are like these."] * (more > 0)
        raise ModelError(
            "The model can be read in two ways, which give different answers. Tell from_model "
            "which you mean." + "".join(f"\n- {line}" for line in lines)
        )


def _doubt_about(placed: Placement, group: Array) -> str:
    """Return the readings of variables whose labels look like periods."""
    own, time, periods = placed.spelled(group), placed.time, placed.periods[group]
    at_start = f"If all are decided at the start, pass first_stage=[{own}]."
    if periods.max() == NO_PERIOD:
        return (
            f"{own} has two indices that look like periods of {time.name}. Declare its set as "
            f"in Set(within=model.vintages * model.{time.name}, initialize=...), with "
            f"{time.name} for the period in which it is decided. {at_start}"
        )
    example = f"{placed.items[group[periods.argmax()]].name} in {time.labels[periods.max()]}"
    of_others = placed.periods.copy()
    of_others[group] = NO_PERIOD
    is_late = (placed.usage.spans(of_others).first[group] > periods + 1).any()
    return (
        f"{own} looks indexed by period, but its index set is not made from {time.name}. If "
        f"each element is decided in its own period, as {example}, pass by_period=[{own}]. "
        + f"If all are settled in the last period, pass at_end=[{own}]. " * bool(is_late)
        + f"{at_start} For other periods, index it by {time.name}."
    )


def _doubts_about_later_values(placed: Placement) -> Iterator[str]:
    """No decision follows the last period, so a later value could only be revealed in it."""
    after = ParameterPeriods(placed.time, placed.keywords).is_after_the_horizon
    is_used = placed.usage.spans(placed.periods).first != NO_PERIOD
    late = [
        item
        for item in range(placed.variables, len(placed.items))
        if is_used[item] and placed.periods[item] == placed.last
        if id(placed.items[item]) not in placed.keywords.at_end and after(placed.items[item])
    ]
    for group in placed.groups(late):
        own, name = placed.spelled(group), placed.time.name
        yield (
            f"{own} is random, and its index comes after the last period of {name}. If it is "
            f"revealed later, pass as time a set that has its label too. If the last period "
            f"knows it, pass at_end=[{own}]."
        )


def _doubts_about_plain_ranges(placed: Placement) -> Iterator[str]:
    """A range of plants may equal the range of periods, but every period uses each plant."""
    timed = np.flatnonzero(placed.periods[: placed.variables] != NO_PERIOD)
    of_values = np.where(np.arange(len(placed.items)) < placed.variables, NO_PERIOD, placed.periods)
    by_values = placed.usage.spans(of_values)
    for group in placed.groups(timed.tolist()) if placed.last else ():
        if len(group) < 2 or id(placed.items[group[0]]) in placed.keywords.by_period:
            continue
        of_others = placed.periods.copy()
        of_others[group] = NO_PERIOD
        if any(
            (spans.first[group] == 0).all() and (spans.last[group] == placed.last).all()
            for spans in (by_values, placed.usage.spans(of_others))
        ):
            own = placed.spelled(group)
            yield (
                f"{own} is indexed by a range like that of time, but each element is used from "
                f"the first period to the last. If that index is time, pass by_period=[{own}]. "
                f"If all are decided at the start, pass first_stage=[{own}]."
            )
    by_variables = placed.usage.spans(np.where(of_values == NO_PERIOD, placed.periods, NO_PERIOD))
    for group in placed.groups(np.flatnonzero(of_values != NO_PERIOD).tolist()):
        if (
            (by_variables.first[group] == 0).all()
            and (by_variables.last[group] == placed.last).all()
            and placed.periods[group].max() > 0
            and id(placed.items[group[0]]) not in placed.keywords.by_period
        ):
            own = placed.spelled(group)
            yield (
                f"{own} is indexed by a range like that of time, but each element is used from "
                f"the first period to the last. If that index is time, pass by_period=[{own}]. "
                "If it is not, index the periods by a Set of the model, and pass that as time."
            )


def _doubts_about_totals(placed: Placement, groups: list[Array]) -> Iterator[str]:
    is_untimed = np.zeros(len(placed.items), dtype=bool)
    for group in groups:
        is_untimed[group] = True
    rows = usage.totals(placed.usage, placed.periods, is_untimed, placed.is_at_end, placed.last)
    is_final = usage.final_values(placed.usage, placed.periods, placed.variables, placed.last)
    for group in groups:
        tied = indices([item for item in group.tolist() if item in rows])
        if len(tied):
            own = placed.spelled(tied)
            reason = f"the equality {placed.row_names[rows[tied[0]]]} ties it to later periods"
        elif is_final[group].all():
            own, reason = placed.spelled(group), "only the last period uses it"
        else:
            continue
        yield (
            f"{own} has no time index, and {reason}. If it is settled once the values are "
            f"known, as a total or a shortfall is, pass at_end=[{own}]. If it is fixed in "
            f"advance, as a contract is, pass first_stage=[{own}]."
        )


def _doubts_about_parameters(placed: Placement) -> Iterator[str]:
    """A parameter without a period is revealed where first used, which its labels may deny."""
    unplaced = placed.variables + np.flatnonzero(placed.periods[placed.variables :] == NO_PERIOD)
    spans = placed.usage.spans(placed.periods)
    for group in placed.groups(unplaced.tolist()):
        first, labels = spans.first[group], placed.labels(group)
        if 2 * len(set(first.tolist()) - {NO_PERIOD}) <= max(placed.last, 2):
            continue
        own = [
            indices([placed.time.periods.get(index[position], NO_PERIOD) for index in labels])
            for position in placed.time_positions(group, spans)
        ]
        differs = [(each != first) & (each != NO_PERIOD) & (first != NO_PERIOD) for each in own]
        if own and all(each.any() for each in differs):
            name, example = placed.spelled(group), int(differs[0].argmax())
            yield (
                f"{placed.items[group[example]].name} is first used in period "
                f"{placed.time.labels[first[example]]}, and its index set is not made from "
                f"{placed.time.name}. If it is revealed in the period of its index, pass "
                f"by_period=[{name}]. If it is revealed where it is first used, give it labels "
                "that are no periods."
            )
