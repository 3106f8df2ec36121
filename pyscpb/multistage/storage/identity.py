"""The digests that tell whether a saved policy or checkpoint belongs to a model."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine
from pyscpb.core.stage.stage import Stage
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.reformulation.problem import Horizon, Problem
from pyscpb.runtime.checkpoints.file import digest
from pyscpb.runtime.checkpoints.fingerprint import Fingerprint
from pyscpb.uncertainty.features import Features
from pyscpb.uncertainty.sampler import Sampler


def identity(graph: PolicyGraph) -> str:
    """Return a digest of the model and its timing, whatever its distributions and their order.

    Each random value is replaced by a number that its name determines. For a linear model, the
    order of the variables and rows does not matter either.
    """
    own = graph.problem
    certain = replace(own, second=_at(own.second, _probe(own)), features=Features())
    if certain.second.kind == "linear":
        return _with_cycle(graph.horizon, _linear_identity(certain, graph.horizon.epochs))
    return ordered_identity(replace(graph.horizon, problem=replace(certain, sampler=Sampler())))


def _with_cycle(horizon: Horizon, model: str) -> str:
    """Add to a digest how the horizon repeats, if it does. The opening values are no part of it."""
    if horizon.discount is None:
        return model
    names = [each.name for each in horizon.problem.second_labels.variables]
    pairs = sorted((names[each.column], names[each.closing]) for each in horizon.initial)
    return digest([model, horizon.discount, pairs])


def _linear_identity(problem: Problem, epochs: Array) -> str:
    """Return a digest of the variables in the order of their names, and of the sorted rows."""
    stage, names = problem.second, [each.name for each in problem.second_labels.variables]
    order = np.argsort(names, kind="stable")
    is_integer = np.isin(np.arange(stage.columns), stage.integers)
    columns = np.column_stack(
        [stage.cost.base, stage.lower.base, stage.upper.base, epochs, is_integer]
    )
    entries, shape = stage.matrix, (stage.rows, stage.columns)
    matrix = sp.csr_array(
        (entries.value.base, (entries.row, order.argsort()[entries.column])), shape
    )
    matrix.sort_indices()
    terms, sides = (
        np.column_stack([matrix.indices, matrix.data]),
        [stage.row_lower.base, stage.row_upper.base],
    )
    rows = [
        _bytes(np.append(terms[start:end], own))
        for (start, end), own in zip(pairwise(matrix.indptr), np.transpose(sides), strict=True)
    ]
    numbers = [
        _bytes(columns[order]),
        _bytes(np.append(stage.constant.base, problem.sign)),
        *sorted(rows),
    ]
    return digest([sorted(names), hashlib.sha256(b"|".join(numbers)).hexdigest()])


def _bytes(numbers: Array) -> bytes:
    return (numbers + 0.0).astype("<f8").tobytes()


def ordered_identity(horizon: Horizon) -> str:
    """Return a digest of the model, its timing and the order of its random values.

    Stored files hold it, so the bytes that are hashed must never change.
    """
    own = horizon.problem
    names = [variable.name for variable in own.second_labels.variables]
    model = Fingerprint.of(replace(own, sampler=replace(own.sampler, sources=(), names=())))
    return _with_cycle(
        horizon, digest([model.digest, names, own.sampler.names, horizon.epochs.tolist()])
    )


def numbers_from(names: Iterable[str]) -> Array:
    """Return for each name a number between 0.25 and 0.75 that depends on the name alone."""
    return np.array([0.25 + zlib.crc32(name.encode()) / 2**33 for name in names])


def _probe(problem: Problem) -> Array:
    """Return the features at the numbers of the names. The model need not be convex there."""
    values, features = numbers_from(problem.sampler.names), problem.features
    found = np.append(values, np.zeros(features.extra))
    found[list(features.places)] = features.graph.evaluate({"random": values})
    for each in features.curvatures:  # the matrix stands in for its root
        found[each.start : each.start + each.order**2] = each.matrix.at(found)
    return np.nan_to_num(found, nan=1.0, posinf=2.0, neginf=-2.0)


def _at(stage: Stage, features: Array) -> Stage:
    """Return the stage at these features. Single precision hides the order of the sums."""

    def fixed(vector: Affine) -> Affine:
        with np.errstate(over="ignore"):
            rounded = vector.at(features).astype(np.float32)
        return Affine.fixed(np.where(vector.random, rounded, vector.base))

    def fixed_node(node: tuple) -> tuple:
        return ("number", float(np.float32(features[node[1]]))) if node[0] == "feature" else node

    return replace(
        stage.with_numbers(fixed),
        smooth=tuple(
            replace(part, graph=replace(part.graph, nodes=tuple(map(fixed_node, part.graph.nodes))))
            for part in stage.smooth
        ),
    )
