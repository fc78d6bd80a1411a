"""Every public array function gives the right result, or names the cause."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from jax.experimental import checkify
from jaxtyping import Array, Float

from hsjax import InputError, segmentation, signal, transforms
from hsjax.signal.arguments import Length, NonNegativeInt, SampleRate
from hsjax.signal.checking import checked_finite
from tests.array_functions import FUNCTIONS, X, call_of


def place_of(arguments, array):
    return next((at for at, argument in enumerate(arguments) if argument is array), None)


BATCHED = [name for name in FUNCTIONS if place_of(call_of(name)[1], X) is not None and name != "mixup"]
PADDED = [name for name in BATCHED if "length" in inspect.signature(FUNCTIONS[name]).parameters]
# These only move samples about, so those that they do not reach stay right.
LOCAL = {"repeat_to", "cut_cycles", "envelope_map", "stretch", "random_stretch", "change_heart_rate"}


def of_waveforms(name, **changes):
    function, arguments, options = call_of(name)
    at = place_of(arguments, X)
    return lambda x, **more: function(*arguments[:at], x, *arguments[at + 1 :], **options | changes | more)


def shapes(function, *arguments):
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(jax.eval_shape(function, *arguments))]


@pytest.mark.parametrize("name", BATCHED)
@pytest.mark.slow
def test_wrong_shapes_and_types_are_named_and_an_empty_batch_is_empty(name):
    function = of_waveforms(name)
    for x, cause in [
        (X.T, r"looks like \(time, channels\)"),
        (X[0, :, None], r"looks like \(time, channels\)"),
        (X[:, :0], "time axis is empty"),
        (np.float32(1), "must have shape"),
        (X.astype(np.complex64), "real numbers"),
        ("a.wav", "real numbers"),
        (None, "real numbers"),
    ]:
        with pytest.raises(InputError, match=cause):
            function(x)
    expected = shapes(function, X)
    empty = jax.tree.leaves(function(np.zeros((3, 0, X.shape[1]), np.float32)))
    assert [(y.shape, y.dtype) for y in empty] == [((3, 0, *shape[1:]), dtype) for shape, dtype in expected]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_whole_floats_serve_as_integers_and_bad_numbers_are_named(name):
    function, arguments, options = call_of(name)
    counts = [key for key, value in options.items() if isinstance(value, int) and key not in ("low", "high")]
    if counts:
        floats = {key: np.float64(options[key]) if at % 2 else float(options[key]) for at, key in enumerate(counts)}
        programs = (jax.make_jaxpr(functools.partial(function, **options | o))(*arguments) for o in ({}, floats))
        assert len({str(program) for program in programs}) == 1
    for key in counts:
        for value in -1, np.nan, "8":
            with pytest.raises(InputError, match=key):
                function(*arguments, **options | {key: value})


@pytest.mark.parametrize("name", PADDED)
def test_a_wrong_length_is_named(name):
    for length in -1, X.shape[1] + 1, 2.5, np.array([9, 9, 9]):
        with pytest.raises(InputError, match="length must"):
            of_waveforms(name)(X, length=length)


@pytest.mark.parametrize("name", BATCHED)
@pytest.mark.slow
def test_a_bad_sample_shows_in_its_own_signal_and_nowhere_else(name, rng):
    """In the padding, it shows nowhere."""
    options = {"length": np.array([4000, 4000])} if name in PADDED else {}
    run = jax.jit(lambda x: jax.tree.leaves(of_waveforms(name)(x, **options)))
    clean = run(X)
    for value in np.nan, np.inf:
        x = X.copy()
        x[1, rng.integers(100, 3900)] = value
        x[0, 4050] = value if options else x[0, 4050]
        results = jax.device_get(run(x))
        for result, expected in zip(results, clean, strict=True):
            np.testing.assert_array_equal(result[0], expected[0])
        is_marked = any((y[1] == -1).all() if y.dtype.kind == "i" else not np.isfinite(y[1]).all() for y in results)
        is_untouched = name in LOCAL and all((y[1] == own[1]).all() for y, own in zip(results, clean, strict=True))
        if results[0].dtype.kind in "bi":
            with pytest.raises(InputError, match=r"not finite.*signal at \[1\]"):
                of_waveforms(name)(x, **options)
        assert is_marked or is_untouched or results[0].dtype == bool


@pytest.mark.parametrize(
    "name, at",
    [
        *((name, 0) for name in ("extract", "envelopes", "viterbi", "decode_posteriors", "candidate_rhythms")),
        ("elevated_phases", 0),
        ("states_from_ecg", 2),
    ],
)
def test_what_would_hide_a_nan_refuses_it(name, at):
    function, arguments, options = call_of(name)
    spoilt = arguments[at].copy()
    spoilt.flat[3] = np.nan
    with pytest.raises(InputError, match=f"{name}: some values of .* are not finite"):
        function(*arguments[:at], spoilt, *arguments[at + 1 :], **options)


def test_one_recording_is_not_a_batch():
    with pytest.raises(InputError, match=r"shape \(time\), got \(2, 4096\); use jax.vmap"):
        segmentation.envelopes(X, sample_rate=2000)


def test_a_traced_or_fractional_rate_is_named():
    with pytest.raises(InputError, match="from_rate .* cannot be traced"):
        jax.jit(lambda rate: signal.resample(X, from_rate=rate, to_rate=1000))(2000)
    with pytest.raises(InputError, match="to_rate must be a whole number, got 999.5"):
        signal.resample(X, from_rate=2000, to_rate=999.5)


def test_lists_integers_and_half_precision_give_the_float_result():
    whole = np.round(200 * X[0, :256])
    for x in whole.tolist(), whole.astype(np.int16), jnp.asarray(100 * whole, jnp.float16):
        np.testing.assert_allclose(signal.standardize(x), scipy.stats.zscore(whole), atol=5e-3)
    assert np.isnan(signal.standardize(1e20 * whole)).all()


def test_empty_mel_filters_are_counted(recwarn):
    transforms.mel_filter_bank(sample_rate=4000, n_fft=512, n_mels=140)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"66 of the 128 mel filters are empty.*n_fft=64"):
        transforms.mel_spectrogram(X, sample_rate=4000, n_fft=64, hop_length=64, n_mels=128)


@pytest.mark.parametrize("name", ["sosfilt", "sosfiltfilt"])
@pytest.mark.parametrize("order", [1, 2, 5])
def test_traced_sections_hold_a_low_corner(name, order, rng):
    run, x = jax.jit(getattr(signal, name)), scipy.signal.resample_poly(X[0], 24, 1)
    for band in [{"low": low} for low in (1, *rng.uniform(0.5, 3, 4))] + [{"low": 1, "high": 400}, {"high": 40}]:
        sos = signal.butter(order, sample_rate=48_000, **band)
        np.testing.assert_allclose(run(sos, x), getattr(scipy.signal, name)(sos, x), atol=2e-3 * np.abs(x).max())


def test_sections_that_float32_cannot_hold_are_named():
    sos = signal.butter(2, sample_rate=48_000, high=2)
    with pytest.raises(InputError, match="float32 cannot hold these coefficients"):
        signal.sosfilt(jnp.asarray(sos), X)
    error, y = jax.jit(checkify.checkify(signal.sosfilt))(sos, X)
    assert np.isnan(y).all() and "float32 cannot hold these coefficients" in error.get()


def test_annotations_decide_and_names_do_not():
    @checked_finite("log_x")
    def misleading(log_x: Float[Array, " time"], length: int = 1, level: int = 1, sample_rate: float = 1.0):
        return sample_rate

    @checked_finite("y", allow_minus_infinity=True)
    def annotated(y: Float[Array, " time"], used: Length = None, n: NonNegativeInt | None = 1, hz: SampleRate = 1.0):
        return n

    assert misleading([1.0], length=9, sample_rate=-1.0) == -1
    assert annotated([-np.inf, np.nan], used=1, n=0.0) == 0 and annotated([1.0], n=None) is None
    for call, cause in [
        (lambda: misleading([-np.inf]), "not finite"),
        (lambda: misleading([1.0], level=0), "level must be at least 1"),
        (lambda: annotated([np.inf]), "not finite"),
        (lambda: annotated([1.0], used=2), "used must be a whole count from 0 to the array's 1"),
        (lambda: annotated([1.0], n=-1), "n must be at least 0"),
        (lambda: annotated([1.0], hz=0), "hz must be positive"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
