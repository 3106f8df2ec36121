"""Drawing scenarios from independent sources, and weighted sets of scenarios."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from pyscpb.core.arrays import Array, indices
from pyscpb.core.errors import Error, ModelError, listed
from pyscpb.uncertainty.designs import SOBOL_DIMENSIONS, Design, uniforms
from pyscpb.uncertainty.proposal import Proposal
from pyscpb.uncertainty.sources import Finite, Source, Tables
from pyscpb.uncertainty.strata import Stratum
from pyscpb.uncertainty.survey import chunk_size

_LARGEST_POOL = 2**15  # scenarios, past which a pool grows no more, since nothing interrupts it


@dataclass(frozen=True)
class Sampler:
    """The joint distribution of all random values, and the design by which it is sampled.

    A scenario is the values of the independent `sources`, side by side. `names` has a name for each
    value.
    """

    sources: tuple[Source, ...] = ()
    names: tuple[str, ...] = ()
    design: Design = "sobol"
    input_notes: tuple[str, ...] = ()  # how the distributions differ from those that were given
    written_order: tuple[int, ...] = ()  # of the values, if they come from a model's Params

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def positional(self) -> list[int]:
        """The places of the values, in the order in which a user lists them without names."""
        return list(self.written_order or range(self.size))

    @cached_property
    def dimensions(self) -> int:
        """Return how many uniform numbers make a scenario."""
        return sum(source.uniforms for source in self.sources)

    def spans(self) -> list[tuple[Source, slice]]:
        """Return each source with the slice of a scenario that it fills."""
        ends = np.cumsum([source.size for source in self.sources], dtype=int).tolist()
        return [(s, slice(end - s.size, end)) for s, end in zip(self.sources, ends, strict=True)]

    def part(self, chosen: Sequence[int]) -> tuple[Sampler, Array]:
        """Return the sampler of some of the sources, and the places of their values."""
        spans = self.spans()
        places = indices([p for k in chosen for p in range(spans[k][1].start, spans[k][1].stop)])
        names = tuple(self.names[place] for place in places)
        return Sampler(tuple(spans[k][0] for k in chosen), names, self.design), places

    @cached_property
    def _merged(self) -> list[tuple[Source, slice]]:
        """`spans`, with neighbouring small tables as one source, which is faster to draw from."""
        merged: list[tuple[Source, slice]] = []
        for small, group in groupby(self.spans(), lambda pair: Tables.takes(pair[0])):
            pairs = list(group)
            if small and len(pairs) > 1:
                span = slice(pairs[0][1].start, pairs[-1][1].stop)
                pairs = [(Tables.of([source for source, _ in pairs]), span)]
            merged += pairs
        return merged

    def draw(self, rng: np.random.Generator, count: int, design: Design | None = None) -> Array:
        """Draw `count` scenarios, a row each, by this design or else by the sampler's own."""
        return self.at(uniforms(design or self.design, rng, count, self.dimensions), rng)

    def sample(self, rng: np.random.Generator, count: int, proposal: Proposal) -> ScenarioSet:
        """Draw `count` scenarios from a proposal, with the weights of importance sampling."""
        if not proposal:
            return ScenarioSet.equally_likely(self.draw(rng, count))
        cube, ratios = proposal.transform(uniforms(self.design, rng, count, 1 + self.dimensions))
        return self.with_outliers(self.at(cube, rng), ratios, proposal, rng)

    def with_outliers(
        self, scenarios: Array, ratios: Array, proposal: Proposal, rng: np.random.Generator
    ) -> ScenarioSet:
        """Put draws from the proposal's strata into some of the scenarios, and weight them all.

        `ratios` are the likelihood ratios so far. A source's draws in the scenarios and many more
        form a pool, of which each scenario holds a random member. Some are replaced by members of
        a stratum, and the weights lead back to the pool, whose mean is unbiased.
        """
        if not proposal.strata:
            return ScenarioSet.with_ratios(scenarios, ratios)
        count, pools = len(scenarios), []
        for source, span in self.spans():
            if (value := self.names[span.start]) not in proposal.strata:
                continue
            strata, shares = zip(*proposal.strata[value], strict=True)
            size = max(int(min(count, _LARGEST_POOL) * proposal.oversampling(value)), count)
            members = self._members(source, span, rng, scenarios[:, span], size, strata)
            pools += [(span, size, *each) for each in zip(strata, shares, members, strict=True)]
        free, parts = rng.permutation(count)[: count // 2], []
        for span, size, stratum, share, own in pools:
            # No member is used twice, so the largest weighted value shows what one draw can move.
            rows, free = np.split(free, [min(len(own), int(share * count + rng.random()))])
            scenarios[rows, span] = rng.permutation(own)[: len(rows)]
            parts.append((span, stratum, len(rows) / count, size / max(len(own), 1)))
        density = np.ones(count)
        for span, stratum, share, height in parts:
            density += share * (height * stratum.holds(scenarios[:, span]) - 1)
        return ScenarioSet.with_ratios(scenarios, ratios / density)

    def _members(
        self,
        source: Source,
        span: slice,
        rng: np.random.Generator,
        first: Array,
        size: int,
        strata: Sequence[Stratum],
    ) -> list[Array]:
        """Return each stratum's members among `size` draws, which begin with the `first` ones."""
        found = [[first[stratum.holds(first)]] for stratum in strata]
        chunk = chunk_size(source.size)
        for start in range(len(first), size, chunk):
            draws = self.draws_of(source, span, rng, min(chunk, size - start))
            for own, stratum in zip(found, strata, strict=True):
                own.append(draws[np.flatnonzero(stratum.holds(draws))])
        return [np.vstack(own) for own in found]

    def draws_of(self, source: Source, span: slice, rng: np.random.Generator, count: int) -> Array:
        """Return checked draws of one source that has no inverse CDF, which fills this span."""
        draws = self._values(source, span, np.zeros((count, 0)), rng)
        check_finite(draws, self.names[span])
        return draws

    def at(self, cube: Array, rng: np.random.Generator) -> Array:
        """Transform points of the unit cube into scenarios.

        Sources that have no inverse CDF draw from `rng` instead.
        """
        scenarios, used = np.empty((len(cube), self.size)), 0
        for source, span in self._merged:
            own = cube[:, used : used + source.uniforms]
            scenarios[:, span] = self._values(source, span, own, rng)
            used += source.uniforms
        check_finite(scenarios, self.names)
        return scenarios

    @property
    def scenario_count(self) -> int | None:
        """How many scenarios there are, or None for infinitely many."""
        finite = [source for source in self.sources if isinstance(source, Finite)]
        if len(finite) < len(self.sources):
            return None
        return math.prod(len(source.probabilities) for source in finite)

    def ends(self) -> tuple[Array, Array]:
        """The least and the largest of each value; infinite where the support is no box."""
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for source, span in self.spans():
            if (box := source.box()) is not None:
                low[span], high[span] = box
        return low, high

    def enumerate(self) -> tuple[Array, Array]:
        """Every scenario of a finite distribution, and its probability."""
        count = self.scenario_count
        assert count is not None
        scenarios, weights, rest = np.empty((count, self.size)), np.ones(count), np.arange(count)
        for source, span in self.spans():
            assert isinstance(source, Finite)
            rest, chosen = np.divmod(rest, len(source.probabilities))
            scenarios[:, span] = source.values[chosen]
            weights *= source.probabilities[chosen]
        return scenarios, weights

    def notes(self) -> list[str]:
        """Return the result's notes on the input, and on values that the design cannot stratify."""
        if self.design == "independent":
            return list(self.input_notes)
        notes = [
            f"{self._named(span)} is drawn independently, not by the {self.design} design, "
            "since its distribution has no inverse CDF."
            for source, span in self.spans()
            if not source.uniforms
        ]
        if self.design == "sobol" and self.dimensions > SOBOL_DIMENSIONS:
            notes.append(
                f"Random values past Sobol's {SOBOL_DIMENSIONS:,} are drawn independently."
            )
        return [*self.input_notes, *notes]

    def show(self, scenario: Array, positions: Array | None = None) -> str:
        """Return a scenario's values as text for a message: `demand = 412.7, price = 3`."""
        chosen = range(self.size) if positions is None else positions
        return listed([f"{self.names[i]} = {scenario[i]:.6g}" for i in chosen])

    def _named(self, span: slice) -> str:
        return listed(list(self.names[span]))

    def _values(self, source: Source, span: slice, cube: Array, rng: np.random.Generator) -> Array:
        try:
            values = source.transform(cube) if source.uniforms else source.draw(rng, len(cube))
        except Error:
            raise
        except Exception as error:
            raise ModelError(
                f"The distribution of {self._named(span)} raised {error!r} when asked for "
                f"{len(cube)} draws. A sampler is called as sampler(rng, size)."
            ) from error
        return self._shaped(values, len(cube), span)

    def _shaped(self, values: Array, count: int, span: slice) -> Array:
        width = span.stop - span.start
        if values.size != count * width or (count > 1 and len(values) != count):
            raise ModelError(
                f"The distribution of {self._named(span)} gave an array of shape {values.shape} "
                f"for {count} draws. It must give a row of {width} for each draw."
            )
        return values.reshape(count, width)


def check_finite(draws: Array, names: Sequence[str]) -> None:
    """Raise a `ModelError` that names the random value if a draw is infinite or NaN."""
    if not np.isfinite(draws).all():
        row, column = np.argwhere(~np.isfinite(draws))[0]
        raise ModelError(
            f"The distribution of {names[column]} gave {draws[row, column]}. "
            "Check its parameters: every draw must be a finite number."
        )


@dataclass(frozen=True)
class ScenarioSet:
    """Weighted scenarios, a row of `features` each, over which an expectation is taken.

    An `exhaustive` set holds every scenario with its probability, so its sums are exact. Any other
    set is a sample, whatever its weights are, and its sums have a sampling error.

    The weights sum to 1. `mass` times a weighted sum is unbiased: under importance sampling it is
    the mean likelihood ratio, and otherwise it is 1.
    """

    features: Array
    weights: Array
    exhaustive: bool = False
    mass: float = 1.0

    @staticmethod
    def equally_likely(features: Array) -> ScenarioSet:
        return ScenarioSet(features, np.full(len(features), 1 / len(features)))

    @staticmethod
    def with_ratios(features: Array, ratios: Array) -> ScenarioSet:
        """Weight a sample by its likelihood ratios."""
        return ScenarioSet(features, ratios / ratios.sum(), mass=float(ratios.mean()))

    def __len__(self) -> int:
        return len(self.features)

    @property
    def ratios(self) -> Array:
        """Each scenario's likelihood ratio, which is 1 without importance sampling."""
        return self.mass * len(self) * self.weights

    def given(self, event: Array) -> ScenarioSet:
        """Return the scenarios that the Boolean array marks, with their conditional weights."""
        weights = self.weights[event]
        return replace(self, features=self.features[event], weights=weights / weights.sum())
