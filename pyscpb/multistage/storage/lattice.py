"""The lattice that a policy was solved on, and its match with that of other distributions.

A policy has cuts for each regime. Regimes are numbered in the order of a chain's states, which is
the user's choice, so a saved regime is recognised by the values that lead to it. Where equal values
lead to several regimes, their *signatures* tell them apart. A signature is a number that depends
only on the conditional distribution of all later values. Files hold it under the key "futures".
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import ModelError
from pyscpb.core.records import packed, unpacked
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import Level, branches_of
from pyscpb.multistage.storage.identity import numbers_from

_ROUNDING = 1e-9  # by which the signatures of equivalent regimes may differ


def lattice_data(graph: PolicyGraph) -> list[dict[str, Any]]:
    """Return each stage's branches as JSON data: their values, and the regime after each."""
    return [
        {**_branches(graph, number), "futures": packed(signatures[:, None])}
        for number, signatures in enumerate(_signatures(graph))
    ]


def is_same_lattice(own: list[dict[str, Any]], saved: list[dict[str, Any]]) -> bool:
    """Tell whether two lattices have the same branches, in one order, and the same signatures."""
    return _has_same_branches(own, saved) and all(
        np.allclose(_stored_signatures(one), _stored_signatures(other), rtol=0, atol=_ROUNDING)
        for one, other in zip(own, saved, strict=True)
    )


def matched_regimes(
    graph: PolicyGraph, own: list[dict[str, Any]], saved: list[dict[str, Any]]
) -> list[Array]:
    """Return for each stage the saved regime that stands for each of the graph's after it.

    `own` and `saved` are the `lattice_data` of the graph and of the saved policy.
    """
    unchanged = [np.arange(len(_stored_signatures(stage))) for stage in own]
    if is_same_lattice(own, saved):
        return unchanged
    found = [_matched(one, other) for one, other in zip(own, saved, strict=True)]
    if all(regimes is not None for regimes in found):
        return [regimes for regimes in found if regimes is not None]
    if _has_same_branches(own, saved):  # only the probabilities differ
        return unchanged
    number = [regimes is None for regimes in found].index(True)
    raise ModelError(
        f"This policy tells states of a chain apart in {graph.when(number)}, and the program's "
        "distributions do not. Declare a chain with those states, or pass paths by scenarios= to "
        "the program as it was solved."
    )


def regimes_of_tree(graph: PolicyGraph, tree: Sequence[Level]) -> list[Array]:
    """Return for each level of a scenario tree the regime that follows each of its nodes."""
    found, regimes = [], np.zeros(1, dtype=int)
    for number, level in enumerate(tree):
        node = graph.nodes[number]
        values = level.values[:, node.reads.searchsorted(node.transitions.places)]
        # A node that was dropped has no parent, and no path finds it.
        branches = branches_of(graph, number, regimes[level.parents.clip(min=0)], values)
        regimes = node.transitions.leads_to[branches]
        found.append(regimes)
    return found


def _branches(graph: PolicyGraph, number: int) -> dict[str, Any]:
    names, values = _named_values(graph, number)
    transitions = graph.nodes[number].transitions
    return {
        "names": names,
        "values": packed(values),
        "labels": packed(transitions.values[:, graph.is_label[transitions.places]]),
        "leads_to": transitions.leads_to.tolist(),
    }


def _named_values(graph: PolicyGraph, number: int) -> tuple[list[str], Array]:
    """Return the names and values of a stage's branches, without the numbers of chains' states."""
    transitions = graph.nodes[number].transitions
    is_value = ~graph.is_label[transitions.places]
    names = [graph.problem.sampler.names[k] for k in transitions.places[is_value]]
    return names, transitions.values[:, is_value]


def _signatures(graph: PolicyGraph) -> list[Array]:
    """Return for each stage the signature of each regime after it."""
    found = [np.zeros(graph.nodes[1].transitions.regimes if graph.is_cyclic else 1)]
    for number in reversed(range(1, len(graph.nodes))):
        transitions, (names, values) = graph.nodes[number].transitions, _named_values(graph, number)
        phases = np.arcsinh(values) @ numbers_from(names) + found[-1][transitions.leads_to]
        found.append(transitions.chances @ np.cos(phases))
    return found[::-1]


def _stored_signatures(stage: dict[str, Any]) -> Array:
    return unpacked(stage["futures"], 1)[:, 0]


def _has_same_branches(own: list[dict[str, Any]], saved: list[dict[str, Any]]) -> bool:
    return all(
        one[key] == other[key]
        for one, other in zip(own, saved, strict=True)
        for key in ("names", "values", "labels", "leads_to")
    )


def _matched(own: dict[str, Any], saved: dict[str, Any]) -> Array | None:
    """Return the saved regime for each regime after a stage, or None if one has no sole match."""
    leads_to = indices(saved["leads_to"])
    signatures, own_signatures = _stored_signatures(saved), _stored_signatures(own)
    if len(signatures) == 1:
        return np.zeros(len(own_signatures), dtype=int)
    if not set(saved["names"]) <= set(own["names"]):
        return None
    order = [own["names"].index(name) for name in saved["names"]]
    values = unpacked(own["values"], len(own["names"]))[:, order]
    known = unpacked(saved["values"], len(order))
    spread = np.where(np.ptp(known, axis=0) > 0, np.ptp(known, axis=0), 1.0)
    found: dict[int, int] = {}
    for branch, regime in zip(values, own["leads_to"], strict=True):
        nearest = known[(((known - branch) / spread) ** 2).sum(axis=1).argmin()]
        regimes = leads_to[(known == nearest).all(axis=1)]
        if len(set(regimes.tolist())) > 1:
            regimes = regimes[np.abs(signatures[regimes] - own_signatures[regime]) <= _ROUNDING]
        if not len(regimes):
            return None
        # Saved regimes with equal signatures are as good as each other.
        first = found.setdefault(regime, int(regimes[0]))
        if abs(signatures[first] - signatures[regimes[0]]) > _ROUNDING:
            return None
    return indices([found[regime] for regime in range(len(own_signatures))])
