"""SMPS files of more than two periods, as one model over the whole horizon."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.stage.stage import NOTHING
from pyscpb.readers.smps.assembly import FileDefinition, assemble, change_of, notes_on
from pyscpb.readers.smps.chances import Chances
from pyscpb.readers.smps.distributions import CORE
from pyscpb.readers.smps.periods import Periods
from pyscpb.readers.smps.stoch import Group, RandomValue
from pyscpb.readers.smps.targets import BOUNDS, Targets
from pyscpb.reformulation.problem import Horizon, Problem
from pyscpb.uncertainty.processes import ScenarioTree
from pyscpb.uncertainty.sampler import Sampler
from pyscpb.uncertainty.sources import Finite, Source


class HorizonFiles(FileDefinition):
    """A multistage program that comes from SMPS files."""

    def __init__(self, horizon: Horizon) -> None:
        super().__init__(horizon.problem)
        self._horizon = horizon

    def horizon(self) -> Horizon:
        return self._horizon


def horizon_of(
    targets: Targets, periods: Periods, groups: list[Group], chances: Chances
) -> Horizon:
    """Return the whole model, with the period of each column and of each random value."""
    for line, _ in chances.found:
        raise line.error("CHANCE and ICC are supported for two periods only.")
    core, row_periods = targets.core, periods.of_rows.copy()
    np.maximum.at(
        row_periods, indices(core.entry_rows), periods.of_columns[indices(core.entry_columns)]
    )
    row_periods[core.objective] = 0
    sources: list[Source] = []
    names: list[str] = []
    revealed: list[int] = []
    changes = []
    for group in groups:
        uses = indices(
            [_first_use(value, row_periods, periods, core.objective) for value in group.values]
        )
        source: Source
        if group.branchings:
            source, order, own = _tree(group, uses, len(periods.names))
        else:
            source, order = group.source, np.arange(len(uses))
            own = np.full(len(uses), _revealed(group, uses, periods))
        for place, period in zip(order.tolist(), own.tolist(), strict=True):
            if place >= 0:
                if period > uses[place]:
                    _refuse_late_bound(group, place, periods, period)
                changes.append(change_of(group, place, len(names)))
            names.append(
                group.values[place].name if place >= 0 else f"node[{periods.names[period]}]"
            )
            revealed.append(period)
        sources += [source] if len(order) else []
    sampler = Sampler(tuple(sources), tuple(names), input_notes=notes_on(groups))
    # With every row and column in the second period, that stage is the whole model.
    as_one = replace(
        periods, of_rows=0 * periods.of_rows + 1, of_columns=0 * periods.of_columns + 1
    )
    both = assemble(targets, as_one, sampler, changes, chances)
    constant = replace(
        both.second.constant, base=both.second.constant.base + both.first.constant.base
    )
    problem: Problem = replace(both, first=NOTHING, second=replace(both.second, constant=constant))
    return Horizon(problem, periods.names, 2 * periods.of_columns + 1, indices(revealed))


def _first_use(value: RandomValue, row_periods: Array, periods: Periods, objective: int) -> int:
    target = value.target
    if target.kind == "RHS" and target.row == objective:  # a constant, which no decision needs
        return len(periods.names) - 1
    of_column = (
        0
        if target.column < 0 or target.kind in ("RHS", "RANGES")
        else periods.of_columns[target.column]
    )
    return int(max(of_column, 0 if target.kind in BOUNDS else row_periods[target.row]))


def _revealed(group: Group, uses: Array, periods: Periods) -> int:
    """A group is revealed in the period that the file names, or else in the first that uses it."""
    if group.period is not None:
        return group.period
    is_random = (
        np.ptp(group.source.values, axis=0) > 0 if isinstance(group.source, Finite) else uses >= 0
    )
    return int(max(uses[is_random].min(initial=len(periods.names) - 1), 1))


def _refuse_late_bound(group: Group, place: int, periods: Periods, revealed: int) -> None:
    value, source = group.values[place], group.source
    is_certain = isinstance(source, Finite) and not np.ptp(source.values[:, place])
    if value.target.kind in BOUNDS and not is_certain:
        decided = periods.names[periods.of_columns[value.target.column]]
        raise value.line.error(
            f"{value.name} bounds a column of {decided}, but its outcomes are told apart only in "
            f"{periods.names[revealed]}. Name {decided} as their period if the bound is known "
            "then. If it must hold for every outcome, state it as a row."
        )


def _tree(group: Group, uses: Array, count: int) -> tuple[ScenarioTree, Array, Array]:
    """Return the tree, and each value's place in the group (-1 for a label) and period.

    A scenario is in its parent's node before the period in which it branches.
    """
    assert isinstance(group.source, Finite)
    nodes = np.zeros((len(group.branchings), count))
    for scenario, (parent, period, _) in enumerate(group.branchings):
        nodes[scenario] = 0 if parent == CORE else nodes[parent]
        nodes[scenario, period:] = scenario + 1
    nodes = nodes[[is_possible for _, _, is_possible in group.branchings]]
    values = group.source.values
    revealed = _known_from(values, nodes, uses)
    # Files let scenarios branch in the first period and mean one decision there, so only the
    # numbers of that period part them. A number that is revealed later leaves that to the label.
    postponed = values[_first_in_node(nodes[:, 0])][:, (uses == 0) & (revealed > 0)]
    nodes[:, 0] = np.unique(postponed, axis=0, return_inverse=True)[1].ravel()
    periods = np.append(revealed, np.arange(count))
    order = np.argsort(periods, kind="stable")
    table = np.hstack([values, nodes])[:, order]
    tree = ScenarioTree(table, group.source.probabilities, tuple(np.bincount(periods).tolist()))
    return tree, np.where(order < len(uses), order, -1), periods[order]


def _known_from(values: Array, nodes: Array, uses: Array) -> Array:
    """Return the first period, from each value's use on, in which no node leaves it open.

    A scenario may change a number of a period before it branches. Revealing the number in that
    period would tell the scenario from its parent too early.
    """
    revealed = uses.copy()
    for period in range(nodes.shape[1] - 1):
        due = np.flatnonzero(revealed == period)
        own = values[:, due]
        is_open = (own != own[_first_in_node(nodes[:, period])]).any(axis=0)
        revealed[due[is_open]] += 1
    return revealed


def _first_in_node(nodes: Array) -> Array:
    """Return for each scenario the first one that is in the same node."""
    _, first, node = np.unique(nodes, return_index=True, return_inverse=True)
    return first[node]
