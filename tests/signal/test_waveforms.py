import jax
import numpy as np
import pytest
import scipy.signal
import scipy.stats

from hsjax import signal

KEY = jax.random.key(0)


@pytest.mark.parametrize("rates", [(8000, 2000), (2000, 4000), (44100, 4000), (333, 1000)])
def test_resample_equals_scipy(check, rng, rates):
    check(
        lambda x: signal.resample(x, from_rate=rates[0], to_rate=rates[1]),
        lambda x: scipy.signal.resample_poly(x, rates[1], rates[0]),
        rng.normal(size=(2, 1003)),
    )


REFERENCES = {
    "peak": (signal.peak_normalize, lambda x: x / np.abs(x).max()),
    "minmax": (signal.minmax_normalize, lambda x: 2 * (x - x.min()) / np.ptp(x) - 1),
    "standardize": (signal.standardize, scipy.stats.zscore),
    "hilbert": (signal.hilbert_envelope, lambda x: np.abs(scipy.signal.hilbert(x))),
    "homomorphic": (
        lambda x, **options: signal.homomorphic_envelope(x, sample_rate=1000, **options),
        lambda x: np.exp(
            scipy.signal.filtfilt(*scipy.signal.butter(1, 8, fs=1000), np.log(np.abs(scipy.signal.hilbert(x))))
        ),
    ),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_equals_its_reference_with_and_without_padding(check, rng, name):
    function, reference = REFERENCES[name]
    x, lengths = rng.normal(size=(3, 400)) + 0.3, np.array([400, 301, 150])
    check(function, reference, x, tolerance=1e-4)
    for row, result, n in zip(x, jax.jit(lambda x, n: function(x, length=n))(x, lengths), lengths, strict=True):
        np.testing.assert_allclose(result, np.pad(reference(row[:n]), (0, 400 - n)), atol=2e-4)


def test_constants_normalise_to_zero():
    assert not signal.standardize(np.full(999, 0.1)).any()
    assert not signal.minmax_normalize(np.full(999, 0.1)).any()


@pytest.mark.parametrize("size", [1, 7, 70])
def test_moving_average_is_a_causal_convolution(check, rng, size):
    reference = lambda x: np.convolve(x, np.ones(size) / size)[:200]
    check(lambda x: signal.moving_average(x, size=size), reference, rng.normal(size=(2, 200)))


def test_band_noise_has_its_level_and_band(rng):
    x = rng.normal(size=(2, 4000)) * np.array([[1], [30]])
    add = jax.jit(lambda x: signal.add_band_noise(KEY, x, sample_rate=2000, low=200, high=300, level_db=-13))
    noise = np.asarray(add(x)) - x
    np.testing.assert_allclose(10 * np.log10((noise**2).mean(axis=1) / (x**2).mean(axis=1)), -13, atol=1e-3)
    power = np.abs(np.fft.rfft(noise)) ** 2
    assert (power[:, 400:601].sum(axis=1) > 0.9999 * power.sum(axis=1)).all()
    assert not add(np.zeros_like(x)).any()


def test_stretch_changes_pitch_and_equalize_changes_level():
    tone = np.sin(2 * np.pi * 50 * np.arange(2000) / 2000)
    assert np.abs(np.fft.rfft(signal.stretch(tone, speed=1.2))).argmax() == 60
    np.testing.assert_allclose(
        signal.equalize(tone, np.array([20.0, 20, 20, -40]), sample_rate=2000), 10 * tone, atol=1e-3
    )
    pitches = np.abs(np.fft.rfft(signal.random_stretch(KEY, np.tile(tone, (40, 1)), max_factor=1.25))).argmax(axis=1)
    assert 40 <= pitches.min() < 45 and 57 < pitches.max() <= 63
    peaks = np.abs(signal.random_equalize(KEY, np.tile(tone, (40, 1)), sample_rate=2000, max_db=6)).max(axis=1)
    assert 0.5 <= peaks.min() < 0.8 and 1.3 < peaks.max() <= 2


def test_mask_closes_only_short_gaps():
    envelope = np.zeros(2000)
    envelope[100:150] = envelope[209:250] = envelope[310:350] = 1
    expected = envelope > 0
    expected[150:209] = True
    np.testing.assert_array_equal(jax.jit(signal.heart_sound_mask)(envelope), expected)


def test_peak_interval_of_a_pulse_train():
    time = np.arange(4000) / 1000
    envelopes = np.stack(
        [np.cos(np.pi * (time - 0.2) / 0.4) ** 40, np.cos(np.pi * (time - 0.1) / 0.25) ** 40, 0 * time]
    )
    np.testing.assert_allclose(
        jax.jit(lambda e: signal.peak_interval(e, sample_rate=1000))(envelopes), [0.4, 0.25, 0], atol=0.002
    )


def spikes_one_at_a_time(x):
    x = x.copy()
    while True:
        peaks = np.abs(x).reshape(-1, 500).max(axis=1)
        if peaks.max() <= 3 * np.median(peaks):
            return x
        start = stop = np.abs(x).argmax()
        sign = np.sign(x[start])
        while np.sign(x[start - 1]) == sign:
            start -= 1
        while np.sign(x[stop]) == sign:
            stop += 1
        x[start:stop] = 0


def test_spike_removal_equals_schmidts_loop(check, rng):
    x = scipy.signal.sosfilt(signal.butter(2, sample_rate=1000, low=30, high=100), rng.normal(size=(3, 8000)))
    x[:, 1200:1260] *= 25
    x[1, 5100:5130] *= 12
    assert (spikes_one_at_a_time(x[0]) == 0).sum() > 20
    check(lambda x: signal.remove_spikes(x, sample_rate=1000), spikes_one_at_a_time, x)


def test_spike_removal_spares_a_mostly_silent_recording(rng):
    x = np.zeros(8000, np.float32)
    x[3000:3100] = rng.normal(size=100)
    np.testing.assert_array_equal(jax.jit(lambda x: signal.remove_spikes(x, sample_rate=1000))(x), x)
