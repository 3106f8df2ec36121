"""The scenario tree of finite distributions: its paths, and its solve as one extensive form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.errors import LimitError
from pyscpb.core.stage.affine import Affine, Entries
from pyscpb.core.stage.check import TOLERANCE
from pyscpb.core.stage.stage import NOTHING, Stage
from pyscpb.multistage.graph.node import Layer, ancestors
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.policy import Level
from pyscpb.reformulation.forms import extensive_form, with_foresight
from pyscpb.reformulation.risk.epigraph import Epigraph, RiskNode, with_cost_as_variable
from pyscpb.reformulation.risk.mean_cvar import MeanCVaR
from pyscpb.reformulation.risk.measure import RiskMeasure, form_of, outcome_weights
from pyscpb.results.record import Status
from pyscpb.runtime.options import Options
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.outer_approximation import Branching
from pyscpb.solvers.oracle import Failure
from pyscpb.solvers.risk_cuts import CLOSED, RiskCuts
from pyscpb.uncertainty.processes import ScenarioTree

_MOST_CELLS = 20_000_000  # paths times the numbers on each
_RISK_FIRST = 1e4  # the weight of the nested risk beside the mean that breaks its ties
_NODES = 2000  # of branch and bound, after which the requested gap is enough


def is_listable(graph: PolicyGraph) -> bool:
    """Tell whether a policy can be followed along every path."""
    paths, tuning = graph.tree_nodes[-1], graph.problem.tuning
    cells = paths * (graph.whole.columns + graph.problem.sampler.size)
    work = sum(graph.tree_nodes) * graph.size
    return (
        paths <= tuning.listed_paths and cells <= _MOST_CELLS and work <= tuning.training_work / 10
    )


def tree_size(graph: PolicyGraph) -> float:
    """Return the size of the extensive form, in the units of `Stage.size`."""
    return sum(
        count * max(node.stage.size, 1)
        for count, node in zip(graph.tree_nodes, graph.nodes, strict=True)
    )


def nested_value(layers: list[Layer], costs: Array, risk: RiskMeasure) -> float:
    """Return the nested risk of the costs on a scenario tree, by backward recursion.

    `costs` has a row for each of `all_paths`, and a column for each stage.
    """
    to_go = np.zeros(len(costs))
    for layer, nodes, own in list(zip(layers, ancestors(layers), costs.T, strict=True))[::-1]:
        values = to_go.copy()
        values[nodes] = own + to_go[nodes]
        ends = np.flatnonzero(np.diff(layer.parents)) + 1
        groups = zip(np.split(layer.chances, ends), np.split(values, ends), strict=True)
        to_go = np.array([outcome_weights(risk, each, chances) @ each for chances, each in groups])
    return float(to_go[0])


class TreeForm:
    """The extensive form of a scenario tree, under the mean or a nested risk measure.

    Each node of the tree has one set of variables, which gives nonanticipativity, and its own copy
    of the states that its parent passes on.
    """

    def __init__(self, graph: PolicyGraph, layers: list[Layer], risk: RiskMeasure | None) -> None:
        self._graph, self._layers = graph, layers
        self._columns: list[Array] = []  # for each stage, a row of its columns for each node
        form, passed = NOTHING, np.zeros((1, 0), dtype=int)
        origins, floors = np.zeros(0, dtype=int), []  # for each column, the one that it copies
        for node, layer in zip(graph.nodes, layers, strict=True):
            inputs, endless = node.stage.inputs, np.full(node.stage.inputs, np.inf)
            stage = node.stage.with_inputs_freed(-endless, endless)
            stage = stage if risk is None else with_cost_as_variable(stage)
            copies = extensive_form(NOTHING, stage, node.features_of(layer.values), layer.weights)
            columns = form.variables + np.arange(copies.variables).reshape(
                len(layer.parents), stage.variables
            )
            form = with_foresight(form, copies.with_more_inputs(form.variables))
            ties = columns[:, :inputs].ravel(), passed[layer.parents].ravel()
            each, zeros = np.arange(len(ties[0])), np.zeros(len(ties[0]))
            form = form.with_rows(Entries.fixed([each, each], ties, [[1.0], [-1.0]]), zeros, zeros)
            origins = np.append(origins, columns)
            origins[ties[0]] = origins[ties[1]]
            own = inputs + len(node.subproblem.columns) + np.arange(len(node.subproblem.passing))
            origins[columns[:, own]] = origins[columns[:, node.subproblem.passing]]
            own_floors = np.append(node.safeguards.floors, [TOLERANCE] * (risk is not None))
            floors += [np.tile(own_floors, len(columns)), zeros + TOLERANCE]
            self._columns.append(columns[:, inputs:])
            passed = self._columns[-1][:, node.subproblem.states]
        form, self._floors = _with_switches_direct(form, origins), np.concatenate(floors)
        self.neutral_cost = form.cost.base
        self.stage, self._mean_cvar, self._cuts = form, form_of(risk), None
        if self._mean_cvar is not None:
            self.stage = self._nested(form, self._mean_cvar)
        elif risk is not None:
            self.stage, epigraph = self._with_totals(form, risk)
            self._cuts = RiskCuts(self.stage, epigraph, graph.problem.tuning, self._floors)

    def solve(self, deadline: Deadline, branching: Branching) -> Optimum:
        """Solve the form, by cuts on the risk measure if that has no linear formulation."""
        if self._cuts is not None:
            return self._cuts.solve(deadline, branching)
        tuning = self._graph.problem.tuning
        return solve_deterministic(self.stage, deadline, tuning, branching, self._floors)

    def levels(self, point: Array) -> list[Level]:
        """Split a solution of the form into the decisions at each node of the tree."""
        return [
            Level(layer.parents, layer.values, point[columns[:, : node.stage.variables]] + 0.0)
            for node, layer, columns in zip(
                self._graph.nodes, self._layers, self._columns, strict=True
            )
        ]

    def integers_of(self, levels: Sequence[Level]) -> Array | None:
        """Return the values that a solution of the tree gives to the form's integers, if any."""
        if not levels or not len(self.stage.integers):
            return None
        point = np.zeros(self.stage.variables)
        for level, columns in zip(levels, self._columns, strict=True):
            point[columns[:, : level.variables.shape[1]]] = level.variables
        return point[self.stage.integers].round()

    def with_ties_broken(self, best: Optimum, deadline: Deadline, slack: float = 0.0) -> Array:
        """Return the point with the least mean among those with the optimum's nested risk.

        A node that the measure gives no weight would otherwise be decided at random. Under cuts on
        the measure, a risk within `slack` of the optimum's counts as the same.
        """
        stage, cuts, branching = self.stage, self._cuts, Branching(nodes=_NODES)
        mean = np.pad(self.neutral_cost, (0, stage.columns - len(self.neutral_cost)))
        if cuts is not None and cuts.epigraph.ignores_some(best.point):
            cuts.form = replace(cuts.form, cost=Affine.fixed(mean + _RISK_FIRST * stage.cost.base))
            found = cuts.solve(deadline, replace(branching, tolerance=_RISK_FIRST * slack))
            limit = best.value + max(slack, CLOSED * (1 + abs(best.value)))
            is_tied = math.isfinite(found.value) and stage.cost.base @ found.point <= limit
            return found.point if is_tied else best.point
        if self._mean_cvar is None or self._mean_cvar.mean_weight:
            return best.point
        limit = best.value + 1e-9 * (1 + abs(best.value))
        stage = stage.with_rows(Entries.of(stage.cost.base[None]), [-math.inf], [limit])
        stage = replace(stage, cost=Affine.fixed(mean))
        found = solve_deterministic(
            stage, deadline, self._graph.problem.tuning, branching, self._floors
        )
        return found.point if math.isfinite(found.value) else best.point

    def _with_totals(self, form: Stage, risk: RiskMeasure) -> tuple[Stage, Epigraph]:
        """Give each node a variable for its own cost plus the risk of later ones, for cuts."""
        later = self._columns[-1][:, -1]
        nodes: list[RiskNode] = []
        for layer, columns in zip(self._layers[:0:-1], self._columns[-2::-1], strict=True):
            totals = form.variables + np.arange(len(columns))
            form = form.with_variables(np.zeros(len(totals)), -np.inf, np.inf)
            ends = np.flatnonzero(np.diff(layer.parents)) + 1
            children, chances = np.split(later, ends), np.split(layer.chances, ends)
            nodes += map(RiskNode, totals.tolist(), columns[:, -1:], children, chances)
            later = totals
        form = replace(form, cost=Affine.fixed(np.arange(form.columns) == later[0]))
        return form, Epigraph(risk, nodes)

    def _nested(self, form: Stage, risk: MeanCVaR) -> Stage:
        """Give each node a variable for its own cost plus the risk of all later ones."""

        def new(count: int, lower: float) -> Array:
            nonlocal form
            form = form.with_variables(np.zeros(count), lower, np.inf)
            return np.arange(form.variables - count, form.variables)

        def at_least_0(count: int, *terms: tuple[Array, Array, Array | float]) -> None:
            nonlocal form
            entries = Entries.join([Entries.fixed(*term) for term in terms])
            form = form.with_rows(entries, np.zeros(count), np.full(count, np.inf))

        later = self._columns[-1][:, -1]
        for layer, columns in zip(self._layers[:0:-1], self._columns[-2::-1], strict=True):
            each, children, parents = np.arange(len(columns)), np.arange(len(later)), layer.parents
            totals, thresholds, excess = (
                new(len(each), -np.inf),
                new(len(each), -np.inf),
                new(len(later), 0.0),
            )
            at_least_0(
                len(later),
                (children, excess, 1.0),
                (children, later, -1.0),
                (children, thresholds[parents], 1.0),
            )
            at_least_0(
                len(each),
                (each, totals, 1.0),
                (each, columns[:, -1], -1.0),
                (each, thresholds, -risk.weight),
                (parents, later, -risk.mean_weight * layer.chances),
                (parents, excess, -risk.weight / (1 - risk.level) * layer.chances),
            )
            later = totals
        return replace(form, cost=Affine.fixed(np.arange(form.columns) == later[0]))


def _with_switches_direct(form: Stage, origins: Array) -> Stage:
    """Move each coefficient above 1 from the copy of an integer state to the integer itself.

    A big-M on a continuous copy would turn the tolerance of its tie into a real quantity.
    """
    matrix = form.matrix
    moved = np.isin(origins, form.integers)[matrix.column] & (np.abs(matrix.value.base) > 1)
    columns = np.where(moved, origins[matrix.column], matrix.column)
    return replace(form, matrix=replace(matrix, column=columns))


@dataclass(frozen=True)
class WholeSolution:
    """The best solution found of an extensive form, with a lower bound on its optimum."""

    levels: list[Level]
    bound: float
    status: Status


def has_listed_scenarios(graph: PolicyGraph) -> bool:
    """Tell whether the distributions include an explicit scenario tree."""
    return any(isinstance(source, ScenarioTree) for source in graph.problem.sampler.sources)


def is_solved_whole(graph: PolicyGraph, method: str = "auto") -> bool:
    """Tell whether `method` solves this graph as one extensive form, and not by SDDP."""
    tuning, size = graph.problem.tuning, tree_size(graph)
    if method == "extensive" and graph.is_cyclic:
        raise LimitError('A horizon that repeats has no finite tree. Use method="auto".')
    if method == "extensive" and size > tuning.largest_tree:
        raise LimitError(
            "The scenario tree is too large to solve whole: its variables, rows and nonzeros are "
            f'more than {tuning.largest_tree:,}. Use method="auto".'
        )
    if method != "auto":
        return method == "extensive"
    limit = tuning.largest_tree if has_listed_scenarios(graph) else tuning.whole_tree
    return size <= limit or graph.tree_nodes[-1] == 1


def is_slow_to_close(graph: PolicyGraph, risk: RiskMeasure | None) -> bool:
    """Tell whether the optimum would take many solves of a large form, each with new risk cuts."""
    needs_cuts = risk is not None and form_of(risk) is None
    return needs_cuts and tree_size(graph) > graph.problem.tuning.exact_tree_under_risk


def solve_whole(
    graph: PolicyGraph,
    layers: list[Layer],
    options: Options,
    deadline: Deadline,
    start: Sequence[Level] = (),
) -> WholeSolution | float:
    """Solve the extensive form of a scenario tree, with the integers of `start` as a hint.

    Branch and bound seeks the optimum for some nodes, and then only the gap that is asked for.
    Without a solution, return +inf if the form is infeasible, -inf if it is unbounded, and NaN if
    time ran out.
    """
    form = TreeForm(graph, layers, options.risk)
    found: list[Optimum] = []
    status: Status = "optimal"
    tolerance = (options.absolute_gap or 0.0) / graph.objective_unit
    gap = (options.gap or 0.0) / (1 + (options.gap or 0.0))
    # A form that is slow to close takes half of the gap at once, and leaves half for its ties.
    share = 0.5 if is_slow_to_close(graph, options.risk) else 0.0
    try:
        hint = form.integers_of(start)
        rule = Branching(share * tolerance, hint, _NODES, found.append, share * gap)
        found.append(form.solve(deadline, rule))
        first = found[0]
        if math.isfinite(first.value) and first.value - first.bound > 1e-6 * (1 + abs(first.value)):
            status = "gap_reached"
            if first.value - first.bound > max(tolerance, gap * abs(first.value)):
                hint = first.point[form.stage.integers]
                rule = Branching(tolerance, hint, on_stop=found.append, gap=gap)
                found.append(form.solve(deadline, rule))
    except (Expired, KeyboardInterrupt) as stop:
        status = "time_limit" if isinstance(stop, Expired) else "interrupted"
        if not any(math.isfinite(each.value) for each in found):
            if status == "interrupted":
                raise
            return math.nan
    best = min(found, key=lambda each: each.value)
    if not math.isfinite(best.value):
        return best.value
    point, bound = best.point, max(each.bound for each in found)
    room = max(max(tolerance, gap * abs(best.value)) - (best.value - bound), 0.0)
    if status == "optimal" or (status == "gap_reached" and share):
        try:
            with suppress(Expired, Failure):
                point = form.with_ties_broken(best, deadline, 0.0 if status == "optimal" else room)
        except KeyboardInterrupt:
            status = "interrupted"
    return WholeSolution(form.levels(point), bound, status)
