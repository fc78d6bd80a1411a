import itertools

import jax
import numpy as np
import pytest
import scipy.special

from hsjax import segmentation

FRAMES, STATES = 8, 4
decode = jax.jit(jax.vmap(lambda emissions, durations, n: segmentation.viterbi(emissions, durations, length=n)))


def brute_force(emissions, durations):
    best = (-np.inf, None)
    for first, steps in itertools.product(range(STATES), itertools.product((0, 1), repeat=len(emissions) - 1)):
        path = (first + np.cumsum([0, *steps])) % STATES
        runs = [(state, len(list(run))) for state, run in itertools.groupby(path)]
        if max(n for _, n in runs) <= durations.shape[1]:
            score = emissions[np.arange(len(path)), path].sum()
            for i, (state, n) in enumerate(runs):
                score += (
                    np.logaddexp.reduce(durations[state, n - 1 :])
                    if i in (0, len(runs) - 1)
                    else durations[state, n - 1]
                )
            best = max(best, (score, path.tolist()))
    return best


@pytest.mark.parametrize("longest", [3, 20])
def test_equals_brute_force_at_every_length(rng, longest):
    lengths = np.arange(32) % FRAMES + 1
    emissions = rng.normal(size=(32, FRAMES, STATES))
    durations = scipy.special.log_softmax(rng.normal(size=(32, STATES, longest)), axis=-1)
    for e, d, n, path, score in zip(emissions, durations, lengths, *decode(emissions, durations, lengths), strict=True):
        expected_score, expected_path = brute_force(e[:n], d)
        assert path.tolist() == expected_path + [-1] * (FRAMES - n)
        assert score == pytest.approx(expected_score, abs=1e-4)


def test_numpy_arrays_are_decoded_outside_jit(rng):
    emissions, durations = rng.normal(size=(FRAMES, STATES)), np.log(np.full((STATES, 3), 1 / 3))
    assert segmentation.viterbi(emissions, durations)[0].tolist() == brute_force(emissions, durations)[1]
