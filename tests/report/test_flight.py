import dataclasses
import json

import numpy as np
import pytest

from edgevo import State
from edgevo.cli.main import main
from edgevo.report import svg
from edgevo.report.flight import MAX_SAMPLES, read_flight
from tests.browser import Browser
from tests.logs import add, estimate_at, lost_at, open_log, write_log

MARKUP = '<img src=x onerror="document.title=1"> $name'


@pytest.fixture(scope="module")
def eventful(tmp_path_factory):
    """Twenty seconds at 1 m/s, with two of them lost."""
    folder = tmp_path_factory.mktemp("logs")
    log = open_log(folder, metadata={"config": json.dumps({"run": {"source": MARKUP}})})
    for index in range(401):
        tracked = dataclasses.replace(estimate_at(index), resets=int(index >= 240))
        add(log, index, lost_at(index) if 200 <= index < 240 else tracked)
        if index == 200:
            log.add_event(True, f"lost: {MARKUP}")
    log.close()
    return folder


def test_the_report_in_a_browser(eventful, tmp_path):
    page = tmp_path / "report.html"
    assert main(["report", str(eventful), "--output", str(page)]) == 0
    with Browser() as browser:
        browser.open(page.as_uri())

        def each(selector, expression):
            return browser.evaluate(f"[...document.querySelectorAll('{selector}')].map(e => {expression})")

        figures = dict(zip(each("dt", "e.innerText"), each("dd", "e.innerText"), strict=True))
        assert figures == {
            **{"duration": "20.0 s", "frames": "401", "tracked": "90%", "resets": "1", "path": "17.9 m"},
            **{"mean frame": "0.75 ms", "slowest frame": "0.8 ms"},
        }
        assert each("svg[role]", "e.ariaLabel") == ["Path", "Speed", "Height", "Quality", "Timing", "Temperature"]
        width, height = each("[aria-label=Path] .line0", "[e.getBBox().width, e.getBBox().height]")[0]
        assert width == pytest.approx(height, rel=0.02) and height > 300  # a circle stays one
        assert each("[aria-label=Speed] rect.lost", "e.getBBox().width") == [pytest.approx(92.8, abs=0.2)]
        assert each("tr.warning td", "e.innerText") == ["10.00 s", f"lost: {MARKUP}"]
        assert set(each("img", "e.naturalWidth")) == {96}
        assert set(each("figure", "e.querySelectorAll('circle').length")) == {3}
        assert "10.0 s, lost, 3 tracks" in each("figcaption", "e.innerText")
        assert (browser.requests(), browser.errors()) == ({page.as_uri()}, [])


def test_a_long_log_gives_a_few_samples_from_all_over(tmp_path):
    log = open_log(tmp_path)
    for index in range(0, 20_000, 100):
        add(log, index, lost_at(index) if index == 7700 else None)
    log.close()
    samples = read_flight(tmp_path).samples
    assert len(samples) == MAX_SAMPLES and samples[0].time_s == 0 and samples[-1].time_s > 950
    assert [sample.time_s for sample in samples if sample.state is State.LOST] == [385]


def test_one_spike_among_many_frames_is_drawn():
    times, values = np.arange(100_000.0), np.ones(100_000)
    calm = svg.time_chart("", times, [values, values * 50], [], times)
    values[54_321] = 50
    assert svg.time_chart("", times, [values, np.full(100_000, 50.0)], [], times) != calm
    assert len(calm) < 60_000


@pytest.mark.parametrize("estimate", [estimate_at(0), lost_at(0)])
def test_a_log_of_one_frame_has_a_report(tmp_path, monkeypatch, estimate):
    monkeypatch.chdir(tmp_path)
    add(log := open_log(tmp_path, images="none"), 0, estimate)
    log.close()
    assert main(["report", "."]) == main(["report", "."]) == 0
    page = (tmp_path / "edgevo-00001-0001.html").read_text()
    assert ("No frame had a pose" in page) == (estimate.state is State.LOST)
    assert "nan" not in page


def test_bad_input_is_refused_and_nothing_is_overwritten(tmp_path, capsys):
    (log,) = write_log(tmp_path, 2)
    content = log.read_bytes()
    (tmp_path / "notes.txt").write_text("notes")
    for arguments, message in (
        ([tmp_path / "missing"], "does not exist"),
        ([tmp_path / "notes.txt"], "not a field log"),
        ([log, "-o", log], "not an earlier report"),
        ([log, "-o", tmp_path], "is a folder"),
    ):
        assert main(["report", *map(str, arguments)]) == 2
        assert message in capsys.readouterr().err
    assert log.read_bytes() == content
