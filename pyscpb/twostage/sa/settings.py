"""The settings of SCPB and of the two methods that the paper compares it with."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from pyscpb.core.checks import integer, one_of, positive


@dataclass(frozen=True)
class SCPB:
    """The single-cut proximal bundle method. A constant left at None comes from the preset.

    | preset      | stepsize λ      | theta θ     | threshold R, rule 1 | rule 2 |
    |-------------|-----------------|-------------|---------------------|--------|
    | "practical" | β √C D / (M √K) | C / K       | D / M               | D²     |
    | "theory"    | β √C D / (M √K) | 2 λ² M² / D² | D / 6M             | D²     |

    rule: 1 for SCPB1, whose cycle lengths are fixed; 2 for SCPB2, whose lengths follow the values.
    cycles: K. Without it, the most that fit in `max_samples`, or 1,000 if there is no such limit.
    diameter: D, that of the feasible set.
    subgradient_bound: M. Without it, the largest norm in `probes` calls at feasible points.
    beta: β. By default 10, as in the paper's experiments. The theory preset takes 1, since its
        cycles lengthen with β².
    c: C.
    probes: by default 100, and at most a twentieth of `max_samples`.
    """

    rule: Literal[1, 2] = 1
    _: KW_ONLY
    cycles: int | None = None
    preset: Literal["practical", "theory"] = "practical"
    stepsize: float | None = None
    theta: float | None = None
    threshold: float | None = None
    diameter: float | None = None
    subgradient_bound: float | None = None
    beta: float | None = None
    c: float = 9.0
    probes: int | None = None

    def __post_init__(self) -> None:
        one_of("SCPB's rule", self.rule, 1, 2)
        one_of("SCPB's preset", self.preset, "practical", "theory")
        _check(self, ("rule", "cycles"), ("theta", "threshold", "beta", "c"))

    @property
    def name(self) -> str:
        return f"scpb{self.rule}"

    @property
    def needs_scale(self) -> bool:
        """Whether some constant is to be worked out from D or M."""
        open_theta = self.preset == "theory" and self.theta is None
        return self.stepsize is None or self.threshold is None or open_theta


@dataclass(frozen=True, kw_only=True)
class _Baseline:
    iterations: int | None = None
    stepsize: float | None = None
    diameter: float | None = None
    subgradient_bound: float | None = None
    average: Literal["all", "last_half"] = "all"
    probes: int | None = None

    def __post_init__(self) -> None:
        one_of(f"{type(self).__name__}'s average", self.average, "all", "last_half")
        _check(self, ("iterations",), ("alpha",))

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @property
    def needs_scale(self) -> bool:
        """Whether the stepsize is to be worked out from D and M."""
        return self.stepsize is None


@dataclass(frozen=True, kw_only=True)
class RSA(_Baseline):
    """Robust stochastic approximation. The defaults are the paper's baseline, E-SA.

    iterations: N. Without it, all of `max_samples`, or 1,000 if there is no such limit.
    stepsize: by default `alpha` D / (M √N).
    average: the iterates whose mean is the output.
    `diameter` (D), `subgradient_bound` (M) and `probes` are as in `SCPB`.
    """

    alpha: float = 0.1


@dataclass(frozen=True, kw_only=True)
class SDA(_Baseline):
    """Stochastic dual averaging: one centre, and at iteration j the stepsize `stepsize` × √j.

    stepsize: by default `alpha` D / M. The other settings are as in `RSA`.
    """

    alpha: float = 1.0


def _check(settings: SCPB | _Baseline, counts: tuple[str, ...], reals: tuple[str, ...]) -> None:
    """Check the numbers, and store them as Python's own, which JSON can hold."""
    shared = ("stepsize", "diameter", "subgradient_bound")
    for check, names in ((integer, (*counts, "probes")), (positive, (*reals, *shared))):
        for name in names:
            value = getattr(settings, name)
            if value is not None or getattr(type(settings), name) is not None:
                label = f"{type(settings).__name__}'s {name}"
                object.__setattr__(settings, name, check(label, value))


PaperMethod = SCPB | RSA | SDA
PAPER_METHODS: dict[str, PaperMethod] = {
    method.name: method for method in (SCPB(1), SCPB(2), RSA(), SDA())
}
