"""Tails of a distribution in which every decision has an infeasible second stage.

A hard row such as `stock >= demand` cannot hold for every draw of a normal demand. The problem then
has no solution, although each sample of it has one, which follows the sample's largest draw.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import FeasibilityCuts
from pyscpb.core.deadline import Deadline
from pyscpb.core.errors import ModelError, SolverError
from pyscpb.core.seeds import Purpose, generator
from pyscpb.recourse.feasibility.diagnosis import named_rows
from pyscpb.recourse.feasibility.separation import Separator
from pyscpb.recourse.feasibility.tail_proof import TailProof, Threats, threats_to
from pyscpb.recourse.relaxation import relaxation_of
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.oracle import Failure
from pyscpb.uncertainty.directions import Tail, tails_of

_NEAR_A_CUT = 1e-2  # of the size of its terms; a stochastic method does not end exactly on it
_MOST_SCENARIOS, _MOST_TAILS_SOLVED = 16, 4  # that are examined; one proof is enough
_DRAWS = 64  # that show the spread of each random value
_FAR = 1e3  # spreads
_NO_PROOF = (Failure, ModelError, SolverError)  # the model need not be defined far out


@dataclass(frozen=True)
class UncoveredTail:
    """A tail of a distribution in which no decision has a feasible second stage.

    No decision makes `rows` hold throughout the upper or lower `side` of the random `value`.

    Unless it is `certain`, that is so only if the value has no bound on that side.
    """

    rows: str
    value: str
    side: str
    certain: bool


def follows_the_draws(
    problem: Problem, point: Array, cuts: FeasibilityCuts, deadline: Deadline
) -> bool:
    """Tell whether a decision is set by the sample's most extreme draw in an uncovered tail.

    More draws would then only move it further.
    """
    search = TailSearch(problem, point[: problem.first.variables], deadline)
    found = search.met_by(cuts, np.zeros((0, 0)))
    return found is not None and found.certain


class TailSearch:
    """Finds an uncovered tail of a problem, for a decision in that problem's units."""

    def __init__(self, problem: Problem, decision: Array, deadline: Deadline) -> None:
        self._problem, self._decision = relaxation_of(problem), decision
        self._separator = Separator(problem, deadline)
        self._tails_solved = 0

    def met_by(self, cuts: FeasibilityCuts, infeasible: Array) -> UncoveredTail | None:
        """Find an uncovered tail behind a binding cut, or behind an `infeasible` scenario."""
        failures = [(self._decision, features) for features in infeasible[:_MOST_SCENARIOS]]
        failures += self._across(cuts)
        if not failures or not self._tails:
            return None
        found = None
        for point, features in failures:
            found = self._explain(point, features) or found
            if found is not None and found.certain:
                break
        return found

    def anywhere(self) -> UncoveredTail | None:
        """Find an uncovered tail, even one that no sample reaches. Most models need no solve."""
        problem, threats = self._problem, self._threats
        if not len(threats.place):
            return None
        derived = threats.feature[threats.feature >= problem.sampler.size]
        indirect = set(problem.features.origins(derived, problem.sampler.size).tolist())
        ways = list(zip(threats.feature.tolist(), threats.sign.tolist(), strict=True))
        tightening = set(ways)
        fatal = {ways[k]: threats.place[k] for k in np.flatnonzero(threats.fatal).tolist()}
        suspects = []
        for tail in self._tails:
            if not (tail.endless and tail.certain):
                continue
            way = (tail.value, tail.sign)
            if way in fatal and tail.tied is None:
                return self._finding(np.array([fatal[way]]), tail)
            if way in tightening or tail.value in indirect:
                suspects.append(tail)
        # All upper tails are tried in one scenario, and all lower ones in another.
        for side in ("upper", "lower"):
            if not (tails := [tail for tail in suspects if tail.side == side]):
                continue
            with suppress(*_NO_PROOF):
                move = sum(tail.direction * self._spreads[tail.value] for tail in tails)
                far = self._features(self._draws[:1] + _FAR * move)[0]
                if (found := self._explain(self._decision, far)) and found.certain:
                    return found
        return None

    def _across(self, cuts: FeasibilityCuts) -> list[tuple[Array, Array]]:
        """Return a point just beyond each cut that holds the decision back, with its scenario."""
        if not len(cuts):
            return []
        decision, slopes = self._decision, cuts.slopes[:, : len(self._decision)]
        room = cuts.limits - slopes @ decision
        near = _NEAR_A_CUT * (np.abs(slopes) @ np.abs(decision) + np.abs(slopes).max(axis=1))
        one_step = np.abs(slopes[:, self._problem.first.integers]).max(axis=1, initial=0.0)
        held = np.flatnonzero((room <= np.maximum(near, one_step)) & slopes.any(axis=1))
        # Cuts of the same scenario are crossed together, so that one solve examines them all.
        points: dict[bytes, tuple[Array, Array]] = {}
        for k in held[::-1].tolist():  # the latest cuts come from the furthest draws
            point, features = points.get(cuts.scenarios[k].tobytes(), (decision, cuts.scenarios[k]))
            length = max(cuts.limits[k] - slopes[k] @ point + near[k] / 10, 0.0)
            points[features.tobytes()] = (
                point + length * slopes[k] / (slopes[k] @ slopes[k]),
                features,
            )
        return list(points.values())[:_MOST_SCENARIOS]

    def _explain(self, point: Array, features: Array) -> UncoveredTail | None:
        """Find an uncovered tail among the rows that a point breaks in this scenario."""
        try:
            proof = TailProof(self._problem, self._separator, point, features)
        except _NO_PROOF:
            return None
        suspects, doubtful = [tail for tail in self._tails if proof.involves(tail)], None
        for tail in filter(proof.follows_from_duals, suspects):
            doubtful = self._finding(proof.places(tail), tail)
            if tail.certain:
                return doubtful
        for tail in suspects:
            if tail.certain and self._tails_solved < _MOST_TAILS_SOLVED:
                with suppress(*_NO_PROOF):
                    spread = self._spreads[tail.value]
                    if not proof.worsens(tail, spread):
                        continue
                    self._tails_solved += 1
                    if proof.follows_from_solves(tail, spread):
                        return self._finding(proof.places(tail), tail)
        return doubtful

    def _finding(self, places: Array, tail: Tail) -> UncoveredTail:
        problem = self._problem
        rows = named_rows(problem.second, problem.second_labels, places)
        return UncoveredTail(rows, problem.sampler.names[tail.value], tail.side, tail.certain)

    def _features(self, scenarios: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._problem.features.of(scenarios, self._problem.sampler)

    @cached_property
    def _threats(self) -> Threats:
        return threats_to(self._problem.second, self._problem.sampler.size)

    @cached_property
    def _tails(self) -> list[Tail]:
        sampler = self._problem.sampler
        values = self._problem.features.origins(np.unique(self._threats.feature), sampler.size)
        return tails_of(sampler, values)

    @cached_property
    def _draws(self) -> Array:
        return self._problem.sampler.draw(generator((0, Purpose.GEOMETRY)), _DRAWS)

    @cached_property
    def _spreads(self) -> Array:
        spreads = self._draws.std(axis=0)
        return np.where(spreads > 0, spreads, 1.0)  # such as a count that is nearly always 0
