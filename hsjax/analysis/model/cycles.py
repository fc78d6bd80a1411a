"""A recording's average cycle, from the states that the murmur model finds: as an image, and as a vector."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.analysis.model.inference import EnsembleOutputs
from hsjax.analysis.model.states import decode
from hsjax.analysis.model.windows import frame_bucket, pad_rows
from hsjax.data.segments import states_at
from hsjax.segmentation import FRAME_RATE, decode_posteriors
from hsjax.transforms.contrast import HOP_LENGTH
from hsjax.transforms.cycle import cycle_statistics

_SMOOTHED_FRAMES, _LEAST_BELIEF = 3 * FRAME_RATE // 2, 0.4
_statistics = jax.jit(cycle_statistics)


def average_cycle(audio_2khz: np.ndarray, segments: np.ndarray) -> np.ndarray | None:
    """Returns `cycle_average` of an analysis's audio and segments, or None if they hold no beat."""
    states = states_at(segments, (np.arange(len(audio_2khz) // HOP_LENGTH) + 0.5) / FRAME_RATE)
    if not np.isin(range(1, 5), states).all():
        return None
    return np.asarray(_statistics(*padded(audio_2khz, states), len(audio_2khz))[0])


def cycle_features(audio_2khz: np.ndarray, outputs: EnsembleOutputs) -> np.ndarray:
    """Returns the flattened median and then spread of `cycle_average`, in dB, given the ensemble's outputs.

    Stretches in which the model finds no heartbeat are left out. Without any beat, the result is zeros.
    """
    x, probabilities, states = padded(audio_2khz, outputs.states.astype(np.float32), decode(outputs.states))
    return np.asarray(_features(x, len(audio_2khz), probabilities, states))


def trace_cycle_features(
    x: Float[Array, " time"], length: int | Array, state_probabilities: Float[Array, "frames 5"]
) -> Float[Array, " features"]:
    """As `cycle_features`, in JAX, for the first `length` samples at 2 kHz. No gradient passes through the states."""
    probabilities = jax.lax.stop_gradient(state_probabilities)
    states, _ = decode_posteriors(probabilities[:, 1:], length=jnp.maximum(length // HOP_LENGTH, 1))
    return _features(x, length, probabilities, states)


def padded(audio: np.ndarray, *frames: np.ndarray) -> list[np.ndarray]:
    """Pads 2 kHz audio, and arrays with a row for each of its frames, to their `frame_bucket`."""
    size = frame_bucket(-(-len(audio) // HOP_LENGTH))
    return [pad_rows(audio.astype(np.float32), size * HOP_LENGTH), *(pad_rows(rows, size) for rows in frames)]


@jax.jit
def _features(x: Array, length: Array, probabilities: Array, states: Array) -> Array:
    # As in `usable.assess`, the belief in the states does not depend on which of the two sounds is S1.
    either = jnp.column_stack([states, (states + 1) % 4 + 1])
    margin = jnp.take_along_axis(probabilities, either, axis=1).sum(axis=1) - _LEAST_BELIEF
    window = jnp.pad(jnp.where(states > 0, margin, 0), _SMOOTHED_FRAMES // 2)
    around = jnp.convolve(window, jnp.ones(_SMOOTHED_FRAMES, window.dtype), mode="valid", precision="highest")
    return jnp.stack(cycle_statistics(x, jnp.where(around > 0, states, 0), length)).ravel()
