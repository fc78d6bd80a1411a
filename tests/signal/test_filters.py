import jax
import numpy as np
import pytest
import scipy.signal

from hsjax import InputError, signal

FILTERS = {
    "heart band": signal.butter(5, sample_rate=4000, low=25, high=400),
    "10 Hz wide": signal.butter(5, sample_rate=2000, low=10, high=20),
    "odd low-pass": signal.butter(3, sample_rate=1000, high=8),
    "high-pass at 48 kHz": signal.butter(4, sample_rate=48000, low=20),
    "elliptic": scipy.signal.ellip(8, 0.5, 60, 0.2, output="sos"),
    "no feedback": np.array([[1.0, 2, 0, 1, 0, 0]]),
}


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("function", ["sosfilt", "sosfiltfilt"])
def test_equals_scipy_edges_included(check, rng, name, function):
    x = rng.normal(size=(2, 3001)) + np.linspace(2, -1, 3001)
    sos = FILTERS[name]
    check(
        lambda x: getattr(signal, function)(sos, x),
        lambda x: getattr(scipy.signal, function)(sos, x),
        x,
        tolerance=1e-4,
    )


@pytest.mark.parametrize("function", ["sosfilt", "sosfiltfilt"])
def test_sections_may_be_traced(rng, function):
    sos, x = signal.butter(3, sample_rate=1000, high=100), rng.normal(size=(2, 300))
    np.testing.assert_allclose(
        jax.jit(getattr(signal, function))(sos, x), getattr(scipy.signal, function)(sos, x), atol=1e-4
    )


def test_padding_changes_nothing(rng):
    sos, x, lengths = FILTERS["heart band"], rng.normal(size=(4, 500)), np.array([500, 490, 200, 40])
    for row, result, n in zip(
        x, jax.jit(lambda x, n: signal.sosfiltfilt(sos, x, length=n))(x, lengths), lengths, strict=True
    ):
        np.testing.assert_allclose(result, np.pad(scipy.signal.sosfiltfilt(sos, row[:n]), (0, 500 - n)), atol=1e-4)


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="more than 33 samples, got 20"):
        signal.sosfiltfilt(FILTERS["heart band"], np.zeros(20))
    with pytest.raises(InputError, match="got 25 and 400"):
        signal.butter(5, sample_rate=500, low=25, high=400)
    with pytest.raises(InputError, match=r"\(2, 5\)"):
        signal.sosfilt(np.ones((2, 5)), np.zeros(20))


@pytest.mark.parametrize("edge", [0.5, 20, 990])
def test_second_order_designs_are_scipys(edge):
    for kind, edges in ("highpass", {"low": edge}), ("lowpass", {"high": edge}):
        expected = scipy.signal.butter(2, edge, kind, fs=2000, output="sos")
        np.testing.assert_allclose(signal.butter(2, sample_rate=2000, **edges), expected, rtol=1e-12)
