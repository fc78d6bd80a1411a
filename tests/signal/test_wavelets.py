import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

from hsjax import InputError, signal
from hsjax.signal.wavelets import wavelet_filters


def test_every_filter_bank_equals_pywavelets():
    for name in (name for family in ("haar", "db", "sym", "bior", "rbio") for name in pywt.wavelist(family)):
        np.testing.assert_allclose(wavelet_filters(name), pywt.Wavelet(name).filter_bank, atol=1e-12, err_msg=name)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    "wavelet, mode, size",
    [("db8", "symmetric", 401), ("db8", "symmetric", 9), ("sym5", "reflect", 200), ("rbio3.9", "zero", 203),
     ("bior4.4", "periodic", 77), ("haar", "constant", 31)],
)  # fmt: skip
def test_transform_equals_pywavelets_and_inverts(check, rng, wavelet, mode, size):
    def both(x):
        bands = signal.wavedec(x, wavelet=wavelet, level=3, mode=mode)
        return jnp.concatenate([*bands, signal.waverec(bands, wavelet=wavelet)[..., :size]], axis=-1)

    check(both, lambda x: np.concatenate([*pywt.wavedec(x, wavelet, mode, 3), x]), rng.normal(size=(2, size)))


def bayes_shrink(x):
    approximation, *details = pywt.wavedec(x, "db8", level=4)
    noise = (np.median(np.abs(details[-1])) / 0.67449) ** 2
    shrunk = [pywt.threshold(d, noise / np.sqrt(max((d**2).mean() - noise, 1e-30)), "soft") for d in details]
    return pywt.waverec([approximation, *shrunk], "db8")[: len(x)]


def test_bayes_shrink_follows_its_definition_and_removes_noise(check, rng):
    clean = np.sin(np.arange(1001) / 3) * (np.arange(1001) % 300 < 80)
    noisy = clean + 0.2 * rng.normal(size=(2, 1001))
    shrink = jax.jit(functools.partial(signal.bayes_shrink, level=4))
    check(shrink, bayes_shrink, noisy, tolerance=1e-4)
    assert np.std(shrink(noisy) - clean) < 0.12


def test_noise_below_an_empty_band_is_removed_only_from_a_lower_level(rng):
    clean = np.sin(np.arange(4000) / 12) * (np.arange(4000) % 1200 < 300)
    noisy = clean + 0.2 * np.asarray(signal.resample(rng.normal(size=1000), from_rate=1, to_rate=4))
    shrink = jax.jit(lambda x: [signal.bayes_shrink(x, level=6, noise_level=n) for n in (1, 3)])
    finest, third = np.std(np.array(shrink(noisy)) - clean, axis=1)
    assert finest > 0.19 and third < 0.14


def test_unknown_wavelet_is_named():
    with pytest.raises(InputError, match="'db99'"):
        signal.wavedec(np.zeros(64), wavelet="db99", level=1)
