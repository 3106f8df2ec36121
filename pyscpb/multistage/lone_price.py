"""The chain of a single price, whose optimum is a sure bound on that of the true process.

Each next price is split between its two neighbouring centres, with its mean kept. The cost to go
is concave in a linear price, so that lowers the optimum (Frauendorfer, 1996). Two more centres, far
out, bound the tails.

A log price is split in its logarithm. Given the true path, the chain's price then has a mean that
is no lower, by Jensen's inequality. So the true optimal policy costs more on the chain by at most
the largest amount that it can buy in each period, times the excess of the chain's mean price.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.stage.affine import Affine
from pyscpb.multistage.graph.policy_graph import PolicyGraph
from pyscpb.reformulation.big_m import range_of
from pyscpb.uncertainty.autoregression import Step
from pyscpb.uncertainty.splitting import Quadrature

_TAILS = (1.25, 1.6, 2.1)  # times the outermost centres' distance from the middle
_BEYOND = 1e-12  # the probability of a move from one centre to beyond a far one
_GROUPS = 512  # of an innovation's points, for the mean of its exponential
_FADED = 1e-3  # an innovation of less weight in a log price counts by its mean


@dataclass(frozen=True)
class LonePrice:
    """By node, the `steps` of the one series on a lattice and the `rules` of their innovations.

    For a log price, `amounts` has the most that each node's price can be multiplied by.
    """

    opening: float
    steps: dict[int, Step]
    rules: dict[int, Quadrature]
    amounts: dict[int, float]

    @staticmethod
    def of(graph: PolicyGraph) -> LonePrice | None:
        """Return the price, if it is the only series on the lattice and can be bounded so."""
        is_gridded = ~graph.memory.is_state
        if is_gridded.sum() != 1 or not graph.memory.is_price[is_gridded].all():
            return None
        steps, rules, known = {}, {}, dict[int, Quadrature | None]()
        for number, node in enumerate(graph.nodes):
            for step in (move.of(is_gridded).step for move in node.recall.moves):
                for source, span in node.noise.sampler.spans():
                    for own in np.flatnonzero(np.isin(node.noise.places[span], step.places)):
                        if id(source) not in known:
                            known[id(source)] = Quadrature.of_one(source, int(own))
                        if (rule := known[id(source)]) is None:
                            return None
                        steps[number], rules[number] = step, rule
        amounts = {}
        if any(step.log for step in steps.values()):
            largest = _largest_amounts(graph)
            amounts = {number: largest[step.places[0]] for number, step in steps.items()}
            if graph.is_cyclic or not np.isfinite(list(amounts.values())).all():
                return None
        opening = float(graph.memory.opening[is_gridded][0])
        return LonePrice(opening, steps, rules, amounts) if steps else None

    @property
    def is_log(self) -> bool:
        return bool(self.amounts)

    def shifts(self, number: int, before: Array) -> Array:
        """Return the price, or its logarithm, after each of these if the innovation is 0."""
        return self._straight(self.steps[number].values(np.zeros(1), before)[:, 0])

    def centres(self, number: int, before: Array, reached: Array, inner: Array) -> Array:
        """Return the `inner` centres with those for the tails.

        The centres `before` are `reached` with these probabilities.
        """
        rule, shifts = self.rules[number], self.shifts(number, before)[reached > _BEYOND]
        points, tails = rule.points[:, 0], _BEYOND / reached[reached > _BEYOND]
        low = (shifts + points[rule.weights.cumsum()[:-1].searchsorted(tails)]).min()
        high = (shifts + points[::-1][rule.weights[::-1].cumsum()[:-1].searchsorted(tails)]).max()
        inner = with_tails(self._straight(inner))
        found = np.unique(np.append(inner[(inner > low) & (inner < high)], [low, high]))
        return (np.exp(found) if self.is_log else found)[:, None]

    def chances(self, number: int, before: Array, centres: Array) -> Array:
        """Return the chance of each centre after each of those `before`."""
        nodes = self._straight(centres[:, 0])
        return self.rules[number].split_after(self.shifts(number, before), nodes)

    def excess_cost(self, means: Mapping[int, float]) -> float:
        """Return the most that a policy pays for a log price's having these means on the chain.

        The true means are taken from below, by Jensen's inequality on groups of innovations.
        """
        grouped = {
            key: _grouped(rule) for key, rule in {id(r): r for r in self.rules.values()}.items()
        }
        weights, recent = np.zeros(0), np.zeros((0, 2, _GROUPS))
        median, faded, total = np.array([[self.opening]]), 0.0, 0.0
        for number, step in self.steps.items():
            median, coefficient = step.values(np.zeros(1), median), step.coefficient.item()
            weights = np.append(coefficient * weights, 1.0)
            recent = np.concatenate([recent, grouped[id(self.rules[number])][None]])
            is_kept = np.abs(weights) > _FADED
            faded = coefficient * faded + weights[~is_kept] @ recent[~is_kept].prod(axis=1).sum(
                axis=1
            )
            weights, recent = weights[is_kept], recent[is_kept]
            factors = (recent[:, 0] * np.exp(weights[:, None] * recent[:, 1])).sum(axis=1)
            true = median.item() * np.exp(faded) * factors.prod()
            total += self.amounts[number] * max(means[number] - true, 0.0)
        return total

    def _straight(self, prices: Array) -> Array:
        return np.log(prices) if self.is_log else prices


def with_tails(inner: Array) -> Array:
    """Return a price's centres, and a few beyond them for its spikes."""
    ends, middle = np.array([inner.min(), inner.max()]), np.median(inner)
    return np.append(inner, middle + np.outer(_TAILS, ends - middle))


def _largest_amounts(graph: PolicyGraph) -> Array:
    """Return for each random value the largest slope of the cost in it, or 0 if that is more."""
    whole, size = graph.whole, graph.sampler.size
    costs, constant = whole.cost.slope.copy(), whole.constant.slope.copy()
    costs.resize((whole.columns, size))
    constant.resize((1, size))
    return range_of(Affine(constant.toarray()[0], costs.T.tocsr()), graph.column_ranges)[1].clip(
        min=0
    )


def _grouped(rule: Quadrature) -> Array:
    """Return the probabilities of groups of neighbouring points, and under them their means."""
    group = np.arange(len(rule.weights)) * _GROUPS // len(rule.weights)
    chances = np.bincount(group, rule.weights, _GROUPS)
    sums = np.bincount(group, rule.weights * rule.points[:, 0], _GROUPS)
    return np.array([chances, sums / np.where(chances > 0, chances, 1.0)])
