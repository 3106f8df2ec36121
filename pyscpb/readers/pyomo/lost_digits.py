"""The warning for a big-M that has rounded off the rest of its row's side.

A solver gets `y <= 0.001 + 1e9 * (1 - x)` as `y + 1e9 * x <= 1000000000.001`. That side keeps
only four digits of 0.001, and nothing that is done later can bring the others back.
"""

from __future__ import annotations

import numpy as np

from pyscpb.core.arrays import Array
from pyscpb.core.errors import listed, warn
from pyscpb.core.stage.check import TOLERANCE
from pyscpb.core.stage.labels import Labels
from pyscpb.core.stage.stage import Stage

_BIG = 1e-3  # of the side; a smaller coefficient of an integer takes no part in the cancellation


def warn_of_lost_digits(stage: Stage, labels: Labels, integer_columns: Array) -> None:
    """Warn of the rows in which the side, less the big-Ms, is not known to six digits."""
    switches = stage.matrix[np.isin(stage.matrix.column, integer_columns)]
    rounded = []
    for side in (stage.row_lower.base, stage.row_upper.base) if len(switches) else ():
        side = np.where(np.isfinite(side), side, 0.0)
        big = switches.value.base * np.sign(side[switches.row]) > _BIG * np.abs(side[switches.row])
        rest = side - np.bincount(switches.row, big * switches.value.base, stage.rows)
        rounding = np.spacing(np.abs(side)) / 2
        for row in np.flatnonzero(rounding > TOLERANCE * np.abs(rest)).tolist():
            if float(f"{rest[row]:.4g}") != rest[row]:  # 30 + 1e12 is exact
                rounded.append(f"{labels.rows[row]} (to {abs(rest[row]):.9g})")
    if rounded:
        warn(
            f"A big-M has rounded off the rest of the side in {listed(rounded)}. A number holds "
            "only 16 digits, so the row is solved with that value. Make the M smaller."
        )
