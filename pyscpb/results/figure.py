"""A result as a Matplotlib figure."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from pyscpb.errors import optional_module
from pyscpb.results import charts, digits, wording
from pyscpb.results.escaping import printable
from pyscpb.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANEL = (4.8, 4.2)  # inches
FANS = 2  # the report has them all
LABEL = 32  # characters; a longer name leaves no room for its bar


def draw(record: Record) -> Figure:
    pyplot = optional_module("matplotlib.pyplot", "report", "plot")
    shown = [chart for chart in (charts.convergence(record), charts.distribution(record)) if chart]
    shown = [*charts.fans(record)[:FANS], *shown]
    has_decision = not (record.policy and shown)
    panels = has_decision + len(shown)
    figure, (axes,) = pyplot.subplots(
        1, panels, figsize=(PANEL[0] * panels, PANEL[1]), layout="constrained", squeeze=False
    )
    figure.suptitle(wording.headline(record), wrap=True, usetex=False)
    if has_decision:
        _draw_decision(axes[0], record)
    for panel, chart in zip(axes[int(has_decision) :], shown, strict=True):
        _draw_chart(panel, chart)
    return figure


def _draw_decision(axes: Axes, record: Record) -> None:
    values = [pair for pair in record.decision.items() if math.isfinite(pair[1])]
    title = "Decision"
    if len(values) > wording.SHOWN:
        title += f": the {wording.SHOWN} largest of {len(values):,}"
        values = sorted(values, key=lambda pair: -abs(pair[1]))[: wording.SHOWN]
    places = range(len(values))
    axes.barh(places, [value for _, value in values], color=charts.BLUE)
    # Matplotlib would read a name with two dollar signs as mathematics.
    axes.set_yticks(places, [_label(name) for name, _ in values], parse_math=False, usetex=False)
    axes.invert_yaxis()
    axes.set_title(title)


def _label(name: str) -> str:
    text = printable(name)
    return text if len(text) <= LABEL else f"{text[: LABEL // 2 - 1]}…{text[-LABEL // 2 :]}"


def _draw_chart(axes: Axes, chart: charts.Chart) -> None:
    for left, right, height in chart.bars:
        axes.bar(left, height, right - left, align="edge", color=charts.PALE, edgecolor="white")
    for band in chart.bands:
        x, low, high = zip(*band.points, strict=True)
        axes.fill_between(x, low, high, color=band.colour, label=band.label)
    for line in chart.lines:
        x, y = zip(*line.points, strict=True)
        axes.plot(x, y, marker=".", color=line.colour, label=line.label)
    for marker in chart.markers:
        axes.axvline(marker.x, linestyle="--", color=marker.colour, label=marker.label)
    if chart.logarithmic:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: digits.number(value, digits.EXACT_DIGITS))
    if chart.x_names:
        places, names = zip(*charts.named_ticks(chart), strict=True)
        axes.set_xticks(places, names, parse_math=False, usetex=False)
    axes.set_title(chart.title, parse_math=False, usetex=False)
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    axes.legend()
