"""The murmur model as pure functions, for `jit`, `vmap`, `grad` and `jax.export`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.analysis.model import inference, windows
from hsjax.analysis.model.bundle import Bundle, Model, as_bundle
from hsjax.signal.checking import checked_finite
from hsjax.signal.padding import Length, lengths_of
from hsjax.signal.plain_calls import is_plain_call


class FrameProbabilities(NamedTuple):
    """The model's probabilities for every 20 ms. Frames of padding are zeros.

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

    It answers even for noise or silence. `analyze` and `frame_probabilities` tell whether it holds a heart at all.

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
    """Labels each 20 ms, before any decoding. The arguments are those of `murmur_probability`.

    For `jax.export`, return the result's `_asdict()`, because an exported file cannot name hsjax's own tuple type.
    """
    outputs = _outputs(as_bundle(model), x, sample_rate, length)
    return FrameProbabilities(*map(jnp.asarray, (outputs.states, outputs.murmur, outputs.clear)))


def _outputs(bundle: Bundle, x: Array, sample_rate: int, length: Length) -> inference.EnsembleOutputs:
    """Runs the ensemble on a batch: on the host in a plain call, and in JAX under a transformation."""
    if not is_plain_call():
        return _trace(bundle, x, lengths_of(x, length)[..., 0], sample_rate)
    capacity = inference.count_frames(x.shape[-1], sample_rate)

    def run(audio: np.ndarray) -> inference.EnsembleOutputs:
        outputs = inference.run_ensemble(bundle, inference.to_model_rate(audio, sample_rate))
        frames = windows.pad_rows(np.column_stack(outputs[:4]), capacity)
        summaries = outputs.classes, outputs.embedding, outputs.description, outputs.hum
        return inference.EnsembleOutputs.of(frames, *(summary.astype(np.float32) for summary in summaries))

    return inference.map_waveforms(run, x, length)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _trace(bundle: Bundle, x: Array, lengths: Array, sample_rate: int) -> inference.EnsembleOutputs:
    run = functools.partial(inference.trace_ensemble, bundle, sample_rate=sample_rate)
    for _ in x.shape[:-1]:
        run = jax.vmap(run)  # type: ignore[assignment]
    return run(x, lengths)
