"""Operations on forms: nonlinear functions, random branches, and variables pinned to data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from pyscpb.core.stage.graph import LEAVES, SMOOTH_FUNCTIONS, Graph
from pyscpb.readers.pyomo.expressions.coefficients import Coefficient, Random, Space, is_finite
from pyscpb.readers.pyomo.expressions.forms import Atom, Form, Refusal, Sum
from pyscpb.readers.pyomo.expressions.nodes import Nodes

_EPIGRAPH = "Use a new variable instead, with one linear row for each piece."
_CURES = {"abs": _EPIGRAPH, "max": _EPIGRAPH, "min": _EPIGRAPH}
# Where each partial function is defined: an interval, and whether its ends are left out.
_DOMAINS = {
    "sqrt": (0.0, math.inf, False),
    "log": (0.0, math.inf, True),
    "log10": (0.0, math.inf, True),
    "acosh": (1.0, math.inf, False),
    "asin": (-1.0, 1.0, False),
    "acos": (-1.0, 1.0, False),
    "atanh": (-1.0, 1.0, True),
}
# These are constant on a stretch, so they can take one value with a positive probability.
_FLAT = frozenset({"max", "min", "floor", "ceil", "abs", "if", "<", "<=", "=="})


class Algebra:
    """Applies nonlinear operations to forms, and keeps the expression graph of the results.

    In `nodes`, the leaf `("feature", i)` is node `i` of the space.
    """

    def __init__(self, space: Space, variable_name: Callable[[int], str]) -> None:
        self.space = space
        self.nodes = Nodes()
        self.atoms: list[Atom] = []  # each after those in its arguments
        self._by_node: dict[int, Atom] = {}
        self._variable_name = variable_name

    def constant(self, operation: str, *arguments: Coefficient) -> Coefficient:
        """Apply an operation to coefficients, and refuse a result that is undefined."""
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
        """Return the node of the graph that computes a form."""
        terms = [self.weighted(value, self._variable(i)) for i, value in form.linear.items()]
        terms += self.curved_nodes(form)
        return self.nodes.total(terms + ([self._leaf(form.constant)] if form.constant else []))

    def curved_nodes(self, form: Form) -> list[int]:
        """Return a node for each term of a form that is not affine."""
        terms = []
        for (i, j), weight in form.pairs.items():
            first, second = self._variable(i), self._variable(j)
            pair = self._square(first) if i == j else self.nodes.add("product", first, second)
            terms.append(self.weighted(weight, pair))
        terms += [self.weighted(w, self._square(self.node(base))) for w, base in form.squares]
        return terms + [self.weighted(weight, atom.node) for atom, weight in form.atoms.items()]

    def weighted(self, weight: Coefficient, node: int) -> int:
        """Return the node of `weight` times a node."""
        if isinstance(weight, Random):
            return self.nodes.add("product", self._leaf(weight), node)
        return self.nodes.times(weight, node)

    def graph(self, nodes: Iterable[int]) -> Graph:
        """Return the part of the graph that computes these nodes."""
        return Graph.extract(self.nodes.items, nodes)

    def contents(self, form: Form) -> tuple[set[int], set[int]]:
        """Return the variables in a form, and the nodes of the space on which it depends."""
        variables = set(form.linear)
        random = {n for c in form.coefficients() if isinstance(c, Random) for n in c.weights}
        if not form.is_affine:
            graph = self.graph(atom.node for atom in form.atoms)
            variables.update(form.quadratic_variables(), graph.leaves("variable"))
            random.update(graph.leaves("feature"))
        return variables, random

    def text(self, node: int) -> str:
        """Write out a node for a message, with the user's names."""
        return self.nodes.text(
            node,
            lambda kind, i: self._variable_name(i) if kind == "variable" else self.space.text(i),
        )

    def atom(self, operation: str, arguments: tuple[Form, ...]) -> Atom:
        """Return the one atom that stands for this operation on these arguments."""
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


def guarded(algebra: Algebra, branch: Form, condition: Random, taken_if: bool) -> Form:
    """Return a branch of a random condition, with coefficients that are defined in any scenario.

    A branch with variables is multiplied by 0 where it is not taken, and 0 times 1/0 is not 0. So a
    coefficient that may be undefined there gets a harmless number.
    """
    space = algebra.space

    def coefficient(value: Coefficient) -> Coefficient:
        if not isinstance(value, Random) or not _may_be_undefined(space, value):
            return value
        # A number within the coefficient's range keeps its sign known to the convexity rules.
        low, high = space.range(value)
        harmless = min(max(1.0 if high > 0 else -1.0, low), high)
        return space.apply("if", condition, *((value, harmless) if taken_if else (harmless, value)))

    def atom(old: Atom) -> Atom:
        return algebra.atom(old.operation, tuple(map(form, old.arguments)))

    def form(old: Form) -> Form:
        terms = Sum()
        terms.constants = [coefficient(old.constant)]
        terms.linear = [(i, coefficient(value)) for i, value in old.linear.items()]
        terms.pairs = [(pair, coefficient(value)) for pair, value in old.pairs.items()]
        terms.squares = [(coefficient(weight), form(base)) for weight, base in old.squares]
        terms.atoms = [(atom(each), coefficient(weight)) for each, weight in old.atoms.items()]
        return terms.form()

    return form(branch)


def _may_be_undefined(space: Space, value: Random) -> bool:
    """Whether the coefficient may be infinite or NaN with a positive probability."""
    for node in _below(space, list(value.weights)):
        kind, *arguments = space.nodes.items[node]
        if kind == "quotient" and _may_equal(space, arguments[1], 0.0):
            return True
        if kind == "power":
            least, most = space.node_range(arguments[1])
            fractional = least != most or least % 1 != 0
            if fractional and space.node_range(arguments[0])[0] < 0:
                return True
            if least < 0 and _may_equal(space, arguments[0], 0.0):
                return True
        if kind in _DOMAINS:
            start, end, is_open = _DOMAINS[kind]
            low, high = space.node_range(arguments[0])
            at_an_end = is_open and any(_may_equal(space, arguments[0], e) for e in (start, end))
            if low < start or high > end or at_an_end:
                return True
    return False


def _may_equal(space: Space, node: int, number: float) -> bool:
    """Whether the node may take this very value with a positive probability."""
    low, high = space.node_range(node)
    if not (math.isfinite(number) and low <= number <= high):
        return False
    parts = [space.nodes.items[each] for each in _below(space, [node])]
    return any(
        kind in _FLAT or (kind == "random" and not space.continuous[first])
        for kind, first, *_ in parts
    )


def _below(space: Space, nodes: list[int]) -> set[int]:
    """The nodes, and all that they are computed from."""
    found, pending = set(nodes), list(nodes)
    while pending:
        kind, *arguments = space.nodes.items[pending.pop()]
        if kind not in LEAVES:
            pending += set(arguments) - found
            found.update(arguments)
    return found


def advice(
    form: Form, equalities: Iterable[tuple[str, Form]], algebra: Algebra, name: Callable[[int], str]
) -> str:
    """Return what to add to a form's refusal, if an equality pins one of its nonlinear variables.

    `equalities` holds the name and the body of each linear equality.
    """
    nonlinear, _ = algebra.contents(Form(pairs=form.pairs, squares=form.squares, atoms=form.atoms))
    rows = _pinning_rows(equalities)
    culprit = min(nonlinear & rows.keys(), default=None)
    if culprit is None:
        return ""
    return (
        f" But {name(culprit)} is not a decision: the constraint {rows[culprit]} fixes it to data. "
        f"Make {name(culprit)} a pyo.Expression of that data in place of the Var and the "
        "constraint, and it counts as a coefficient."
    )


def _pinning_rows(equalities: Iterable[tuple[str, Form]]) -> dict[int, str]:
    """For each variable that is the only unknown of an equality, in turn, that row's name."""
    unknowns = [(name, set(body.linear)) for name, body in equalities]
    rows_of: dict[int, list[int]] = {}
    for row, (_, variables) in enumerate(unknowns):
        for variable in variables:
            rows_of.setdefault(variable, []).append(row)
    pinned: dict[int, str] = {}
    pending = list(range(len(unknowns)))
    while pending:
        name, variables = unknowns[pending.pop()]
        if len(variables) == 1:
            variable = variables.pop()
            pinned[variable] = name
            for row in rows_of[variable]:
                unknowns[row][1].discard(variable)
                pending.append(row)
    return pinned
