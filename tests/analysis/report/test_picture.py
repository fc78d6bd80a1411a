import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import hsjax
from hsjax import data, transforms


def test_a_knock_does_not_flatten_the_beats():
    audio = data.simulate(0).audio
    audio[5000:5200] = 100 * np.sin(np.arange(200))
    wave, _ = hsjax.plot(audio, sample_rate=2000).axes
    times, heights = wave.lines[0].get_data()
    assert 0.5 < np.abs(heights[times > 3]).max() / wave.get_ylim()[1] < 1


def test_an_analysis_is_drawn_at_its_times_and_shows_itself():
    result, figure = hsjax.analyze(data.simulate(0, murmur="holosystolic")), Figure()
    assert hsjax.plot(result, start=2, stop=5, figure=figure) is figure
    wave, _, murmur = figure.axes
    onsets = [path.vertices[0, 0] for path in wave.collections[0].get_paths()]
    assert onsets == [start for start, end, state in result.segments if state == 1 and end > 2 and start < 5]
    assert murmur.get_xlim() == (2, 5)
    result.warnings.append("<b>")
    page = result._repr_html_()
    assert "<td>present</td>" in page and "&lt;b&gt;" in page and "data:image/png;base64,iVBOR" in page
    with pytest.raises(hsjax.InputError, match="cannot show 9 to 8 s"):
        hsjax.plot(result, start=9)


def test_the_average_cycle_stands_beside_the_panels():
    result = hsjax.analyze(data.simulate(0, murmur="holosystolic"))
    figure = hsjax.plot(result, stop=2)
    figure.savefig(io.BytesIO())
    (cycle,) = figure.artists
    expected = transforms.cycle_average(result.audio, result.segments, sample_rate=2000)
    np.testing.assert_allclose(cycle.images[0].get_array(), expected, atol=0.01)
    assert [label.get_text() for label in cycle.get_xticklabels()] == ["S1", "systole", "S2", "diastole"]
    assert cycle.get_ylabel() == "Hz" and cycle.get_yticklabels()[-1].get_text() == "800"
    box = cycle.get_tightbbox()
    assert figure.axes[0].bbox.x1 < box.x0 and box.x1 <= figure.bbox.x1 and 0 <= box.y0 < box.y1 <= figure.bbox.y1 + 1
    silent = hsjax.analyze(np.zeros(4000), sample_rate=2000)
    assert not hsjax.plot(result, cycle=False).artists and not hsjax.plot(silent).artists
