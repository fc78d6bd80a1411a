"""All 497 features of one recording (Li et al. 2020, Table 1)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hsjax import segmentation, signal
from hsjax.features import amplitude, cepstrum, cyclostationarity, energy, entropy, moments, spectrum, timing
from hsjax.features.cycles import PAPER_ORDER, SAMPLE_RATE, STATES, Cycles
from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked_finite
from hsjax.signal.padding import pad_time
from hsjax.signal.plain_calls import bucketed
from hsjax.signal.resampling import resampled_length

DOMAINS = {
    "time": timing.NAMES,
    "amplitude": amplitude.NAMES,
    "energy": energy.NAMES,
    "higher_order": moments.NAMES,
    "cepstrum": cepstrum.NAMES,
    "frequency": spectrum.NAMES,
    "cyclostationarity": cyclostationarity.NAMES,
    "entropy": entropy.NAMES,
}
NAMES = tuple(name for names in DOMAINS.values() for name in names)

_FUZZY_PARTNERS = 128


@checked_finite()
@bucketed(
    "time",
    "frames",
    buckets=lambda call: {
        "frames": max(call.bucket * segmentation.FRAME_RATE // call.sample_rate, getattr(call, "frames", 0))
    },
)
def extract(
    x: Float[Array, " time"] | np.ndarray,
    *,
    sample_rate: int,
    length: Length = None,
    states: Int[Array, " frames"] | np.ndarray | None = None,
) -> Float[Array, " 497"]:
    """Computes the features in the order of `NAMES`, at 2 kHz.

    All are finite. Those that need a whole cycle are 0 without one.

    Args:
        x: One recording.
        sample_rate: Its rate in Hz.
        length: Its true length, if it is padded.
        states: Its segmentation at `segmentation.FRAME_RATE`. Defaults to that of `segmentation.segment`;
            `analysis.network_states` gives another.
    """
    states = None if states is None else jnp.asarray(states, jnp.int32)
    return _extract(x, len(x) if length is None else length, states, sample_rate)


def preprocess(x: Float[Array, " time"], length: int | Array) -> Float[Array, " time"]:
    """Removes drift below 10 Hz and spikes from a 2 kHz recording, and standardises it (section 2.2)."""
    x = signal.bandpass(x, sample_rate=SAMPLE_RATE, low=10, high=None, order=2, length=length)
    x = signal.remove_spikes(x, sample_rate=SAMPLE_RATE, length=length, centered=True)
    return signal.standardize(x, length=length)


@functools.partial(jax.jit, static_argnums=3)
def _extract(x: Array, length: Array, states: Array | None, sample_rate: int) -> Array:
    x = signal.resample(signal.standardize(x, length=length), from_rate=sample_rate, to_rate=SAMPLE_RATE, length=length)
    length = resampled_length(length, from_rate=sample_rate, to_rate=SAMPLE_RATE)
    x = preprocess(pad_time(x, 0, max(0, SAMPLE_RATE - len(x))), length)
    if states is None:
        states = segmentation.segment(jax.lax.stop_gradient(x), sample_rate=SAMPLE_RATE, length=length).states
    cycles = Cycles.of(x, states)

    def of_sequence(state: Array) -> tuple[Array, Array]:
        """Measures the whole recording for state 0, and otherwise that state's samples, joined."""
        joined, count = cycles.joined(state)
        joined = pad_time(joined, 0, max(0, len(x) - len(joined)))[: len(x)]
        sequence, count = jnp.where(state == 0, x, joined), jnp.where(state == 0, length, count)
        entropies = [
            jnp.nan_to_num(entropy.sample_entropy(sequence, length=count), posinf=2 * jnp.log(count + 1.0)),
            entropy.fuzzy_measure_entropy(sequence, max_partners=_FUZZY_PARTNERS, length=count),
        ]
        return cepstrum.cepstrum(sequence, count), jnp.where(count > 3, jnp.stack(entropies), 0)

    cepstra, entropies = jax.lax.map(of_sequence, jnp.array([0, *(STATES.index(state) + 1 for state in PAPER_ORDER)]))
    return jnp.concatenate(
        [
            timing.compute(cycles),
            amplitude.compute(cycles),
            energy.compute(x, length, cycles),
            moments.compute(cycles),
            cepstra.ravel(),
            spectrum.compute(cycles),
            cyclostationarity.compute(x, length),
            entropies.ravel(),
        ]
    )
