"""Charts as inline SVG, so that a report needs no script, no network and no plotting library on the board."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Band = tuple[float, float, str]  # from, to, CSS class

WIDTH, CHART_HEIGHT, PLAN_HEIGHT = 1000, 150, 460
LEFT, RIGHT, TOP, BOTTOM = 56, 16, 8, 24
MAX_PLAN_POINTS = 5000


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    start_px: float
    end_px: float

    def pixels(self, values: Floats | float) -> Floats:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return self.start_px + share * (self.end_px - self.start_px)

    def ticks(self, gap_px: float) -> list[float]:
        least = (self.high - self.low) * gap_px / abs(self.end_px - self.start_px)
        decade = 10 ** math.floor(math.log10(least))
        step = next(k * decade for k in (1, 2, 5, 10) if k * decade >= least)
        return [k * step for k in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


def time_chart(label: str, times_s: Floats, series: Sequence[Floats], bands: Sequence[Band], span_s: Floats) -> str:
    """Each pixel column shows its least and greatest value, so no spike is lost. NaN leaves a gap."""
    values = np.concatenate(series)
    values = values[np.isfinite(values)]
    low, high = values.min(initial=0.0), values.max(initial=0.0)
    x = Axis(span_s.min(), max(span_s.max(), span_s.min() + 0.1), LEFT, WIDTH - RIGHT)
    y = Axis(1.05 * low, max(1.05 * high, 1.05 * low + 0.01), CHART_HEIGHT - BOTTOM, TOP)
    parts = []
    for start, end, kind in bands:
        left, right = x.pixels(start), x.pixels(end)
        box = f'x="{left:.1f}" y="{TOP}" width="{max(right - left, 1):.1f}" height="{y.start_px - TOP}"'
        parts.append(f'<rect class="{kind}" {box}/>')
    parts.append(_grid(x, y, 70, 24, " s"))
    for number, line in enumerate(series):
        parts.append(f'<path class="line{number}" d="{_envelope(x.pixels(times_s), y.pixels(line))}"/>')
    return _svg(label, CHART_HEIGHT, parts)


def plan(label: str, points: Floats, stretches: Floats) -> str:
    """Points (n, 2) at one scale on both axes. The line breaks where the stretch's number changes."""
    width, height = WIDTH - LEFT - RIGHT, PLAN_HEIGHT - TOP - BOTTOM
    low, high = points.min(axis=0), points.max(axis=0)
    half = 0.55 * max(*((high - low) / (width, height)), 1e-4) * np.array([width, height])
    (left, bottom), (right, top) = (low + high) / 2 - half, (low + high) / 2 + half
    x, y = Axis(left, right, LEFT, WIDTH - RIGHT), Axis(bottom, top, PLAN_HEIGHT - BOTTOM, TOP)
    pixels = np.column_stack([x.pixels(points[:, 0]), y.pixels(points[:, 1])])
    stride = math.ceil(len(points) / MAX_PLAN_POINTS)
    pieces = np.split(pixels, np.flatnonzero(np.diff(stretches)) + 1)
    line = "".join("M" + " ".join(f"{u:.1f},{v:.1f}" for u, v in (*piece[::stride], piece[-1])) for piece in pieces)
    marks = [("reset", piece[0]) for piece in pieces[1:]] + [("end", pixels[-1]), ("start", pixels[0])]
    dots = [f'<circle class="{kind}" cx="{u:.1f}" cy="{v:.1f}" r="5"/>' for kind, (u, v) in marks]
    return _svg(label, PLAN_HEIGHT, [_grid(x, y, 50, 50, ""), f'<path class="line0" d="{line}"/>', *dots])


def _envelope(xs: Floats, ys: Floats) -> str:
    columns = np.floor(xs)
    starts = np.flatnonzero(np.diff(columns, prepend=np.nan))
    commands, pen_is_down = [], False
    for x, least, greatest in zip(xs[starts], np.fmin.reduceat(ys, starts), np.fmax.reduceat(ys, starts), strict=True):
        if np.isfinite(least):
            commands.append(f"{'L' if pen_is_down else 'M'}{x:.1f},{greatest:.1f}V{least:.1f}")
        pen_is_down = bool(np.isfinite(least))
    return "".join(commands)


def _grid(x: Axis, y: Axis, x_gap_px: float, y_gap_px: float, x_unit: str) -> str:
    parts = []
    for tick in x.ticks(x_gap_px):
        u = f"{x.pixels(tick):.1f}"
        parts.append(f'<path class="grid" d="M{u},{y.start_px}V{y.end_px}"/>')
        parts.append(f'<text x="{u}" y="{y.start_px + 17}" text-anchor="middle">{tick:g}{x_unit}</text>')
    for tick in y.ticks(y_gap_px):
        v = f"{y.pixels(tick):.1f}"
        parts.append(f'<path class="grid" d="M{x.start_px},{v}H{x.end_px}"/>')
        parts.append(f'<text x="{x.start_px - 7}" y="{v}" dy="4" text-anchor="end">{tick:g}</text>')
    return "".join(parts)


def _svg(label: str, height: int, parts: list[str]) -> str:
    return f'<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{escape(label)}">{"".join(parts)}</svg>'
