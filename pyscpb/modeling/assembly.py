"""Convex rows and an objective, gathered into the arrays of a stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from pyscpb.common.arrays import Array, indices
from pyscpb.modeling.algebra import Algebra
from pyscpb.modeling.coefficients import Coefficient
from pyscpb.modeling.forms import Form
from pyscpb.modeling.variables import Domain
from pyscpb.stage.affine import Entries
from pyscpb.stage.graph import Graph, Node
from pyscpb.stage.stage import OBJECTIVE, Smooth, Squares, Stage


@dataclass(frozen=True, slots=True)
class Convex:
    """An affine form, plus the squares of affine forms, plus nodes of the algebra's graph.

    If `proved`, each of these terms is convex. Otherwise their sum seems to be.
    """

    affine: Form
    squares: tuple[Form, ...] = ()
    smooth: tuple[int, ...] = ()
    proved: bool = True


class Assembly:
    def __init__(self, algebra: Algebra) -> None:
        self.negated: set[int] = set()
        self._algebra = algebra
        self._objective = Form()
        self._rows: list[Form] = []
        self._lower: list[Coefficient] = []
        self._upper: list[Coefficient] = []
        self._squares: list[tuple[int, Form]] = []
        self._smooth: list[tuple[int, int]] = []

    def set_objective(self, objective: Convex) -> None:
        self._objective = objective.affine
        self._add_curved(OBJECTIVE, objective)

    def add_row(self, body: Convex, lower: Coefficient, upper: Coefficient, negated: bool) -> None:
        """The body's constant is ignored: the caller has moved it into the sides."""
        if negated:
            self.negated.add(len(self._rows))
        self._add_curved(len(self._rows), body)
        self._rows.append(body.affine)
        self._lower.append(lower)
        self._upper.append(upper)

    def variables(self) -> set[int]:
        """The numbers of those that appear."""
        forms = chain([self._objective], self._rows, (form for _, form in self._squares))
        return set(self._graph().leaves("variable")).union(*(form.linear for form in forms))

    def stage(self, columns: Array, inputs: int, domains: Sequence[Domain]) -> Stage:
        """The stage in which variable number `n` is `columns[n]`."""
        affine = self._algebra.space.affine
        cost: list[Coefficient] = [0.0] * (inputs + len(domains))
        for variable, value in self._objective.linear.items():
            cost[columns[variable]] = value
        bases = [form for _, form in self._squares]
        return Stage(
            inputs=inputs,
            cost=affine(cost),
            constant=affine([self._objective.constant]),
            lower=affine([domain.lower for domain in domains]),
            upper=affine([domain.upper for domain in domains]),
            matrix=self._entries(self._rows, columns),
            row_lower=affine(self._lower),
            row_upper=affine(self._upper),
            squares=Squares(
                self._entries(bases, columns),
                affine([form.constant for form in bases]),
                indices([owner for owner, _ in self._squares]),
            ),
            smooth=(self._smooth_part(columns),) if self._smooth else (),
            integers=np.flatnonzero([domain.integer for domain in domains]),
        )

    def _add_curved(self, owner: int, body: Convex) -> None:
        self._squares += [(owner, form) for form in body.squares]
        if body.smooth:
            self._smooth.append((owner, self._algebra.nodes.total(list(body.smooth))))

    def _entries(self, forms: list[Form], columns: Array) -> Entries:
        rows = np.repeat(np.arange(len(forms)), indices([len(form.linear) for form in forms]))
        variables = indices([variable for form in forms for variable in form.linear])
        values = [value for form in forms for value in form.linear.values()]
        return Entries(rows, columns[variables], self._algebra.space.affine(values))

    def _graph(self) -> Graph:
        return self._algebra.graph(node for _, node in self._smooth)

    def _smooth_part(self, columns: Array) -> Smooth:
        graph = self._graph()
        variables = graph.leaves("variable")
        places = {variable: j for j, variable in enumerate(variables)}

        def renumbered(node: Node) -> Node:
            if node[0] == "feature":
                return "feature", self._algebra.space.feature(node[1])
            return ("variable", places[node[1]]) if node[0] == "variable" else node

        return Smooth(
            Graph(tuple(map(renumbered, graph.nodes)), graph.outputs),
            column=columns[variables],
            unit=np.ones(len(variables)),
            owner=indices([owner for owner, _ in self._smooth]),
            weight=np.ones(len(self._smooth)),
        )
