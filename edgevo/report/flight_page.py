"""A flight as one HTML page that needs nothing beside it. All text from the log is escaped."""

import base64
import json
from html import escape
from importlib.resources import files
from string import Template

import numpy as np

from edgevo.records import State
from edgevo.report import svg
from edgevo.report.flight import STATES, Flight, Sample

OWN_START = b'<!doctype html>\n<html lang="en" data-made-by="edgevo report">'
MAX_BANDS = 1000


def flight_page(flight: Flight) -> str:
    return Template((files("edgevo.report") / "flight.html").read_text(encoding="utf-8")).substitute(
        name=escape(flight.name),
        subtitle=escape(f"{flight.config.get('run', {}).get('source')}, logged by edgevo {flight.written_by}"),
        figures="".join(f"<div><dt>{name}</dt><dd>{text}</dd></div>" for name, text in _figures(flight).items()),
        path=_path(flight),
        charts=_charts(flight),
        events=_events(flight),
        samples="".join(_sample(sample, flight) for sample in flight.samples) or "<p>This log holds no pictures.</p>",
        details="".join(
            f"<details><summary>{name}</summary><pre>{escape(json.dumps(content, indent=2))}</pre></details>"
            for name, content in (("Health at the end", flight.health), ("Config", flight.config), ("Rig", flight.rig))
        ),
    )


def _posed(flight: Flight) -> tuple[svg.Floats, svg.Floats]:
    """The positions of the frames that had one, and their reset counts."""
    positions = np.column_stack([flight.frames[axis] for axis in "xyz"])
    has_pose = np.isfinite(positions).all(axis=1)
    return positions[has_pose], flight.frames["resets"][has_pose]


def _unit(flight: Flight) -> str:
    return "m" if flight.frames["metric"].any() else "units"


def _figures(flight: Flight) -> dict[str, str]:
    frames, (positions, resets) = flight.frames, _posed(flight)
    count = len(frames["time_s"])
    length = np.linalg.norm(np.diff(positions, axis=0), axis=1)[np.diff(resets) == 0].sum()
    figures = {
        "duration": f"{frames['time_s'][-1]:.1f} s",
        "frames": str(count),
        "tracked": f"{1000 * len(positions) // count / 10:g}%",
        "resets": f"{frames['resets'][-1]:.0f}",
        "path": f"{length:.1f} {_unit(flight)}",
        "mean frame": f"{frames['total_ms'].mean():.2f} ms",
        "slowest frame": f"{frames['total_ms'].max():.1f} ms",
    }
    return figures | ({"frames not in the log": str(flight.missing_frames)} if flight.missing_frames else {})


def _path(flight: Flight) -> str:
    positions, resets = _posed(flight)
    if not len(positions):
        return "<p>No frame had a pose. The events say why.</p>"
    x, y, z = positions.T
    if flight.frames["level"].any():
        view, upward = "From above: x to the right, y up the page", y
    elif np.ptp(y) > np.ptp(z):
        view, upward = "As the first frame's camera faced it: x to the right, −y up the page", -y
    else:
        view, upward = "From above the first frame's camera: x to the right, z up the page", z
    scale = "in metres" if _unit(flight) == "m" else "at an unknown scale"
    key = " ".join(f'<span class="key {kind}">{kind}</span>' for kind in ("start", "end", "reset"))
    return f"<p>{view}, {scale}. {key}</p>" + svg.plan("Path", np.column_stack([x, upward]), resets)


def _bands(flight: Flight) -> list[svg.Band]:
    times, states = flight.frames["time_s"], flight.frames["state"].astype(int)
    starts = np.flatnonzero(np.diff(states, prepend=-1))
    ends = np.append(starts[1:], len(times) - 1)
    spans = [(times[start], times[end], STATES[states[start]]) for start, end in zip(starts, ends, strict=True)]
    bands = [(start, end, state.value) for start, end, state in spans if state is not State.TRACKING]
    return sorted(bands, key=lambda band: band[0] - band[1])[:MAX_BANDS]


def _charts(flight: Flight) -> str:
    frames, unit, bands = flight.frames, _unit(flight), _bands(flight)
    times = frames["time_s"]
    timing_key = '<span class="key line0">with keyframe work</span> <span class="key line1">to the pose</span>'
    charts = [("Speed", f"{unit}/s", times, [frames["speed"]])]
    if frames["level"].any():
        charts.append(("Height", unit, times, [frames["z"]]))
    charts.append(("Quality", "0 to 100", times, [frames["quality"]]))
    charts.append(("Timing", f"ms a frame {timing_key}", times, [frames["total_ms"], frames["track_ms"]]))
    if flight.temperatures:
        readings = np.array(flight.temperatures)
        charts.append(("Temperature", "°C", readings[:, 0], [readings[:, 1]]))
    key = " ".join(f'<span class="key {kind}">{kind}</span>' for kind in sorted({band[2] for band in bands}))
    return (f"<p>Shaded where the state was {key}</p>" if key else "") + "".join(
        f"<h3>{name} <small>{note}</small></h3>{svg.time_chart(name, at, series, bands, times)}"
        for name, note, at, series in charts
    )


def _events(flight: Flight) -> str:
    rows = "".join(
        f'<tr class="{"warning" * event.is_warning}"><td>{event.time_s:.2f} s</td><td>{escape(event.message)}</td></tr>'
        for event in flight.events
    )
    more = flight.event_count - len(flight.events)
    return f"<table>{rows}</table>" + (f"<p>The log holds {more} more.</p>" if more else "")


def _sample(sample: Sample, flight: Flight) -> str:
    width, height = (int(flight.rig["cameras"][0][side]) for side in ("width", "height"))
    source = "data:image/jpeg;base64," + base64.b64encode(sample.jpeg).decode()
    marks = "".join(f'<circle cx="{u + 0.5:.0f}" cy="{v + 0.5:.0f}" r="{width / 130:.1f}"/>' for u, v in sample.pixels)
    caption = f"{sample.time_s:.1f} s, {sample.state.value}, {len(sample.pixels)} tracks"
    return (
        f'<figure><div><img src="{source}" alt="The left image"><svg viewBox="0 0 {width} {height}">{marks}</svg></div>'
        f"<figcaption>{caption}</figcaption></figure>"
    )
