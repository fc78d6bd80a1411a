import librosa
import numpy as np
import pytest

from hsjax import transforms

MEL = {"n_fft": 256, "hop_length": 100, "n_mels": 24}


@pytest.fixture
def x(rng):
    return rng.normal(size=(2, 2000)) * np.array([[1], [0.001]]) * np.linspace(0.1, 1, 2000)


@pytest.mark.parametrize(
    "options", [{}, {"center": False}, {"win_length": 101, "window": "hamming"}, {"hop_length": 1}]
)
def test_stft_equals_librosa(check, x, options):
    options = {"n_fft": 128, "hop_length": 48} | options
    check(lambda x: transforms.stft(x, **options), lambda x: librosa.stft(x, **options), x)


@pytest.mark.parametrize("options", [{}, {"htk": True, "fmin": 20.0, "fmax": 900.0}])
def test_mel_spectrogram_equals_librosa(check, x, options):
    check(
        lambda x: transforms.mel_spectrogram(x, sample_rate=4000, **MEL, **options),
        lambda x: librosa.feature.melspectrogram(y=x, sr=4000, **MEL, **options),
        x,
    )


def test_mfsc_and_mfcc_equal_librosa(check, x):
    mel = lambda x: librosa.feature.melspectrogram(y=x, sr=4000, **MEL)
    check(lambda x: transforms.mfsc(x, sample_rate=4000, **MEL), lambda x: np.log(np.maximum(mel(x), 1e-10)), x)
    check(
        lambda x: transforms.mfcc(x, sample_rate=4000, n_mfcc=13, **MEL),
        lambda x: librosa.feature.mfcc(y=x, sr=4000, n_mfcc=13, **MEL),
        x,
    )


def test_cqt_magnitudes_agree_with_librosa(check):
    time = np.arange(4000) / 2000
    tones = np.stack([np.sin(2 * np.pi * 100 * time), np.sin(2 * np.pi * 283 * time) + np.cos(2 * np.pi * 71 * time)])
    options = {"hop_length": 128, "n_bins": 36, "fmin": 50.0}
    check(
        lambda x: abs(transforms.cqt(x, sample_rate=2000, **options)),
        lambda x: abs(librosa.cqt(x, sr=2000, sparsity=0, **options)),
        tones,
        tolerance=0.03,  # librosa approximates the lower octaves by resampling.
        differentiable=False,
    )
