"""SMPS files to a compiled problem."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from pyscpb.common.files import PathLike
from pyscpb.errors import DataError
from pyscpb.horizon import Horizon
from pyscpb.problem import Problem
from pyscpb.smps.assembly import assemble, check_columns
from pyscpb.smps.core import read_core
from pyscpb.smps.lines import SENSES, parse, texts
from pyscpb.smps.locate import locate
from pyscpb.smps.many_periods import horizon_of
from pyscpb.smps.periods import read_periods, too_few_periods
from pyscpb.smps.randomness import sampler_and_changes, with_uncertain_rows_last
from pyscpb.smps.stoch import read_groups
from pyscpb.smps.targets import Targets


def read_problem(
    path: PathLike, time: PathLike | None = None, stoch: PathLike | None = None
) -> Problem | Horizon:
    """Read an instance from its folder, its stem, one of its files, all three, or their list."""
    core_path, time_path, stoch_path = locate(path, time, stoch)
    _check_not_lp_format(core_path)
    core = parse(core_path, read_core)
    if core.objective < 0 or not core.columns:
        raise DataError(f"{core_path} needs an objective (a row of type N in ROWS) and COLUMNS.")
    fixed, targets = core.has_spaces, Targets(core)
    periods = parse(time_path, partial(read_periods, core=core, path=time_path), fixed)
    groups, chances = parse(
        stoch_path, partial(read_groups, targets=targets, periods=periods), fixed
    )
    if len(periods.names) > 2:
        return horizon_of(targets, periods, groups, chances)
    if len(periods.names) == 1:
        if not chances.found:
            raise too_few_periods(time_path, 1)
        periods = with_uncertain_rows_last(periods, groups, chances)
    check_columns(periods, time_path, needs_recourse=not chances.found)
    return assemble(targets, periods, *sampler_and_changes(groups, core, periods), chances)


def _check_not_lp_format(path: Path) -> None:
    """A file in LP format opens with the objective's sense, or with a comment after a backslash."""
    first = next((text.split()[0] for _, text in texts(path) if text.strip()), "")
    if first.startswith("\\") or first.upper().rstrip(":") in (*SENSES, "MINIMUM", "MAXIMUM"):
        raise DataError(
            f"{path} is in LP format, and a core file must be in MPS format. PySP writes that with "
            "--core-format=mps. If you convert the file with a solver instead, check that the "
            "first stage's rows and columns still come first."
        )
