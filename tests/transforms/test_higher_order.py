import jax
import numpy as np
import pytest
import scipy.signal

from hsjax import InputError, transforms


def factors(x, n_fft, hop_length, n_bins):
    frames = np.lib.stride_tricks.sliding_window_view(x, n_fft)[::hop_length]
    spectra, i = np.fft.fft(frames * scipy.signal.get_window("hann", n_fft)), np.arange(n_bins)
    return spectra[:, i, None] * spectra[:, None, i], spectra[:, (i[:, None] + i) % n_fft].conj()


def direct_bispectrum(x, **options):
    pair, total = factors(x, **options)
    return (pair * total).mean(axis=0)


def direct_bicoherence(x, **options):
    pair, total = factors(x, **options)
    return abs((pair * total).mean(axis=0)) ** 2 / (abs(pair) ** 2).mean(axis=0) / (abs(total) ** 2).mean(axis=0)


@pytest.mark.parametrize("n_fft, n_bins, batch", [(160, 40, 9), (32, 17, 2), (31, 16, 1)])
def test_bispectrum_equals_the_direct_sum(check, rng, n_fft, n_bins, batch):
    options = {"n_fft": n_fft, "hop_length": 23, "n_bins": n_bins}
    x = rng.exponential(size=(batch, 700)) - 1
    check(lambda x: transforms.bispectrum(x, **options), lambda x: direct_bispectrum(x, **options), x)


def test_bicoherence_equals_the_direct_sum_at_any_gain(check, rng):
    options = {"n_fft": 32, "hop_length": 16, "n_bins": 9}
    x = rng.normal(size=(3, 500)) * np.array([[1], [1e-6], [3e4]])
    check(lambda x: transforms.bicoherence(x, **options), lambda x: direct_bicoherence(x, **options), x)


def test_padding_changes_nothing(rng):
    options, x = {"n_fft": 32, "hop_length": 16, "n_bins": 8}, rng.normal(size=(2, 400))
    padded = transforms.bispectrum(x, length=np.array([207, 20]), **options)
    np.testing.assert_allclose(padded[0], direct_bispectrum(x[0, :207], **options), atol=1e-3)
    assert not padded[1].any()


def test_neither_value_nor_gradient_holds_frames_by_bins_by_bins():
    def total(x):
        return transforms.bispectrum(x, n_fft=512, hop_length=256, n_bins=128).real.sum()

    program = jax.jit(jax.value_and_grad(total)).lower(np.zeros(256 * 401, np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 400 * 128 * 128 * 8 / 4


def test_a_signal_shorter_than_a_frame_is_refused():
    with pytest.raises(InputError, match="20 samples into frames of 32"):
        transforms.bispectrum(np.zeros(20), n_fft=32, hop_length=16, n_bins=8)
