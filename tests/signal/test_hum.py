import functools

import jax
import numpy as np
import pytest

from hsjax import data, signal

TIME = np.arange(16_000) / 2000
remove_hum = jax.jit(functools.partial(signal.remove_hum, sample_rate=2000))


@pytest.mark.parametrize("hertz", [49.83, 60.1, 117.4])
@pytest.mark.parametrize("length", [16_000, 5000])
def test_a_drifting_buzz_goes_and_the_heart_stays(hertz, length, rng):
    heart = data.simulate(0, murmur="ejection").audio
    cycles = hertz * TIME + 0.002 * TIME**2
    buzz = sum(np.sin(2 * np.pi * (k * cycles + rng.uniform())) / k**0.5 for k in range(1, int(990 / hertz) + 1))
    clean = remove_hum(heart + 3 * heart.std() * buzz / buzz.std(), length=length)
    assert (clean - heart)[:length].std() < 0.15 * heart.std() and not clean[length:].any()


@pytest.mark.parametrize("heart_rate", [30, 75, 200])
def test_a_looped_heart_is_not_taken_for_tones(heart_rate):
    cycle = data.simulate(1, heart_rate=heart_rate, variability=0).audio[: round(2000 * 60 / heart_rate)]
    looped = np.resize(cycle, len(TIME))
    assert (remove_hum(looped) - looped).std() < 0.05 * looped.std()
