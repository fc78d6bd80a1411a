"""A recorder's gain and offset change no result that should not depend on them."""

import jax
import numpy as np
import pytest

from hsjax import InputError, data, nn, signal
from tests.array_functions import FUNCTIONS, X, call_of

HEART = np.round(X[0] * 1024) / 1024  # On this grid, the gains and offsets add no rounding error.
GAINS, OFFSETS = (2.0**-10, 2.0**15), (0.25, 3, -100)
SPECTRAL_EDITS = """add_background_noise add_codec_dropouts add_extra_sound add_murmur add_speech band_limit
    change_heart_rate gain_drift muffle soften_heart_sound suppress_noise"""
# The power of the gain in the result, and the share of the offset in it. None: by its definition, an offset counts.
RULES = {
    (0, 0): """band_contrast cycle_average ecg_landmarks envelopes extract fuzzy_measure_entropy gadf gasf
        minmax_normalize mtf sample_entropy segment standardize whiten""",
    (1, 0): "bandpass sosfiltfilt",
    (1, 1): f"""bayes_shrink clip_distortion cut_cycles frame mixup random_stretch remove_hum remove_spikes repeat_to
        stretch {SPECTRAL_EDITS}""",
    (0, None): "bicoherence peak_normalize",
    (1, None): """add_band_noise add_noise cqt equalize hilbert_envelope homomorphic_envelope moving_average
        random_equalize resample sosfilt stft wavedec""",
    (2, None): "mel_spectrogram spectrogram",
    (3, None): "bispectrum",
}
# These give decibels, or ask for an envelope or for standardised samples.
OTHERS = {"mfcc", "mfsc", "envelope_map", "heart_sound_mask", "peak_interval", "restage"}
CASES = {name: rule for rule, names in RULES.items() for name in names.split()}
SLOW = {"extract", "segment", "envelopes", *SPECTRAL_EDITS.split()} - {"add_murmur"}


def place_of_waveform(name):
    return next((at for at, x in enumerate(call_of(name)[1]) if getattr(x, "shape", ())[-1:] == HEART.shape), None)


def test_every_function_of_a_waveform_has_a_rule():
    assert {name for name in FUNCTIONS if place_of_waveform(name) is not None} == set(CASES) | OTHERS


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES])
def test_a_gain_and_an_offset_act_as_they_should(name):
    (function, arguments, options), at, (power, share) = call_of(name), place_of_waveform(name), CASES[name]
    run = jax.jit(lambda x: jax.tree.leaves(function(*arguments[:at], x, *arguments[at + 1 :], **options))[0])
    expected = np.asarray(run(HEART))
    tolerance = 1e-3 * np.abs(expected[np.isfinite(expected)]).max()
    for gain, offset in [(gain, 0) for gain in GAINS] + [(32, offset) for offset in OFFSETS if share is not None]:
        result = np.asarray(run(gain * (HEART + offset))) / gain**power - offset * (share or 0)
        np.testing.assert_allclose(result, expected, atol=tolerance, err_msg=f"{gain=}, {offset=}")


@pytest.mark.parametrize("gain, offset", [(1, 3), (1, -0.05), (1e-4, 3e-4), (2000, 32768)])
def test_only_the_spike_is_removed_on_any_offset(gain, offset):
    heart = data.simulate(0, seconds=6).audio.copy()
    heart[5000:5012] = 10
    changed = np.flatnonzero(signal.remove_spikes(heart, sample_rate=2000) != heart)
    assert set(range(5000, 5012)) <= set(changed) and len(changed) < 30
    moved = np.pad(gain * heart + offset, (0, 20_000))
    cleaned = np.asarray(signal.remove_spikes(moved, sample_rate=2000, length=len(heart)))
    np.testing.assert_array_equal(np.flatnonzero(cleaned != moved), changed)
    np.testing.assert_allclose(cleaned[changed], offset, atol=1e-3 * gain)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("level", [0.1, -3e-4, 7000])
def test_a_scaler_tells_rounding_errors_from_small_variations(level, dtype):
    columns = np.full((300, 3), level, dtype)
    columns[200, 1] = np.nextafter(columns[0, 1], dtype(np.inf))
    columns[200, 2] *= 1.01 if dtype == np.float16 else 1.00001
    deviation = nn.Scaler.measure(columns, path="s")["s.deviation"]
    np.testing.assert_allclose(deviation, [1, 1, columns[:, 2].std(dtype=float)], rtol=1e-5)
    columns[0, 0] = np.nan
    with pytest.raises(InputError, match="not finite"):
        nn.Scaler.measure(columns, path="s")
