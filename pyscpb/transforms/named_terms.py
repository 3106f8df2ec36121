"""Indicators that are a compiled problem's own variables or duals, asked for by name."""

from __future__ import annotations

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from pyscpb.common.phrases import listed
from pyscpb.errors import ModelError
from pyscpb.problem import Problem
from pyscpb.stage.indicators import IndicatorList, Indicators


def dual_place(problem: Problem, row: int) -> int:
    return problem.second.columns + problem.sampler.size + row


def named_indicators(problem: Problem, targets: list[Any], with_duals: bool) -> Indicators:
    """A component of some model stands for its name."""
    found = IndicatorList()
    for target in targets:
        kind = getattr(getattr(target, "ctype", None), "__name__", "Var")
        if kind not in ("Var", "Constraint"):
            raise ModelError(
                f"This program keeps no Pyomo model, so it cannot evaluate the {kind} "
                f"{target.name}. "
                "Ask for the variables in it."
            )
        add_named(found, problem, str(getattr(target, "name", target)), with_duals)
    return found.finished()


def all_variables(problem: Problem) -> Indicators:
    found = IndicatorList()
    for place, variable in enumerate(problem.second_labels.own, problem.first.variables):
        found.add(variable.name, {place: 1.0})
    return found.finished()


def add_named(found: IndicatorList, problem: Problem, key: str, with_duals: bool) -> None:
    """Add the element of this name, or all elements of the indexed component."""
    late = [variable.name for variable in problem.second_labels.own]
    groups: list[tuple[Sequence[str], int]] = [
        (late, problem.first.variables),
        ([variable.name for variable in problem.first_labels.own], 0),
        (problem.second_labels.rows if with_duals else (), dual_place(problem, 0)),
    ]
    for names, start in groups:
        places = [k for k, name in enumerate(names) if name == key]
        if places := places or [k for k, name in enumerate(names) if name.startswith(f"{key}[")]:
            for k in places:
                found.add(names[k], {start + k: 1.0}, None if names[k] == key else names[k])
            return
    if len(owners := [name for name in late if name.endswith(f".{key}")]) > 1:
        raise ModelError(f"The name {key} is ambiguous. Write one of {listed(owners)}.")
    near = get_close_matches(key, late[:1000], n=3) or late
    raise ModelError(
        f"{key} is not a second-stage variable, nor anything else that has a value in a scenario. "
        f"Among those are: {listed(near) or 'none'}."
    )
