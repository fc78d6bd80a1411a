"""Outside jit, a new length compiles nothing, and gives what a program of its own would."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

import hsjax
from hsjax import InputError, augment, data, features, segmentation, signal, transforms
from hsjax.data.segments import positions_at
from hsjax.signal import plain_calls
from hsjax.transforms.piecewise import segment_bounds
from tests.array_functions import FUNCTIONS, KEY, SOS, X, call_of

HEART = data.simulate(3, seconds=4)


def call_at(name, n):
    """As `call_of`, with every axis that follows a recording's length at its size for `n` samples."""
    function, arguments, options = call_of(name)
    rng, x, frames = np.random.default_rng(n), HEART.audio[:n], n // 40
    segments, beats = HEART.segments[HEART.segments[:, 1] < n / 2000], np.arange(0.3, n / 2000, 0.7, dtype=np.float32)
    image, cycles = rng.uniform(0.1, 1, (4, frames)).astype(np.float32), (2000 * beats, np.full_like(beats, 1400))
    own = {
        **dict.fromkeys(
            ("add_murmur", "add_extra_sound", "change_heart_rate", "soften_heart_sound"), (KEY, x, segments)
        ),
        **dict.fromkeys(("cutout", "spec_augment", "frequency_feature_mask", "mixup"), (KEY, np.stack([image] * 3))),
        **dict.fromkeys(("cut_cycles", "envelope_map"), (abs(x), *cycles)),
        **dict.fromkeys(("power_to_db", "elevated_phases"), (image,)),
        **dict.fromkeys(("envelopes", "ecg_landmarks", "extract", "segment"), (x,)),
        "restage": (KEY, x, positions_at(segments, np.arange(n // 10) / 200), True, x[: n // 3]),
        "add_noise": (x, x[::-1]),
        "waverec": (pywt.wavedec(x, "db2", level=2),),
        "cycle_average": (x, segments),
        "local_overlay": (image, image[::-1], image[0] > 0.5),
        "candidate_rhythms": (image[0], frames),
        "observations": (image, frames),
        "viterbi": (np.log(image.T), arguments[-1]),
        "decode_posteriors": (image.T / 4,),
        "states_from_ecg": (beats, beats + 0.3, image[0]),
        "fit_segmenter": (rng.normal(size=(frames, 1, 8)).astype(np.float32), np.arange(frames) % 5),
        "peak_interval": (abs(x) / abs(x).max(),),
    }
    pair = np.stack([x, HEART.audio[-n:]])
    return functools.partial(function, **options), own.get(name, [pair if a is X else a for a in arguments])


def assert_same(result, expected, tolerance=2e-4):
    assert jax.tree.structure(result) == jax.tree.structure(expected)
    for own, other in zip(jax.tree.leaves(result), jax.tree.leaves(expected), strict=True):
        assert isinstance(own, jax.Array) and (own.shape, own.dtype) == (other.shape, other.dtype)
        scale = np.abs(np.asarray(other)[np.isfinite(other)]).max(initial=0)
        np.testing.assert_allclose(own, other, rtol=0, atol=tolerance * scale)


def assert_plain_equals_exact(function, *arguments):
    assert_same(function(*arguments), jax.jit(function)(*arguments))


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_a_new_length_compiles_nothing_and_gives_the_unpadded_result(name, compilations):
    function, arguments = call_at(name, 6800)
    function(*arguments)
    function, arguments = call_at(name, 5503)
    on_device = jax.tree.map(jax.device_put, arguments)
    compilations.clear()
    result, of_device_arrays = function(*arguments), function(*on_device)
    assert not compilations
    assert_same(of_device_arrays, result, 1e-6)
    expected = jax.jit(function)(*arguments)
    if name == "extract":  # Rounding decides the sign of a phase at ±π.
        result, expected = (y[np.char.find(features.NAMES, "cepstrum") < 0] for y in (result, expected))
    assert_same(result, expected)


def test_a_chain_compiles_nothing_at_a_new_length(compilations):
    def chain(x):
        x = signal.standardize(signal.sosfiltfilt(SOS, signal.resample(x, from_rate=2000, to_rate=1600)))
        mel = transforms.mel_spectrogram(x, sample_rate=1600, n_fft=128, hop_length=50, n_mels=16)
        windows = signal.frame(x, frame_length=800, hop_length=700)
        return signal.standardize(transforms.power_to_db(mel)), transforms.gadf(windows, size=12)

    chain(HEART.audio[:7900])
    assert compilations
    compilations.clear()
    results = [chain(HEART.audio[:n]) for n in (5300, 6001, 7000)]
    assert not compilations
    assert_same(results[0], jax.jit(chain)(HEART.audio[:5300]))


@pytest.mark.slow
def test_a_chain_through_the_states_and_the_embedding_compile_nothing_at_a_new_length(compilations):
    def chain(x):
        states = segmentation.segment(x, sample_rate=2000).states
        return transforms.cycle_average(x, states, sample_rate=2000), hsjax.embed(x, sample_rate=2000)

    chain(HEART.audio[:7900])
    compilations.clear()
    chain(HEART.audio[:6001])
    assert not compilations


def test_a_level_or_a_key_is_no_reason_to_compile_and_a_changed_filter_is(compilations):
    x, sos = HEART.audio[:5000], SOS.copy()
    signal.random_stretch(KEY, x, max_factor=1.1)
    other_key, before = jax.random.key(1), signal.sosfilt(sos, x)
    compilations.clear()
    signal.random_stretch(other_key, x, max_factor=1.3)
    assert not compilations
    sos[0, :3] *= 2
    assert_same(signal.sosfilt(sos, x), 2 * before)


def test_short_signals_are_refused_by_their_true_size():
    for call, cause in [
        (lambda x: signal.frame(x, frame_length=16, hop_length=4), "cannot cut 9 samples"),
        (lambda x: signal.bandpass(x, sample_rate=2000), "got 9"),
        (lambda x: transforms.gadf(x, size=10), "the signal's 9 samples"),
        (lambda x: transforms.mtf(x, size=8, length=5), "the signal's 5 samples"),
        (lambda x: transforms.bispectrum(x, n_fft=16, hop_length=4, n_bins=4), "cannot cut 9 samples"),
        (lambda x: signal.add_noise(x, x[:8], level_db=0), "got 8 and 9"),
    ]:
        with pytest.raises(InputError, match=cause):
            call(X[0, :9])
    assert np.isnan(jax.jit(lambda n: transforms.gadf(X[0], size=10, length=n))(9)).all()


def test_what_padding_could_spoil():
    x = HEART.audio[:3001]
    assert_plain_equals_exact(functools.partial(signal.peak_interval, sample_rate=2000), abs(x) / abs(x).max() - 2)
    assert_plain_equals_exact(lambda level: signal.add_noise(x, x[::-1], level_db=level), np.linspace(-9, 9, len(x)))
    click = jnp.asarray(np.append(1e-6 * x, 1), jnp.float32)  # It is loudest in a frame that starts after the end.
    assert_plain_equals_exact(functools.partial(transforms.mfcc, **call_of("mfcc")[2]), click[-2015:])


@pytest.mark.slow
def test_a_large_batch_runs_unpadded_and_an_absent_array_stays_absent(monkeypatch):
    assert_plain_equals_exact(functools.partial(transforms.power_to_db, top_db=None), abs(X))
    monkeypatch.setattr(plain_calls, "_LARGEST_PADDED_BATCH", 100)
    for name in "wavedec", "peak_interval":
        assert_plain_equals_exact(call_at(name, 2500)[0], X[:, :2500])
    function, arguments = call_at("restage", 2500)
    assert function(*arguments[:-1]).contrast.shape == (24, 32)


def test_lengths_of_a_padded_batch_give_each_signal_its_own_result():
    lengths = np.array([3001, 2222])
    for function in (
        functools.partial(transforms.mtf, size=7),
        functools.partial(signal.bayes_shrink, level=2),
        functools.partial(signal.equalize, gains_db=np.array([3.0, -6, 9]), sample_rate=2000),
    ):
        for result, x, n in zip(function(X, length=lengths), X, lengths, strict=True):
            expected = function(x[:n])
            assert_same(result[: len(expected)], expected)


@pytest.mark.parametrize("mode", ["symmetric", "reflect", "periodic", "constant", "zero"])
def test_wavelets_extend_a_signal_shorter_than_their_filter(mode):
    for n in 2, 5, 40:
        bands = signal.wavedec(X[0, :n], wavelet="db6", level=2, mode=mode)
        with pytest.warns(UserWarning, match="too high"):
            expected = pywt.wavedec(X[0, :n], "db6", mode, level=2)
        np.testing.assert_allclose(np.hstack(bands), np.hstack(expected), atol=1e-6)


@pytest.mark.parametrize("size", [1, 7, 49, 224, 1000])
def test_segment_bounds_round_as_numpy_does(size, rng):
    lengths = np.append(np.arange(size, size + 3000), rng.integers(size, 1 << 30, 1000))
    expected = [np.linspace(0, n, size + 1).astype(int) for n in lengths]
    np.testing.assert_array_equal(jax.jit(segment_bounds, static_argnums=1)(lengths[:, None], size), expected)


def test_no_augmentation_scatters():
    for name in augment.__all__[1:]:
        function, arguments, options = call_of(name)
        assert "scatter" not in str(jax.make_jaxpr(functools.partial(function, **options))(*arguments)), name
