"""The parameters that the user has made random."""

from __future__ import annotations

import math
import numbers
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from pyomo.core.base.param import Param, ParamData

from pyscpb.core.errors import ModelError, distinct, listed, warn
from pyscpb.core.stage.labels import Element
from pyscpb.readers.pyomo.components import as_tuple, described, elements, members
from pyscpb.uncertainty.distributions import sources_for
from pyscpb.uncertainty.means import check_order
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Source, selected

_MUTABLE = "Declare it as pyo.Param(..., mutable=True) before the model uses it"
_FROZEN = (
    "Use this very Param (declared with mutable=True) in the second stage, not pyo.value() of it "
    "or a clone's, and derive other values from it with pyo.Expression."
)


@dataclass(frozen=True)
class Declaration:
    """One call of `random`: its targets, their elements in `groups`, and the sampler's sources."""

    targets: list[Any]
    distribution: Any
    groups: list[list[Any]]
    sources: list[Source]

    @staticmethod
    def of(targets: list[Any], distribution: Any) -> Declaration:
        groups = groups_of(targets)
        named = [each for pair in zip(targets, groups, strict=True) for each in _named(*pair)]
        declaration = Declaration(targets, distribution, groups, sources_for(distribution, named))
        if not isinstance(distribution, Mapping):  # whose keys leave no doubt
            names = [element.name for element in named]
            check_order(declaration.sources, names, values_of(declaration.parameters))
        return declaration

    @property
    def parameters(self) -> list[Any]:
        return [each for group in self.groups for each in group]

    def refreshed(self) -> Declaration:
        """Return the declaration for the elements that the targets have now."""
        now = [id(each) for target in self.targets for each in _elements_of(target)]
        if now == list(map(id, self.parameters)):
            return self
        return Declaration.of(self.targets, self.distribution)


def groups_of(targets: list[Any]) -> list[list[Any]]:
    """Return the elements of each target."""
    if not targets:
        raise ModelError("random() was given an empty list. Pass a mutable Param.")
    return [_elements_of(target) for target in targets]


def require_once(parameters: Iterable[Any]) -> None:
    """Refuse a parameter that is made random twice."""
    seen: set[int] = set()
    for parameter in parameters:
        if id(parameter) in seen:
            raise ModelError(
                f"{parameter.name} is made random twice. Give each element one distribution, or "
                "pass replace=True to change it."
            )
        seen.add(id(parameter))


def replacing(earlier: list[Declaration], new: Declaration) -> list[Declaration]:
    """Return the declarations with `new` in place of the elements that it covers.

    It takes the position of the first that it overlaps, so that a seed gives the same draws.
    """
    taken, result = set(map(id, new.parameters)), []
    for declaration in earlier:
        kept = [id(each) not in taken for each in declaration.parameters]
        if all(kept):
            result.append(declaration)
            continue
        if not any(each is new for each in result):
            result.append(new)
        if any(kept):
            result.append(_part_of(declaration, kept))
    return result if any(each is new for each in result) else [*result, new]


def _part_of(declaration: Declaration, kept: list[bool]) -> Declaration:
    """Return the declaration of the elements that are kept, which keep their joint distribution."""
    sources: list[Source] = []
    start = 0
    for source in declaration.sources:
        own = np.flatnonzero(kept[start : start + source.size])
        start += source.size
        if len(own):
            sources.append(source if len(own) == source.size else selected(source, own))
    parameters = list(compress(declaration.parameters, kept))
    return Declaration(
        parameters, declaration.distribution, [[each] for each in parameters], sources
    )


def sampler_of(declarations: list[Declaration], models: Mapping[str, Any]) -> Sampler:
    """Return the sampler of all declared parameters, under distinct names."""
    parameters = [each for declaration in declarations for each in declaration.parameters]
    require_once(parameters)
    names = qualified_names(parameters, models)
    sources = tuple(source for declaration in declarations for source in declaration.sources)
    return Sampler(sources, tuple(distinct(names)), written_order=_written_order(parameters))


def _written_order(parameters: list[Any]) -> tuple[int, ...]:
    """Return the positions of the parameters, Param by Param and each in its own order."""
    by_owner: dict[int, list[int]] = defaultdict(list)
    for position, each in enumerate(parameters):
        by_owner[id(each.parent_component())].append(position)
    order = []
    for positions in by_owner.values():
        owner = parameters[positions[0]].parent_component()
        ranks = {id(each): rank for rank, each in enumerate(members(owner))}
        order += [place for _, place in sorted((ranks[id(parameters[k])], k) for k in positions)]
    return tuple(order)


def qualified_names(parts: list[Any], models: Mapping[str, Any]) -> list[str]:
    """Return the parts' names. One that several have begins with the role of its model."""
    names = [element.name for element in elements(parts)]
    counts = Counter(names)
    roles = {id(model): role for role, model in models.items()}
    for i, part in enumerate(parts):
        if counts[names[i]] > 1 and id(part.model()) in roles:
            names[i] = f"{roles[id(part.model())]}.{names[i]}"
    return names


def check_entry(declarations: list[Declaration], entering: set[int]) -> None:
    """Refuse a target that has no effect. `entering` holds the positions of those that have."""
    position = 0
    for declaration in declarations:
        for target, group in zip(declaration.targets, declaration.groups, strict=True):
            idle = [each for i, each in enumerate(group, position) if i not in entering]
            position += len(group)
            if len(idle) == len(group):
                raise ModelError(
                    f"The random parameter {_name(target)} enters no active row, bound or "
                    f"objective, so its distribution would be ignored. {_FROZEN}"
                )
            # Data often covers more indices than a model uses, so this is not an error.
            if idle:
                warn(
                    f"Some elements of the random parameter {_name(target)} enter no active row, "
                    f"bound or objective: {listed([each.name for each in idle])}. "
                    f"If they should: {_FROZEN}"
                )


def values_of(parameters: Iterable[Any]) -> tuple[float, ...]:
    """Return the number that each parameter holds, or NaN."""
    held = (parameter(exception=False) for parameter in parameters)
    return tuple(float(value) if isinstance(value, numbers.Real) else math.nan for value in held)


def check_unchanged(before: Mapping[int, float], parameters: list[Any]) -> None:
    """Warn about random parameters that hold other values than `before`, which is by `id`."""
    changed = [
        parameter.name
        for parameter, value in zip(parameters, values_of(parameters), strict=True)
        if not math.isnan(value) and before.get(id(parameter), value) != value
    ]
    if changed:
        warn(
            f"The value of the random parameter {listed(changed)} has changed, which has no "
            "effect: it is drawn from the distribution that random() was given. To change that, "
            "call random() again with replace=True."
        )


def _name(target: Any) -> str:
    """A Reference that was not added to a model has no name of its own."""
    if target.is_reference() and target.parent_block() is None:
        return listed([each.name for each in members(target)])
    return target.name


def _named(target: Any, group: list[Any]) -> list[Element]:
    """The elements of a target. Those of a Reference have its indices, unless it is of a list."""
    found = elements(group)
    if not target.is_reference() or isinstance(target.referent, Sequence):
        return found
    indices = {id(each): index for index, each in target.items() if index is not None}
    return [
        replace(element, index=as_tuple(indices.get(id(each), element.index)))
        for element, each in zip(found, group, strict=True)
    ]


def _elements_of(target: Any) -> list[Any]:
    if isinstance(target, (int, float)):
        raise ModelError(
            f"random() was given the number {target}, which is what an element of an immutable "
            f"Param turns into. {_MUTABLE}, and pass the Param itself."
        )
    if not isinstance(target, (Param, ParamData)):
        raise ModelError(
            f"random() takes a mutable Param, an element of one or a list of these, not "
            f"{described(target)}. Put a pyo.Param(mutable=True) in the place that is uncertain."
        )
    if target.is_reference():
        if not len(target):
            raise ModelError(
                "random() was given a Reference to no element. Give the Params that it refers to "
                "a value, as Pyomo makes their elements only then."
            )
        return [each for member in members(target) for each in _elements_of(member)]
    owner = target.parent_component()
    if owner is None or not owner.is_constructed():
        raise ModelError(
            f"The Param {target.name} belongs to no concrete model. Take it from the model that "
            "is solved: for an AbstractModel, from the result of create_instance()."
        )
    if not owner.mutable:
        raise ModelError(
            f"The Param {target.name} is immutable, so Pyomo has put its value into the model as "
            f"a plain number. {_MUTABLE}."
        )
    group = members(target)
    if target.is_indexed() and target.index_set().isfinite():
        # Without values, a Param has only the elements that happen to have been looked up.
        valueless = all(each(exception=False) is None for each in group)
        group = [target[i] for i in target.index_set().ordered_data()] if valueless else group
    if not group:
        raise ModelError(f"The Param {target.name} has no elements. Check its index set.")
    return group
