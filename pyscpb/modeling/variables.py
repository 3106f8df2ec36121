"""The variables of both stages: their numbers, bounds and domains."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pyscpb.common.phrases import listed
from pyscpb.errors import InfeasibleError, ModelError
from pyscpb.modeling.algebra import Algebra
from pyscpb.modeling.coefficients import Coefficient, Random, Space, is_finite
from pyscpb.modeling.forms import Refusal
from pyscpb.modeling.layout import Layout
from pyscpb.modeling.reader import Reader

# Data that misses a bound by this much, relative to its size, does so by rounding.
ROUNDING = 1e-9


@dataclass(frozen=True, slots=True)
class Domain:
    lower: Coefficient
    upper: Coefficient
    integer: bool = False


class Variables:
    """Numbers the variables, the `inputs` of the first stage before the rest, and reads forms.

    A linked copy is its first-stage variable, even if it is fixed: people fix a copy to try the
    second stage alone, and a constant there would cut the tie that `link` asks for.
    """

    def __init__(
        self, layout: Layout, space: Space, random: Mapping[int, Random], derived: Mapping[int, Any]
    ) -> None:
        self.items = layout.first.variables + layout.second.variables
        self.inputs = len(layout.first.variables)
        self.copies: dict[int, list[Any]] = {}
        numbers = {id(variable): number for number, variable in enumerate(self.items)}
        free = {id(variable): n for n, variable in enumerate(self.items) if not variable.fixed}
        for variable, copy in layout.copies:
            self.copies.setdefault(numbers[id(variable)], []).append(copy)
            if not variable.fixed:
                free[id(copy)] = numbers[id(variable)]
        originals = {id(copy): variable for variable, copy in layout.copies}
        self.algebra = Algebra(space, self.name)
        self.reader = Reader(self.algebra, free, originals, random, derived)
        self._space = space
        self._steps: dict[int, bool] = {}

    def name(self, number: int) -> str:
        return self.items[number].name

    def domain(self, number: int) -> Domain:
        variable = self.items[number]
        try:
            if variable.fixed:
                return self._fixed(variable)
            domain = self._own(variable)
            for copy in self.copies.get(number, ()):
                domain = self._common(domain, self._own(copy))
            if number < self.inputs:
                self._require_certain(domain)
        except Refusal as refusal:
            raise ModelError(f"The variable {variable.name} {refusal}") from None
        return _tightened(domain, lambda: variable.name)

    def _fixed(self, variable: Any) -> Domain:
        if variable.value is None or not math.isfinite(variable.value):
            raise Refusal(f"is fixed at {variable.value}. Fix it at a number, or unfix it.")
        return Domain(float(variable.value), float(variable.value))

    def _own(self, variable: Any) -> Domain:
        integer = self._is_integer(variable.domain)
        lower, upper = variable.lower, variable.upper
        return Domain(
            -math.inf if lower is None else self.reader.constant(lower),
            math.inf if upper is None else self.reader.constant(upper),
            integer,
        )

    def _common(self, one: Domain, other: Domain) -> Domain:
        return Domain(
            self._space.apply("max", one.lower, other.lower),
            self._space.apply("min", one.upper, other.upper),
            one.integer or other.integer,
        )

    def _require_certain(self, domain: Domain) -> None:
        for bound in (domain.lower, domain.upper):
            if isinstance(bound, Random):
                raise Refusal(
                    "is decided in the first stage, before the draw, but its bound depends on the "
                    f"random parameter {listed(self._space.names(bound.weights))}. Write the bound "
                    "as a second-stage constraint, or use a separate Param that is not random. "
                    "Initialise that from pyo.value(), since a Param follows its initialiser."
                )

    def _is_integer(self, domain: Any) -> bool:
        if id(domain) not in self._steps:
            low, high, step = domain.get_interval()
            integer = step == 1 and all(end is None or end % 1 == 0 for end in (low, high))
            if step != 0 and not integer:
                raise Refusal(
                    f"has the domain {domain.name}, which is not an interval of real or whole "
                    "numbers. Choose among its values with binary variables."
                )
            self._steps[id(domain)] = integer
        return self._steps[id(domain)]


def exceeds(lower: float, upper: float) -> bool:
    """Whether no number lies between the two, even allowing for rounding."""
    if lower == math.inf or upper == -math.inf:
        return True
    return lower - upper > ROUNDING * max(1.0, min(abs(lower), abs(upper)))


def _tightened(domain: Domain, name: Callable[[], str]) -> Domain:
    lower, upper = domain.lower, domain.upper
    if any(b != b or (isinstance(b, Random) and not is_finite(b)) for b in (lower, upper)):
        raise ModelError(f"The variable {name()} has a bound that is NaN. Check its data.")
    if isinstance(lower, Random) or isinstance(upper, Random):
        return domain
    if domain.integer:
        lower = float(math.ceil(lower - ROUNDING)) if math.isfinite(lower) else lower
        upper = float(math.floor(upper + ROUNDING)) if math.isfinite(upper) else upper
    if exceeds(lower, upper):
        raise InfeasibleError(
            f"No {'whole ' * domain.integer}number lies between the bounds {domain.lower:g} and "
            f"{domain.upper:g} of {name()}. Check its bounds and domain, and those of any copy "
            "linked to it."
        )
    return Domain(lower, max(lower, upper), domain.integer)
