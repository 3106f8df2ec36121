"""A multistage program in words: its stages, its states, and when each value is revealed."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pyscpb.api.analysis.description import counted
from pyscpb.core.errors import listed
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.periods import value_periods
from pyscpb.multistage.tree import is_solved_whole
from pyscpb.reformulation.problem import AT_FIRST_USE
from pyscpb.results.escaping import printable

_FIRST_STAGES, _LAST_STAGES, _MOST_PARAMETERS = 4, 2, 12  # that are shown


def describe(graph: PolicyGraph) -> str:
    """Return the text of `MultistageProgram.describe`."""
    own, horizon, whole = graph.problem, graph.horizon, graph.written
    integers = f", {len(whole.integers):,} of them integer" * (len(whole.integers) > 0)
    lines = [
        f"{'Minimise' if own.sign > 0 else 'Maximise'} a {whole.kind} model over "
        f"{len(horizon.periods):,} periods: {whole.variables:,} variables{integers}, and "
        f"{whole.rows:,} rows.",
        "A stage begins whenever random values are revealed:",
    ]
    stages = [_stage_line(graph, number) for number in range(graph.first, len(graph.nodes))]
    if (hidden := len(stages) - _FIRST_STAGES - _LAST_STAGES) > 1:
        stages[_FIRST_STAGES:-_LAST_STAGES] = [f"  ... {hidden:,} more stages"]
    lines += stages
    names = graph.column_names
    if pairs := [f"{names[each.column]} for {names[each.closing]}" for each in horizon.initial]:
        lines.append(f"Initial states: {listed(pairs)}.")
    if horizon.discount is not None:
        lines.append(f"The horizon repeats for ever, at a discount of {horizon.discount:g}.")
    if horizon.untimed:
        lines.append(
            f"Decided at the start, since they have no time index: {listed(list(horizon.untimed))}."
        )
    lines += (
        ["Random values:", *_random_lines(graph)] if own.sampler.size else ["Nothing is random."]
    )
    paths = graph.tree_nodes[-1]
    tree = (
        f"The scenario tree has {paths:,.0f} paths"
        if math.isfinite(paths)
        else "There are too many paths to list"
    )
    lines.append(
        f"{tree}, and the program is solved {'whole' if is_solved_whole(graph) else 'by SDDP'}."
    )
    return "\n".join(
        printable(line.strip()).rjust(len(line)) for line in [*lines, *own.sampler.notes()]
    )


def _stage_line(graph: PolicyGraph, number: int) -> str:
    subproblem = graph.nodes[number].subproblem
    states = _grouped([graph.column_names[column] for column in graph.passed_on(number)])
    if (count := len(subproblem.states)) != len(graph.passed_on(number)):
        states = f"{states} as {counted(count, 'state')}".removeprefix(" as ")
    variables = int((subproblem.columns < graph.written.columns).sum())
    rows = int((subproblem.rows < graph.written.rows).sum())
    sizes = (
        f"{counted(variables, 'variable')}, {counted(rows, 'row')}"
        if len(subproblem.columns)
        else "nothing to decide"
    )
    return f"  {graph.when(number)}: {sizes}" + f"; passes on {states}" * bool(states)


def _grouped(names: Sequence[str]) -> str:
    """List names, with a count for three or more of one component: `stock[1], 12 of order`."""
    groups: dict[str, list[str]] = defaultdict(list)
    for name in names:
        groups[re.sub(r"\[.*?\]", "", name)].append(name)
    return listed(
        [
            ", ".join(own) if len(own) < 3 else f"{len(own):,} of {name}"
            for name, own in groups.items()
        ]
    )


def _treatment(graph: PolicyGraph, places: list[int]) -> str:
    """Say how the training carries the autoregression that gives these values, if one does."""
    if np.isin(places, graph.memory.state_places).any():
        return "; autoregressive, carried as a state"
    is_moved = any(np.isin(move.step.places, places).any() for move in graph.memory.moves)
    return "; autoregressive, on a lattice" * is_moved


def _random_lines(graph: PolicyGraph) -> list[str]:
    groups: dict[str, list[int]] = defaultdict(list)
    for place, name in enumerate(graph.problem.sampler.names):
        if not graph.is_label[place]:
            groups[name.split("[")[0]].append(place)
    lines, periods, labels = [], value_periods(graph), graph.horizon.periods
    for name, places in list(groups.items())[:_MOST_PARAMETERS]:
        random = [k for k in places if graph.timing.values[k]]
        if not random:
            lines.append(f"  {name}: certain")
            continue
        first, last = (labels[end(periods[random])] for end in (np.min, np.max))
        when = f"in period {first}" if first == last else f"in periods {first} to {last}"
        by_use = (graph.horizon.revealed[random] == AT_FIRST_USE).any()
        when += ", where first used" * bool(by_use)
        certain = f"; {len(places) - len(random):,} certain" * (len(random) < len(places))
        lines.append(f"  {name}: revealed {when}{certain}{_treatment(graph, places)}")
    return lines + [f"  ... {len(groups) - len(lines):,} more"] * (len(groups) > len(lines))
