"""Variables that an equality pins to data. They are coefficients, written as variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from pyscpb.modeling.algebra import Algebra
from pyscpb.modeling.forms import Form


def advice(
    form: Form, equalities: Iterable[tuple[str, Form]], algebra: Algebra, name: Callable[[int], str]
) -> str:
    """What to add to a form's refusal, if a pinned variable stands in one of its nonlinear terms.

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
