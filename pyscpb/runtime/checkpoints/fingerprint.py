"""The fingerprint of a problem, which tells whether a checkpoint belongs to it."""

from __future__ import annotations

import hashlib
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.graph import Graph
from pyscpb.core.stage.stage import Stage
from pyscpb.reformulation.problem import Problem
from pyscpb.uncertainty.identity import identity
from pyscpb.uncertainty.sources import Drawn, Finite

_PROBES = 256
_ROUNDING = 1e-9  # quantiles may differ by this much between machines and versions of SciPy


@dataclass(frozen=True)
class Fingerprint:
    """A digest of the model's numbers, and a summary of draws from each distribution.

    Every format version holds these two, so the bytes that are hashed must never change. A summary
    of draws cannot show a rare event, so `distributions` holds a digest of each one's parameters,
    or None for one that is code, such as a user's sampler. A file calls these "laws", and one of
    version 1 has none.
    """

    digest: str
    summary: Array
    distributions: tuple[str | None, ...] = ()

    @staticmethod
    def of(problem: Problem) -> Fingerprint:
        names = [variable.name for variable in problem.first_labels.variables]
        parts: list[object] = [names, list(problem.sampler.names), float(problem.sign)]
        parts += [*_stage(problem.first), *_stage(problem.second), *_graph(problem.features.graph)]
        for curvature in problem.features.curvatures:
            parts += _vector(curvature.matrix)
        parts += [astuple(requirement) for requirement in problem.requirements]
        summaries = [np.zeros(0)]
        for source in problem.sampler.sources:
            if isinstance(source, Finite):
                parts += [source.values, source.probabilities]
                continue
            if source.uniforms and not isinstance(source, Drawn):
                steps = np.sqrt(2.5 + np.arange(source.uniforms)) + np.pi
                draws = source.transform(np.outer(np.arange(1, _PROBES + 1), steps) % 1)
            else:
                draws = source.draw(np.random.default_rng(0), 16 * _PROBES).reshape(-1, source.size)
            summaries += [np.abs(draws).mean(axis=0), draws.min(axis=0), draws.max(axis=0)]
        # A finite distribution is all in the digest.
        others = [source for source in problem.sampler.sources if not isinstance(source, Finite)]
        digests = tuple(
            None if (distribution := identity(each)) is None else _digest(distribution)
            for each in others
        )
        return Fingerprint(_digest(parts), np.concatenate(summaries), digests)

    def as_data(self) -> dict[str, Any]:
        return {
            "digest": self.digest,
            "summary": self.summary.tolist(),
            "laws": list(self.distributions),
        }

    @staticmethod
    def from_data(data: dict[str, Any]) -> Fingerprint:
        summary = np.array(data["summary"], dtype=float)
        return Fingerprint(data["digest"], summary, tuple(data["laws"]))

    def matches(self, other: Fingerprint) -> bool:
        """Tell whether two fingerprints agree in everything that both hold."""
        if self.digest != other.digest or self.summary.shape != other.summary.shape:
            return False
        for mine, theirs in zip(self.distributions, other.distributions, strict=False):
            if mine is not None and theirs is not None and mine != theirs:
                return False
        return bool(np.allclose(self.summary, other.summary, rtol=_ROUNDING, atol=0.0))

    def vouches_for(self, other: Fingerprint) -> bool:
        """Tell whether the distributions are known to be the same, given that the two match."""
        return None not in self.distributions and self.distributions == other.distributions


def _digest(parts: list[object]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            content = (part + 0.0).astype("<f8").tobytes()
        else:
            content = repr(part).encode()
        digest.update(len(content).to_bytes(8, "little") + content)
    return digest.hexdigest()


def _stage(stage: Stage) -> list[object]:
    parts: list[object] = [stage.inputs, stage.integers, stage.squares.owner]
    for vector in (stage.cost, stage.constant, stage.lower, stage.upper):
        parts += _vector(vector)
    for vector in (stage.row_lower, stage.row_upper, stage.squares.offset):
        parts += _vector(vector)
    parts += [*_entries(stage.matrix), *_entries(stage.squares.forms)]
    for term in stage.smooth:
        parts += [*_graph(term.graph), term.column, term.unit, term.owner, term.weight]
    return parts


def _entries(entries: Entries) -> list[object]:
    entries = entries[np.lexsort((entries.column, entries.row))]
    return [entries.row, entries.column, *_vector(entries.value)]


def _vector(vector: Affine) -> list[object]:
    slope = vector.slope.sorted_indices()
    return [vector.base, slope.indptr, slope.indices, slope.data]


def _graph(graph: Graph) -> list[object]:
    return [[(kind, *map(float, rest)) for kind, *rest in graph.nodes], np.array(graph.outputs)]
