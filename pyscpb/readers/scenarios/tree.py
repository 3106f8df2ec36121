"""A multistage program given as one Pyomo model for each scenario, with mpi-sppy's node lists.

It is the problem of mpi-sppy's extensive form: scenarios agree on the variables that are listed at
a node which they share, and decide all others in the last stage.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import ModelError
from pyscpb.core.stage.indicators import Indicators
from pyscpb.core.stage.labels import Element
from pyscpb.readers.compiled import dual_place
from pyscpb.readers.pyomo import layout
from pyscpb.readers.pyomo.compiler import Compiler
from pyscpb.readers.pyomo.components import Contents, elements, survey
from pyscpb.readers.scenarios.models import (
    ListedDefinition,
    NodeListing,
    counterparts,
    node_list,
    read_node,
    read_scenarios,
    renamed,
)
from pyscpb.readers.scenarios.tree_join import Tree, joined_on_tree
from pyscpb.reformulation.problem import Horizon, Problem


@dataclass(frozen=True)
class _Scenario:
    """One scenario's nodes, and its whole model as the second stage of `problem`."""

    problem: Problem
    nodes: list[NodeListing]


class TreeDefinition(ListedDefinition):
    """A multistage program from a scenario creator. Each model is compiled as it is created."""

    _one_model = "MultistageProgram.from_model"

    def __init__(
        self,
        creator: Callable[..., Any],
        names: Iterable[Any],
        probabilities: Any,
        keywords: Mapping[str, Any],
    ) -> None:
        scenarios, labels, chances = read_scenarios(creator, names, probabilities, keywords, _read)
        tree = _tree_of(scenarios, labels)
        problems, stages = _with_one_stage_for_each_name(scenarios, tree)
        problem, decided, revealed = joined_on_tree(problems, tree, stages, chances)
        super().__init__(problem)
        periods = tuple(range(1, 2 + max(decided.max(initial=0), revealed.max(initial=0))))
        self._horizon = Horizon(problem, periods, 2 * decided + 1, revealed)

    def horizon(self) -> Horizon:
        return self._horizon

    def indicators(self, targets: list[Any], with_duals: bool) -> Indicators:
        found = super().indicators(targets, with_duals)
        if found.uses_any(dual_place(self._problem, 0)):
            raise ModelError(
                "A program of from_scenarios with many stages has no duals, since its tree is "
                "solved whole. Ask for variables, or write one time-indexed model and call "
                "MultistageProgram.from_model."
            )
        return found


def _read(model: Any, name: str) -> _Scenario:
    read = [read_node(node, name) for node in node_list(model)]
    if not read:
        raise ModelError(
            "The model does not say what is decided when. In the creator, set "
            "model._mpisppy_node_list to a list with mpi-sppy's ScenarioNode for each stage but "
            "the last."
        )
    contents = survey(model)
    layout.adopt(contents, contents.referenced)
    known = set(map(id, contents.variables))
    tied = {id(each): each for _, variables in read for each in variables}
    if foreign := [each for key, each in tied.items() if key not in known]:
        raise ModelError(f"A node lists {foreign[0].name}, which belongs to another model.")
    whole = layout.Layout(Contents(), contents, {"model": model})
    layout.check_objectives(whole)
    whole.write_out_sets()
    compiled = Compiler(whole, []).run(must_be_tied=False)
    unused = [each for key, each in tied.items() if key not in compiled.names]
    return _Scenario(_with_unused(compiled.problem, unused), [node for node, _ in read])


def _with_unused(problem: Problem, variables: list[Any]) -> Problem:
    """Add the listed variables that no row uses. Their bounds bind the node's other scenarios."""
    if not variables:
        return problem
    bounds = [(each.value, each.value) if each.fixed else each.bounds for each in variables]
    lower = [-np.inf if low is None else low for low, _ in bounds]
    upper = [np.inf if high is None else high for _, high in bounds]
    stage = problem.second.with_more_inputs(len(variables)).with_inputs_freed(lower, upper)
    integers = np.append(np.flatnonzero([each.is_integer() for each in variables]), stage.integers)
    labels = problem.second_labels
    return replace(
        problem,
        second=replace(stage, integers=integers),
        second_labels=replace(labels, variables=(*elements(variables), *labels.variables)),
    )


def _tree_of(scenarios: list[_Scenario], names: list[str]) -> Tree:
    """A scenario has nodes of its own after the last that it lists, down to the common depth."""
    depth = max(len(each.nodes) for each in scenarios)
    paths = np.empty((len(scenarios), depth + 1), dtype=int)
    numbers: dict[str, int] = {}
    first_seen: dict[str, tuple[str, str]] = {}
    node_names: list[str] = []
    root = scenarios[0].nodes[0].name
    for path, scenario, name in zip(paths, scenarios, names, strict=True):
        if scenario.nodes[0].name != root:
            raise ModelError(
                f"The scenario {names[0]} begins at the node {root}, and {name} at "
                f"{scenario.nodes[0].name}. All must begin at one node, which mpi-sppy calls ROOT."
            )
        before = "no node"
        for stage, node in enumerate(scenario.nodes):
            parent, witness = first_seen.setdefault(node.name, (before, name))
            if parent != before:
                raise ModelError(
                    f"The node {node.name} follows {parent} in the scenario {witness}, and "
                    f"{before} in {name}, so the nodes form no tree. Give each node a name of its "
                    "own, such as ROOT_0_1 for the second child of ROOT_0."
                )
            if node.name not in numbers:
                numbers[node.name] = len(node_names)
                node_names.append(node.name)
            path[stage], before = numbers[node.name], node.name
        for stage in range(len(scenario.nodes), depth + 1):
            path[stage] = len(node_names)
            node_names.append(name)
    return Tree(paths, node_names, names)


def _with_one_stage_for_each_name(
    scenarios: list[_Scenario], tree: Tree
) -> tuple[list[Problem], dict[str, int]]:
    """Return the problems, in which a name tells its stage, and the stage of each name.

    A variable that scenarios decide in different stages gets a name for each of these.
    """
    problems, listings = _with_common_names(scenarios)
    listed_in: dict[str, set[int]] = defaultdict(set)
    for listing in listings:
        for name, stage in listing.items():
            listed_in[name].add(stage)
    last, visits = tree.paths.shape[1] - 1, np.bincount(tree.paths.ravel())
    own_stages = []
    for problem, listing, path in zip(problems, listings, tree.paths, strict=True):
        # Once a scenario is alone, it knows all, and may decide in the stage that others do.
        is_alone: Array = visits[path] == 1
        unlisted = {
            each.name: min((t for t in listed_in.get(each.name, ()) if is_alone[t]), default=last)
            for each in problem.second_labels.variables
        }
        own_stages.append(unlisted | listing)
    pairs = {pair for own in own_stages for pair in own.items()}
    counts = Counter(name for name, _ in pairs)

    def name_in(name: str, stage: int) -> str:
        return name if counts[name] == 1 else f"{name} in stage {stage + 1}"

    for number, (problem, own) in enumerate(zip(problems, own_stages, strict=True)):
        new = {
            each.name: replace(each, name=name_in(each.name, own[each.name]))
            for each in problem.second_labels.variables
            if counts[each.name] > 1
        }
        problems[number] = replace(problem, second_labels=renamed(problem.second_labels, new))
    return problems, {name_in(name, stage): stage for name, stage in pairs}


def _with_common_names(scenarios: list[_Scenario]) -> tuple[list[Problem], list[dict[str, int]]]:
    """Name each node's variables as its first scenario does, and find the stage that lists them."""
    first_lists: dict[str, NodeListing] = {}
    problems, listings = [], []
    for scenario in scenarios:
        labels = scenario.problem.second_labels
        in_use = {each.name for each in labels.variables}
        new: dict[str, Element] = {}
        stages: dict[str, int] = {}
        for stage, node in enumerate(scenario.nodes):
            first = first_lists.setdefault(node.name, node)
            # A variable that several nodes list is decided at the earliest.
            new = counterparts(first, node, in_use, "variable") | new
            stages = dict.fromkeys(node.tied, stage) | stages
        problems.append(replace(scenario.problem, second_labels=renamed(labels, new)))
        listings.append({new[k].name if k in new else k: stage for k, stage in stages.items()})
    return problems, listings
