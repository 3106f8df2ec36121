"""A branch of a random `Expr_if`, made safe to evaluate in the scenarios that do not take it.

A branch with variables is multiplied by 0 in those scenarios, and 0 times 1/0 is not 0.
"""

from __future__ import annotations

import math

from pyscpb.modeling.algebra import Algebra
from pyscpb.modeling.coefficients import Coefficient, Random, Space
from pyscpb.modeling.forms import Atom, Form, Sum
from pyscpb.stage.graph import LEAVES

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


def guarded(algebra: Algebra, branch: Form, condition: Random, taken_if: bool) -> Form:
    """The branch, with a harmless number for each coefficient that is undefined outside it."""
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
