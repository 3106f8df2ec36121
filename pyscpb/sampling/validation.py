"""The checks that a univariate SciPy distribution must pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyscpb.common.arrays import Array
from pyscpb.errors import Error, ModelError
from pyscpb.sampling import laws
from pyscpb.sampling.inversion import median
from pyscpb.sampling.tails import judge_tail, tail_exponents

_ROUNDING = 1e-6  # in a sum of probabilities


def checked(law: Any, names: Sequence[str]) -> Any:
    """The law, frozen, if it is valid for the elements with these names and has a mean."""
    who = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
    law = _frozen(law, who)
    try:
        with np.errstate(all="ignore"):
            _check(law, names, who)
    except Error:
        raise
    except Exception as error:
        raise ModelError(
            f"The distribution of {who} raised {error!r}. Check its parameters."
        ) from error
    return law


def _frozen(law: Any, who: str) -> Any:
    if isinstance(law, type):
        name = law.__name__
    elif not laws.is_generator(law):
        return law
    elif hasattr(law, "xk") or not (law.numargs or laws.stock_name(law)):
        return law()  # a histogram or a table of values is complete as it is
    else:
        name = law.name
    raise ModelError(
        f"The distribution of {who} has no parameters yet. Call it with them: write {name}(...) "
        f"and not {name}."
    )


def _check(law: Any, names: Sequence[str], who: str) -> None:
    low, high = (np.ravel(end).astype(float) for end in law.support())
    if len(low) not in (1, len(names)):
        raise ModelError(
            f"The distribution of {who} has parameters for {len(low):,} values, and "
            f"{len(names):,} are needed. Give one for each element, or scalar parameters."
        )
    invalid = np.isnan(low) | np.isnan(high)
    if not invalid.any() and not laws.is_discrete(law):
        invalid = ~np.isfinite(np.ravel(median(law)))
    if invalid.any():
        culprit = names[int(invalid.argmax())] if len(low) > 1 else who
        raise ModelError(
            f"The distribution of {culprit} has invalid "
            "parameters, such as a scale that is not positive or a NaN. For a value that does "
            "not vary, give a plain number in a dict by index."
        )
    if np.isfinite(high - low).all():
        _check_total(law, low, high, who)
        return
    exponents = np.ravel(tail_exponents(law))
    judge_tail(exponents.min(), names[int(exponents.argmin())] if len(exponents) > 1 else who)


def _check_total(law: Any, low: Array, high: Array, who: str) -> None:
    """SciPy does not check that a pmf of the user's own sums to 1."""
    own = (
        laws.is_classic(law)
        and laws.is_discrete(law)
        and not laws.family(law)
        and not hasattr(law.dist, "xk")
    )
    if own and len(low) == 1 and high[0] - low[0] < laws.MOST_ATOMS:
        total = law.pmf(np.arange(low[0], high[0] + 1)).sum()
        if not abs(total - 1) <= _ROUNDING:
            raise ModelError(f"The probabilities of {who} sum to {total:.6g}. They must sum to 1.")
