"""What a Pyomo model says of its components: their sets, their `doc` strings and their units."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.expression import Expression

from pyscpb.modeling.compiler import FIRST, Compiled
from pyscpb.modeling.components import elements
from pyscpb.stage.labels import Caption


def captions_of(compiled: Compiled, targets: list[Any]) -> dict[str, Caption]:
    """Return the captions of the decision, of its rows and of the models' Expressions."""
    parts = [group[0] for group in compiled.decisions] + compiled.rows[FIRST] + targets
    for model in compiled.layout.models.values():
        parts += model.component_objects(Expression)
    owners = {
        id(owner): owner
        for part in parts
        if hasattr(part, "parent_component") and (owner := part.parent_component()) is not None
    }
    captions: dict[str, Caption] = {}
    for owner, element in zip(owners.values(), elements(owners.values()), strict=True):
        if element.component not in captions:
            captions[element.component] = _caption(owner)
    return {name: each for name, each in captions.items() if each != Caption()}


def _caption(component: Any) -> Caption:
    sets, block = _set_names(component), component.parent_block()
    while block is not None and block.parent_block() is not None:
        sets, block = _set_names(block.parent_component()) + sets, block.parent_block()
    # Asking an indexed variable for its units would load Pyomo's unit library for every model.
    units = getattr(component, "_units", None)
    return Caption(
        tuple(sets), str(component.doc or "").strip(), "" if units is None else str(units)
    )


def _set_names(component: Any) -> list[str]:
    """Return a name for each part of the index. It is empty where the set has none."""
    if not component.is_indexed():
        return []
    return _factor_names(component.index_set())


def _factor_names(product: Any) -> list[str]:
    factors = product.subsets(expand_all_set_operators=False)
    return [name for factor in factors for name in _names_in(factor)]


def _names_in(members: Any) -> list[str]:
    # Pyomo calls a set that has no name by its class, and its own sets belong to no block.
    is_named = members.parent_block() is not None and members.local_name != type(members).__name__
    name = members.local_name if is_named else ""
    if not isinstance(width := members.dimen, int) or width == 1:
        return [name]
    domain = members.domain
    if domain is not members and domain.dimen == width:
        inner = _factor_names(domain)
        if all(inner):
            return inner
    return [name and f"{name}_{place + 1}" for place in range(width)]
