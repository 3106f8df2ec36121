"""A stand-in for the diameter D where the feasible set has none, or does not tell it."""

from __future__ import annotations

import math

import numpy as np

from pyscpb.errors import UnboundedError, warn
from pyscpb.methods.sa.composite import Composite

# The pilot's distance grows about as exp(2√calls), so this many cross any scale of a double.
MOST_CALLS = 1000
SHARE = 10  # at most one call in this many goes to the pilot
FIRST_STEP = 1e-4  # relative to the start: too small costs a few calls, too large is never undone
RUNAWAY = 1e18  # times the first step; a pilot that is pulled one way throughout passes 1e25


def pilot_distance(composite: Composite) -> float:
    """Twice the distance that a short pilot run gets from the start.

    The pilot steps by its distance so far over the root of its summed squared subgradients
    (Ivgi, Hinder and Carmon's DoG), which needs no scale and levels off near the optimum.
    """
    budget = composite.budget
    calls = MOST_CALLS if budget is None else min(budget // SHARE, MOST_CALLS)
    x = start = composite.start
    distances = [FIRST_STEP * (1 + float(np.linalg.norm(start)))]
    squares = 0.0
    for call in range(1, calls + 1):
        value, subgradient = composite.oracle(x)
        squares += float(subgradient @ subgradient)
        stepsize = distances[-1] / (math.sqrt(squares) or 1.0)
        x = composite.prox(x - stepsize * subgradient, stepsize)
        distances.append(max(distances[-1], float(np.linalg.norm(x - start))))
        if distances[-1] > RUNAWAY * distances[0]:
            raise UnboundedError(
                f"The objective still falls at a distance of {distances[-1]:.3g} from the start. "
                "Check the subgradient's sign, or bound x with a prox such as pyscpb.Box."
            )
        if not composite.keep_going(call, value):
            return 2 * distances[-1]
    if calls < SHARE or distances[-1] > 2 * distances[3 * calls // 4]:
        warn(
            f"{calls} samples were too few to find how far the optimum is from the start, so the "
            "result may be far from it. Raise max_samples, or give that distance: "
            "method=pyscpb.SCPB(diameter=...)."
        )
        return max(2 * distances[-1], distances[0] / FIRST_STEP)
    return 2 * distances[-1]
