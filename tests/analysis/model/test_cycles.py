import jax
import numpy as np

from hsjax import data, transforms
from hsjax.analysis.model import inference
from hsjax.analysis.model.bundle import shipped
from hsjax.analysis.model.cycles import cycle_features, padded, trace_cycle_features


def features_of(audio):
    outputs = inference.run_ensemble(shipped(), audio)
    return cycle_features(audio, outputs), outputs


def test_the_features_are_those_of_the_true_states_on_the_host_and_in_jax():
    recording = data.simulate(0, murmur="ejection")
    found, outputs = features_of(recording.audio)
    true = transforms.cycle_average(recording.audio, recording.segments, sample_rate=2000)
    assert found.shape == (440,) and np.corrcoef(found[:220], true.ravel())[0, 1] > 0.9 and found[220:].min() > 0
    x, probabilities = padded(recording.audio, outputs.states)
    np.testing.assert_allclose(jax.jit(trace_cycle_features)(x, len(recording.audio), probabilities), found, atol=1e-3)


def test_noise_and_silence_give_zeros(rng):
    for audio in rng.normal(size=16000).astype(np.float32), np.zeros(16000, np.float32):
        assert not features_of(audio)[0].any()
