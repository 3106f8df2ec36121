"""Everything in a program's models that Pyomo copied from a random parameter as a number."""

from __future__ import annotations

from typing import Any

from pyomo.environ import Block, Param

from pyscpb.readers.pyomo.copies.initializers import Reach
from pyscpb.readers.pyomo.copies.parameters import Copies
from pyscpb.readers.pyomo.copies.transformations import Reformulations, rules_in
from pyscpb.readers.pyomo.layout import Layout


def ties_of(layout: Layout, drawn: list[Any]) -> tuple[Copies, dict[int, list[Any]]]:
    """Return the Params that follow those `drawn`, and what is read in place of frozen rows."""
    models = {id(part.model()): part.model() for part in (*layout.models.values(), *drawn)}
    blocks, components = _walk(list(models.values()) if drawn else [])
    params = [each for each in components if isinstance(each, Param)]
    reach = Reach(params + rules_in(components), blocks, drawn)
    copies = Copies(params, drawn, reach)
    rows = layout.first.rows + layout.second.rows
    return copies, Reformulations(components, rows, copies, reach).rewritten


def _walk(models: list[Any]) -> tuple[list[Any], list[Any]]:
    """Return all blocks, active or not, and their components but for References."""
    blocks, components, seen = list(models), [], set(map(id, models))
    for block in blocks:
        for component in block.component_objects(descend_into=False):
            if isinstance(component, Block):
                inner = [each for each in component.values() if id(each) not in seen]
                seen.update(map(id, inner))
                blocks += inner
            if not component.is_reference():
                components.append(component)
    return blocks, components
