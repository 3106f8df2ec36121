"""How the steps are compiled, and the two processor instructions that they need by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Mark a function as a step, which Numba compiles and only other steps call.

    Division by zero gives an infinity, which the verification rejects. `fastmath` stays off, so
    every processor rounds alike.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(function, error_model="numpy", **options))


def _count_zeros(instruction: str) -> Callable[[int], int]:
    def typed(typing_context: Any, word: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            never_zero = context.get_constant(numba.boolean, True)
            return getattr(builder, instruction)(arguments[0], never_zero)

        return numba.int64(numba.int64), generate

    return cast(Callable[[int], int], intrinsic(typed))


# The zero bits at either end of a word that is not 0.
trailing_zeros, leading_zeros = _count_zeros("cttz"), _count_zeros("ctlz")
