"""Where a stage's logarithms, roots and fractional powers are defined."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from pyscpb.stage.affine import Entries
from pyscpb.stage.graph import Graph
from pyscpb.stage.stage import Stage


def domain_stage(stage: Stage) -> Stage:
    """Minimise the t ≥ −1 by which an argument falls below 0, within the rows that have none.

    Its variables are the stage's, and then t. A negative optimum is a point inside every domain.
    """
    rest = stage.without_objective()
    upper = rest.row_upper.base.copy()
    for part in rest.smooth:
        upper[part.owner] = np.inf
    parts, count = [], 0
    for part in stage.smooth:
        if size := len((graph := _arguments(part.graph)).outputs):
            owner = stage.rows + count + np.arange(size)
            parts.append(replace(part, graph=graph, owner=owner, weight=np.full(size, -1.0)))
            count += size
    rest = replace(rest, smooth=tuple(parts), row_upper=replace(rest.row_upper, base=upper))
    shortfall = Entries.fixed(np.arange(count), stage.columns, -1.0)
    return rest.with_variables(1.0, -1.0, np.inf).with_rows(
        shortfall, np.full(count, -np.inf), np.zeros(count)
    )


@lru_cache(maxsize=16)  # the copies in an extensive form must go on sharing one graph
def _arguments(graph: Graph) -> Graph:
    found = set()
    for kind, *arguments in graph.nodes:
        if kind == "power":
            exponent = graph.nodes[arguments[1]]
            if exponent[0] != "number" or exponent[1] % 1:
                found.add(arguments[0])
        elif kind in ("log", "log10", "sqrt"):
            found.add(arguments[0])
    varying = [i for i in sorted(found) if graph.nodes[i][0] not in ("number", "feature")]
    return Graph.extract(graph.nodes, varying)
