"""The nodes of an expression graph, and their text for a message."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyscpb.core.stage.graph import LEAVES, ExpressionNode

# A message shows this much of an expression.
_DEPTH_SHOWN = 6
_TERMS_SHOWN = 4
# The sign between the arguments, and how tightly it binds.
_INFIX = {"sum": (" + ", 1), "product": ("*", 2), "quotient": ("/", 3), "power": ("**", 4)}


class Nodes:
    """An expression graph in which equal subexpressions are stored once. Nodes go by position."""

    def __init__(self) -> None:
        self.items: list[ExpressionNode] = []
        self._positions: dict[ExpressionNode, int] = {}

    def add(self, *node: Any) -> int:
        """Return the position of the node `(operation, *arguments)`, and add it if it is new."""
        position = self._positions.setdefault(node, len(self.items))
        if position == len(self.items):
            self.items.append(node)
        return position

    def times(self, factor: float, position: int) -> int:
        if factor == 1:
            return position
        return self.add("product", self.add("number", factor), position)

    def total(self, positions: list[int]) -> int:
        if len(positions) == 1:
            return positions[0]
        return self.add("sum", *positions) if positions else self.add("number", 0.0)

    def text(self, position: int, name: Callable[[str, int], str]) -> str:
        """Write out the start of an expression, for a message. `name` names the leaves."""

        def show(position: int, depth: int, binding: int) -> str:
            kind, *arguments = self.items[position]
            if kind in LEAVES:
                return f"{arguments[0]:.6g}" if kind == "number" else name(kind, arguments[0])
            if depth == _DEPTH_SHOWN:
                return "..."
            sign, own = _INFIX.get(kind, (", ", 0))
            parts = [show(i, depth + 1, own) for i in arguments[:_TERMS_SHOWN]]
            inner = sign.join(parts + ["..."] * (len(arguments) > _TERMS_SHOWN))
            if not own:
                return f"{kind}({inner})"
            return f"({inner})" if own < binding or own == binding > 2 else inner

        return show(position, 0, 0).replace("+ -", "- ")
