"""What a Pyomo model says of its components: their sets, their `doc` strings and their units."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.expression import Expression

from pyscpb.core.stage.labels import Caption
from pyscpb.readers.pyomo.compiler import FIRST, Compiled
from pyscpb.readers.pyomo.components import elements, set_names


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
    # Asking an indexed variable for its units would load Pyomo's unit library for every model.
    units = getattr(component, "_units", None)
    return Caption(
        set_names(component), str(component.doc or "").strip(), "" if units is None else str(units)
    )
