"""Nonlinear expressions as plain data, evaluated by NumPy or by any like library."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

# ("number", value), ("variable", column), ("random", position), ("feature", position),
# or an operation followed by the positions of earlier nodes.
ExpressionNode = tuple[Any, ...]
LEAVES = ("number", "variable", "random", "feature")

SMOOTH_FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "asinh", "acosh", "atanh"),
)
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: reduce(operator.add, terms),
    "product": operator.mul,
    "quotient": operator.truediv,
    "power": operator.pow,
}
NUMPY: dict[str, Callable[..., Any]] = {
    **ARITHMETIC,
    **{name: getattr(np, name) for name in (*SMOOTH_FUNCTIONS, "abs", "floor", "ceil")},
    "max": lambda *terms: reduce(np.maximum, terms),
    "min": lambda *terms: reduce(np.minimum, terms),
    "if": lambda condition, then, otherwise: np.where(condition != 0, then, otherwise),
    "<": lambda left, right: 1.0 * (left < right),
    "<=": lambda left, right: 1.0 * (left <= right),
    "==": lambda left, right: 1.0 * (left == right),
}


@dataclass(frozen=True)
class Graph:
    """An expression graph: `nodes` in the order of evaluation, of which `outputs` are results."""

    nodes: tuple[ExpressionNode, ...] = ()
    outputs: tuple[int, ...] = ()

    @staticmethod
    def extract(nodes: Sequence[ExpressionNode], outputs: Iterable[int]) -> Graph:
        """The part of `nodes` that `outputs` need."""
        wanted = tuple(outputs)
        needed, pending = set(wanted), list(wanted)
        while pending:
            kind, *arguments = nodes[pending.pop()]
            if kind not in LEAVES:
                pending.extend(set(arguments) - needed)
                needed.update(arguments)
        place = {old: new for new, old in enumerate(sorted(needed))}
        kept = tuple(
            node if node[0] in LEAVES else (node[0], *(place[i] for i in node[1:]))
            for node in (nodes[old] for old in place)
        )
        return Graph(kept, tuple(place[i] for i in wanted))

    def leaves(self, kind: str) -> list[int]:
        """Return the numbers of the variables, random values or features that the graph reads."""
        return sorted({node[1] for node in self.nodes if node[0] == kind})

    def renumbered(self, kind: str, places: Mapping[int, int]) -> Graph:
        """The graph whose leaves of this kind have other numbers."""
        nodes = tuple((kind, places[node[1]]) if node[0] == kind else node for node in self.nodes)
        return Graph(nodes, self.outputs)

    def evaluate(
        self, leaves: Mapping[str, Any], operations: Mapping[str, Callable[..., Any]] = NUMPY
    ) -> list[Any]:
        """The outputs, where the leaf `(kind, i)` has the value `leaves[kind][i]`."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for kind, *arguments in self.nodes:
                if kind == "number":
                    values.append(operations.get("number", np.float64)(arguments[0]))
                elif kind in LEAVES:
                    values.append(leaves[kind][arguments[0]])
                else:
                    values.append(operations[kind](*(values[i] for i in arguments)))
        return [values[i] for i in self.outputs]
