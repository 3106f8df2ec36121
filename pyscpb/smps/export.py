"""Chooses the scenarios that `program.write_smps` writes."""

from __future__ import annotations

import numpy as np

from pyscpb.common.files import PathLike, checked_path
from pyscpb.common.seeds import Purpose, generator
from pyscpb.errors import LimitError, ModelError
from pyscpb.problem import Problem
from pyscpb.smps import limits
from pyscpb.smps.writer import write_problem

_MOST_NUMBERS = 20_000_000  # scenarios times random values; more would not fit in a file


def export(problem: Problem, folder: PathLike, count: int | None, seed: int) -> None:
    """All scenarios if there are at most `count`, or else a sample of that size."""
    folder, sampler = checked_path(folder), problem.sampler
    sizes = [size for size in (count, sampler.scenario_count) if size is not None]
    if not sizes:
        raise ModelError("There are infinitely many scenarios. Say how many to write: scenarios=N.")
    most = min(limits.OUTCOMES, _MOST_NUMBERS // max(sampler.size, 1))
    if (size := min(sizes)) > most:
        raise LimitError(f"At most {most:,} scenarios of this model can be written: scenarios=N.")
    if size == sampler.scenario_count:
        scenarios, weights = sampler.enumerate()
    else:
        scenarios, weights = sampler.draw(generator((seed, Purpose.SAMPLE)), size), np.ones(size)
    write_problem(problem, folder, scenarios, weights)
