import numpy as np
import pytest
from pyts.image import GramianAngularField, MarkovTransitionField

from hsjax import transforms


@pytest.mark.parametrize("time, size", [(120, 12), (131, 17), (20, 20)])
@pytest.mark.parametrize("name, method", [("gasf", "summation"), ("gadf", "difference")])
def test_angular_fields_equal_pyts(check, rng, time, size, name, method):
    x = np.vstack([rng.normal(size=(2, time)), np.zeros(time)])
    peer = GramianAngularField(size, method=method)
    check(lambda x: getattr(transforms, name)(x, size=size), lambda x: peer.transform(x[None])[0], x)


def test_gadf_as_printed_is_the_cosine_of_the_difference():
    x = np.array([-1.0, 0.5, 0.0, 1.0])
    angles = np.arccos(x)
    np.testing.assert_allclose(transforms.gadf(x, size=4, cosine=True), np.cos(angles[:, None] - angles), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Some quantiles are equal")
@pytest.mark.parametrize("time, size, n_bins", [(120, 12, 8), (131, 17, 5), (161, 10, 8)])
def test_mtf_equals_pyts_ties_included(check, rng, time, size, n_bins):
    x = rng.normal(size=(3, time))
    x[1], x[2, time // 2 :] = x[1].round(), 0
    peer = MarkovTransitionField(size, n_bins=n_bins)
    check(lambda x: transforms.mtf(x, size=size, n_bins=n_bins), lambda x: peer.transform(x[None])[0], x)
