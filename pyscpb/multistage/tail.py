"""What is left of a stage after some decision epoch, with the variables up to then as data.

A period's end need not be a stage's: an order for the next period is decided in the same stage.
Metered states and questions about the cost to go both begin at such a point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER
from pyscpb.core.stage.check import TOLERANCE
from pyscpb.multistage.graph.node import Node
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.multistage.graph.safeguards import Safeguards
from pyscpb.multistage.graph.splitting import split, with_copies
from pyscpb.multistage.policy import MultistagePolicy
from pyscpb.multistage.stage_solver import StageSolutions, solve_node


@dataclass(frozen=True, eq=False)
class Tail:
    """The rest of node `number`, as a `node` with the same outgoing states.

    Its inputs are the whole model's columns `inputs`, and its first variables the columns `own`.
    """

    number: int
    node: Node
    inputs: Array
    own: Array

    @staticmethod
    def after(graph: PolicyGraph, epoch: int) -> Tail:
        number = max(k for k, node in enumerate(graph.nodes) if node.epoch <= epoch)
        node, written = graph.nodes[number], graph.nodes[number].safeguards.written
        columns, outgoing = graph.variable_columns(number), node.subproblem.states
        is_data = np.append(graph.horizon.epochs <= epoch, np.zeros(len(graph.units), dtype=bool))
        is_data[graph.level_columns] = True
        is_later = ~is_data[columns] | (np.arange(len(columns)) >= len(node.subproblem.columns))
        stages = np.concatenate(
            [np.zeros(written.inputs), is_later, np.ones(len(outgoing))]
        ).astype(int)
        kept_until = stages + (np.arange(len(stages)) >= written.columns)
        endless, known = np.full(written.inputs, np.inf), np.zeros(len(node.order), dtype=int)
        freed = with_copies(written.with_inputs_freed(-endless, endless), written.inputs + outgoing)
        early, rest = split(freed, stages, known, 2, kept_until)
        floors = np.append(node.safeguards.floors, np.full(len(outgoing), TOLERANCE))[rest.rows]
        ranges = np.full(len(rest.features), -np.inf), np.full(len(rest.features), np.inf)
        safeguards = Safeguards(
            rest.stage, floors, rest.columns[:0], ranges, node.safeguards.is_doubtful
        )
        columns = np.append(graph.incoming(number), columns)
        return Tail(
            number,
            replace(node, subproblem=rest, order=node.order[rest.features], safeguards=safeguards),
            columns[early.state_columns],
            columns[rest.columns[rest.columns < written.columns]],
        )

    def solve(
        self,
        policy: MultistagePolicy,
        regimes: Array,
        plans: Array,
        paths: Array,
        is_whole: bool = False,
    ) -> StageSolutions:
        """Solve it for each row of the whole model's columns and of the random values."""
        node = self.node
        cuts = policy.costs_to_go[node.child]
        posed = regimes, plans[:, self.inputs], node.features_of(paths[:, node.reads])
        is_whole &= len(node.stage.integers) > 0
        return solve_node(
            node, cuts, *posed, policy.state_bound, NEVER, resume=False, is_whole=is_whole
        )


class Definitions:
    """The rows that define a graph's running sums and levels, on one path."""

    def __init__(self, graph: PolicyGraph, path: Array) -> None:
        whole, problem = graph.whole, graph.problem
        is_known = ~np.isnan(path)
        filled = np.where(is_known, path, problem.sampler.draw(np.random.default_rng(0), 1)[0])
        features = problem.features.of(filled[None], problem.sampler)[0]
        features[graph.timing.origins @ ~is_known > 0] = np.nan
        rows = np.arange(graph.model_rows, whole.rows - len(graph.opening) * graph.is_cyclic)
        terms = whole.matrix.of_rows(rows, whole.rows).at(features, (len(rows), whole.columns))
        self._terms, self._sides = sp.csr_array(terms), whole.row_lower[rows].at(features)
        self._terms.sort_indices()

    def complete(self, plans: Array, kept: Array) -> None:
        """Compute those columns in each plan, in place, but for the `kept` ones."""
        for row, side in enumerate(self._sides):
            columns, factors = self._row(row)
            if columns[-1] not in kept:
                plans[:, columns[-1]] = (side - plans[:, columns[:-1]] @ factors[:-1]) / factors[-1]

    def pass_back(self, slopes: Array, depends: Array) -> None:
        """Turn slopes in running sums into slopes in their terms, in place, and mark those."""
        for row in reversed(range(len(self._sides))):
            columns, factors = self._row(row)
            if len(columns) > 1 and depends[columns[-1]]:
                slopes[:, columns[:-1]] -= slopes[:, columns[-1:]] * factors[:-1] / factors[-1]
                depends[columns] = np.arange(len(columns)) < len(columns) - 1

    def _row(self, row: int) -> tuple[Array, Array]:
        """Return a row's columns and coefficients. The last column is the one that it defines."""
        own = slice(*self._terms.indptr[row : row + 2])
        return self._terms.indices[own], self._terms.data[own]
