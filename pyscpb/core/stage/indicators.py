"""Figures that a user asks of each scenario: variables, expressions and duals."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.stage.graph import ExpressionNode, Graph

Linear = dict[int, float]  # coefficients by the place of a term; that of `CONSTANT` is the constant
CONSTANT = -1


@dataclass(frozen=True)
class Indicators:
    """The figures that are reported for each scenario, as functions of its *terms*.

    The terms, all in the user's units, are both stages' variables, the random values and the duals
    of the second stage's rows. `matrix` and `constants` make linear forms of them, which are the
    variables of `graph`. Indicator k is the entry `places[k]` among those forms followed by the
    graph's outputs.
    """

    names: tuple[str, ...]
    indices: tuple[Hashable, ...]  # of those that are elements of an indexed component
    matrix: sp.csr_array
    constants: Array
    graph: Graph
    places: Array

    def __len__(self) -> int:
        return len(self.names)

    def uses_any(self, start: int, stop: int | None = None) -> bool:
        """Tell whether any indicator depends on the terms from `start` up to `stop`."""
        return self.matrix[:, start:stop].nnz > 0

    def followed_by(self, other: Indicators) -> Indicators:
        """Return these and then the others, which must all be linear."""
        own, width = len(self.constants), max(self.matrix.shape[1], other.matrix.shape[1])
        matrices = [
            sp.csr_array((m.data, m.indices, m.indptr), (m.shape[0], width))
            for m in (self.matrix, other.matrix)
        ]
        places = self.places + len(other.constants) * (self.places >= own)
        return Indicators(
            self.names + other.names,
            self.indices + other.indices,
            sp.vstack(matrices, format="csr"),
            np.append(self.constants, other.constants),
            self.graph,
            np.append(places, own + other.places),
        )

    def at(self, terms: Array) -> Array:
        """Return a row of the indicators for each row of terms."""
        forms = (self.matrix @ terms[:, : self.matrix.shape[1]].T).T + self.constants
        outputs = self.graph.evaluate({"variable": forms.T})
        others = [np.broadcast_to(each, len(terms))[:, None] for each in outputs]
        return np.hstack([forms, *others])[:, self.places]


@dataclass
class IndicatorList:
    """Builds `Indicators`. Each is given as a linear form, or as the number of one of `nodes`."""

    nodes: list[ExpressionNode] = field(default_factory=list)
    _forms: list[Linear] = field(default_factory=list)
    _found: dict[str, tuple[Hashable, bool, int]] = field(default_factory=dict)

    def add(self, name: str, value: Linear | int, index: Hashable = None) -> None:
        """Add an indicator, unless there is one of that name."""
        if isinstance(value, dict):
            self._forms.append(value)
        place = len(self._forms) - 1 if isinstance(value, dict) else value
        self._found.setdefault(name, (index, isinstance(value, dict), place))

    def node(self, operation: str, *arguments: Linear | int) -> int:
        """Add an operation to the graph, and return the number of its node."""
        places = [self.as_node(argument) for argument in arguments]
        self.nodes.append((operation, *places))
        return len(self.nodes) - 1

    def as_node(self, value: Linear | int) -> int:
        """Return the number of the node for a value, adding one for a linear form."""
        if not isinstance(value, dict):
            return value
        self._forms.append(value)
        self.nodes.append(("variable", len(self._forms) - 1))
        return len(self.nodes) - 1

    def finished(self) -> Indicators:
        entries = [
            (row, place, value)
            for row, form in enumerate(self._forms)
            for place, value in form.items()
            if place != CONSTANT
        ]
        rows, columns, values = np.array(entries).reshape(-1, 3).T
        shape = len(self._forms), int(columns.max(initial=-1)) + 1
        outputs: list[int] = []
        places = []
        for _, is_linear, place in self._found.values():
            places.append(place if is_linear else len(self._forms) + len(outputs))
            outputs += [] if is_linear else [place]
        return Indicators(
            tuple(self._found),
            tuple(index for index, _, _ in self._found.values()),
            sp.csr_array((values, (rows.astype(int), columns.astype(int))), shape),
            np.array([form.get(CONSTANT, 0.0) for form in self._forms]),
            Graph.extract(self.nodes, outputs),
            np.array(places, dtype=int),
        )
