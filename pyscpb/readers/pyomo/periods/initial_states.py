"""Params that are a variable's value before the first period, and the variables that read them."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from pyomo.core import ConcreteModel, Var
from pyomo.core.base.param import Param, ParamData

from pyscpb.core.errors import ModelError, listed
from pyscpb.readers.pyomo.components import described, elements, is_variable, members
from pyscpb.readers.pyomo.layout import as_list
from pyscpb.readers.pyomo.periods.timelines import Timeline
from pyscpb.readers.pyomo.randomness import values_of
from pyscpb.reformulation.problem import InitialState

Pair = tuple[Any, Any]  # an element of a Param, and the variable of the last period that it follows


def paired(timeline: Timeline, parameter: Any, variable: Any) -> list[Pair]:
    """Match a Param's elements with a variable's last ones, by their indices without the time."""
    parameters = [each for part in as_list(parameter) for each in _members(timeline, part)]
    variables = [each for part in as_list(variable) for each in _members(timeline, part)]
    for each in parameters:
        if not isinstance(each, Param | ParamData) or not each.parent_component().mutable:
            raise ModelError(
                f"initial_state takes a mutable Param first, not {described(each)}. Declare the "
                "value before the first period as pyo.Param(mutable=True), and use it in the rows."
            )
    if wrong := [each for each in variables if not is_variable(each)]:
        raise ModelError(f"initial_state takes a variable second, not {described(wrong[0])}.")
    last: dict[tuple[Hashable, ...], tuple[int, Any]] = {}
    for each, element in zip(variables, elements(variables), strict=True):
        period, part = 0, timeline.time and timeline.time.time_part(each)
        if timeline.time and part:
            period, element = (
                timeline.time.periods.get(part.label, -1),
                element.without_part(part.position),
            )
        if period >= last.get(element.index, (period,))[0]:
            last[element.index] = period, each
    if len(last) == len(parameters) == 1:
        return [(parameters[0], each) for _, each in last.values()]
    own = [element.index for element in elements(parameters)]
    if len(own) != len(last) or set(own) != last.keys():
        raise ModelError(
            f"initial_state needs an element of the Param for each series of the variable, under "
            f"the same index without the time. The Param has {listed([*map(str, own)])}, and the "
            f"variable {listed([*map(str, last)])}. Or call it for each Param element with the "
            "variable's element at the end of the horizon, or for a lead time its last few."
        )
    return [(each, last[index][1]) for each, index in zip(parameters, own, strict=True)]


def _members(timeline: Timeline, part: Any) -> list[Any]:
    if isinstance(part, str):
        found = (model.find_component(part) for model in timeline.layout.models.values())
        name, part = part, next((each for each in found if each is not None), None)
        if part is None:
            raise ModelError(f"The model has no component named {name}.")
    return members(part) if hasattr(part, "is_indexed") else [part]


def with_stand_ins(timeline: Timeline, pairs: list[Pair]) -> Timeline:
    """Return the timeline in which a variable of the start is read in place of each such Param."""
    if not pairs:
        return timeline
    stand_ins = []
    for parameter, variable in pairs:
        owner, index = ConcreteModel(), parameter.index()
        bounds = [
            bound if isinstance(bound, int | float) else None
            for bound in (variable.lower, variable.upper)
        ]
        component = (
            Var(bounds=tuple(bounds)) if index is None else Var([index], bounds=tuple(bounds))
        )
        owner.add_component(parameter.parent_component().local_name, component)
        stand_ins.append((parameter, component[index], owner))
    variables, whole = [each for _, each, _ in stand_ins], timeline.layout
    second = replace(whole.second, variables=[*variables, *whole.second.variables])
    ids = frozenset(map(id, variables))
    return replace(
        timeline,
        layout=replace(whole, second=second, stand_ins=[each[:2] for each in stand_ins]),
        before=timeline.before | ids,
        stages={**timeline.stages, **dict.fromkeys(ids, 0)},
        keywords=replace(timeline.keywords, first_stage=timeline.keywords.first_stage | ids),
        owners=[owner for _, _, owner in stand_ins],
    )


def initial_states(
    timeline: Timeline, pairs: list[Pair], variables: list[Any]
) -> tuple[InitialState, ...]:
    """Return the compiled model's initial states. `variables` are its columns."""
    column, found = {id(each): place for place, each in enumerate(variables)}, []
    for (parameter, closing), (_, stand_in) in zip(pairs, timeline.layout.stand_ins, strict=True):
        if idle := [
            name
            for name, each in ((parameter.name, stand_in), (closing.name, closing))
            if id(each) not in column
        ]:
            raise ModelError(
                f"initial_state was given {idle[0]}, which enters no active row or objective. Use "
                "the Param itself in the first period's rows, and not pyo.value() of it."
            )
        if not math.isfinite(value := values_of([parameter])[0]):
            raise ModelError(f"The initial state {parameter.name} has no value. Give it one.")
        found.append(InitialState(column[id(stand_in)], column[id(closing)], value))
    return tuple(found)
