import dataclasses
import io
import itertools

import numpy as np
import pytest
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

import hsjax
from hsjax import data, transforms
from hsjax.analysis.report import marks, picture
from hsjax.analysis.report.cycle_picture import STATES
from hsjax.analysis.report.picture import plot


def test_a_knock_does_not_flatten_the_beats():
    audio = data.simulate(0).audio
    audio[5000:5200] = 100 * np.sin(np.arange(200))
    wave, _ = hsjax.plot(audio, sample_rate=2000).axes
    times, heights = wave.lines[0].get_data()
    assert 0.5 < np.abs(heights[times > 3]).max() / wave.get_ylim()[1] < 1


def test_an_analysis_is_drawn_at_its_times_and_shows_itself(known):
    result, figure = known("present", seconds=8, found=["s4"], warnings=["<b>"]), Figure()
    assert hsjax.plot(result, start=2, stop=5, figure=figure) is figure
    wave, _, murmur = figure.axes
    onsets = [path.vertices[0, 0] for path in wave.collections[0].get_paths()]
    assert onsets == [start for start, end, state in result.segments if state == 1 and end > 2 and start < 5]
    assert murmur.get_xlim() == (2, 5)
    page = result._repr_html_()
    assert "<td>present</td>" in page and "&lt;b&gt;" in page and "data:image/png;base64,iVBOR" in page
    assert "S3&nbsp;0.10, <b>S4&nbsp;0.80</b>, click" in page
    with pytest.raises(hsjax.InputError, match="cannot show 9 to 8 s"):
        hsjax.plot(result, start=9)


def test_the_average_cycle_stands_beside_the_panels(known):
    result = known("present", found=marks.FINDING_NAMES)
    figure = hsjax.plot(result, stop=2)
    figure.savefig(io.BytesIO())
    (cycle,) = figure.artists
    expected = transforms.cycle_average(result.audio, result.segments, sample_rate=2000)
    np.testing.assert_allclose(cycle.images[0].get_array(), expected, atol=0.01)
    assert [label.get_text() for label in cycle.get_xticklabels()] == ["S1", "systole", "S2", "diastole"]
    assert cycle.get_ylabel() == "Hz" and cycle.get_yticklabels()[-1].get_text() == "800"
    box = cycle.get_tightbbox()
    assert figure.axes[0].bbox.x1 < box.x0 and box.x1 <= figure.bbox.x1 and 0 <= box.y0 < box.y1 <= figure.bbox.y1 + 1
    for one, other in itertools.combinations(cycle.texts, 2):
        assert not one.get_window_extent().overlaps(other.get_window_extent()), (one, other)
    for text in cycle.texts[4:]:
        assert cycle.bbox.x0 <= text.get_window_extent().x0 < text.get_window_extent().x1 <= cycle.bbox.x1
    silent = hsjax.analyze(np.zeros(4000), sample_rate=2000)
    assert not hsjax.plot(result, cycle=False).artists and not hsjax.plot(silent).artists


def high_times(fill, floor):
    """Returns the times at which a filled trace is high."""
    corners = np.concatenate([path.vertices for path in fill.get_paths()])
    return np.unique(corners[corners[:, 1] > floor + 0.5, 0])


def test_only_what_is_found_is_marked_and_named_where_it_sounds(known):
    result = known(found=["s3", "diastolic_murmur"])
    figure = hsjax.plot(result)
    (wave, _, traces), (cycle,) = figure.axes, figure.artists
    assert wave.get_title("right") == "Found: S3, diastolic murmur\n72 bpm, murmur absent"
    assert [label.get_text() for label in traces.get_yticklabels()] == ["S3", "diastolic\nmurmur"]
    for key, fill, middle in zip(result.found, traces.collections, traces.get_yticks(), strict=True):
        expected = (np.flatnonzero(result.finding_frames[key]) + 0.5) / 50
        np.testing.assert_allclose(high_times(fill, middle - 0.5), expected)
    diastoles = result.segments[result.segments[:, 2] == 4, :2]
    pointers, name = wave.lines[1].get_xdata(), wave.texts[0]
    np.testing.assert_allclose(pointers[1:-1], diastoles[1:-1] @ [0.7, 0.3], atol=0.02)
    assert len(wave.lines) == 2 and name.get_text() == "S3" and name.xy[0] in pointers

    # Diastole is the seven columns from 13.
    assert cycle.lines[0].get_xdata() == pytest.approx([13 + 0.3 * 7], abs=0.2)
    assert cycle.collections[1].get_segments()[0][:, 0] == pytest.approx([13, 13 + 0.5 * 7], abs=0.25)
    texts = [text.get_text() for text in cycle.texts]
    assert texts[4:] == ["diastolic murmur", "S3"] and cycle.texts[5].get_position()[0] == cycle.lines[0].get_xdata()[0]
    assert sum(float(text.removesuffix(" ms")) for text in texts[:4]) == pytest.approx(60_000 / 72, abs=25)


def test_a_murmur_may_fill_two_parts_of_the_cycle_and_a_finding_that_never_sounds_has_no_place(known):
    result = known(found=["s3", "diastolic_murmur"])
    frames = result.finding_frames
    rumble = {"s3": 0 * frames["s3"], "diastolic_murmur": 0.4 * (frames["diastolic_murmur"] + frames["s4"])}
    result = dataclasses.replace(result, finding_frames=rumble)
    (mark,) = marks.cycle_marks(result)
    np.testing.assert_allclose(mark.spans, 13 + 7 * np.array([[0, 0.5], [0.82, 0.9]]), atol=0.25)
    assert not len(marks.brief_sounds(result)["S3"])


def test_a_partial_murmur_is_coloured_and_named_and_a_notebook_shows_that_part(known, monkeypatch):
    result, figures = known(seconds=20, murmur_span_s=(16.0, 18.0)), []
    monkeypatch.setattr(picture, "plot", lambda *a, **k: figures.append(plot(*a, **k, cycle=False)) or figures[0])
    result._repr_html_()
    wave, _, murmur = figures[0].axes
    assert wave.get_title("right") == "Found: a murmur from 16 to 18 s\n72 bpm, murmur absent on average"
    assert (murmur.get_xlim(), murmur.get_ylim()) == ((16, 20), (0, 1))
    pink, grey = murmur.collections
    assert to_hex(pink.get_facecolor()) == marks.MURMUR_COLOUR != to_hex(grey.get_facecolor())
    assert high_times(pink, 0).max() < 18 < high_times(grey, 0).min()


def test_the_states_differ_without_colour():
    greys = sorted(np.dot(to_rgb(colour), [0.3, 0.59, 0.11]) for _, colour in STATES.values())
    assert np.diff(greys).min() > 0.07
