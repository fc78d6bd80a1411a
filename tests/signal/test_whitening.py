import functools

import jax
import numpy as np
import pytest
import scipy.signal

from hsjax import data, signal

whiten = jax.jit(functools.partial(signal.whiten, sample_rate=2000))
HEART = data.simulate(0, seconds=8).audio


def background_db(x):
    hertz, _, power = scipy.signal.spectrogram(np.asarray(x, float), 2000, "hann", 256)
    return hertz, 10 * np.log10(power).mean(axis=1)


def test_a_steep_spectrum_becomes_flat_within_the_band_and_is_cut_outside(rng):
    dull = scipy.signal.sosfilt(scipy.signal.butter(3, 60, fs=2000, output="sos"), rng.normal(size=16000))
    hertz, levels = background_db(y := whiten(dull.astype(np.float32)))
    inside = levels[(hertz > 45) & (hertz < 580)]
    assert np.ptp(background_db(dull)[1][(hertz > 45) & (hertz < 580)]) > 55 and np.ptp(inside) < 3
    assert levels[hertz > 800].max() < inside.min() - 25
    assert 0.8 < y.std() < 1.3 and np.abs(y).max() < 6  # The abrupt start has not become a click.


def test_the_gain_and_a_devices_response_drop_out():
    coloured = 300 * signal.equalize(HEART, np.array([-12.0, 0, 12, 0, -12, 0]), sample_rate=2000)
    assert np.ptp(background_db(coloured)[1] - background_db(HEART)[1]) > 20
    assert np.std(whiten(coloured) - whiten(HEART)) < 0.06 * np.std(whiten(HEART))


def test_it_has_no_delay_and_a_burst_keeps_its_contrast(rng):
    x = rng.normal(size=16000).astype(np.float32)
    x[8000:8400] *= 10
    y = np.asarray(whiten(x))
    assert scipy.signal.correlate(y, x).argmax() == len(x) - 1
    assert y[8000:8400].std() / y[:7000].std() == pytest.approx(10, rel=0.15)


@pytest.mark.parametrize("length", [100, 9001])
def test_padding_changes_nothing(rng, length):
    padded = np.concatenate([HEART[:length], rng.normal(size=16000 - length).astype(np.float32)])
    result, alone = whiten(padded, length=length), whiten(HEART[:length])
    np.testing.assert_allclose(result[:length], alone, atol=2e-3 * np.abs(alone).max())
    assert not result[length:].any()


def test_digital_silence_stays_silent_and_is_not_taken_for_the_background():
    gapped = np.where(np.arange(16000) < 8000, HEART, 0)
    assert whiten(gapped)[:7500].std().item() == pytest.approx(whiten(HEART)[:7500].std().item(), rel=0.15)
    value, gradient = jax.jit(jax.value_and_grad(lambda x: whiten(x).sum()))(0 * HEART)
    assert value == 0 and np.isfinite(gradient).all()
