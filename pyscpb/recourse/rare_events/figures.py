"""The search for the rare events that matter to any of several figures, such as indicators.

Each figure gets a search of its own, so that one which hardly varies hides no event of another.
The searches begin with the same scenarios, which are solved once.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import NEVER, Deadline
from pyscpb.core.seeds import Seed, generator
from pyscpb.recourse.rare_events.axes import Axes
from pyscpb.recourse.rare_events.pilot import ORDINARY, PilotCosts, Probe, typical_deviation
from pyscpb.recourse.rare_events.search import EventsFound, find_rare_events
from pyscpb.uncertainty.designs import uniforms
from pyscpb.uncertainty.sampler import Sampler

_MOST_SEARCHES = 8  # for the figures that vary, and as many for the others
_ROUNDING = 1e-6  # relative; a figure that moves less shows only the solvers' tolerance
_REMEMBERED = 4_000_000  # numbers in the scenarios that were solved, and in their figures


@dataclass
class Figures:
    """Several figures of a scenario, whose means are estimated.

    Attributes:
        function: Gives a row of figures for each row of random values. The row is +inf where the
            scenario is infeasible, and a figure is NaN where it is undefined.
        columns: How many numbers one solve holds.
        least_spreads: Gives, from the figures' usual values, a standard deviation for each that it
            is taken to have at least. It keeps out events that are too small to matter.
    """

    sampler: Sampler
    function: Callable[[Array], Array]
    columns: int
    deadline: Deadline = NEVER
    least_spreads: Callable[[Array], Array] = np.zeros_like
    _known: dict[bytes, Array] = field(default_factory=dict)
    _numbers: int = 0

    def at(self, scenarios: Array) -> Array:
        """Return the figures of these scenarios, which are solved unless they were before."""
        if (found := self._known.get(key := scenarios.tobytes())) is None:
            found = self.function(scenarios)
            self._numbers += scenarios.size + found.size
            if self._numbers <= _REMEMBERED:
                self._known[key] = found
        return found


def find_events_of_figures(figures: Figures, axes: Axes, seed: Seed) -> EventsFound:
    """Find the rare events that matter to the mean of any of the figures."""
    if axes.is_empty:
        return EventsFound()
    rng, sampler = generator(seed), figures.sampler
    ordinary = figures.at(sampler.at(uniforms("sobol", rng, ORDINARY, sampler.dimensions), rng))
    defined = np.flatnonzero(2 * np.isfinite(ordinary).sum(axis=0) > ORDINARY)
    if not len(defined):
        return EventsFound()
    known = np.where(np.isfinite(ordinary), ordinary, np.nan)
    usual, spreads = np.zeros((2, known.shape[1]))
    usual[defined] = np.nanmedian(known[:, defined], axis=0)
    deviations = np.nan_to_num(np.abs(known - usual))
    spreads[defined] = [typical_deviation(deviations[:, figure]) for figure in defined]
    least = figures.least_spreads(usual) + _ROUNDING * (1 + np.abs(usual))
    varies = spreads[defined] > least[defined]
    probes = [
        _GroupProbe(figures, group, usual[group], spreads[group], least[group])
        for kind in (defined[varies], defined[~varies])
        for group in (np.array_split(kind, min(len(kind), _MOST_SEARCHES)) if len(kind) else ())
    ]
    return EventsFound.joined([find_rare_events(probe, axes, None, seed) for probe in probes])


class _GroupProbe(Probe):
    """One figure in standard deviations, or the distance of a few from their usual values."""

    skips_gentle_tails = True

    def __init__(
        self, figures: Figures, group: Array, usual: Array, spreads: Array, least: Array
    ) -> None:
        self._figures, self._group, self._usual = figures, group, usual
        self._units = np.maximum(spreads, least)
        self.sampler, self.slopes, self.columns = figures.sampler, 0, figures.columns
        self.deadline, self.least_spread = figures.deadline, float((least / self._units).max())

    def solve(self, scenarios: Array) -> PilotCosts:
        every = self._figures.at(scenarios)
        moves = (every[:, self._group] - self._usual) / self._units
        moves[~np.isfinite(moves)] = 0.0  # a mean leaves out what is undefined
        costs = moves[:, 0] if len(self._group) == 1 else np.linalg.norm(moves, axis=1)
        is_infeasible = (every == math.inf).all(axis=1)
        return PilotCosts(np.where(is_infeasible, math.inf, costs), np.zeros((len(costs), 0)))
