"""The cost to go of a policy after a period, and its slopes in the states, such as water values."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.checks import integer, within
from pyscpb.core.deadline import NEVER
from pyscpb.core.errors import InfeasibleError, LimitError, ModelError, listed
from pyscpb.core.seeds import Purpose, generator
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.graph.series import series_names
from pyscpb.multistage.policy import MultistagePolicy, branches_of
from pyscpb.multistage.refinement import Points, adopting, refine
from pyscpb.multistage.simulation import walk
from pyscpb.multistage.stage_solver import FIRST_STATE_BOUND
from pyscpb.multistage.tail import Definitions, Tail
from pyscpb.reformulation.risk.measure import RiskMeasure
from pyscpb.tables.names import folded

_PATHS, _MOST_LEVELS = 256, 1000  # that give the simulated means; of a table


@dataclass(frozen=True)
class FutureCost:
    """The expected objective after a period, and by name its `slopes` in what that hands on."""

    value: float
    slopes: dict[str, float]


@dataclass(frozen=True)
class _Question:
    """Rows of the whole model's columns, on one path. Each is asked under all the `regimes`."""

    tail: Tail
    definitions: Definitions
    plans: Array
    path: Array
    regimes: Array
    chances: Array

    def answer(self, policy: MultistagePolicy) -> tuple[Array, Array, tuple[Array, Array]]:
        """Return each plan's value and slopes, and the regimes and states that they lead to."""
        count, regimes = len(self.plans), np.tile(self.regimes, len(self.plans))
        plans, paths = (
            self.plans.repeat(len(self.regimes), axis=0),
            np.tile(self.path, (len(regimes), 1)),
        )
        found = self.tail.solve(policy, regimes, plans, paths)
        is_solved, slopes = np.isfinite(found.values), np.zeros(self.plans.shape)
        by_regime = np.where(is_solved[:, None], found.slopes, np.nan).reshape(
            count, len(self.regimes), -1
        )
        slopes[:, self.tail.inputs] = self.chances @ by_regime
        states = found.variables[is_solved][:, self.tail.node.subproblem.states]
        return found.values.reshape(count, -1) @ self.chances, slopes, (regimes[is_solved], states)


class Valuation:
    """Gives a policy's cost to go. What a question leaves open is at its simulated mean."""

    def __init__(
        self, graph: PolicyGraph, policy: MultistagePolicy, risk: RiskMeasure | None
    ) -> None:
        self._graph, self._policy, self._risk = graph, policy, risk
        paths = graph.sampler.draw(generator((0, Purpose.EVALUATE)), _PATHS)
        found = walk(graph, policy, paths, NEVER)
        if not (is_whole := np.isfinite(found.costs).all(axis=1)).any():
            raise InfeasibleError(
                "The policy fails on every simulated path, so it has no cost to go."
            )
        self._plans, self._paths = found.variables[is_whole], found.paths[is_whole]
        self._branches = found.branches[is_whole]

    def at(self, period: Hashable, variables: Array, values: Array) -> FutureCost:
        """Return the cost to go after a period. NaN marks the variables and values not given."""
        graph = self._graph
        epoch, given = 2 * period_number(graph, period) + 1, np.flatnonzero(~np.isnan(variables))
        question = self._question(epoch, given, variables[None, given], values)
        depends = self._dependence(question, np.zeros((0, len(graph.units))))
        if len(idle := given[~depends[given]]):
            handed = [graph.column_names[k] for k in np.flatnonzero(depends)]
            raise ModelError(
                f"Period {period} does not hand {graph.column_names[idle[0]]} on. It hands on "
                f"{listed(handed) or 'nothing'}."
            )
        [([value], slopes)] = self._answers([question])
        if not np.isfinite(value):
            raise InfeasibleError(
                f"From this state after period {period}, no policy stays feasible."
            )
        self._dependence(question, slopes)
        slopes = graph.factor * slopes[0] / graph.units + 0.0
        named = {graph.column_names[k]: float(slopes[k]) for k in np.flatnonzero(depends)}
        return FutureCost(float(graph.factor * value) + 0.0, named)

    def table(self, columns: Sequence[int], levels: Any) -> Any:
        """Return a DataFrame of the slopes in these variables, each after its own period."""
        import pandas

        graph, questions, rows = self._graph, [], []
        periods, unknown = graph.horizon.epochs // 2, np.full(graph.sampler.size, np.nan)
        own = [graph.column_names[k] for k in columns]
        series = dict(
            zip(
                columns,
                series_names(own, periods[list(columns)], graph.horizon.periods),
                strict=True,
            )
        )
        grids = {
            name: self._levels([k for k in columns if series[k] == name], levels)
            for name in set(series.values())
        }
        for period in np.unique(periods[list(columns)]).tolist():
            plain = self._question(2 * period + 1, np.zeros(0, int), np.zeros((1, 0)), unknown)
            depends = self._dependence(plain, np.zeros((0, len(graph.units))))
            asked = [
                (k, x)
                for k in columns
                if periods[k] == period and depends[k]
                for x in grids[series[k]]
            ]
            if asked:
                plans = plain.plans.repeat(len(asked), axis=0)
                for plan, (column, level) in zip(plans, asked, strict=True):
                    plan[column] = level / graph.units[column]
                plain.definitions.complete(plans, np.zeros(0))
                questions.append(replace(plain, plans=plans))
                rows.append(asked)
        if not questions:
            raise ModelError(
                f"No period hands {listed(own)} on, so it has no slope. See describe()."
            )
        lines = []
        for question, asked, (values, slopes) in zip(
            questions, rows, self._answers(questions), strict=True
        ):
            self._dependence(question, slopes)
            for (column, level), value, slope in zip(asked, values, slopes, strict=True):
                figures = (
                    graph.factor * np.array([slope[column] / graph.units[column], value]) + 0.0
                )
                lines.append(
                    (series[column], graph.horizon.periods[periods[column]], level, *figures)
                )
        return pandas.DataFrame(lines, columns=["variable", "period", "level", "slope", "value"])

    def _levels(self, columns: list[int], levels: Any) -> list[float]:
        """Return so many levels between a series' bounds, or else across its simulated range."""
        if np.ndim(levels) and len(levels):
            return [within("each of levels", each, -1e20, 1e20) for each in levels]
        graph, ends = self._graph, []
        if (count := integer("levels", levels, least=2)) > _MOST_LEVELS:
            raise LimitError(f"A table has at most {_MOST_LEVELS:,} levels.")
        for side, extreme in ((graph.written.lower, np.min), (graph.written.upper, np.max)):
            bounds, seen = side[np.array(columns)], extreme(self._plans[:, columns], axis=0)
            is_usable = (np.abs(bounds.base) < FIRST_STATE_BOUND) & ~bounds.random
            ends.append(extreme(np.where(is_usable, bounds.base, seen) * graph.units[columns]))
        return np.linspace(ends[0], ends[1], count).tolist()

    def _question(self, epoch: int, given: Array, levels: Array, values: Array) -> _Question:
        graph, tail = self._graph, Tail.after(self._graph, epoch)
        transitions, is_given = tail.node.transitions, ~np.isnan(values)
        if len(late := np.flatnonzero(is_given & (graph.timing.values > epoch))):
            raise ModelError(f"{graph.sampler.names[late[0]]} is revealed after that period.")
        path = np.where(is_given, values, self._paths.mean(axis=0))
        plans, definitions = self._plans.mean(axis=0)[None], Definitions(graph, path)
        plans[:, given] = levels / graph.units[given]
        definitions.complete(plans, np.zeros(0))
        branches = self._branches[:, tail.number]
        if is_given[transitions.places].any():
            branches = branches_of(
                graph, tail.number, np.array([-1]), values[None, transitions.places]
            )
        of_chains, counts = np.unique(transitions.leads_to[branches], return_counts=True)
        regimes, chances = of_chains, counts / counts.sum()
        if (grid := self._policy.grid) is not None:
            cells, weights = grid.around(tail.number, graph.memory_on(path, epoch))
            regimes = np.add.outer(of_chains * len(grid.centres[tail.number]), cells).ravel()
            chances = np.outer(chances, weights).ravel()
        return _Question(tail, definitions, plans, path, regimes, chances)

    def _dependence(self, question: _Question, slopes: Array) -> Array:
        """Mark what the cost to go depends on, and move slopes in running sums to their terms."""
        graph = self._graph
        depends = np.isin(np.arange(len(graph.units)), question.tail.inputs)
        question.definitions.pass_back(slopes, depends)
        depends[graph.written.columns :] &= np.isin(
            np.arange(graph.written.columns, len(depends)), graph.level_columns
        )
        return depends

    def _answers(self, questions: list[_Question]) -> list[tuple[Array, Array]]:
        """Return each question's values and slopes, once cuts have been added where it leads."""

        def ask(policy: MultistagePolicy) -> tuple[Array, Points]:
            found, points = [each.answer(policy) for each in questions], {}
            for question, (_, _, own) in zip(questions, found, strict=True):
                if len(own[0]) and not self._graph.is_final(question.tail.number):
                    points[question.tail.node.child] = own
            return np.concatenate([values for values, _, _ in found]), points

        with adopting(self._graph, self._policy, self._risk) as training:
            refine(training, ask)
            return [each.answer(training.policy())[:2] for each in questions]


def period_number(graph: PolicyGraph, label: Hashable) -> int:
    """Return the number of the period with this label."""
    labels = list(map(folded, graph.horizon.periods))
    if folded(label) not in labels:
        known = listed([str(each) for each in graph.horizon.periods])
        raise ModelError(f"There is no period {label!r}. The periods are {known}.")
    return labels.index(folded(label))
