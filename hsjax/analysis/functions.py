"""The murmur model as pure functions, for `jit`, `vmap`, `grad` and `jax.export`."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.analysis import inference
from hsjax.analysis.bundle import Bundle, Model, as_bundle
from hsjax.parallel import spread
from hsjax.signal.checking import checked_finite
from hsjax.signal.padding import Length, lengths_of
from hsjax.signal.plain_calls import is_plain_call


class FrameProbabilities(NamedTuple):
    """What the model hears every 20 ms. Frames of padding are zeros.

    Attributes:
        states: No heart sound, S1, systole, S2 and diastole.
        murmur: That a murmur sounds.
        clear: That the frame is clear enough to label.
    """

    states: Float[Array, "... frames 5"]
    murmur: Float[Array, "... frames"]
    clear: Float[Array, "... frames"]


@checked_finite()
def murmur_probability(
    x: Float[Array, "... time"], *, sample_rate: int, length: Length = None, model: Model = None
) -> Float[Array, "..."]:
    """Computes the probability that a murmur is audible, as `analyze` does. Not for clinical use.

    It answers even for noise or silence. `analyze` and `frame_probabilities` tell whether there is a heart to hear.

    Args:
        x: Waveforms, of any gain and polarity.
        sample_rate: Their rate in Hz.
        length: True lengths, if `x` is padded.
        model: A `Bundle`, or the path of a `murmur` run or its `murmur.npz`. Defaults to the shipped one.
    """
    bundle = as_bundle(model)
    return jnp.asarray(bundle.probability(_outputs(bundle, x, sample_rate, length).classes))


@checked_finite()
def embed(
    x: Float[Array, "... time"], *, sample_rate: int, length: Length = None, model: Model = None
) -> Float[Array, "... features"]:
    """Describes each recording, of any length, by one vector. The arguments are those of `murmur_probability`.

    For each member of the ensemble in turn, it holds the mean features of the whole recording, and of its S1, systole,
    S2 and diastole. Vectors of different models cannot be compared.
    """
    return jnp.asarray(_outputs(as_bundle(model), x, sample_rate, length).embedding)


@checked_finite()
def frame_probabilities(
    x: Float[Array, "... time"], *, sample_rate: int, length: Length = None, model: Model = None
) -> FrameProbabilities:
    """Labels each 20 ms, before any decoding. The arguments are those of `murmur_probability`."""
    outputs = _outputs(as_bundle(model), x, sample_rate, length)
    return FrameProbabilities(*map(jnp.asarray, (outputs.states, outputs.murmur, outputs.clear)))


def _outputs(bundle: Bundle, x: Array, sample_rate: int, length: Length) -> inference.EnsembleOutputs:
    """Arrays that can be seen are cut on the host, so that a new shape costs no compilation."""
    # Within a trace even a constant's results are traced, and cannot come back to the host.
    if not is_plain_call():
        return _trace(bundle, x, lengths_of(x, length)[..., 0], sample_rate)
    rows, batch = np.asarray(x, np.float32).reshape(-1, x.shape[-1]), x.shape[:-1]
    lengths = np.broadcast_to(x.shape[-1] if length is None else length, batch).ravel()
    capacity = inference.count_frames(x.shape[-1], sample_rate)

    def run(row: int) -> inference.EnsembleOutputs:
        own = inference.run_ensemble(bundle, inference.to_model_rate(rows[row, : lengths[row]], sample_rate))
        frames = np.pad(np.column_stack(own[:4]), ((0, capacity - len(own.states)), (0, 0)))
        return inference.EnsembleOutputs.of(frames, own.classes, own.embedding, own.description, own.hum)

    def stack(*parts: np.ndarray) -> Any:
        return np.stack(parts).astype(np.float32).reshape((*batch, *parts[0].shape))

    return jax.tree.map(stack, *(call.result() for call in spread(run, range(math.prod(batch)))))


@functools.partial(jax.jit, static_argnums=(0, 3))
def _trace(bundle: Bundle, x: Array, lengths: Array, sample_rate: int) -> inference.EnsembleOutputs:
    run = functools.partial(inference.trace_ensemble, bundle, sample_rate=sample_rate)
    for _ in x.shape[:-1]:
        run = jax.vmap(run)  # type: ignore[assignment]
    return run(x, lengths)
