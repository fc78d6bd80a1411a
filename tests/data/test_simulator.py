import numpy as np
import pytest

from hsjax import data
from hsjax.data.segments import states_at
from hsjax.data.simulator import MURMURS


def loudness_by_state(recording):
    states = states_at(recording.segments, np.arange(len(recording.audio)) / recording.sample_rate)
    return {state: recording.audio[states == state].std() for state in (1, 2, 3, 4)}


@pytest.mark.parametrize("heart_rate", [30, 75, 200])
def test_segments_tile_the_recording_at_the_rate_asked(heart_rate):
    recording = data.simulate(1, seconds=40, heart_rate=heart_rate, variability=0.05)
    starts, ends, states = recording.segments.T
    assert (starts[0], ends[-1]) == (0, 40)
    np.testing.assert_allclose(starts[1:], ends[:-1], atol=1e-5)
    assert (states[1:] == states[:-1] % 4 + 1).all()
    cycles = np.diff(starts[states == 1][1:])
    assert 60 / cycles.mean() == pytest.approx(heart_rate, rel=0.03)
    assert cycles.std() / cycles.mean() == pytest.approx(0.05, rel=0.4)
    loudness = loudness_by_state(recording)
    assert min(loudness[1], loudness[3]) > 4 * max(loudness[2], loudness[4])


@pytest.mark.parametrize("murmur", MURMURS)
def test_a_murmur_sounds_in_its_own_phase(murmur):
    loudness, phase = loudness_by_state(data.simulate(2, murmur=murmur)), MURMURS[murmur][0]
    assert loudness[phase] > 3 * loudness[6 - phase]
