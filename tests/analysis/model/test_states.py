"""The murmur model as a segmenter."""

import functools

import jax
import numpy as np
import pytest

from hsjax import analysis, data
from hsjax.analysis.model import states
from hsjax.data.segments import states_at


@pytest.fixture(scope="module")
def batch():
    heart = data.simulate(0, seconds=6)
    x = np.stack([heart.audio, heart.audio, np.ones_like(heart.audio)])
    x[1, 8000:] = 9
    return heart, x, np.array([12000, 8000, 12000])


def test_states_are_the_simulators_and_zero_in_padding_and_silence(batch):
    heart, x, lengths = batch
    whole, padded, silent = np.asarray(analysis.network_states(x, sample_rate=2000, length=lengths))
    assert (whole == states_at(heart.segments, (np.arange(300) + 0.5) / 50)).mean() > 0.8
    assert padded.tolist() == [*analysis.network_states(x[1, :8000], sample_rate=2000).tolist(), *[0] * 100]
    assert not silent.any()


@pytest.mark.slow
def test_traced_states_are_the_hosts(batch):
    _, x, lengths = batch
    label = functools.partial(analysis.network_states, sample_rate=2000)
    traced = jax.jit(jax.vmap(lambda x, length: label(x, length=length)))(x, lengths)
    np.testing.assert_array_equal(traced, label(x, length=lengths))


def test_traced_pieces_are_joined_as_on_the_host():
    rng = np.random.default_rng(0)
    runs = np.repeat(np.tile([1, 2, 3, 4], 200), np.tile([5, 9, 4, 17], 200) + rng.integers(0, 4, 800))
    probabilities = rng.dirichlet(np.ones(5), 6000).astype(np.float32) * 0.7 + 0.3 * np.eye(5)[runs[:6000]]
    for count in 300, 2049, 4500:
        traced = jax.jit(states.trace_decode)(probabilities, count)
        assert traced.tolist() == [*states.decode(probabilities[:count]), *[0] * (6000 - count)]
