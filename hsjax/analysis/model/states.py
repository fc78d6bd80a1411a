"""The murmur model as a segmenter: from its frame probabilities to a run of states, for a recording of any length."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hsjax.analysis.model import inference, windows
from hsjax.analysis.model.bundle import Bundle, Model, as_bundle
from hsjax.io.cache.programs import stored_jit
from hsjax.parallel import fetch_behind
from hsjax.segmentation import FRAME_RATE, decode_posteriors
from hsjax.signal.checking import checked_finite
from hsjax.signal.padding import Length, lengths_of, zero_padding
from hsjax.signal.plain_calls import is_plain_call
from hsjax.signal.resampling import resampled_length
from hsjax.transforms.contrast import HOP_LENGTH, SAMPLE_RATE

_PIECE_FRAMES, _PIECE_OVERLAP = 2048, 4 * FRAME_RATE  # The rhythm is estimated anew for each piece.


@stored_jit
def _decode(probabilities: Array, length: Array) -> tuple[Array, Array]:
    return decode_posteriors(probabilities, length=length)


def decode(probabilities: np.ndarray) -> np.ndarray:
    """Returns each frame's state, from 1 to 4, given `EnsembleOutputs.states`."""
    states, best = np.zeros(len(probabilities), int), np.zeros(len(probabilities))
    spans = windows.spans(len(states), _PIECE_FRAMES, _PIECE_OVERLAP)
    count = min(len(states), _PIECE_FRAMES)
    pieces = (windows.pad_rows(probabilities[a:b, 1:], windows.frame_bucket(count)) for a, b, _ in spans)
    decoded = fetch_behind(_decode(piece, count) for piece in pieces)
    for (start, stop, fade), (path, _) in zip(spans, decoded, strict=True):
        # Pieces are joined where they agree, so that the states stay in order.
        agreed = np.flatnonzero(states[start:stop] == path[:count])
        join = agreed[np.abs(best[start:stop] - fade)[agreed].argmin()] if len(agreed) else 0
        states[start + join : stop], best[start:stop] = path[join:count], fade
    return states


def trace_decode(probabilities: Float[Array, "frames 5"], n_frames: Array) -> Int[Array, " frames"]:
    """As `decode`, in JAX, for the first `n_frames`. The others are 0."""
    size = min(len(probabilities), _PIECE_FRAMES)
    starts, fades = windows.traced_spans(n_frames, len(probabilities), size, _PIECE_OVERLAP)
    places = starts[:, None] + jnp.arange(size)
    paths, _ = jax.vmap(lambda piece: _decode(piece, jnp.minimum(n_frames, size)))(probabilities[places, 1:])

    def add(whole: tuple[Array, Array], piece: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
        (states, best), (at, path, fade) = whole, piece
        join = jnp.where((states[at] == path) & (fade > 0), jnp.abs(best[at] - fade), jnp.inf).argmin()
        joined = jnp.where((jnp.arange(size) >= join) & (fade > 0), path, states[at])
        return (states.at[at].set(joined), best.at[at].set(fade)), None

    blank = jnp.zeros(len(probabilities), paths.dtype)
    return jax.lax.scan(add, (blank, blank), (places, paths, fades))[0][0]


@checked_finite()
def network_states(
    x: Float[Array, "... time"], *, sample_rate: int, length: Length = None, model: Model = None
) -> Int[Array, "... frames"]:
    """Labels each 20 ms as 1 S1, 2 systole, 3 S2 or 4 diastole. The arguments are those of `murmur_probability`.

    Padding, and the whole of a silent recording, are 0. The states always follow one another in order. `hsjax segment`
    takes two more steps: it runs the model again for a slow heart, and turns beats that make no sound into diastole.
    """
    bundle = as_bundle(model)
    if not is_plain_call():
        return _trace(bundle, x, lengths_of(x, length)[..., 0], sample_rate)
    capacity = inference.count_frames(x.shape[-1], sample_rate)

    def label(audio: np.ndarray) -> np.ndarray:
        if (audio == audio[:1]).all():
            return np.zeros(capacity, np.int32)
        outputs = inference.run_ensemble(bundle, inference.to_model_rate(audio, sample_rate))
        return windows.pad_rows(decode(outputs.states).astype(np.int32), capacity)

    return jnp.asarray(inference.map_waveforms(label, x, length))


@functools.partial(jax.jit, static_argnums=(0, 3))
def _trace(bundle: Bundle, x: Array, lengths: Array, sample_rate: int) -> Array:
    @functools.partial(jnp.vectorize, signature="(t),()->(f)")
    def label(x: Array, length: Array) -> Array:
        probabilities = inference.trace_ensemble(bundle, x, length, sample_rate).states
        n_frames = jnp.maximum(resampled_length(length, from_rate=sample_rate, to_rate=SAMPLE_RATE) // HOP_LENGTH, 1)
        return jnp.where(zero_padding(x - x[0], length).any(), trace_decode(probabilities, n_frames), 0)

    return label(jax.lax.stop_gradient(x), lengths)
