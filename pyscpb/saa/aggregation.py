"""The aggregation of cuts: what each θ of the master problem stands for.

The master minimises the mean of its θ, so each cut is scaled by their number.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from pyscpb.common.arrays import Array
from pyscpb.saa.blocks import Blocks
from pyscpb.saa.cut_pool import Slopes
from pyscpb.saa.sample_average import Evaluation, SampleAverage

_GROUPS_PER_VARIABLE, _MOST_GROUPS = 20, 2048  # past these the master costs more than it saves
_MOST_GROUPS_WITH_INTEGERS = 32  # branch and cut solves the master thousands of times
_GROUPS_PER_BLOCK, _GROUPS_OF_FEW_BLOCKS = 8, 256  # more save iterations, and slow the master


class Aggregation(Protocol):
    """It is fixed at the first evaluation, which shows the scenarios that are alike."""

    count: int

    def cuts(self, found: Evaluation) -> tuple[Array, Slopes]:
        """Return the value and the slope of each θ's cut at the evaluated point."""
        ...


def aggregation_for(sample: SampleAverage, found: Evaluation) -> Aggregation:
    if sample.blocks is None:
        return ByScenario(sample, found)
    return ByBlock(sample, sample.blocks, found)


class ByScenario:
    """Each θ stands for a group of scenarios of similar cost."""

    def __init__(self, sample: SampleAverage, found: Evaluation) -> None:
        scenarios, variables = found.slopes.shape
        # Scenarios with the same slope gain nothing from cuts of their own.
        distinct = len(np.unique((found.slopes @ np.sqrt(2 + np.arange(variables))).round(9)))
        most = _MOST_GROUPS_WITH_INTEGERS if len(sample.problem.first.integers) else _MOST_GROUPS
        self.count = min(scenarios, most, _GROUPS_PER_VARIABLE * variables, max(2 * distinct, 16))
        places = _groups_by_cost(found.values, self.count), np.arange(scenarios)
        self._sums = sp.csr_array((self.count * sample.weights, places), (self.count, scenarios))

    def cuts(self, found: Evaluation) -> tuple[Array, Slopes]:
        return self._sums @ found.values, self._sums @ found.slopes


class ByBlock:
    """Each θ stands for one block, in a group of scenarios in which that block's cost is similar.

    Its cuts are sparse, and the master combines any cut of one block with any cut of another.
    """

    def __init__(self, sample: SampleAverage, blocks: Blocks, found: Evaluation) -> None:
        assert found.by_block is not None
        self._blocks, self._features = blocks, sample.features
        wanted = _GROUPS_PER_BLOCK
        if not len(sample.problem.first.integers):
            wanted = max(wanted, _GROUPS_OF_FEW_BLOCKS // blocks.count)
        self._groups = max(min(len(sample), wanted, _MOST_GROUPS // blocks.count), 1)
        self.count = self._groups * blocks.count
        self._group = _groups_by_cost(found.by_block.values, self._groups)
        self._weights = self.count * sample.weights[:, None]

    def cuts(self, found: Evaluation) -> tuple[Array, Slopes]:
        assert found.by_block is not None
        blocks, stage, links = self._blocks, self._blocks.stage, self._blocks.links
        values, duals = found.by_block
        # The slope is c − Tᵀπ. Fixed entries of T need only the groups' sums of π.
        fixed, random = links[~links.value.random], links[links.value.random]
        fixed_terms = self._sums(duals, blocks.of_row)[:, fixed.row] * fixed.value.base
        products = duals[:, random.row] * random.value.at(self._features)
        random_terms = self._sums(products, blocks.of_row[random.row])
        last = np.full(stage.inputs, blocks.count - 1)
        costs = self._sums(stage.cost[: stage.inputs].at(self._features), last)

        terms = np.hstack([-fixed_terms, -random_terms, costs])
        block = np.concatenate([blocks.of_row[fixed.row], blocks.of_row[random.row], last])
        column = np.concatenate([fixed.column, random.column, np.arange(stage.inputs)])
        group, term = np.nonzero(terms)
        places = group * blocks.count + block[term], column[term]
        slopes = sp.csr_array((terms[group, term], places), (self.count, stage.inputs))
        return self._sums(values, np.arange(blocks.count)).ravel(), slopes

    def _sums(self, numbers: Array, block: Array) -> Array:
        """Return each group's weighted sum of each column, which belongs to the given block."""
        width = len(block)
        places = self._group[:, block] * width + np.arange(width)
        sums = np.bincount(places.ravel(), (self._weights * numbers).ravel(), self._groups * width)
        return sums.reshape(self._groups, width)


def _groups_by_cost(costs: Array, groups: int) -> Array:
    """Split the scenarios, which are the first axis, into groups of equal size by their cost."""
    ranks = np.argsort(np.argsort(costs, axis=0, kind="stable"), axis=0)
    return ranks * groups // len(costs)
