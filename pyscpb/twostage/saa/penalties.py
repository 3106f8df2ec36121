"""The penalties of a linear second stage, such as shed load, and cuts that bound their mean.

A *shortfall* is a connected set of rows that forces a penalty in one scenario, such as the rows of
one hour. Its duals bound that penalty by an inequality in the few decisions that enter those rows.

A cell's mean scenario sheds no load, though some of its scenarios do. A Benders cut says so for all
hours at once, and the master problem evades it in ever new ways. A penalty cut adds up shortfalls
that lie within one set of penalties, such as those of one hour, and bounds that set's mean alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline
from pyscpb.core.seeds import Purpose
from pyscpb.core.stage.affine import NO_FEATURES, Affine, Entries
from pyscpb.recourse.reweighting import as_solved
from pyscpb.recourse.second_stage import SecondStage, starting_near
from pyscpb.reformulation.forms import extensive_form
from pyscpb.reformulation.problem import Problem
from pyscpb.solvers.linear.highs_oracle import HighsOracle
from pyscpb.solvers.oracle import Batch
from pyscpb.twostage.saa.sample_average import SampleAverage

_AVERAGED = 64  # scenarios, whose mean gives the ordinary duals
_EXPENSIVE = 2.0  # a penalty costs at least this many times what its rows' ordinary duals come to
_ZERO = 1e-9  # relative to the largest penalty; a smaller dual is rounding
_AT_THE_BOUND = 1e-7
_MOST_SETS = 128  # of penalties, that get cuts at one point
# The cut from only the largest shortfalls is the tangent at a safer decision. Each further cut of
# a set keeps this share of them, so one evaluation traces the whole tail.
_THINNING = 3
_PAID = 1e-7  # in scaled units; a smaller penalty is rounding
_NUMBERS = 8_000_000  # of solutions and duals, that are held at once
_SMALL = 1e-10  # a slope that HiGHS would drop


@dataclass(frozen=True)
class Shortfalls:
    """Lower bounds on the penalties of single scenarios, which are affine in the decision x.

    In `scenario[e]`, the penalties in `support[e]` cost at least `level[e] + slope[e] @ x`. They
    cost `size[e]` at the decision where the shortfall was found. Two shortfalls that were found
    together in one scenario mark no penalty in common.
    """

    scenario: Array
    size: Array
    level: Array
    slope: sp.csr_array
    support: sp.csr_array

    def __len__(self) -> int:
        return len(self.scenario)


@dataclass(frozen=True)
class Penalties:
    """The second-stage `variables` that are penalties, each at `cost` for a unit above `lower`.

    In `problem`, the second stage has no other cost.
    """

    problem: Problem
    variables: Array
    cost: Array
    lower: Array

    def shortfalls(
        self, point: Array, scenarios: Array, features: Array, found: Batch
    ) -> Shortfalls:
        """Split the solutions of `problem` in these scenarios into their shortfalls."""
        assert found.duals is not None
        assert found.variables is not None
        stage, count = self.problem.second, len(scenarios)
        own, links, nodes = stage.own_matrix, stage.links, stage.rows + stage.variables
        has_dual = np.abs(found.duals) > _ZERO * self.cost.max()

        # Each scenario has a graph in which the rows with a dual are joined to their variables.
        scenario, entry = np.nonzero(has_dual[:, own.row])
        row_node = scenario * nodes + own.row[entry]
        variable_node = scenario * nodes + stage.rows + own.column[entry]
        terms = found.duals[scenario, own.row[entry]] * _values(
            own.value, features, scenario, entry
        )
        graph = sp.csr_array((np.ones(len(entry)), (row_node, variable_node)), (count * nodes,) * 2)
        part = connected_components(graph, directed=False)[1].reshape(count, nodes)

        worth = np.bincount(variable_node, terms, count * nodes).reshape(count, nodes)
        scenario, penalty = np.nonzero(worth[:, stage.rows + self.variables] > _ZERO * self.cost)
        parts, first, shortfall = np.unique(
            part[scenario, stage.rows + self.variables[penalty]], True, True
        )
        paid = found.variables[scenario, self.variables[penalty]] - self.lower[penalty]
        size = np.bincount(shortfall, self.cost[penalty] * paid, len(parts))
        marks = np.ones(len(penalty)), (shortfall, penalty)
        support, owners = sp.csr_array(marks, (len(parts), len(self.variables))), scenario[first]

        scenario, entry = np.nonzero(has_dual[:, links.row])
        kept = np.isin(part[scenario, links.row[entry]], parts)
        scenario, entry = scenario[kept], entry[kept]
        rows = links.row[entry]
        terms = -found.duals[scenario, rows] * _values(links.value, features, scenario, entry)
        places = parts.searchsorted(part[scenario, rows]), links.column[entry]
        slope = sp.csr_array((terms, places), (len(parts), stage.inputs))
        return Shortfalls(scenarios[owners], size, size - slope @ point, slope, support)


def _values(vector: Affine, features: Array, scenario: Array, entry: Array) -> Array:
    """Return each of these entries in its own scenario."""
    values, random = vector.base[entry], vector.random[entry]
    if random.any():
        place = np.cumsum(vector.random) - 1
        values[random] = vector[vector.random].at(features)[scenario[random], place[entry[random]]]
    return values


_KNOWN: WeakKeyDictionary[Problem, Penalties | None] = WeakKeyDictionary()


def penalties_of(problem: Problem, deadline: Deadline) -> Penalties | None:
    """Find the penalties: variables so expensive that the mean-value problem leaves them unused."""
    problem = as_solved(problem)
    if problem not in _KNOWN:
        _KNOWN[problem] = _penalties(problem, deadline)
    return _KNOWN[problem]


def _penalties(problem: Problem, deadline: Deadline) -> Penalties | None:
    first, second = problem.first, problem.second
    mean = problem.scenarios((0, Purpose.START), _AVERAGED).mean(axis=0)
    form = extensive_form(first, second, mean[None], np.ones(1)).relaxed()
    found = HighsOracle(form, deadline, problem.tuning).solve(NO_FEATURES, NO_FEATURES)
    if not np.isfinite(found.value):
        return None
    terms = np.abs(form.matrix.value.base * found.duals[form.matrix.row])
    worth = np.bincount(form.matrix.column, terms, form.columns)[first.variables :]
    cost, lower = form.cost.base[first.variables :], second.lower.base
    unused = found.variables[first.variables :] - lower <= _AT_THE_BOUND
    chosen = np.flatnonzero((cost > _EXPENSIVE * worth) & unused & ~second.lower.random)
    if not len(chosen):
        return None
    only = np.zeros(second.columns)
    only[second.inputs + chosen] = cost[chosen]
    constant = Affine.fixed(-cost[chosen] @ lower[chosen])
    second = replace(second, cost=Affine.fixed(only), constant=constant)
    penalised = replace(problem, first=first.without_objective(), second=second, common_start=None)
    penalised = starting_near(penalised, found.variables[: first.variables])
    return Penalties(penalised, chosen, cost[chosen], lower[chosen])


@dataclass(frozen=True)
class _Cuts:
    """Cut k adds up the shortfalls in `members[k]`, and bounds the penalties in `sets[k]`."""

    shortfalls: Shortfalls
    members: sp.coo_array
    sets: sp.csr_array


class PenaltyCuts:
    """Finds and keeps the cuts of one sample. They hold for any partition of its scenarios."""

    def __init__(self, sample: SampleAverage, penalties: Penalties) -> None:
        self.penalties, self._width = penalties, sample.problem.second.variables
        self._inputs = sample.problem.second.inputs
        self.sample = sample.of(penalties.problem)
        self._oracle = SecondStage(penalties.problem, sample.deadline)
        self._found: list[_Cuts] = []

    def separate(self, point: Array, paid: Array, least: float) -> float:
        """Add the cuts that are violated by more than `least`, and return the largest violation.

        `paid` is the master's mean of each penalty.
        """
        decision = point[: self.penalties.problem.second.inputs]
        values = self.sample.at(decision).values
        paying = np.flatnonzero((values > _PAID) & np.isfinite(values))
        if not len(paying):
            return 0.0
        shortfalls = self._shortfalls(decision, paying)
        weighted = self.sample.weights[shortfalls.scenario] * shortfalls.size
        sets = _sets_of(shortfalls, weighted)
        overlap = sp.coo_array(sets @ shortfalls.support.T)
        inside = overlap.data == np.diff(shortfalls.support.indptr)[overlap.col]
        within, member = overlap.row[inside], overlap.col[inside]
        violations = np.bincount(within, weighted[member], sets.shape[0]) - sets @ paid

        chosen: list[tuple[int, Array]] = []
        for number in np.flatnonzero(violations > least).tolist():
            members = member[within == number]
            members = members[np.argsort(-shortfalls.size[members], kind="stable")]
            while weighted[members].sum() > least:
                chosen.append((number, members))
                members = members[: len(members) // _THINNING]
        if chosen:
            cut = np.repeat(np.arange(len(chosen)), [len(members) for _, members in chosen])
            places = cut, np.concatenate([members for _, members in chosen])
            marks = sp.coo_array((np.ones(len(cut)), places), (len(chosen), len(shortfalls)))
            self._found.append(_Cuts(shortfalls, marks, sets[[number for number, _ in chosen]]))
        return float(violations.max())

    def rows(self, cell: Array, masses: Array) -> list[tuple[Entries, Array]]:
        """Return the cuts' entries and lower sides, for the extensive form of these cells."""
        return [self._rows(cuts, cell, masses) for cuts in self._found]

    def _rows(self, cuts: _Cuts, cell: Array, masses: Array) -> tuple[Entries, Array]:
        """Each cut is split among the cells that its scenarios are in."""
        penalties, shortfalls = self.penalties, cuts.shortfalls
        scenario = shortfalls.scenario[cuts.members.col]
        pairs, row = np.unique(cuts.members.row * len(masses) + cell[scenario], return_inverse=True)
        cut, own_cell = np.divmod(pairs, len(masses))
        shape = len(pairs), len(shortfalls)
        sums = sp.csr_array((self.sample.weights[scenario], (row, cuts.members.col)), shape)
        slopes = Entries.of(-(sums @ shortfalls.slope))
        row, penalty = cuts.sets[cut].nonzero()
        columns = self._inputs + own_cell[row] * self._width + penalties.variables[penalty]
        costs = masses[own_cell[row]] * penalties.cost[penalty]
        unpaid = np.bincount(row, costs * penalties.lower[penalty], len(pairs))
        entries = [slopes[np.abs(slopes.value.base) > _SMALL], Entries.fixed(row, columns, costs)]
        return Entries.join(entries), sums @ shortfalls.level + unpaid

    def _shortfalls(self, decision: Array, paying: Array) -> Shortfalls:
        """Solve these scenarios again for their duals. From their own bases it takes no pivot."""
        sample, stage, parts = self.sample, self.penalties.problem.second, []
        chunk = max(_NUMBERS // stage.size, 1)
        for first in range(0, len(paying), chunk):
            some = paying[first : first + chunk]
            starts, features = [sample.starts[s] for s in some.tolist()], sample.features[some]
            found = self._oracle.solve_many(decision, features, starts, in_full=True)
            parts.append(self.penalties.shortfalls(decision, some, features, found))
        return Shortfalls(
            np.concatenate([part.scenario for part in parts]),
            np.concatenate([part.size for part in parts]),
            np.concatenate([part.level for part in parts]),
            sp.vstack([part.slope for part in parts], format="csr"),
            sp.vstack([part.support for part in parts], format="csr"),
        )


def _sets_of(shortfalls: Shortfalls, weighted: Array) -> sp.csr_array:
    """Return the distinct supports whose shortfalls cost most."""
    labels = shortfalls.support @ np.sqrt(2 + np.arange(shortfalls.support.shape[1]))
    _, first, kind = np.unique(labels, return_index=True, return_inverse=True)
    costliest = np.argsort(-np.bincount(kind, weighted), kind="stable")[:_MOST_SETS]
    return shortfalls.support[first[costliest]]
