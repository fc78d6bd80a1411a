import antropy
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hsjax import data, features
from hsjax.features.cepstrum import cepstrum


@pytest.mark.parametrize("size, order, tolerance", [(300, 2, 0.2), (9000, 2, 0.2), (4099, 3, 0.5)])
def test_sample_entropy_equals_antropy(check, rng, size, order, tolerance):
    metric = "chebyshev" if size < 1000 else "infinity"  # The same distance, by a tree instead of loops in Python.
    check(
        lambda x: features.sample_entropy(x, order=order, tolerance=tolerance),
        lambda x: antropy.sample_entropy(x, order, float(tolerance * x.std()), metric),
        np.stack([rng.normal(size=size), data.simulate(0).audio[:size]]),
        differentiable=False,
    )


def direct_fuzzy(x):
    x, total = (x - x.mean()) / x.std(), 0
    for sign, order in (1, 2), (-1, 3):
        runs = np.lib.stride_tricks.sliding_window_view(x, order)[: len(x) - 2]
        for values, power in (runs - runs.mean(axis=1, keepdims=True), 3), (runs, 2):
            distance = np.abs(values[:, None] - values).max(axis=-1)
            total += sign * np.log(np.exp(-(distance**power) / 0.2).sum() - len(runs))
    return total


def test_fuzzy_entropy_equals_the_double_sum(check, rng):
    check(features.fuzzy_measure_entropy, direct_fuzzy, rng.normal(size=(2, 1100)).cumsum(axis=1), tolerance=1e-3)


def test_few_partners_estimate_it_closely(optimized_jit):
    x = data.simulate(0, seconds=5, murmur="ejection").audio
    exact = float(optimized_jit(features.fuzzy_measure_entropy)(x))
    assert features.fuzzy_measure_entropy(x, max_partners=128) == pytest.approx(exact, rel=0.02)


def test_padding_changes_nothing_and_a_constant_has_no_entropy(rng):
    x = np.stack([rng.normal(size=500), np.ones(500)])
    np.testing.assert_allclose(
        features.sample_entropy(x, length=333), [antropy.sample_entropy(x[0, :333]), 0], atol=1e-5
    )
    np.testing.assert_allclose(features.fuzzy_measure_entropy(x, length=333), [direct_fuzzy(x[0, :333]), 0], atol=1e-4)


def test_ties_and_both_zeros_are_counted_as_pair_by_pair(rng):
    x = rng.integers(-2, 3, 500) * rng.choice([-1.0, 1.0], 500)
    for tolerance in 0.0, 1.5 / x.std():
        runs = np.lib.stride_tricks.sliding_window_view(x, 3)
        near = np.abs(runs[:, None] - runs) <= tolerance * x.std()
        shorter, longer = (near[..., :order].all(axis=-1).sum() - len(runs) for order in (2, 3))
        assert features.sample_entropy(x, tolerance=tolerance) == pytest.approx(np.log(shorter / longer), abs=1e-6)


def test_an_accelerators_forms_give_the_same_values(monkeypatch):
    def measure(x, length):
        fuzzy = features.fuzzy_measure_entropy(x, max_partners=40, length=length)
        return jnp.hstack([features.sample_entropy(x, length=length), fuzzy, cepstrum(x, length)])

    x, lengths = np.stack([data.simulate(seed).audio[:9302] for seed in range(2)]), np.array([9301, 1030])
    expected = list(map(jax.jit(measure), x, lengths))
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    # No other call has this size, so no trace is shared with the CPU's forms.
    np.testing.assert_allclose(jax.jit(jax.vmap(measure))(x[:, :9301], lengths), expected, atol=2e-5)


@pytest.mark.parametrize("entropy", [features.sample_entropy, features.fuzzy_measure_entropy])
def test_a_negative_tolerance_is_refused(entropy):
    with pytest.raises(ValueError, match="tolerance must be at least 0"):
        entropy(np.arange(9.0), tolerance=-0.2)
