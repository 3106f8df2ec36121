"""Everything in a program's models that Pyomo copied from a random parameter as a number."""

from __future__ import annotations

from typing import Any

from pyomo.environ import Param

from pyscpb.modeling.components import all_blocks
from pyscpb.modeling.copies import Copies
from pyscpb.modeling.initializers import Reach
from pyscpb.modeling.layout import Layout
from pyscpb.modeling.reformulations import Reformulations, rules_in


def ties_of(layout: Layout, drawn: list[Any]) -> tuple[Copies, dict[int, list[Any]]]:
    """Return the Params that follow those `drawn`, and what is read in place of frozen rows."""
    models = {id(part.model()): part.model() for part in (*layout.models.values(), *drawn)}
    blocks = [block for model in models.values() if drawn for block in all_blocks(model)]
    params = [
        param
        for block in blocks
        for param in block.component_objects(Param, descend_into=False)
        if not param.is_reference()
    ]
    reach = Reach(params + rules_in(blocks), blocks, drawn)
    copies = Copies(params, drawn, reach)
    rows = layout.first.rows + layout.second.rows
    return copies, Reformulations(blocks, rows, copies, reach).rewritten
