"""From the stoch file's groups to a sampler, and to the way each value enters the core."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.common.phrases import listed
from pyscpb.sampling.sampler import Sampler
from pyscpb.sampling.sources import Finite, Marginals, Source
from pyscpb.smps.chances import Chances
from pyscpb.smps.core import Core
from pyscpb.smps.periods import Periods
from pyscpb.smps.stoch import Group, RandomValue
from pyscpb.smps.targets import BOUNDS, Target


@dataclass(frozen=True, slots=True)
class Change:
    """The target's number is `base + slope * scenario[position]`."""

    target: Target
    base: float
    slope: float = 0.0
    position: int = 0
    negative: bool = False  # of a range, whose sign never changes


def sampler_and_changes(
    groups: list[Group], core: Core, periods: Periods
) -> tuple[Sampler, list[Change]]:
    sources: list[Source] = []
    laws: list[object] = []
    names: list[str] = []
    changes = []
    # The continuous values go last and share one source, which draws a family in one call.
    for group in sorted(groups, key=lambda group: isinstance(group.source, Marginals)):
        kept = []
        for k, (value, low, high) in enumerate(zip(group.values, *_support(group), strict=True)):
            first_stage = _in_first_stage(value.target, core, periods)
            if low < high:
                _check_timing(value, group, first_stage, core)
            negative = value.target.kind == "RANGES" and _is_negative(value, low, high)
            if first_stage and low == high:  # scenarios often restate the first stage's data
                number = value.base + value.slope * low
                changes.append(Change(value.target, number, negative=negative))
                continue
            changes.append(Change(value.target, value.base, value.slope, len(names), negative))
            names.append(value.name)
            kept.append(k)
        if isinstance(group.source, Marginals):
            laws.extend(group.source.laws if kept else [])
        elif kept and len(kept) == len(group.values):
            sources.append(group.source)
        elif kept:
            sources.append(Finite(group.source.values.take(kept, 1), group.source.probabilities))
    if laws:
        sources.append(Marginals(laws))
    return Sampler(tuple(sources), tuple(names), input_notes=notes_on(groups)), changes


def with_uncertain_rows_last(periods: Periods, groups: list[Group], chances: Chances) -> Periods:
    """Split the only period of a chance-constrained program in two.

    Every column is decided before the draw. The rows that are random or limited are checked after.
    """
    targets = [value.target for group in groups for value in group.values]
    of_rows = periods.of_rows.copy()
    of_rows[[target.row for target in targets if target.kind not in BOUNDS]] = 1
    of_rows[[row for _, requirement in chances.found for row in requirement.rows]] = 1
    return replace(periods, of_rows=of_rows)


def change_of(group: Group, place: int, position: int) -> Change:
    """Return how one of a group's values enters, if it has this position among all."""
    value = group.values[place]
    ends = (end[place] for end in _support(group))
    negative = value.target.kind == "RANGES" and _is_negative(value, *ends)
    return Change(value.target, value.base, value.slope, position, negative)


def notes_on(groups: list[Group]) -> tuple[str, ...]:
    sums = [group.rounded_sum for group in groups if group.rounded_sum]
    if not sums:
        return ()
    return (f"Probabilities in the stoch file sum to {listed(sums)}. They are scaled to sum to 1.",)


def _support(group: Group) -> tuple[Array, Array]:
    if isinstance(group.source, Marginals):
        return group.source.box()
    return group.source.values.min(axis=0), group.source.values.max(axis=0)


def _in_first_stage(target: Target, core: Core, periods: Periods) -> bool:
    if target.kind in BOUNDS or (target.kind == "ENTRY" and target.row == core.objective):
        return not periods.second_columns[target.column]
    if target.kind == "ENTRY" and periods.second_columns[target.column]:
        return False
    return target.row == core.objective or not periods.second_rows[target.row]


def _check_timing(value: RandomValue, group: Group, first_stage: bool, core: Core) -> None:
    if group.early:
        raise group.early.error(
            f"{value.name} is random in the first period, before the decision, which makes more "
            "than two stages. Name the second period if it becomes known after the decision."
        )
    is_cost = value.target.kind not in BOUNDS and value.target.row == core.objective
    if first_stage and not is_cost:
        raise value.line.error(
            f"{value.name} is random but belongs to the first stage. If it must hold in every "
            "scenario, state it as a row of the second period."
        )


def _is_negative(value: RandomValue, low: float, high: float) -> bool:
    ends = value.base + (value.slope * np.array([low, high]) if value.slope else np.zeros(2))
    if ends.min() < 0 < ends.max():
        raise value.line.error(
            f"{value.name} takes both signs, which is not supported for a range. "
            "Write the row as two rows with random right-hand sides."
        )
    return bool(ends.min() < 0)
