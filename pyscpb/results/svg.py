"""A chart as inline SVG, so that a report needs no plotting package."""

from __future__ import annotations

import math
from dataclasses import dataclass
from html import escape

from pyscpb.results import digits
from pyscpb.results.charts import PALE, Chart, is_flat, named_ticks

# In pixels.
WIDTH, HEIGHT = 760, 300
TOP, BOTTOM, RIGHT = 12, HEIGHT - 48, WIDTH - 24
CHARACTER = 7.5  # the width of a digit

TICKS = 6  # at most this many steps along an axis
DOTTED = 40  # a line with more points than this shows no dots
MARGIN = 0.04  # of the range, between the data and the frame


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    logarithmic: bool = False

    def share(self, value: float) -> float:
        """How far along the axis `value` lies, from 0 to 1."""
        if self.logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        if self.logarithmic:
            powers = range(math.ceil(math.log10(self.low)), math.floor(math.log10(self.high)) + 1)
            values = [10.0**power for power in powers]
        else:
            least = (self.high - self.low) / most
            unit = 10.0 ** math.floor(math.log10(least))
            step = next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor >= least)
            steps = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
            values = [count * step for count in steps]
        return [(value, digits.number(value, digits.EXACT_DIGITS + 2)) for value in values]


def _axis(values: list[float], logarithmic: bool = False) -> _Axis:
    low, high = min(values), max(values)
    if logarithmic:
        factor = (high / low) ** MARGIN
        return _Axis(low / factor, high * factor, logarithmic=True)
    margin = MARGIN * ((abs(high) or 1.0) if is_flat(low, high) else high - low)
    return _Axis(low if low == 0 < high else low - margin, high + margin)


def draw(chart: Chart) -> str:
    points = [point for line in chart.lines for point in line.points]
    for start, end, height in chart.bars:
        points += [(start, 0.0), (end, height)]
    points += [(x, y) for band in chart.bands for x, *ends in band.points for y in ends]
    across = _axis([x for x, _ in points] + [mark.x for mark in chart.markers], chart.logarithmic)
    up = _axis([y for _, y in points])
    levels = up.ticks(TICKS)
    left = 36 + CHARACTER * max(len(label) for _, label in levels)

    def x(value: float) -> float:
        return round(left + (RIGHT - left) * across.share(value), 1)

    def y(value: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * up.share(value), 1)

    parts = []
    for value, label in levels:
        parts.append(f'<path d="M{left} {y(value)}H{RIGHT}" stroke="#e3e8ee"/>')
        parts.append(_text(left - 8, y(value) + 4, label, "end"))
    longest = max(len(label) for _, label in across.ticks(TICKS))
    ticks = across.ticks(TICKS + 2 if longest < 10 else TICKS - 1)
    for value, label in named_ticks(chart) if chart.x_names else ticks:
        parts.append(f'<path d="M{x(value)} {BOTTOM}v5" stroke="#8795a5"/>')
        parts.append(_text(min(x(value), WIDTH - CHARACTER * len(label) / 2), BOTTOM + 20, label))
    for start, end, height in chart.bars:
        outline = f"M{x(start)} {BOTTOM}V{y(height)}H{x(end)}V{BOTTOM}z"
        parts.append(f'<path d="{outline}" fill="{PALE}" stroke="#fff"/>')
    for band in chart.bands:
        edge = [(a, high) for a, _, high in band.points] + [
            (a, low) for a, low, _ in band.points[::-1]
        ]
        path = " ".join(f"{x(a)},{y(b)}" for a, b in edge)
        parts.append(f'<polygon points="{path}" fill="{band.colour}"/>')
    for line in chart.lines:
        path = " ".join(f"{x(a)},{y(b)}" for a, b in line.points)
        parts.append(
            f'<polyline points="{path}" fill="none" stroke="{line.colour}" stroke-width="2"/>'
        )
        if len(line.points) <= DOTTED:
            parts += [
                f'<circle cx="{x(a)}" cy="{y(b)}" r="3" fill="{line.colour}"/>'
                for a, b in line.points
            ]
    for mark in chart.markers:
        parts.append(
            f'<path d="M{x(mark.x)} {TOP}V{BOTTOM}" stroke="{mark.colour}" stroke-width="2" '
            'stroke-dasharray="6 4"/>'
        )
    parts.append(f'<path d="M{left} {BOTTOM}H{RIGHT}" stroke="#8795a5"/>')
    parts.append(_text((left + RIGHT) / 2, HEIGHT - 6, chart.x_label))
    parts.append(f'<g transform="rotate(-90)">{_text(-(TOP + BOTTOM) / 2, 14, chart.y_label)}</g>')
    return (
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(chart.title)}" '
        f'font-size="12" fill="#52606f">{"".join(parts)}</svg>'
    )


def _text(x: float, y: float, content: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(content)}</text>'
