"""The three ways to state many stages: by a time set, by lists of variables, or by models."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base.param import Param, ParamData

from pyscpb.core.errors import ModelError, listed
from pyscpb.readers.pyomo import layout
from pyscpb.readers.pyomo.components import (
    Contents,
    described,
    excluding,
    members,
    require_model,
    survey,
)
from pyscpb.readers.pyomo.expressions.reader import leaves
from pyscpb.readers.pyomo.layout import Layout
from pyscpb.readers.pyomo.periods.placement import Keywords, ParameterPeriods
from pyscpb.readers.pyomo.periods.time_index import IndexPart, TimeIndex


@dataclass(frozen=True)
class Timeline:
    """A model over its periods.

    `layout` is the container of a two-stage model. Here its first stage is empty, and its second
    holds all periods.
    The variables' periods are listed in `stages`, or else follow from `time` and `keywords`.
    """

    layout: Layout
    periods: tuple[Hashable, ...]
    period_of_parameter: Callable[[Any], int | None]
    before: frozenset[int] = frozenset()  # the ids of the variables that precede their values
    stages: Mapping[int, int] = field(default_factory=dict)  # by the id of each variable
    time: TimeIndex | None = None
    keywords: Keywords = field(default_factory=Keywords)
    time_part: Callable[[Any], IndexPart | None] = lambda _: None  # of a parameter's index
    owners: list[Any] = field(default_factory=list)  # they keep the layout's stand-ins alive


@dataclass(frozen=True)
class _Total:
    """The models' objectives as one."""

    expr: Any
    is_minimizing: Callable[[], bool]
    name: str = field(default="of the stages")


def of_model(
    model: Any, time: Any, stages: Any, before: Any, keywords: Mapping[str, list[Any]]
) -> Timeline:
    """Return the timeline of one model, by its `time` set or by the lists of its `stages`.

    `keywords` holds the lists `first_stage`, `by_period` and `at_end`.
    """
    require_model(model, "The model")
    if (time is None) == (stages is None):
        raise ModelError(
            "Pass either time=, the model's ordered set of periods, or stages=, a list of each "
            "stage's variables."
        )
    contents = survey(model)
    layout.adopt(contents, contents.referenced)
    whole = Layout(Contents(), contents, {"model": model})
    layout.check_objectives(whole)
    known = set(map(id, contents.variables))
    early = frozenset(map(id, _listed(before, known, "before")))
    whole.write_out_sets()
    if time is not None:
        index, chosen = TimeIndex(time, model), _keywords(keywords, known)
        revealed = ParameterPeriods(index, chosen)
        return Timeline(
            whole, index.labels, revealed.period, early, {}, index, chosen, revealed.time_part
        )
    if given := [name for name, entries in keywords.items() if entries]:
        raise ModelError(f"{given[0]} goes with time=. With stages=, list each variable there.")
    if not isinstance(stages, list | tuple) or not stages:
        raise ModelError(
            f"stages must be a list that holds each stage's variables, not {described(stages)}."
        )
    periods: dict[int, int] = {}
    for period, entry in enumerate(stages):
        for variable in _listed(entry, known, "stages"):
            if periods.setdefault(id(variable), period) != period:
                raise ModelError(f"stages lists {variable.name} in two stages. Keep it in one.")
    labels = tuple(range(1, len(stages) + 1))
    return Timeline(whole, labels, lambda _: None, early, periods)


def of_models(models: Any, link: list[Any]) -> Timeline:
    """Return the timeline of a model for each stage, where `link` pairs variables with copies."""
    if not isinstance(models, list | tuple) or not models:
        raise ModelError(
            f"models must be a list with a model for each stage, not {described(models)}. For one "
            "time-indexed model, call MultistageProgram.from_model(model, time=...)."
        )
    for number, model in enumerate(models, start=1):
        require_model(model, f"Stage {number}")
    if len(set(map(id, models))) < len(models):
        raise ModelError("One model is listed for two stages. Build a model for each.")
    parts, whole = [survey(model) for model in models], Contents()
    periods: dict[int, int] = {}
    for period, part in enumerate(parts):
        for variable in part.variables:
            if periods.setdefault(id(variable), period) != period:
                raise ModelError(f"{variable.name} belongs to the models of two stages.")
        layout.check_one_objective(part)
        whole.variables.extend(part.variables)
        whole.dormant.update(part.dormant)
        whole.rows.extend(part.rows)
        whole.sets.extend(part.sets)
    copies = _copies(link, periods)
    whole.variables[:] = excluding(whole.variables, (copy for _, copy in copies))
    whole.objectives.append(_total([each for part in parts for each in part.objectives]))
    roles = {f"stage{number}": model for number, model in enumerate(models, start=1)}
    found = Layout(Contents(), whole, roles, copies)
    first_use = _first_uses(parts, periods, {id(copy) for _, copy in copies})
    found.write_out_sets()
    labels = tuple(range(1, len(models) + 1))
    return Timeline(found, labels, lambda each: first_use.get(id(each)), stages=periods)


def _keywords(given: Mapping[str, list[Any]], known: set[int]) -> Keywords:
    """Check the keywords. `first_stage` and `at_end` override `by_period` for elements."""

    def with_parameters(name: str) -> list[Any]:
        parameters = [each for each in given[name] if isinstance(each, Param | ParamData)]
        found = [element for each in parameters for element in members(each)]
        return found + _listed(excluding(given[name], parameters), known, name)

    by_period, at_end = with_parameters("by_period"), with_parameters("at_end")
    first_stage = _listed(given["first_stage"], known, "first_stage")
    if both := excluding(first_stage, excluding(first_stage, at_end)):
        raise ModelError(f"first_stage and at_end both list {both[0].name}. Keep it in one.")
    if by_period and not excluding(by_period, first_stage + at_end):
        raise ModelError(
            f"by_period lists {by_period[0].name}, as does first_stage or at_end. Keep it in one."
        )
    return Keywords(*(frozenset(map(id, each)) for each in (first_stage, by_period, at_end)))


def _listed(entry: Any, known: set[int], argument: str) -> list[Any]:
    variables = layout.listed_variables(layout.as_list(() if entry is None else entry), argument)
    for variable in variables:
        if id(variable) not in known:
            raise ModelError(f"{argument} lists {variable.name}, which belongs to another model.")
    return variables


def _copies(link: list[Any], periods: dict[int, int]) -> list[tuple[Any, Any]]:
    """Pair each copy with the variable that it stands for, also through other copies."""
    originals: dict[int, tuple[Any, Any]] = {}
    for variable, copy in (each for pair in link for each in layout.paired(pair)):
        if not periods.get(id(variable), len(periods)) < periods.get(id(copy), -1):
            raise ModelError(
                f"link pairs {variable.name} with {copy.name}. Each pair must be a variable of one "
                "stage's model, then its copy in a later one."
            )
        if originals.setdefault(id(copy), (variable, copy))[0] is not variable:
            raise ModelError(f"link pairs {copy.name} with two variables. Keep one of the pairs.")
    found = []
    for variable, copy in originals.values():
        while id(variable) in originals:
            variable = originals[id(variable)][0]
        found.append((variable, copy))
    return found


def _total(objectives: list[Any]) -> _Total:
    if not objectives:
        raise ModelError("There is no active objective. Add a pyo.Objective.")
    if len({each.is_minimizing() for each in objectives}) > 1:
        raise ModelError(
            f"The stages' objectives {listed([each.name for each in objectives])} differ in sense. "
            "Negate those of one sense, and give them the other."
        )
    return _Total(sum(each.expr for each in objectives), objectives[0].is_minimizing)


def _first_uses(parts: list[Contents], periods: dict[int, int], copies: set[int]) -> dict[int, int]:
    """Return the first model that mentions each parameter, by id.

    A model that uses a later one's variable is an error, and so are models that nothing links.
    """
    first_use: dict[int, int] = {}
    is_tied = len(parts) == 1
    for period, part in enumerate(parts):
        written = [(each, each.expr) for each in part.rows + part.objectives]
        written += [(v, bound) for v in part.variables for bound in (v.lower, v.upper)]
        for owner, expression in written:
            for leaf in leaves(expression):
                first_use.setdefault(id(leaf), period)
                is_tied |= id(leaf) in copies or periods.get(id(leaf), period) < period
                if periods.get(id(leaf), period) > period:
                    raise ModelError(
                        f"{owner.name} of stage {period + 1} looks ahead: it uses {leaf.name} of "
                        f"stage {periods[id(leaf)] + 1}. Move it to that stage's model."
                    )
    if not is_tied:
        raise ModelError(
            "Nothing ties the stages: no model uses an earlier one's variables. Use them, or pair "
            "them with their copies by link=[(first.stock, second.stock_before), ...]."
        )
    return first_use
