"""Refuses a row in which a big-M has rounded off the rest of the side.

A solver gets `y <= 0.001 + 1e9 * (1 - x)` as `y + 1e9 * x <= 1000000000.001`. That side keeps
only four digits of 0.001, and nothing that is done later can bring the others back.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from pyscpb.core.stage.check import TOLERANCE
from pyscpb.readers.pyomo.expressions.coefficients import Random, fixed_part
from pyscpb.readers.pyomo.expressions.forms import CONSTANT, LARGE, Form, Refusal

_BIG = 1e-3  # of the side; a smaller coefficient of an integer takes no part in the cancellation
_HARMLESS = 1e-9  # times the row's other coefficients; no solver tells so small a change
_RESIDUE = 8  # units in the last place, that arithmetic on the big-Ms themselves may leave


def check_digits(body: Form, side: Form, is_integer: Callable[[int], bool]) -> None:
    """Raise a `Refusal` if a row's side, less its big-Ms, is not known to six digits."""
    constants = [fixed_part(side.constant), -fixed_part(body.constant)]
    if not LARGE <= abs(total := sum(constants)) < math.inf:
        return
    big = {
        variable: value
        for variable, value in body.linear.items()
        if not isinstance(value, Random) and value / total > _BIG and is_integer(variable)
    }
    if not big:
        return
    others = [abs(fixed_part(value)) for each, value in body.linear.items() if each not in big]
    unit, switched = max(others, default=1.0) or 1.0, [-value for value in big.values()]
    residues = [-body.residues.get(place, 0.0) for place in (CONSTANT, *big)]
    kept = math.fsum([total, *switched])
    written = math.fsum([*constants, *switched, *residues, side.residues.get(CONSTANT, 0.0)])
    lost, last_place = abs(written - kept), math.ulp(total)
    # Python adds plain numbers before Pyomo sees them. Then only the odd digits show the loss.
    if not lost and abs(kept) > _RESIDUE * last_place and float(f"{kept:.4g}") != kept:
        lost = last_place / 2
    size = abs(written) if abs(written) > _HARMLESS * unit else unit
    if lost > max(TOLERANCE * size, _HARMLESS * unit):
        raise Refusal(
            f"has a big-M of {abs(total):.3g}, which rounds the rest of its side from "
            f"{abs(written):.4g} to {abs(kept):.9g}, since a number holds only 16 digits. Make "
            f"the M smaller than {10 ** math.floor(math.log10(size / TOLERANCE * 1e3)):g}."
        )
