import jax
import numpy as np
import pytest

from hsjax.transforms.fine_contrast import BANDWIDTHS, CENTRES, band_powers, fine_contrast

TIME = np.arange(8000, dtype=np.float32) / 2000


def test_a_tone_keeps_its_power_in_its_band_and_noise_gives_the_bandwidth(rng):
    bands = np.array([4, 10, 20])
    signals = np.vstack([2 * np.sin(2 * np.pi * CENTRES[bands, None] * TIME), rng.normal(size=(16, 8000))])
    power = np.asarray(jax.jit(band_powers)(signals.astype(np.float32)))[:, 10:-10].mean(axis=1)
    assert power[:3].argmax(axis=1).tolist() == bands.tolist()
    assert power[:3].max(axis=1) == pytest.approx(2, rel=0.02)
    assert power[3:].mean(axis=0)[2:] == pytest.approx(BANDWIDTHS[2:] / 1000, rel=0.1)


def test_a_click_lies_in_the_right_half_of_its_frame_at_any_gain(rng):
    x = 1e-3 * rng.normal(size=8000).astype(np.float32)
    x[100 * 40 + 30] += 1
    plain, loud = np.asarray(jax.jit(fine_contrast)(np.stack([x, -50 * x])))
    assert np.unravel_index(plain[[25, 51]].argmax(), (2, 200)) == (1, 100)
    np.testing.assert_allclose(loud, plain, atol=0.02)
