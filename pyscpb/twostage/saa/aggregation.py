"""The aggregation of cuts: what each θ of the master problem stands for.

The master minimises the mean of its θ, so each cut is scaled by their number.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from pyscpb.core.arrays import Array
from pyscpb.core.cuts import Slopes
from pyscpb.core.stage.affine import Entries
from pyscpb.reformulation.risk.measure import outcome_weights
from pyscpb.twostage.saa.blocks import Blocks
from pyscpb.twostage.saa.sample_average import Evaluation, SampleAverage

_GROUPS_PER_VARIABLE, _MOST_GROUPS = 20, 2048  # past these the master costs more than it saves
_MOST_GROUPS_WITH_INTEGERS = 8  # branch and cut solves the master thousands of times
_GROUPS_OF_ALL_BLOCKS = 256  # more save iterations, and slow the master by more than that
_TAIL_GROUPS = 16  # for the scenarios near and beyond CVaR's threshold
# Under another measure, each cut on the risk holds every θ, so there are fewer groups. Blocks get
# more θ in all, since only narrow groups have a nearly constant q / p.
_MOST_UNDER_RISK, _BLOCKS_UNDER_RISK = 64, 1536
# A group's cuts hold each first-stage variable once. With more entries in a round of cuts, the
# master takes longer than the scenarios. With fewer groups, nearly all is left to the tangent.
_ENTRIES_UNDER_RISK, _FEWEST_UNDER_RISK = 10_000, 4


class Aggregation(Protocol):
    """A grouping of the recourse cost into the master problem's `count` variables θ.

    It is fixed at the first evaluation, which shows the scenarios that are alike.
    """

    count: int
    ties: Entries  # rows over x and then θ, each at most 0, that hold beside the cuts

    def cuts(self, found: Evaluation) -> tuple[Array, Slopes]:
        """Return the value and the slope of each θ's cut at the evaluated point."""
        ...


def aggregation_for(sample: SampleAverage, found: Evaluation) -> Aggregation:
    """Choose the aggregation for a sample, given its first evaluation."""
    if sample.problem.risk is not None:
        return UnderRisk(sample, found)
    if sample.blocks is None:
        return ByScenario(sample, found)
    if sample.problem.aversion is not None:
        return ByBlockWithTail(sample, sample.blocks, found)
    assert found.by_block is not None
    groups = groups_for(sample, sample.blocks)
    return ByBlock(sample, sample.blocks, groups_by_cost(found.by_block.values, groups))


def groups_for(sample: SampleAverage, blocks: Blocks) -> int:
    """Return the number of groups of scenarios that each block gets."""
    most = _MOST_GROUPS_WITH_INTEGERS if len(sample.problem.first.integers) else len(sample)
    return max(min(len(sample), most, _GROUPS_OF_ALL_BLOCKS // blocks.count), 1)


class ByScenario:
    """Each θ stands for a group of scenarios of similar cost."""

    ties = Entries.fixed()

    def __init__(self, sample: SampleAverage, found: Evaluation, most: int = _MOST_GROUPS) -> None:
        scenarios, variables = found.slopes.shape
        # Scenarios with the same slope gain nothing from cuts of their own.
        distinct = len(np.unique((found.slopes @ np.sqrt(2 + np.arange(variables))).round(9)))
        most = _MOST_GROUPS_WITH_INTEGERS if len(sample.problem.first.integers) else most
        self.count = min(scenarios, most, _GROUPS_PER_VARIABLE * variables, max(2 * distinct, 16))
        self.group = groups_by_cost(found.values, self.count)
        places = self.group, np.arange(scenarios)
        self._sums = sp.csr_array((self.count * sample.weights, places), (self.count, scenarios))

    def cuts(self, found: Evaluation) -> tuple[Array, Slopes]:
        return self._sums @ found.values, self._sums @ found.slopes


class ByBlock:
    """Cuts by block: each θ stands for one block, in a group of scenarios of similar cost.

    Its cuts are sparse, and the master combines any cut of one block with any cut of another.
    """

    ties = Entries.fixed()

    def __init__(self, sample: SampleAverage, blocks: Blocks, group: Array) -> None:
        """For block b, scenario s is in the group `group[s, b]`."""
        self._blocks, self._features = blocks, sample.features
        self._group, self._groups = group, int(group.max()) + 1
        self.count = self._groups * blocks.count
        self._weights = self.count * sample.weights[:, None]

    def cuts(self, found: Evaluation) -> tuple[Array, Slopes]:
        assert found.by_block is not None
        blocks, stage, links = self._blocks, self._blocks.stage, self._blocks.links
        values, duals = found.by_block
        # The slope is c − Tᵀπ. Fixed entries of T need only the groups' sums of π.
        fixed, random = links[~links.value.random], links[links.value.random]
        fixed_terms = self.sums(duals, blocks.of_row)[:, fixed.row] * fixed.value.base
        products = duals[:, random.row] * random.value.at(self._features)
        random_terms = self.sums(products, blocks.of_row[random.row])
        last = np.full(stage.inputs, blocks.count - 1)
        costs = self.sums(stage.cost[: stage.inputs].at(self._features), last)

        terms = np.hstack([-fixed_terms, -random_terms, costs])
        block = np.concatenate([blocks.of_row[fixed.row], blocks.of_row[random.row], last])
        column = np.concatenate([fixed.column, random.column, np.arange(stage.inputs)])
        group, term = np.nonzero(terms)
        places = group * blocks.count + block[term], column[term]
        slopes = sp.csr_array((terms[group, term], places), (self.count, stage.inputs))
        return self.sums(values, np.arange(blocks.count)).ravel(), slopes

    def sums(self, numbers: Array, block: Array) -> Array:
        """Return each group's weighted sum of each column, which belongs to the given block."""
        width = len(block)
        places = self._group[:, block] * width + np.arange(width)
        sums = np.bincount(places.ravel(), (self._weights * numbers).ravel(), self._groups * width)
        return sums.reshape(self._groups, width)


class ByBlockWithTail:
    """Cuts by block under CVaR: blocks share their groups, and each has a θ for its excess.

    A row in `ties` keeps that θ above the excess of the group's total over the threshold. That is
    exact unless the threshold splits the group, so only such a group needs a dense cut.
    """

    def __init__(self, sample: SampleAverage, blocks: Blocks, found: Evaluation) -> None:
        assert sample.problem.aversion is not None
        self._aversion = aversion = sample.problem.aversion
        order, size = np.argsort(found.values, kind="stable"), len(sample)
        body, tail = np.split(order, [size - math.ceil(size * min(2 * (1 - aversion.level), 1))])
        parts = np.array_split(body, groups_for(sample, blocks)) + np.array_split(
            tail, _TAIL_GROUPS
        )
        self._group = np.empty(size, dtype=int)
        for number, part in enumerate(filter(len, parts)):
            self._group[part] = number
        self._mean = ByBlock(sample, blocks, np.repeat(self._group[:, None], blocks.count, axis=1))

        masses, inputs = np.bincount(self._group, sample.weights), len(found.point)
        self.count = self._mean.count + len(masses)
        places = self._group, np.arange(size)
        self._sums = sp.csr_array((self.count * sample.weights, places), (len(masses), size))
        groups = np.arange(len(masses))
        each = np.arange(self._mean.count)
        weight = aversion.tail_weight
        self.ties = Entries.join(
            [
                Entries.fixed(groups, inputs - 1, -self.count * weight * aversion.unit * masses),
                Entries.fixed(each // blocks.count, inputs + each, weight),
                Entries.fixed(groups, inputs + self._mean.count + groups, -1.0),
            ]
        )

    def cuts(self, found: Evaluation) -> tuple[Array, Slopes]:
        values, slopes = self._mean.cuts(found)
        factor, weight = self.count / self._mean.count, self._aversion.tail_weight
        slopes = sp.hstack([factor * slopes, sp.csr_array((len(values), 1))])

        beyond = found.slopes[:, -1] < 0
        split = (np.bincount(self._group, beyond) > 0) & (np.bincount(self._group, ~beyond) > 0)
        chosen = np.flatnonzero(beyond & split[self._group])
        excess = found.values - self._aversion.neutral_costs(found.point, found.values)
        chosen_slopes = found.slopes[chosen]
        chosen_slopes[:, :-1] *= weight / (1 + weight)
        sums = self._sums[:, chosen]
        tail_slopes = sp.csr_array(sums @ chosen_slopes)
        return np.append(factor * values, sums @ excess[chosen]), sp.vstack(
            [slopes, tail_slopes], format="csr"
        )


class UnderRisk:
    """Under a measure without an extensive form, the θ are group means that bound the risk.

    Let q be the adjusted probabilities at a point, and λ the least q / p in a scenario's group.
    Then the risk is at least Σ λ p Q + Σ (q − λ p) Q. The first sum is one of θ, and gains from all
    their cuts, old and new. The second is convex, and is replaced by its tangent. It is small,
    since scenarios of similar cost have similar q / p.
    """

    ties = Entries.fixed()

    def __init__(self, sample: SampleAverage, found: Evaluation) -> None:
        self._sample, blocks = sample, sample.blocks
        self._means: Aggregation
        if blocks is None:
            self._means = by_scenario = ByScenario(sample, found, _MOST_UNDER_RISK)
            self._group, self._blocks = by_scenario.group, 1
        else:
            room = min(_BLOCKS_UNDER_RISK // blocks.count, _ENTRIES_UNDER_RISK // len(found.point))
            groups = min(len(sample), _MOST_UNDER_RISK, max(room, _FEWEST_UNDER_RISK))
            self._group = groups_by_cost(found.values, max(groups, groups_for(sample, blocks)))
            self._blocks = blocks.count
            self._means = ByBlock(sample, blocks, np.repeat(self._group[:, None], blocks.count, 1))
        self.count = self._means.count

    def cuts(self, found: Evaluation) -> tuple[Array, Slopes]:
        return self._means.cuts(found)

    def risk_cut(self, found: Evaluation) -> tuple[Array, float]:
        """Return the slopes over x and θ and the limit of the cut that is tight at the point."""
        true = self._sample.weights
        adjusted = outcome_weights(self._sample.problem.risk, found.values, true)
        least, possible = np.full(self.count // self._blocks, np.inf), true > 0
        np.minimum.at(least, self._group[possible], adjusted[possible] / true[possible])
        least[np.isinf(least)] = 0.0
        rest = adjusted - least[self._group] * true
        slope = rest @ found.slopes
        shares = np.repeat(least, self._blocks) / self.count
        return np.append(slope, shares), slope @ found.point - rest @ found.values


def groups_by_cost(costs: Array, groups: int) -> Array:
    """Split the scenarios, which are the first axis, into groups of equal size by their cost."""
    ranks = np.argsort(np.argsort(costs, axis=0, kind="stable"), axis=0)
    return ranks * groups // len(costs)
