"""The arguments of a run, checked once."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from pyscpb.core.checks import integer, one_of, within
from pyscpb.core.errors import LimitError, ModelError
from pyscpb.core.files import PathLike
from pyscpb.reformulation.risk.measure import RiskMeasure

_MOST_WORKERS = 4096  # more than any machine has cores


class Executor(Protocol):
    """A `concurrent.futures.Executor`, or a Dask client."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any: ...


@dataclass(frozen=True)
class Options:
    """The arguments that every kind of run takes, as `TwoStageProgram.solve` describes them.

    A bad value raises an error here, so the rest of the package need not check them.
    """

    gap: float | None = 1e-3
    absolute_gap: float | None = None
    confidence: float = 0.95
    max_samples: int | None = None
    time_limit: float | None = None
    seed: int = 0
    risk: RiskMeasure | None = None
    workers: int | None = None
    executor: Executor | None = None
    checkpoint: PathLike | None = None
    progress: bool | None = None
    log: bool = False

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "confidence": within("confidence", self.confidence, 0.5, 1, " For 95%, pass 0.95."),
            "seed": integer("seed", self.seed, least=0),
        }
        for name in ("gap", "absolute_gap", "time_limit"):
            if (value := getattr(self, name)) is not None:
                endless = name == "time_limit" and value == math.inf
                checked[name] = None if endless else within(name, value, 0, math.inf)
        for name in ("max_samples", "workers"):
            if (value := getattr(self, name)) is not None:
                checked[name] = integer(name, value)
        if checked.get("workers", 0) > _MOST_WORKERS:
            raise LimitError(f"workers counts threads on this machine, at most {_MOST_WORKERS:,}.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.risk, RiskMeasure | None):
            raise ModelError(
                "risk must be pyscpb.CVaR(level, weight) or pyscpb.WorstCase() with two stages, "
                "pyscpb.NestedCVaR(level, share) with many, pyscpb.ChiSquared(radius) with "
                f"either, or None, not {self.risk!r}."
            )
        usable = hasattr(self.executor, "submit") and not isinstance(self.executor, type)
        if self.executor is not None and not usable:
            raise ModelError(
                "executor must be a concurrent.futures.Executor or a Dask client, not "
                f"{self.executor!r}."
            )
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise ModelError(f"checkpoint must be the path of a file, not {self.checkpoint!r}.")
        one_of("progress", self.progress, None, True, False)
        one_of("log", self.log, True, False)

    @property
    def certifies(self) -> bool:
        """Tell whether a bound on the gap is asked for."""
        return self.gap is not None or self.absolute_gap is not None

    def as_data(self) -> dict[str, Any]:
        """Return the options that affect the numbers, as JSON data for `Result.settings`."""
        names = ("gap", "absolute_gap", "confidence", "max_samples", "time_limit")
        risk = self.risk and self.risk.as_data()
        return {**{name: getattr(self, name) for name in names}, "risk": risk}
