import jax
import numpy as np
import scipy.signal

from hsjax import signal
from hsjax.signal.batching import map_signals


def test_pieces_give_the_result_of_the_whole_batch(rng):
    x, scale = rng.normal(size=(7, 1, 10)).astype(np.float32), rng.normal(size=(7, 1, 1)).astype(np.float32)
    mapped = jax.jit(lambda x, scale: map_signals(lambda x, scale: (x * scale)[..., ::-1], x, scale, samples=20))
    np.testing.assert_allclose(mapped(x, scale), (x * scale)[..., ::-1], atol=1e-5)
    assert "while" in mapped.lower(x, scale).as_text()
    assert "while" not in jax.export.export(mapped, platforms=["cuda"])(x, scale).mlir_module()


def test_a_large_padded_batch_is_filtered_as_scipy_would(rng):
    sos, lengths = signal.butter(5, sample_rate=4000, low=25, high=400), np.array([800_000, 150_001, 77])
    x = rng.normal(size=(3, 800_000)).astype(np.float32)
    for row, result, length in zip(x, np.asarray(signal.sosfiltfilt(sos, x, length=lengths)), lengths, strict=True):
        np.testing.assert_allclose(result[:length], scipy.signal.sosfiltfilt(sos, row[:length]), atol=2e-5)
        assert not result[length:].any()
