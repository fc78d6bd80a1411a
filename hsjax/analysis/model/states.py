"""From an ensemble's frame probabilities to a run of states, for a recording of any length."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hsjax.analysis.model import windows
from hsjax.io.cache.traces import stored_jit
from hsjax.parallel import fetch_behind
from hsjax.segmentation import FRAME_RATE, decode_posteriors

_PIECE_FRAMES, _PIECE_OVERLAP = 2048, 4 * FRAME_RATE  # The rhythm is estimated anew for each piece.


@stored_jit
def _decode(probabilities: Array, length: Array) -> tuple[Array, Array]:
    return decode_posteriors(probabilities, length=length)


def decode(probabilities: np.ndarray) -> np.ndarray:
    """Returns each frame's state, from 1 to 4, given `EnsembleOutputs.states`."""
    states, best = np.zeros(len(probabilities), int), np.zeros(len(probabilities))
    spans = windows.spans(len(states), _PIECE_FRAMES, _PIECE_OVERLAP)
    count = min(len(states), _PIECE_FRAMES)
    size = _PIECE_FRAMES // 4 if count <= _PIECE_FRAMES // 4 else _PIECE_FRAMES
    pieces = (np.pad(probabilities[start:stop, 1:], ((0, size - count), (0, 0))) for start, stop, _ in spans)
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
