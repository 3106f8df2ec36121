"""Joining one stage of many deterministic scenarios into one random stage.

Variables and rows are matched by name. A row or a term that a scenario lacks has zeros there.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache
from itertools import count
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import LimitError, ModelError, distinct
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.graph import ExpressionNode, Graph
from pyscpb.core.stage.labels import Element, Labels
from pyscpb.core.stage.stage import OBJECTIVE, Smooth, Squares, Stage
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite

Key = TypeVar("Key", bound=Hashable)

_MOST_NUMBERS = 200_000_000  # scenarios times the distinct places of their numbers


def places_of(names: Sequence[str], labels: Labels) -> Array:
    """Return the place of each of the labels' variables among these names."""
    place = {name: number for number, name in enumerate(names)}
    return indices([place[variable.name] for variable in labels.variables])


class RandomValues:
    """The numbers that differ between scenarios. Two that always agree are one random value."""

    def __init__(self, scenarios: int) -> None:
        self.scenarios = scenarios
        self._places: dict[bytes, int] = {}
        self._names: dict[str, None] = {}

    def place(self, numbers: Array, name: str) -> int:
        """Return the position of the random value that takes these numbers, and add it if new."""
        if (key := (numbers + 0.0).tobytes()) not in self._places:
            self._places[key] = len(self._places)
            while name in self._names:
                name += "'"
            self._names[name] = None
        return self._places[key]

    def vector(self, table: Array, name_of: Callable[[int], str]) -> Affine:
        """Return the vector that has a row of the table in each scenario."""
        differs = (table != table[0]).any(axis=0)
        entries = np.flatnonzero(differs)
        places = indices(
            [self.place(table[:, entry], name_of(entry)) for entry in entries.tolist()]
        )
        shape = table.shape[1], len(self._places)
        slope = sp.csr_array((np.ones(len(entries)), (entries, places)), shape)
        return Affine(np.where(differs, 0.0, table[0]), slope)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._names)

    def table(self) -> Array:
        """Return a row of the values for each scenario."""
        columns = [np.frombuffer(key) for key in self._places]
        return np.column_stack(columns) if columns else np.zeros((self.scenarios, 0))

    def sampler(self, probabilities: Array) -> Sampler:
        """Return the finite distribution of the values."""
        if not self._places:
            return Sampler()
        return Sampler((Finite(self.table(), probabilities),), self.names)


class StageJoin:
    """Joins one stage of all scenarios. `inputs` holds, for each, the places of its inputs."""

    def __init__(
        self,
        stages: list[tuple[Stage, Labels]],
        names: Sequence[str],
        values: RandomValues,
        decisions: list[str],
        inputs: list[Array],
    ) -> None:
        self._stages, self._names, self._values = [stage for stage, _ in stages], names, values
        own = {v.name: v for _, labels in stages for v in labels.own}
        added = {v.name: v for _, labels in stages for v in labels.variables[len(labels.own) :]}
        self._variables: list[Element] = [*own.values(), *added.values()]
        self._added, self._inputs = len(added), len(decisions)
        self._is_first = not decisions
        self._column_names = [*decisions, *own, *added]
        self._own = [places_of(self._column_names[self._inputs :], labels) for _, labels in stages]
        self._columns = [
            np.append(i, self._inputs + o) for i, o in zip(inputs, self._own, strict=True)
        ]
        # Rows of one name are the same row only if they have the same sides.
        self._row_keys, self._rows = _numbered([_row_keys(*pair) for pair in stages])

    def stage(self) -> tuple[Stage, Labels]:
        """Return the joined stage, with the names of its variables and rows."""
        stages, rows, columns = self._stages, self._rows, self._column_names
        names = [str(key[0]) for key in self._row_keys]

        def sides(part: str, has_side: int, way: float) -> Affine:
            absent = [0.0 if key[has_side] else way * np.inf for key in self._row_keys]
            table = self._table(rows, [getattr(stage, part).base for stage in stages], absent)
            return self._values.vector(table, lambda row: f"the side of {names[row]}")

        costs = self._table(
            self._columns, [stage.cost.base for stage in stages], [0.0] * len(columns)
        )
        constants = np.array([stage.constant.base for stage in stages])
        stage = Stage(
            inputs=self._inputs,
            cost=self._values.vector(costs, lambda column: f"the cost of {columns[column]}"),
            constant=self._values.vector(constants, lambda _: "the objective's constant"),
            lower=Affine.fixed(np.zeros(len(self._variables))),
            upper=Affine.fixed(np.zeros(len(self._variables))),
            matrix=self._entries([stage.matrix for stage in stages], rows, names),
            row_lower=sides("row_lower", 1, -1.0),
            row_upper=sides("row_upper", 2, 1.0),
            squares=self._squares([*names, "the objective"]),
            smooth=self._smooth([*names, "the objective"]),
            integers=self._integers(),
        )
        stage, lower = self._bounds(stage, names, "lower", -1.0)
        stage, upper = self._bounds(stage, names, "upper", 1.0)
        stage = replace(stage, lower=lower, upper=upper)
        negated = frozenset(row for row, key in enumerate(self._row_keys) if key[3])
        return stage, Labels(tuple(self._variables), tuple(distinct(names)), negated, self._added)

    def _table(
        self, places: list[Array], numbers: list[Array], absent: Sequence[float] | Array
    ) -> Array:
        if len(places) * len(absent) > _MOST_NUMBERS:
            raise LimitError(
                f"The {len(places):,} scenarios have {len(absent):,} numbers each, and at most "
                f"{_MOST_NUMBERS:,} in all can be joined. Write one model with mutable Params."
            )
        table = np.tile(np.array(absent, dtype=float), (len(places), 1))
        for row, place, number in zip(table, places, numbers, strict=True):
            row[place] = number
        return table

    def _entries(self, parts: list[Entries], rows: list[Array], names: Sequence[str]) -> Entries:
        width = len(self._column_names)
        keys = [
            r[e.row] * width + c[e.column]
            for e, r, c in zip(parts, rows, self._columns, strict=True)
        ]
        known = np.unique(np.concatenate(keys))
        places = [known.searchsorted(key) for key in keys]
        table = self._table(places, [part.value.base for part in parts], np.zeros(len(known)))
        row, column = np.divmod(known, width)
        vector = self._values.vector(
            table, lambda k: f"{self._column_names[column[k]]} in {names[row[k]]}"
        )
        return Entries(row, column, vector)

    def _bound_table(self, side: str, way: float) -> Array:
        """Return a row of bounds for each scenario, with NaN for the variables that it lacks."""
        numbers = [getattr(each, side).base for each in self._stages]
        return self._table(self._own, numbers, np.full(len(self._variables), np.nan))

    def _bounds(
        self, stage: Stage, names: list[str], side: str, way: float
    ) -> tuple[Stage, Affine]:
        """A decision keeps the bounds of all scenarios. Later, one that only some have is a row."""
        table = self._bound_table(side, way)
        if self._is_first:
            return stage, Affine.fixed(way * np.nanmin(way * table, axis=0))
        table = np.where(
            np.isnan(table), table[np.isnan(table).argmin(axis=0), np.arange(table.shape[1])], table
        )
        finite = np.isfinite(table)
        mixed = np.flatnonzero(finite.any(axis=0) & ~finite.all(axis=0))

        def name_of(variable: int) -> str:
            return f"the {side} bound of {self._variables[variable].name}"

        present = self._values.vector(
            1.0 * finite[:, mixed], lambda k: f"whether there is {name_of(mixed[k])}"
        )
        limits = self._values.vector(
            np.where(finite, table, 0.0)[:, mixed], lambda k: name_of(mixed[k])
        )
        table[:, mixed] = way * np.inf
        names += map(name_of, mixed.tolist())
        entries = Entries(np.arange(len(mixed)), self._inputs + mixed, present)
        none = np.full(len(mixed), -way * np.inf)
        stage = stage.with_rows(entries, *((limits, none) if way < 0 else (none, limits)))
        return stage, self._values.vector(table, name_of)

    def _integers(self) -> Array:
        """A variable that is fixed at a whole number in a scenario counts as an integer there."""
        integer = np.zeros(len(self._variables), dtype=bool)
        for stage, own in zip(self._stages, self._own, strict=True):
            integer[own[stage.integers]] = True
        for stage, own, name in zip(self._stages, self._own, self._names, strict=True):
            whole = (stage.lower.base == stage.upper.base) & (
                stage.lower.base.round() == stage.upper.base
            )
            whole[stage.integers] = True
            if not self._is_first and len(odd := own[integer[own] & ~whole]):
                raise ModelError(
                    f"{self._variables[odd[0]].name} is continuous in the scenario {name}, and an "
                    "integer in another. Give the two kinds different names."
                )
        return np.flatnonzero(integer)

    def _owners(self, rows: Array, owner: Array) -> Array:
        return np.append(rows, OBJECTIVE)[owner]

    def _squares(self, names: list[str]) -> Squares:
        """The squares of a row are matched in their order."""
        keys = []
        for stage, rows in zip(self._stages, self._rows, strict=True):
            counts: dict[int, count[int]] = defaultdict(count)
            keys.append(
                [(o, next(counts[o])) for o in self._owners(rows, stage.squares.owner).tolist()]
            )
        known, places = _numbered(keys)
        terms = [f"a square of {names[owner]}" for owner, _ in known]
        parts = [stage.squares for stage in self._stages]
        offsets = self._table(places, [part.offset.base for part in parts], np.zeros(len(known)))
        return Squares(
            self._entries([part.forms for part in parts], places, terms),
            self._values.vector(offsets, lambda k: f"the constant in {terms[k]}"),
            indices([owner for owner, _ in known]),
        )

    def _smooth(self, names: list[str]) -> tuple[Smooth, ...]:
        """Other nonlinear terms must have the same form in every scenario."""
        outputs = [
            {
                o: out
                for part in stage.smooth
                for o, out in zip(
                    self._owners(rows, part.owner).tolist(), part.graph.outputs, strict=True
                )
            }
            for stage, rows in zip(self._stages, self._rows, strict=True)
        ]
        if not (owners := list(dict.fromkeys(owner for each in outputs for owner in each))):
            return ()
        nodes: dict[ExpressionNode, int] = {}
        columns: dict[int, int] = {}

        def require_alike(shapes: Sequence[object], owner: int) -> None:
            if odd := [
                name for name, shape in zip(self._names, shapes, strict=True) if shape != shapes[0]
            ]:
                raise ModelError(
                    f"The nonlinear terms of {names[owner]} have another form in the scenario "
                    f"{odd[0]} than in {self._names[0]}. Only their numbers may differ, and none "
                    "may be 0 or 1 in only some. Write one model with mutable Params instead."
                )

        @cache
        def join(places: tuple[int, ...], owner: int) -> int:
            found = [s.smooth[0].graph.nodes[p] for s, p in zip(self._stages, places, strict=True)]
            require_alike([(node[0], len(node)) for node in found], owner)
            node = found[0]
            if node[0] == "variable":
                own = [
                    c[s.smooth[0].column[n[1]]]
                    for s, c, n in zip(self._stages, self._columns, found, strict=True)
                ]
                require_alike(own, owner)
                node = "variable", columns.setdefault(int(own[0]), len(columns))
            elif node[0] != "number":
                node = (
                    node[0],
                    *(join(each, owner) for each in zip(*(n[1:] for n in found), strict=True)),
                )
            elif len({n[1] for n in found}) > 1:
                numbers = np.array([n[1] for n in found], dtype=float)
                node = "feature", self._values.place(numbers, f"a number in {names[owner]}")
            return nodes.setdefault(node, len(nodes))

        for owner in owners:
            require_alike([owner in each for each in outputs], owner)
        results = tuple(join(tuple(each[owner] for each in outputs), owner) for owner in owners)
        graph, units = Graph(tuple(nodes), results), np.ones(len(columns))
        return (
            Smooth(graph, indices(list(columns)), units, indices(owners), np.ones(len(owners))),
        )


def _row_keys(stage: Stage, labels: Labels) -> list[tuple[str, bool, bool, bool]]:
    lower, upper = (np.isfinite(side.base).tolist() for side in (stage.row_lower, stage.row_upper))
    negated = [row in labels.negated for row in range(stage.rows)]
    return list(zip(labels.rows, lower, upper, negated, strict=True))


def _numbered(keys: Sequence[Sequence[Key]]) -> tuple[list[Key], list[Array]]:
    """Return the distinct keys, and each list as places among them."""
    known: dict[Key, int] = {}
    places = [indices([known.setdefault(key, len(known)) for key in each]) for each in keys]
    return list(known), places
