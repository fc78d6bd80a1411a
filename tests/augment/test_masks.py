import jax
import numpy as np
import pytest

from hsjax import InputError, augment

KEY, ONES = jax.random.key(0), np.ones((400, 20, 30), np.float32)


def test_mixup_blends_inputs_and_targets_alike_with_beta_shares():
    targets = np.eye(400, dtype=np.float32)
    values = np.arange(400.0)[:, None, None] * ONES
    mixed, mixed_targets = jax.jit(lambda: augment.mixup(KEY, (values, targets), alpha=0.7))()
    np.testing.assert_allclose(mixed[:, 0, 0], mixed_targets @ np.arange(400.0), rtol=1e-5)
    assert mixed_targets.diagonal().var() == pytest.approx(1 / (8 * 0.7 + 4), rel=0.15)


@pytest.mark.parametrize("dtype", [np.int32, np.uint8, bool])
def test_mixup_never_blends_labels(dtype, rng):
    batch = {"shares": np.eye(9, dtype=np.float32), "states": rng.choice([0, 4], (9, 7)).astype(dtype)}
    with pytest.raises(InputError, match=rf"batch\['states'\] holds {np.dtype(dtype)}"):
        augment.mixup(KEY, batch, alpha=1.0)
    mixed = augment.mixup(KEY, batch, alpha=1.0, discrete="larger_share")
    larger = np.argmax(mixed["shares"], axis=1)
    np.testing.assert_array_equal(mixed["states"], batch["states"][larger], strict=True)
    assert 0 < (larger == np.arange(9)).sum() < 9
    with pytest.raises(InputError, match="a row per example"):
        augment.mixup(KEY, (ONES, ONES[:1]), alpha=1.0)


def test_cutout_removes_one_bounded_rectangle():
    holes = np.asarray(jax.jit(lambda: augment.cutout(KEY, ONES, probability=0.5))()) == 0
    heights, widths = holes.any(axis=2).sum(axis=1), holes.any(axis=1).sum(axis=1)
    assert (holes.sum(axis=(1, 2)) == heights * widths).all()
    assert (heights.max(), widths.max()) == (8, 12) and 0.33 < (heights > 0).mean() < 0.5


def test_masks_remove_whole_bands_or_spans():
    holes = np.asarray(jax.jit(lambda: augment.spec_augment(KEY, ONES))()) == 0
    bands, spans = holes.all(axis=2, keepdims=True), holes.all(axis=1, keepdims=True)
    assert bands.any() and spans.any() and (holes == (bands | spans)).all()
    holes = np.asarray(jax.jit(lambda: augment.frequency_feature_mask(KEY, ONES))()) == 0
    rates = holes.mean(axis=(0, 2))
    assert (holes == holes[..., :1]).all() and min(rates[0], rates[-1]) > 3 * rates[10] > 0
