"""Decisions and scenarios as users give them: by name, by component, or in a file."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from itertools import product
from typing import Any, Protocol

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.checks import real
from pyscpb.core.errors import ModelError, listed
from pyscpb.core.files import PathLike
from pyscpb.core.stage.indicators import Indicators
from pyscpb.reformulation.problem import Problem
from pyscpb.results import document
from pyscpb.results.plans import load_plan
from pyscpb.results.result import Result
from pyscpb.uncertainty.processes import ScenarioTree
from pyscpb.uncertainty.sources import Finite


class Values(Protocol):
    """Values by name or by Pyomo component, such as a dict, a `ComponentMap` or a DataFrame."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


Decision = Values | Result | PathLike  # a path is that of a saved decision
NamesOf = Callable[[Any], list[str]]  # the names of a Pyomo component's elements


def decision_of(
    problem: Problem, given: Decision, names_of: NamesOf, partial: bool = False
) -> Array:
    """Read a decision into a vector of the first-stage variables, in the user's units.

    A fixed variable may be left out. With `partial`, any may, and counts as 0.
    """
    if isinstance(given, Result):
        given = given.decision
    elif isinstance(given, str | os.PathLike):
        given = load_plan(given)
    elif {"name", "value"} <= set(getattr(given, "columns", ())):  # as from `Result.to_frame`
        columns = dict(given.items())
        given = _Pairs(zip(columns["name"], columns["value"], strict=True))
    names = [variable.name for variable in problem.first_labels.own]
    lower, upper = problem.first.lower.base, problem.first.upper.base
    defaults = np.where(lower == upper, lower, 0.0 if partial else np.nan)
    values = _vector(
        given, names, names_of, defaults[: len(names)], "decision", "first-stage variable"
    )
    return problem.first_labels.completed(values)


def scenario_of(problem: Problem, given: Values | str, names_of: NamesOf) -> Array:
    """Read a scenario into a vector of the random values. A listed one may be given by name."""
    names = problem.sampler.names
    if isinstance(given, str):
        if given not in problem.scenario_names:
            known = listed(list(problem.scenario_names))
            raise ModelError(
                f"There is no scenario {given!r}. "
                + (
                    f"Among the names are: {known}."
                    if known
                    else "Pass a dict from each random value's name to its value."
                )
            )
        if not names:
            return np.zeros(0)
        [source] = problem.sampler.sources
        assert isinstance(source, Finite | ScenarioTree)
        return source.values[problem.scenario_names.index(given)].copy()
    return _random_values(problem, given, names_of, "scenario", np.nan)


def observed_values(problem: Problem, given: Values, names_of: NamesOf) -> Array:
    """Return the random values that are given, and NaN for the others.

    A list for an indexed parameter may be short, and then holds its first elements.
    """
    values = _random_values(problem, given, names_of, "history", np.inf)
    return np.where(np.isinf(values), np.nan, values)


def state_of(
    problem: Problem, given: Values, names_of: NamesOf, with_values: bool = False
) -> tuple[Array, Array]:
    """Return the given variables, and `with_values` the random values. Others are NaN."""
    variables = [each.name for each in problem.second_labels.variables]
    names = [*variables, *(problem.sampler.names if with_values else ())]
    kind = "variable or random value" if with_values else "variable"
    found = _vector(given, names, names_of, np.full(len(names), np.inf), "state", kind)
    found = np.where(np.isinf(found), np.nan, found)
    return found[: len(variables)], found[len(variables) :]


def columns_of(problem: Problem, targets: Any, names_of: NamesOf) -> list[int]:
    """Return the columns of variables that are given by name or as Pyomo components."""
    index = _Index([each.name for each in problem.second_labels.own], names_of)
    return sorted({place for key in as_targets(targets) for place in index.find(key, "variable")})


def _random_values(
    problem: Problem, given: Values, names_of: NamesOf, what: str, default: float
) -> Array:
    """Read lists in the order of their Params. With a `default` of NaN, every value is required."""
    order, values = problem.sampler.positional, np.full(problem.sampler.size, default)
    names = [problem.sampler.names[place] for place in order]
    values[order] = _vector(
        given, names, names_of, values, what, "random value", allow_short=not math.isnan(default)
    )
    return values


def multipliers_in(given: Decision) -> dict[str, Any]:
    """Return the multipliers of a result, or of a file that holds a whole one."""
    if isinstance(given, str | os.PathLike) and os.fspath(given).lower().endswith(".json"):
        found = document.read(given).get("multipliers")
        return found if isinstance(found, dict) else {}
    return given.multipliers if isinstance(given, Result) else {}


def as_targets(given: Any) -> list[Any]:
    """Return one component, name or expression as a list. An indexed component is one."""
    if given is None:
        return []
    return (
        list(given) if isinstance(given, list | tuple | Iterator) or _is_slice(given) else [given]
    )


def is_single(given: Any, indicators: Indicators) -> bool:
    """Tell whether the user asked for one figure, and not for a list or an indexed component."""
    if isinstance(given, str):
        return indicators.names == (given,)
    is_several = isinstance(given, list | tuple | Iterator) or _is_slice(given)
    return not is_several and not getattr(given, "is_indexed", bool)()


def _is_slice(given: Any) -> bool:
    return type(given).__name__ == "IndexedComponent_slice"


class _Pairs(list[tuple[Any, Any]]):
    """Names with their values. Unlike a dict, it keeps a name that is given twice."""

    def items(self) -> _Pairs:
        return self


class _Index:
    """Finds the places of names and of Pyomo components in a list of `names`."""

    def __init__(self, names: Sequence[str], names_of: NamesOf) -> None:
        self._names, self._names_of = names, names_of
        self._places = {name: place for place, name in enumerate(names)}

    def element(self, name: str, index: Any) -> str:
        """The name of `name[index]`. Pyomo quotes the parts that could be misread without."""
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(part.item() if isinstance(part, np.generic) else part for part in parts)
        spellings = product(*((repr(part), repr(str(part)), str(part)) for part in parts))
        names = [f"{name}[{','.join(spelling)}]" for spelling in spellings]
        return next((each for each in names if each in self._places), names[-1])

    def find(self, key: Any, kind: str) -> list[int]:
        """The places of an element, or of all the elements of an indexed component."""
        if not isinstance(key, str):
            return [place for name in self._names_of(key) for place in self.find(name, kind)]
        if key in self._places:
            return [self._places[key]]
        if members := [p for name, p in self._places.items() if name.startswith(f"{key}[")]:
            return members
        if len(owners := [name for name in self._names if name.endswith(f".{key}")]) > 1:
            raise ModelError(f"The name {key} is ambiguous. Write one of {listed(owners)}.")
        near = get_close_matches(key, self._names[:1000], n=3) or list(self._names)
        raise ModelError(f"{key} is not a {kind}. Among those are: {listed(near) or 'none'}.")


def _vector(
    given: Values,
    names: Sequence[str],
    names_of: NamesOf,
    defaults: Array,
    what: str,
    kind: str,
    allow_short: bool = False,
) -> Array:
    if not hasattr(given, "items"):
        raise ModelError(
            f"A {what} is a dict from each {kind}'s name to its value, or a ComponentMap, not "
            f"{type(given).__name__}."
        )
    index, values, seen = _Index(names, names_of), defaults.copy(), set()
    for key, value in _flat(given, index):
        places = index.find(key, kind)
        numbers = _numbers(value)
        if allow_short and np.ndim(value):
            places = places[: len(numbers)]
        if len(numbers) != len(places):
            raise ModelError(
                f"The {what} gives {len(numbers)} values for the {len(places)} elements of {key}. "
                f"Name each one, as in {names[places[0]]}."
            )
        for place, item in zip(places, numbers, strict=True):
            number = float(item) if isinstance(item, bool) else real(item)
            if not math.isfinite(number):
                raise ModelError(
                    f"The {what} gives {names[place]} the value {item!r}: not a number."
                )
            if place in seen and values[place] != number:
                raise ModelError(f"The {what} gives {names[place]} two different values.")
            values[place] = number
            seen.add(place)
    if missing := [names[place] for place in np.flatnonzero(np.isnan(values)).tolist()]:
        raise ModelError(f"The {what} has no value for {listed(missing)}.")
    return values


def _numbers(value: Any) -> list[Any]:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _flat(given: Values, known: _Index) -> Iterator[tuple[Any, Any]]:
    """Yield each key with its value, and a dict by index element by element."""
    for key, value in given.items():
        if not isinstance(value, Mapping) and not hasattr(value, "iloc"):
            yield key, value
            continue
        for index, number in value.items():
            if isinstance(key, str):
                yield known.element(key, index), number
            elif hasattr(key, "index_set") and index in key:
                yield key[index], number
            else:
                raise ModelError(f"{key} has no element {index!r}.")
