"""A convergence chart as line segments and labels in the unit square, and its export."""

import csv
import io
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_tv.core.arrays import Array
from napari_tv.pipeline.result import History

ACROSS = ("iterations", "seconds")
UP = ("error", "energy")
REMOVED = "removed ÷ noise"
"""What is plotted for the default model, which has no error. Its ``energy`` is this squared."""
COLOURS = ("#2f9be8", "#e8820c", "#1fae6f", "#e0559f", "#a07be8", "#c4a000", "#e5484d", "#12a5b0")
"""Each can be read on black and on white."""

# All chosen. Lengths are fractions of the square's side.
_SEGMENTS = 170  # In all the curves together.
_TITLE_LETTERS = 22
_AXIS_LETTERS = 14  # So many fit along the horizontal axis on a small screen.
_LINE = 0.075  # The height of a line of text.
_LEFT, _RIGHT, _BOTTOM = 0.24, 0.94, 0.82  # The edges of the axes.
Point = tuple[float, float]
"""The distance from the square's top, and that from its left edge."""


@dataclass
class Chart:
    """``segments`` have two ends and a colour, and ``labels`` a centre, a text and a colour."""

    segments: list[tuple[Point, Point, str]] = field(default_factory=list)
    labels: list[tuple[Point, str, str]] = field(default_factory=list)


def _even_ticks(low: float, high: float) -> Array:
    """About five evenly spaced round values, from below ``low`` to above ``high``."""
    rough = (high - low) / 4
    power = 10.0 ** math.floor(math.log10(rough))
    step = power * next(n for n in (1, 2, 5, 10) if n * power >= rough)
    return step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)


def _log_ticks(low: float, high: float) -> tuple[Array, list[str]]:
    """Ticks for a logarithmic axis from below ``low`` to above ``high``, and their labels."""
    if high < 3 * low:
        ticks = _even_ticks(low, max(high, low * 1.001))
        if ticks[0] > 0:
            digits = (
                1
                + math.floor(math.log10(ticks[-1]))
                - math.floor(math.log10(ticks[1] - ticks[0]) + 1e-9)
            )
            return ticks, [f"{t:.{digits}g}".replace("e+0", "e").replace("e+", "e") for t in ticks]
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    step = math.ceil((last - first) / 6)
    powers = np.arange(first, last + step, step)
    return 10.0**powers, [f"1e{p}" if abs(p) > 2 else f"{10.0**p:g}" for p in powers]


def draw(curves: Mapping[str, History], across: str, up: str, ink: str, title: str = "") -> Chart:
    """Lay out the curves of several runs, with axes, a legend and a title.

    ``across`` is one of ACROSS. ``up`` is one of UP, on a logarithmic scale, or REMOVED, on a
    linear scale from 0. ``ink`` is the colour of the axes.
    """
    line = _LINE * min(1, 4 / (len(curves) or 1)) ** 0.5
    heading = _LINE if title else 0.0
    chart, top = Chart(), heading + line * len(curves) + 1.4 * _LINE
    series = []
    for history in curves.values():
        x = history.iteration if across == "iterations" else history.seconds
        y = np.sqrt(history.energy) if up == REMOVED else getattr(history, up)
        series.append((x[shown := np.isfinite(y) & (y > 0)], y[shown]))
    xs, ys = (np.concatenate([s[k] for s in series] or [[]]) for k in (0, 1))
    x_ticks = _even_ticks(0, max(xs.max(initial=0), 4 if across == "iterations" else 1e-3))
    if up == REMOVED:
        y_ticks = _even_ticks(0, max(ys.max(initial=0), 1.1))
        y_labels, across = [f"{tick:g}" for tick in y_ticks], across.replace("iterations", "stages")
    else:
        y_ticks, y_labels = _log_ticks(ys.min(), ys.max()) if ys.size else _log_ticks(1e-3, 1)

    def at(x: Any, y: Any) -> Point:
        if up == REMOVED:
            height = y / y_ticks[-1]
        else:
            height = math.log(y / y_ticks[0]) / math.log(y_ticks[-1] / y_ticks[0])
        return _BOTTOM + (top - _BOTTOM) * height, _LEFT + (_RIGHT - _LEFT) * x / x_ticks[-1]

    for tick, label in zip(y_ticks, y_labels, strict=True):
        down = at(0, tick)[0]
        chart.segments.append(((down, _LEFT - 0.015), (down, _RIGHT), f"{ink}40"))
        chart.labels.append(((down, _LEFT - 0.12), label, ink))
    x_labels = [f"{tick:g}" for tick in x_ticks]
    label_step = math.ceil((1 + max(map(len, x_labels))) * (len(x_ticks) - 1) / _AXIS_LETTERS)
    for index, (tick, label) in enumerate(zip(x_ticks, x_labels, strict=True)):
        right = at(tick, y_ticks[0])[1]
        chart.segments.append(((_BOTTOM, right), (_BOTTOM + 0.015, right), ink))
        if index % label_step == 0:
            chart.labels.append(((_BOTTOM + 0.055, right), label, ink))
    chart.segments += [((_BOTTOM, _LEFT), end, ink) for end in ((_BOTTOM, _RIGHT), (top, _LEFT))]
    middle = (_LEFT + _RIGHT) / 2
    chart.labels += [((0.96, middle), across, ink), ((top - 0.9 * _LINE, middle), up, ink)]
    if title:
        short = title if len(title) <= _TITLE_LETTERS else f"…{title[1 - _TITLE_LETTERS :]}"
        chart.labels.append(((heading / 2, middle), short, ink))
    for row, (name, (x, y), colour) in enumerate(zip(curves, series, COLOURS, strict=False)):
        chart.labels.append(((heading + line * (row + 0.5), middle), name, colour))
        # A curve changes fastest at its start, so more of its points are kept there.
        kept = np.unique(np.linspace(0, 1, _SEGMENTS // len(curves)) ** 2 * (len(x) - 1) // 1)
        points = [at(x[k], y[k]) for k in kept.astype(int)] if len(x) else []
        if len(points) == 1:
            points.append((points[0][0], points[0][1] + 0.01))
        chart.segments += [(a, b, colour) for a, b in itertools.pairwise(points)]
    return chart


def as_png(chart: Chart, side: int = 900) -> bytes:
    """The chart on white. It is drawn at twice the size and reduced, to smooth its lines."""
    large = 2 * side
    picture = Image.new("RGB", (large, large), "white")
    pen, font = ImageDraw.Draw(picture, "RGBA"), ImageFont.load_default(large // 32)
    for a, b, colour in chart.segments:
        pen.line([(large * x, large * y) for y, x in (a, b)], colour, large // 300)
    for (y, x), text, colour in chart.labels:
        pen.text((large * x, large * y), text, colour, font, anchor="mm")
    picture.reduce(2).save(encoded := io.BytesIO(), "PNG")
    return encoded.getvalue()


def as_csv(curves: Mapping[str, History]) -> bytes:
    writer = csv.writer(text := io.StringIO())
    columns = ("iteration", "seconds", "energy", "error")
    writer.writerow(("run", *columns))
    for name, history in curves.items():
        rows = zip(*(getattr(history, column).tolist() for column in columns), strict=True)
        writer.writerows((name, *row) for row in rows)
    return text.getvalue().encode()
