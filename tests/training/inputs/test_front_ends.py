import numpy as np
import pytest

from hsjax import data
from hsjax.signal import pad_to_bucket
from hsjax.training.inputs import front_ends
from tests.training.toy import Bands


@pytest.mark.parametrize(("seconds", "rate"), [(0.0, 2000), (2.0, 4000), (6.0, 4000)])
def test_a_padded_recording_gives_the_hosts_windows_and_a_new_length_compiles_nothing(seconds, rate, rng, compilations):
    front_end = Bands(window_seconds=seconds, max_windows=3)
    for length in 9 * rate // 2 + 1, 5 * rate:
        x = rng.normal(0.5, size=length).astype(np.float32)
        padded = pad_to_bucket(x)
        padded[length:] = 7
        compilations.clear()
        windows, lengths = front_ends.trace_waveforms(front_end, padded, rate, length)
        audio = front_ends.resampled(front_end, data.Recording(data.RecordInfo("x"), x, rate))
        parts = [audio[span] for span in front_ends.window_spans(front_end, len(audio))]
        expected = front_ends.pad(parts, len(parts), front_ends.padded_size(front_end, len(parts[0])))
        np.testing.assert_allclose(windows, expected[0], atol=1e-5)
        np.testing.assert_array_equal(lengths, expected[1])
    assert not compilations
