"""A two-stage program from one Pyomo model for each scenario, with mpi-sppy's node lists."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.numvalue import value

from pyscpb.core.arrays import Array
from pyscpb.core.checks import real
from pyscpb.core.errors import Error, ModelError, listed
from pyscpb.core.stage.labels import Element, Labels
from pyscpb.readers.compiled import CompiledDefinition
from pyscpb.readers.pyomo import layout
from pyscpb.readers.pyomo.compiler import Compiler
from pyscpb.readers.pyomo.components import described, elements, members, require_model
from pyscpb.readers.scenarios.two_stage_join import NEGLIGIBLE, joined
from pyscpb.reformulation.problem import Problem

Read = TypeVar("Read")

_SUM = 1e-4  # by which probabilities may miss 1, as when each is rounded


class ManyStagesError(ModelError):
    """A creator of more than two stages was given to a two-stage program."""


@dataclass(frozen=True)
class NodeListing:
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
        """Return the names of the variables on which the node's scenarios must agree."""
        return [each.name for each in self.listed if each.name not in self.surrogates]


def node_list(model: Any) -> list[Any]:
    """Return the model's `ScenarioNode`s, from the root on."""
    nodes = list(getattr(model, "_mpisppy_node_list", None) or ())
    if not all(hasattr(node, "nonant_vardata_list") for node in nodes):
        raise ModelError("_mpisppy_node_list must be a list of mpi-sppy's ScenarioNode objects.")
    return sorted(nodes, key=lambda node: getattr(node, "stage", 0))


def read_node(given: Any, scenario: str) -> tuple[NodeListing, list[Any]]:
    """Return the node by names, and the Pyomo variables that it ties."""
    variables = [*given.nonant_vardata_list, *getattr(given, "nonant_ef_suppl_vardata_list", ())]
    variables = list({id(each): each for each in variables}.values())
    untied = set(map(id, getattr(given, "surrogate_vardatas", ())))
    untied -= set(map(id, getattr(given, "nonant_ef_suppl_vardata_list", ())))
    if odd := [each for each in variables if not each.is_variable_type()]:
        raise ModelError(f"The node {given.name} lists {odd[0].name}, which is not a variable.")
    surrogates = elements(each for each in variables if id(each) in untied)
    node = NodeListing(
        str(given.name),
        scenario,
        tuple(elements(variables)),
        frozenset(each.name for each in surrogates),
    )
    return node, [each for each in variables if id(each) not in untied]


def counterparts(
    first: NodeListing, other: NodeListing, in_use: set[str], role: str
) -> dict[str, Element]:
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
    """Return the labels in which each variable that `new` names is replaced."""
    return replace(labels, variables=tuple(new.get(each.name, each) for each in labels.variables))


class ListedDefinition(CompiledDefinition):
    """The source of a program of listed scenarios, whose Pyomo models are not kept."""

    _one_model = "TwoStageProgram.from_model"

    def add_random(self, target: Any, distribution: Any, replace: bool) -> None:
        raise ModelError(
            "A program of listed scenarios has no distributions. For those, write one model with "
            f"mutable Params, and call {self._one_model}."
        )

    def names_of(self, component: Any) -> list[str]:
        """Return the names of the elements of a component of any scenario's model."""
        if not hasattr(component, "is_indexed"):
            raise ModelError(f"The program does not know {described(component)}. Use a name.")
        return [element.name for element in elements(members(component))]


class ScenarioDefinition(ListedDefinition):
    """A two-stage program from a scenario creator. Each model is compiled as it is created."""

    def __init__(
        self,
        creator: Callable[..., Any],
        names: Iterable[Any],
        first_stage: Any,
        probabilities: Any,
        keywords: Mapping[str, Any],
    ) -> None:
        chosen = None if first_stage is None else layout.as_list(first_stage)

        def read(model: Any, name: str) -> tuple[Problem, NodeListing | None]:
            if chosen is None:
                root, variables = _root(model, name)
            else:
                root, variables = None, _named(model, chosen)
            compiled = Compiler(layout.split(model, variables), []).run(must_be_tied=False)
            return compiled.problem, root

        scenarios, labels, chances = read_scenarios(creator, names, probabilities, keywords, read)
        first_root = scenarios[0][1]
        problems = [_with_names_of(first_root, root, problem) for problem, root in scenarios]
        # The lists have been compared, and a scenario with a surrogate lacks that decision.
        optional = {each.name for _, root in scenarios if root is not None for each in root.listed}
        super().__init__(joined(problems, labels, chances, optional))


def read_scenarios(
    creator: Callable[..., Any],
    names: Iterable[Any],
    probabilities: Any,
    keywords: Mapping[str, Any],
    read: Callable[[Any, str], Read],
) -> tuple[list[Read], list[str], Array]:
    """Create each model. Return what `read` makes of them, their names and their probabilities."""
    if not callable(creator):
        raise ModelError(
            f"The creator must be a function of a scenario's name, not {described(creator)}."
        )
    if isinstance(names, str) or not isinstance(names, Iterable) or not (names := list(names)):
        raise ModelError(f'names must list the scenarios, as in ["low", "high"], not {names!r}.')
    labels = [str(name) for name in names]
    if twice := [name for name, count in Counter(labels).items() if count > 1]:
        raise ModelError(f"The scenario {twice[0]} is named twice.")
    scenarios, stated = [], []
    for name, label in zip(names, labels, strict=True):
        model = creator(name, **keywords)
        try:
            require_model(model, "What the creator returns")
            with PauseGC():
                scenarios.append(read(model, label))
        except Error as error:
            raise type(error)(f"In the scenario {name}: {error}") from None
        probability = getattr(model, "_mpisppy_probability", "uniform")
        is_pyomo = hasattr(probability, "is_expression_type")  # such as a Param
        stated.append(value(probability) if is_pyomo else probability)
    if probabilities is not None:
        stated = _in_order(probabilities, names)
    return scenarios, labels, _probabilities(stated, labels)


def _named(model: Any, chosen: list[Any]) -> list[Any]:
    found = [model.find_component(name) if isinstance(name, str) else None for name in chosen]
    if missing := [str(name) for name, each in zip(chosen, found, strict=True) if each is None]:
        raise ModelError(
            f"first_stage lists {listed(missing)}, which is not the name of a component."
        )
    return found


def _root(model: Any, name: str) -> tuple[NodeListing, list[Any]]:
    nodes = node_list(model)
    if not nodes:
        raise ModelError(
            "The model does not say what its first stage is. Pass the names of those variables, "
            'as in first_stage=["x"], or call mpi-sppy\'s attach_root_node in the creator.'
        )
    if len(nodes) > 1:
        raise ManyStagesError(
            f"The model has {len(nodes) + 1} stages, and a TwoStageProgram has two. Call "
            "MultistageProgram.from_scenarios with the same creator and names."
        )
    root, variables = read_node(nodes[0], name)
    if not variables:
        raise ModelError(
            f"The node {root.name} ties no variable, so nothing is decided before the scenario is "
            "known. List the first-stage variables in its nonant_list."
        )
    return root, variables


def _with_names_of(
    first_root: NodeListing | None, root: NodeListing | None, problem: Problem
) -> Problem:
    """Return the problem whose first-stage variables are named as in the first scenario."""
    if first_root is None or root is None or root.listed == first_root.listed:
        return problem
    labels = problem.first_labels
    in_use = {each.name for each in labels.variables + problem.second_labels.variables}
    new = counterparts(first_root, root, in_use, "first-stage variable")
    return replace(problem, first_labels=renamed(labels, new))


def _in_order(probabilities: Any, names: Sequence[Any]) -> list[Any]:
    if hasattr(probabilities, "keys"):
        if missing := [str(name) for name in names if name not in probabilities]:
            raise ModelError(f"probabilities has none for the scenario {listed(missing)}.")
        return [probabilities[name] for name in names]
    given = list(probabilities) if isinstance(probabilities, Iterable) else []
    if len(given) != len(names):
        raise ModelError(
            f"probabilities must have a number for each of the {len(names):,} scenarios."
        )
    return given


def _probabilities(stated: list[Any], names: Sequence[str]) -> Array:
    """Check the probabilities. A scenario that states none has an equal share, as in mpi-sppy."""
    shares = np.array(
        [1 / len(names) if each in ("uniform", None) else real(each) for each in stated]
    )
    for name, share, each in zip(names, shares, stated, strict=True):
        if not 0 <= share < math.inf:
            raise ModelError(
                f"The probability of the scenario {name} must be at least 0, not {each!r}."
            )
    if abs(shares.sum() - 1) > _SUM:
        raise ModelError(
            f"The scenarios' probabilities sum to {shares.sum():.6g}, and must sum to 1."
        )
    return np.where(shares > 0, shares / shares.sum(), NEGLIGIBLE)
