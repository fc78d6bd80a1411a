import numpy as np
import pytest
from matplotlib.figure import Figure

import hsjax
from hsjax import data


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
