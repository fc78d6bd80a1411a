import numpy as np
import pytest
import scipy.signal

from hsjax.io.audio.polyphase import resample_poly


@pytest.mark.parametrize("up, down", [(2000, 4000), (2000, 44100), (2000, 333), (4000, 1000), (2, 3)])
@pytest.mark.parametrize("size", [1, 7, 5001])
def test_equals_scipy(rng, up, down, size):
    x = rng.normal(3, size=size).astype(np.float32)
    expected = scipy.signal.resample_poly(x, up, down, padtype="mean")
    np.testing.assert_allclose(resample_poly(x, up, down), expected, rtol=0, atol=2e-6, strict=True)
