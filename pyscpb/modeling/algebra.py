"""Nonlinear operations on forms, and the graph that evaluates them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from pyscpb.modeling.coefficients import Coefficient, Random, Space, is_finite
from pyscpb.modeling.forms import Atom, Form, Refusal, Sum
from pyscpb.modeling.nodes import Nodes
from pyscpb.stage.graph import SMOOTH_FUNCTIONS, Graph

_EPIGRAPH = "Use a new variable instead, with one linear row for each piece."
_CURES = {"abs": _EPIGRAPH, "max": _EPIGRAPH, "min": _EPIGRAPH}


class Algebra:
    """In `nodes`, the leaf `("feature", i)` is node `i` of the space."""

    def __init__(self, space: Space, variable_name: Callable[[int], str]) -> None:
        self.space = space
        self.nodes = Nodes()
        self.atoms: list[Atom] = []  # each after those in its arguments
        self._by_node: dict[int, Atom] = {}
        self._variable_name = variable_name

    def constant(self, operation: str, *arguments: Coefficient) -> Coefficient:
        value = self.space.apply(operation, *arguments)
        if not is_finite(value) and (value != value or all(map(is_finite, arguments))):
            shown = self.space.text(
                self.space.nodes.add(operation, *map(self.space.node, arguments))
            )
            raise Refusal(f"computes {shown}, which is {value}. Check its data.")
        return value

    def apply(self, into: Sum, factor: Coefficient, operation: str, *arguments: Form) -> None:
        """Add `factor` times the operation on the arguments."""
        left, right = arguments[0], arguments[-1]
        if all(argument.is_constant for argument in arguments):
            value = self.constant(operation, *(argument.constant for argument in arguments))
            into.constants.append(factor * value)
        elif operation == "product" and (left.is_constant or right.is_constant):
            number, other = (left, right) if left.is_constant else (right, left)
            into.add(other, factor * number.constant)
        elif operation == "product" and left.is_affine and right.is_affine:
            into.add_product(left, right, factor)
        elif operation == "quotient" and left.is_constant:
            self.apply(into, factor * left.constant, "power", right, Form(-1.0))
        elif operation == "power" and left.is_constant:
            self.apply(into, factor, "exp", right.times(self.constant("log", left.constant)))
        elif operation == "power" and right.is_constant and right.constant in (0, 1):
            into.add(left if right.constant else Form(1.0), factor)
        elif operation == "power" and right.is_constant and right.constant == 2 and left.is_affine:
            into.add_product(left, left, factor)
        elif operation in ("product", "quotient", "power", *SMOOTH_FUNCTIONS):
            into.atoms.append((self.atom(operation, arguments), factor))
        else:
            shown = self.text(self.nodes.add(operation, *map(self.node, arguments)))
            cure = _CURES.get(operation, "State it with smooth convex terms.")
            raise Refusal(f"has the term {shown}, which is not smooth. {cure}")

    def node(self, form: Form) -> int:
        terms = [self.weighted(value, self._variable(i)) for i, value in form.linear.items()]
        terms += self.curved_nodes(form)
        return self.nodes.total(terms + ([self._leaf(form.constant)] if form.constant else []))

    def curved_nodes(self, form: Form) -> list[int]:
        """A node for each term that is not affine."""
        terms = []
        for (i, j), weight in form.pairs.items():
            first, second = self._variable(i), self._variable(j)
            pair = self._square(first) if i == j else self.nodes.add("product", first, second)
            terms.append(self.weighted(weight, pair))
        terms += [self.weighted(w, self._square(self.node(base))) for w, base in form.squares]
        return terms + [self.weighted(weight, atom.node) for atom, weight in form.atoms.items()]

    def weighted(self, weight: Coefficient, node: int) -> int:
        if isinstance(weight, Random):
            return self.nodes.add("product", self._leaf(weight), node)
        return self.nodes.times(weight, node)

    def graph(self, nodes: Iterable[int]) -> Graph:
        return Graph.extract(self.nodes.items, nodes)

    def contents(self, form: Form) -> tuple[set[int], set[int]]:
        """The variables in a form, and the nodes of the space on which it depends."""
        variables = set(form.linear)
        random = {n for c in form.coefficients() if isinstance(c, Random) for n in c.weights}
        if not form.is_affine:
            graph = self.graph(atom.node for atom in form.atoms)
            variables.update(form.quadratic_variables(), graph.leaves("variable"))
            random.update(graph.leaves("feature"))
        return variables, random

    def text(self, node: int) -> str:
        return self.nodes.text(
            node,
            lambda kind, i: self._variable_name(i) if kind == "variable" else self.space.text(i),
        )

    def atom(self, operation: str, arguments: tuple[Form, ...]) -> Atom:
        """The one atom that stands for this operation on these arguments."""
        if not all(is_finite(argument.constant) for argument in arguments):
            raise Refusal(f"has NaN or {math.inf} inside a nonlinear term. Check its data.")
        node = self.nodes.add(operation, *map(self.node, arguments))
        if node not in self._by_node:
            self._by_node[node] = Atom(operation, arguments, node)
            self.atoms.append(self._by_node[node])
        return self._by_node[node]

    def _variable(self, number: int) -> int:
        return self.nodes.add("variable", number)

    def _square(self, node: int) -> int:
        return self.nodes.add("power", node, self._leaf(2.0))

    def _leaf(self, value: Coefficient) -> int:
        if isinstance(value, Random):
            return self.nodes.add("feature", self.space.node(value))
        return self.nodes.add("number", value)
