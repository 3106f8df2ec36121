"""The solve of an extensive form under a risk measure, by Kelley's cutting-plane method (1960)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.deadline import Deadline, Expired
from pyscpb.core.stage.affine import Entries
from pyscpb.core.stage.check import relative_tolerance
from pyscpb.core.stage.stage import Stage
from pyscpb.core.tuning import Tuning
from pyscpb.reformulation.extremes import EXTREME, with_integers_fixed
from pyscpb.reformulation.risk.epigraph import Epigraph
from pyscpb.solvers.continuous import Optimum
from pyscpb.solvers.deterministic import solve_deterministic
from pyscpb.solvers.integer.outer_approximation import Branching

# The relative gap that counts as none. Cuts only approach a smooth measure, and a solver keeps
# them no more exactly than this.
CLOSED = 2e-8
_MOST_ROUNDS = 2000


class RiskCuts:
    """Solves an extensive form, adds the cuts of its `epigraph` that are violated, and repeats.

    `floors` are the absolute tolerances of the form's first rows, as `Check` takes them.

    Attributes:
        form: The extensive form with the cuts so far. Its objective is linear in the nodes' totals.
        epigraph: The nodes at which the measure applies.
    """

    def __init__(
        self, form: Stage, epigraph: Epigraph, tuning: Tuning, floors: Array | None = None
    ) -> None:
        self.form, self._floors = epigraph.with_mean_cuts(form), floors
        self.epigraph, self._tuning = epigraph, tuning

    def solve(
        self,
        deadline: Deadline,
        branching: Branching,
        improved: Callable[[Array], Array] = lambda point: point,
    ) -> Optimum:
        """Return the best point with its true value, the best bound, and the last round's duals.

        A scenario that no binding cut weighs may have a needlessly high cost. `improved` can lower
        such costs in a point, which saves many rounds.
        """
        best, constant = Optimum(math.inf, -math.inf, np.zeros(0)), self.form.constant.base[0]

        def keep(found: Optimum, point: Array) -> Array:
            nonlocal best
            if found.value < math.inf:
                point = self.epigraph.valued(point)
                value = found.value + self.form.cost.base @ (point - found.point)
                best = replace(best, value=value, point=point) if value < best.value else best
            best = replace(best, bound=max(best.bound, found.bound), duals=found.duals)
            return point

        def on_stop(found: Optimum) -> None:
            keep(found, found.point)

        try:
            for rounds in range(_MOST_ROUNDS, -1, -1):
                found = self._relaxed_optimum(deadline, replace(branching, on_stop=on_stop))
                if not math.isfinite(found.value):
                    return found if best.value == math.inf or found.value < 0 else best
                valued = keep(found, improved(found.point))
                enough = max(
                    branching.tolerance,
                    branching.gap * abs(best.value),
                    relative_tolerance(CLOSED, best.value, constant),
                )
                if best.value - best.bound <= enough or not rounds:
                    break
                if (
                    form := self.epigraph.with_cuts_at(self.form, found.point, valued)
                ) is self.form:
                    break
                self.form = form
        except (Expired, KeyboardInterrupt):
            branching.on_stop(best)
            raise
        if best.value < constant - EXTREME / 2 and best.bound == -math.inf:
            return Optimum(-math.inf, -math.inf, np.zeros(0))
        return replace(best, bound=min(best.bound, best.value))

    def _relaxed_optimum(self, deadline: Deadline, branching: Branching) -> Optimum:
        """Solve the form with the cuts so far, and again with any integers fixed, for its duals."""
        form = self.form
        found = solve_deterministic(form, deadline, self._tuning, branching, self._floors)
        if found.value == -math.inf:
            # The mean may fall without limit where the risk does not. A far point has the cut.
            form = form.with_rows(Entries.of(form.cost.base[None]), [-EXTREME], [math.inf])
            found = solve_deterministic(form, deadline, self._tuning, Branching(), self._floors)
            return replace(found, bound=-math.inf)
        if len(form.integers) and found.value < math.inf:
            fixed = solve_deterministic(
                with_integers_fixed(form, found.point), deadline, self._tuning
            )
            return replace(fixed, bound=found.bound) if math.isfinite(fixed.value) else found
        return found
