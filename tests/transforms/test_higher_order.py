import functools
import inspect

import jax
import numpy as np
import pytest
import scipy.signal

from hsjax import InputError, transforms
from hsjax.training.devices import cpu
from hsjax.transforms import higher_order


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


@pytest.fixture
def accelerator_form(monkeypatch):
    """Has this CPU take the accelerator's form. `inspect.unwrap` passes by the programs that were traced before."""
    monkeypatch.setattr(higher_order, "by_platform", lambda *arrays, cpu, default: default(*arrays))


@pytest.mark.usefixtures("accelerator_form")
@pytest.mark.parametrize(
    "ours, direct", [(transforms.bispectrum, direct_bispectrum), (transforms.bicoherence, direct_bicoherence)]
)
def test_the_accelerators_form_equals_the_direct_sum(rng, ours, direct):
    options, (x, direction) = {"n_fft": 40, "hop_length": 23, "n_bins": 19}, rng.exponential(size=(2, 700)) - 1
    function = functools.partial(inspect.unwrap(ours), **options)
    value, slope = jax.jit(lambda x: jax.jvp(function, (x,), (direction.astype(x.dtype),)))(x)
    ahead, behind = (direct(x + step * direction, **options) for step in (1e-5, -1e-5))
    for result, expected in (value, direct(x, **options)), (slope, (ahead - behind) / 2e-5):
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-4 * abs(expected).max())


def test_an_accelerators_program_has_no_loop():
    def value_and_gradient(x):
        function = functools.partial(transforms.bispectrum, n_fft=64, hop_length=32, n_bins=20)
        return jax.vmap(function)(x), jax.grad(lambda x: function(x).real.sum())(x)

    export = jax.export.export(jax.jit(value_and_gradient), platforms=["cuda", "tpu"])
    assert "stablehlo.while" not in export(np.zeros((64, 10_000), np.float32)).mlir_module()


def gradient_memory(n_bins):
    """Measures the temporary bytes for 400 frames."""

    def total(x):
        return inspect.unwrap(transforms.bispectrum)(x, n_fft=512, hop_length=256, n_bins=n_bins).real.sum()

    options = cpu.compiler_options() | {"xla_backend_optimization_level": 0}
    program = jax.jit(jax.value_and_grad(total), compiler_options=options).lower(np.zeros(256 * 401, np.float32))
    return program.compile().memory_analysis().temp_size_in_bytes


def test_neither_value_nor_gradient_holds_frames_by_bins_by_bins():
    assert gradient_memory(128) < 400 * 128 * 128 * 8 / 4


@pytest.mark.usefixtures("accelerator_form")
def test_the_accelerators_memory_is_linear_in_the_bins():
    assert gradient_memory(64) < 2.3 * gradient_memory(32)


def test_a_signal_shorter_than_a_frame_is_refused():
    with pytest.raises(InputError, match="20 samples into frames of 32"):
        transforms.bispectrum(np.zeros(20), n_fft=32, hop_length=16, n_bins=8)
