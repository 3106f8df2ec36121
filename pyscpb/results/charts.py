"""What the charts of a result show."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyscpb.core.stage.labels import Caption
from pyscpb.results import digits, wording
from pyscpb.results.escaping import printable
from pyscpb.results.record import Record

BLUE, PALE, ORANGE, INK = "#1f5fa8", "#9dbfe4", "#c2570c", "#1c2733"
FAINT = "#dbe8f6"
RAMP = (ORANGE, "#e0a060", "#8795a5", "#6c9fd8", BLUE)  # from a low level to a high one
BINS = 20  # a hundred percentiles carry no finer detail
MAX_POINTS = 400  # about one for every second pixel
LOGARITHMIC_FROM = 30  # ratio of the last sample count to the first
FLAT = 1e-9  # a relative spread below this is rounding, not uncertainty
BAD_CASE = 5  # percent: one scenario in twenty


@dataclass(frozen=True)
class Curve:
    """A line through points."""

    label: str
    colour: str
    points: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Marker:
    """A vertical line."""

    label: str
    colour: str
    x: float


@dataclass(frozen=True)
class Band:
    """A shaded range between two lines."""

    label: str
    colour: str
    points: tuple[tuple[float, float, float], ...]  # x, low, high


@dataclass(frozen=True)
class Chart:
    """The content of one chart, apart from how it is drawn."""

    title: str
    x_label: str
    y_label: str
    caption: str
    lines: tuple[Curve, ...] = ()
    bars: tuple[tuple[float, float, float], ...] = ()  # left, right, height
    markers: tuple[Marker, ...] = ()
    logarithmic: bool = False  # of the x axis
    bands: tuple[Band, ...] = ()
    x_names: tuple[str, ...] = ()  # of the places 0, 1, 2 and so on, in place of numbers


def convergence(record: Record) -> Chart | None:
    """Return the chart of estimates and bounds over the run, or None with under two values."""
    if record.policy:
        return _converging_bounds(record)
    history = record.history
    estimates = _points([(line.samples, line.estimate) for line in history])
    bounds = _points([(line.samples, line.bound) for line in history])
    if len(estimates) + len(bounds) < 2:
        return None
    lines = (
        Curve("Best decision so far", BLUE, estimates),
        Curve("Bound on the optimum", ORANGE, bounds),
    )
    caption = (
        "Each estimate comes from the scenarios that the search was working with, "
        "so it can differ from the final figure."
    )
    if bounds:
        caption += f" With {wording.confidence(record)}, no decision does better than the bound."
    return _over_samples(record, "Scenarios evaluated", caption, lines)


def _converging_bounds(record: Record) -> Chart | None:
    """Chart a multistage run, without the first bounds, which would flatten the rest."""
    history, found = record.history, record.objective.mean
    reach = max(abs(found), 2 * (record.absolute_gap or 0.0)) / 2

    def near(pairs: list[tuple[int, float | None]]) -> tuple[tuple[float, float], ...]:
        return _points([(x, y) for x, y in pairs if y is not None and abs(y - found) <= reach])

    lines = (
        Curve(
            "Simulated policy",
            BLUE,
            near([(h.samples, h.estimate) for h in history if h.phase == "simulation"]),
        ),
        Curve("Bound on the optimum", ORANGE, near([(h.samples, h.bound) for h in history])),
        Curve(
            "Cuts on the training sample",
            PALE,
            near([(h.samples, h.estimate) for h in history if h.phase == "training"]),
        ),
    )
    if len({x for line in lines for x, _ in line.points}) < 2:
        return None
    caption = "The optimum lies between the simulated policy and the bound."
    if lines[2].points:
        caption += " The cuts bound only the sample that the policy is trained on."
    return _over_samples(record, "Stages solved in training", caption, lines)


def _over_samples(record: Record, x_label: str, caption: str, lines: tuple[Curve, ...]) -> Chart:
    samples = [x for line in lines for x, _ in line.points]
    return Chart(
        "Convergence",
        x_label,
        wording.subject(record),
        caption,
        lines=tuple(line for line in lines if line.points),
        logarithmic=0 < LOGARITHMIC_FROM * min(samples) <= max(samples),
    )


def fans(record: Record) -> list[Chart]:
    """Return a fan chart over time for each state and indicator of a policy."""
    found = []
    for fan in record.fans:
        rows = [(float(x), row) for x, row in enumerate(fan.quantiles) if digits.finite(*row)]
        caption = record.captions.get(re.sub(r"\[.*?\]", "", fan.name), Caption())
        name = printable(fan.name)
        bands = (
            Band("9 of 10 paths", FAINT, tuple((x, row[0], row[4]) for x, row in rows)),
            Band("Half of the paths", PALE, tuple((x, row[1], row[3]) for x, row in rows)),
        )
        if rows:
            found.append(
                Chart(
                    f"{printable(caption.doc)}: {name}" if caption.doc else name,
                    "Period",
                    printable(caption.units),
                    "",
                    lines=(Curve("Median", BLUE, tuple((x, row[2]) for x, row in rows)),),
                    bands=bands,
                    x_names=tuple(map(printable, fan.periods)),
                )
            )
    return found


def slopes(record: Record) -> list[Chart]:
    """Return for each state a chart of the slope of the cost to go, by period and level."""
    found, noun = [], wording.noun(record)
    with suppress(LookupError, TypeError, ValueError):  # `details` of a file may hold anything
        for each in record.details.get(wording.SLOPES, ()):
            name, table = printable(each["name"]), np.array(each["slopes"], dtype=float).T
            lines = [
                Curve(
                    f"At {digits.number(float(level), 3)}", colour, tuple(enumerate(row.tolist()))
                )
                for level, colour, row in zip(each["levels"], RAMP, table, strict=True)
                if np.isfinite(row).any()
            ]
            caption = (
                f"How the expected {noun} of all later periods changes with one more unit at the "
                f"end of a period. Each line is one level of {name}, where the training has been."
            )
            periods = tuple(map(printable, each["periods"]))
            chart = Chart(
                f"The value of {name}", "Period", "Slope", caption, tuple(lines), x_names=periods
            )
            found += [chart] * bool(lines)
    return found


def distribution(record: Record) -> Chart | None:
    """Return a histogram of the objective, or None if its percentiles are missing or all equal."""
    values = np.sort(np.asarray(record.percentiles, dtype=float))
    if len(values) != 101 or not np.isfinite(values).all() or is_flat(values[0], values[-1]):
        return None
    noun = wording.noun(record)
    bad = BAD_CASE if record.sense == "maximize" else 100 - BAD_CASE
    shown = [digits.number(values[rank], _digits(values)) for rank in (BAD_CASE, 50, -1 - BAD_CASE)]
    caption = (
        f"In about {100 - 2 * BAD_CASE} of 100 scenarios the {noun} is between {shown[0]} and "
        f"{shown[2]}. The median is {shown[1]}."
    )
    markers = [Marker(f"Worst {BAD_CASE}% begin here", ORANGE, values[bad])]
    if not record.settings.get("risk") and math.isfinite(record.objective.mean):
        markers.insert(0, Marker(wording.subject(record), INK, record.objective.mean))
    # One extreme scenario would squeeze all the others into a single bar.
    if not is_flat(values[1], values[-2]) and np.ptp(values) > 1.5 * np.ptp(values[1:-1]):
        caption += " The chart leaves out the outer 1% on each side, which reach {} and {}.".format(
            *(digits.number(value, _digits(values)) for value in values[[0, -1]])
        )
        values = values[1:-1]
    edges = np.linspace(values[0], values[-1], BINS + 1)
    # One percent lies between neighbouring percentiles, and is taken as evenly spread there.
    below = np.interp(edges, values, np.arange(len(values)))
    below[0] = 0  # equal percentiles at the left end belong to the first bar
    return Chart(
        f"Distribution of {noun}",
        f"Total {noun} of a scenario",
        "Share of scenarios (%)",
        caption,
        bars=tuple(zip(edges[:-1], edges[1:], np.diff(below), strict=True)),
        markers=tuple(markers),
    )


def is_flat(low: float, high: float) -> bool:
    """Tell whether two values differ by no more than rounding."""
    return high - low <= FLAT * max(abs(low), abs(high))


def _digits(values: np.ndarray) -> int:
    """Enough significant digits to show three of the spread."""
    return 3 + max(0, math.ceil(math.log10(np.abs(values).max() / np.ptp(values))))


def _points(pairs: list[tuple[int, float | None]]) -> tuple[tuple[float, float], ...]:
    points = [(float(x), y) for x, y in pairs if y is not None and math.isfinite(y)]
    if len(points) <= MAX_POINTS:
        return tuple(points)
    return tuple(points[k] for k in np.linspace(0, len(points) - 1, MAX_POINTS).astype(int))
