"""mpi-sppy's node lists: which variables a scenario decides at each node that it passes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pyscpb.errors import ModelError
from pyscpb.modeling.components import elements
from pyscpb.stage.labels import Element, Labels


class ManyStagesError(ModelError):
    """A creator of more than two stages was given to a two-stage program."""


@dataclass(frozen=True)
class Node:
    """One scenario's list of the nonanticipative variables of a node.

    mpi-sppy's extensive form does not tie a *surrogate* across scenarios. Such a variable is listed
    only to help progressive hedging.
    """

    name: str
    scenario: str
    listed: tuple[Element, ...]
    surrogates: frozenset[str]

    @property
    def tied(self) -> list[str]:
        return [each.name for each in self.listed if each.name not in self.surrogates]


def node_list(model: Any) -> list[Any]:
    """Return the model's `ScenarioNode`s, from the root on."""
    nodes = list(getattr(model, "_mpisppy_node_list", None) or ())
    if not all(hasattr(node, "nonant_vardata_list") for node in nodes):
        raise ModelError("_mpisppy_node_list must be a list of mpi-sppy's ScenarioNode objects.")
    return sorted(nodes, key=lambda node: getattr(node, "stage", 0))


def read_node(given: Any, scenario: str) -> tuple[Node, list[Any]]:
    """Return the node by names, and the Pyomo variables that it ties."""
    variables = [*given.nonant_vardata_list, *getattr(given, "nonant_ef_suppl_vardata_list", ())]
    variables = list({id(each): each for each in variables}.values())
    untied = set(map(id, getattr(given, "surrogate_vardatas", ())))
    untied -= set(map(id, getattr(given, "nonant_ef_suppl_vardata_list", ())))
    if odd := [each for each in variables if not each.is_variable_type()]:
        raise ModelError(f"The node {given.name} lists {odd[0].name}, which is not a variable.")
    surrogates = elements(each for each in variables if id(each) in untied)
    node = Node(
        str(given.name),
        scenario,
        tuple(elements(variables)),
        frozenset(each.name for each in surrogates),
    )
    return node, [each for each in variables if id(each) not in untied]


def counterparts(first: Node, other: Node, in_use: set[str], role: str) -> dict[str, Element]:
    """Return the first scenario's variable for each that another calls by a different name.

    Variables are matched by name. Where the names differ, they are matched by their place in the
    list, as in mpi-sppy's extensive form, unless that would pair two things that are plainly
    different: elements of one indexed variable, or two variables that the other scenario both has.
    `in_use` holds the names of that scenario's variables, and `role` says what the node's are.
    """
    ours, theirs = ({each.name for each in node.listed} for node in (first, other))
    unmatched = [name for name in first.tied if name not in theirs]
    unmatched += [name for name in other.tied if name not in ours]
    if not unmatched:
        return {}
    if len(first.listed) == len(other.listed):
        pairs = [(a, b) for a, b in zip(first.listed, other.listed, strict=True) if a != b]
        shared = {each.component for each in other.listed if each.name in ours}
        if not any(a.name in in_use or b.component in shared for a, b in pairs):
            return {b.name: a for a, b in pairs if b.name not in other.surrogates}
    raise ModelError(
        f"Only one of the scenarios {first.scenario} and {other.scenario} has the {role} "
        f"{unmatched[0]} in its list for the node {first.name}. Scenarios that share a node must "
        "list the same variables there."
    )


def renamed(labels: Labels, new: Mapping[str, Element]) -> Labels:
    return replace(labels, variables=tuple(new.get(each.name, each) for each in labels.variables))
