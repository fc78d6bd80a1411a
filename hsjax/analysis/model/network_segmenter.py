"""The murmur model as a segmenter, in the form of `segmentation.segment`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hsjax.analysis.model import inference, states
from hsjax.analysis.model.bundle import Bundle, Model, as_bundle
from hsjax.parallel import spread
from hsjax.signal.checking import checked_finite, is_traced
from hsjax.signal.padding import Length, lengths_of, zero_padding
from hsjax.signal.resampling import resampled_length
from hsjax.transforms.contrast import HOP_LENGTH, SAMPLE_RATE


@checked_finite()
def network_states(
    x: Float[Array, "... time"], *, sample_rate: int, length: Length = None, model: Model = None
) -> Int[Array, "... frames"]:
    """Labels each 20 ms as 1 S1, 2 systole, 3 S2 or 4 diastole. The arguments are those of `murmur_probability`.

    Padding, and the whole of a silent recording, are 0. The states always follow one another in order. `hsjax segment`
    takes two more steps: it runs the model again for a slow heart, and turns beats that make no sound into diastole.
    """
    bundle = as_bundle(model)
    if is_traced(x, length, jnp.zeros(()) + 0):  # Within a trace, even a constant cannot come back to the host.
        return _trace(bundle, x, lengths_of(x, length)[..., 0], sample_rate)
    rows, batch = np.asarray(x, np.float32).reshape(-1, x.shape[-1]), x.shape[:-1]
    lengths = np.broadcast_to(x.shape[-1] if length is None else length, batch).ravel()
    found = np.zeros((len(rows), inference.count_frames(x.shape[-1], sample_rate)), np.int32)

    def label(row: int) -> None:
        audio = rows[row, : lengths[row]]
        if (audio != audio[:1]).any():
            own = states.decode(inference.run_ensemble(bundle, inference.to_model_rate(audio, sample_rate)).states)
            found[row, : len(own)] = own

    for call in spread(label, range(len(rows))):
        call.result()
    return jnp.asarray(found.reshape(*batch, -1))


@functools.partial(jax.jit, static_argnums=(0, 3))
def _trace(bundle: Bundle, x: Array, lengths: Array, sample_rate: int) -> Array:
    @functools.partial(jnp.vectorize, signature="(t),()->(f)")
    def label(x: Array, length: Array) -> Array:
        probabilities = inference.trace_ensemble(bundle, x, length, sample_rate).states
        n_frames = jnp.maximum(resampled_length(length, from_rate=sample_rate, to_rate=SAMPLE_RATE) // HOP_LENGTH, 1)
        return jnp.where(zero_padding(x - x[0], length).any(), states.trace_decode(probabilities, n_frames), 0)

    return label(jax.lax.stop_gradient(x), lengths)
