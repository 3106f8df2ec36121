"""Which stages are long: tied together over so many periods that the simplex method is slow."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import Tuning

_DENSE = 50  # entries of a row or a column that spans the periods, as a total or a peak does
_CHAINS: WeakKeyDictionary[Stage, tuple[int, int]] = WeakKeyDictionary()


def is_long(stage: Stage, tuning: Tuning) -> bool:
    """Tell whether a linear or quadratic stage is for the interior-point method."""
    if stage.kind not in ("linear", "quadratic") or tuning.solver == "ipopt" or not stage.variables:
        return False
    if stage.rows < tuning.long_rows:
        return False
    if stage not in _CHAINS:
        _CHAINS[stage] = _largest_chain(stage)
    rows, depth = _CHAINS[stage]
    return rows >= tuning.long_rows and depth >= tuning.long_depth


def _largest_chain(stage: Stage) -> tuple[int, int]:
    """Return the rows of the largest connected part, and the steps between its furthest ends.

    A step leads from a variable to a row or back. Rows on one variable are mere bounds.
    """
    is_own, count = stage.matrix.column >= stage.inputs, stage.variables
    row, column = stage.matrix.row[is_own], stage.matrix.column[is_own] - stage.inputs
    in_row = np.bincount(row)[row]
    kept = (in_row > 1) & (in_row <= _DENSE) & (np.bincount(column)[column] <= _DENSE)
    if not kept.any():
        return 0, 0
    places = column[kept], count + row[kept]
    graph = sp.csr_array((np.ones(len(places[0])), places), (count + stage.rows,) * 2)
    part = csgraph.connected_components(graph, directed=False)[1]
    rows = np.bincount(part[np.unique(places[1])])
    end = int(np.argmax(part == rows.argmax()))
    for _ in range(2):  # the node furthest from any other is near an end
        steps = csgraph.shortest_path(graph, directed=False, unweighted=True, indices=end)
        end = int(np.nan_to_num(steps, posinf=-1).argmax())
    return int(rows.max()), int(steps[end])
