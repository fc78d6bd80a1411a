"""The murmur model as pure functions, for `jit`, `vmap`, `grad` and `jax.export`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax.analysis.model import inference, windows
from hsjax.analysis.model.bundle import MURMUR_MODEL, Bundle, Model, as_bundle
from hsjax.errors import InputError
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


class FindingProbabilities(NamedTuple):
    """The probabilities of S3, S4, a click, an opening snap, a systolic murmur and a diastolic murmur, in that order.

    Attributes:
        recording: That the recording holds each.
        frames: That each sounds, every 20 ms. Frames of padding are zeros.
    """

    recording: Float[Array, "... 6"]
    frames: Float[Array, "... frames 6"]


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
        model: As for `analyze`.
    """
    bundle = as_bundle(model)
    return jnp.asarray(bundle.probability(_outputs(bundle, x, sample_rate, length).classes))


@checked_finite()
def embed(
    x: Float[Array, "... time"], *, sample_rate: int, length: Length = None, model: Model = None
) -> Float[Array, "... features"]:
    """Describes each recording, of any length, by one vector. The arguments are those of `murmur_probability`.

    For each member of the ensemble in turn, it holds the mean features of the whole recording, and of its S1, systole,
    S2 and diastole. Vectors of different models cannot be compared, so the default is always the shipped `murmur`
    model, whose vectors stay the same in every release. `model="findings"` gives those of the newer one.
    """
    return jnp.asarray(_outputs(as_bundle(model, MURMUR_MODEL), x, sample_rate, length).embedding)


@checked_finite()
def frame_probabilities(
    x: Float[Array, "... time"], *, sample_rate: int, length: Length = None, model: Model = None
) -> FrameProbabilities:
    """Labels each 20 ms, before any decoding. The arguments are those of `murmur_probability`.

    For `jax.export`, return the result's `_asdict()`, because an exported file cannot name hsjax's own tuple type.
    """
    outputs = _outputs(as_bundle(model), x, sample_rate, length)
    return FrameProbabilities(*map(jnp.asarray, (outputs.states, outputs.murmur, outputs.clear)))


@checked_finite()
def finding_probabilities(
    x: Float[Array, "... time"], *, sample_rate: int, length: Length = None, model: Model = None
) -> FindingProbabilities:
    """Computes the probability of each finding, as `analyze` does. The arguments are those of `murmur_probability`."""
    if not (bundle := as_bundle(model)).has_findings:
        raise InputError("the model has no findings: it is one of the murmur system, not of the findings system")
    outputs = _outputs(bundle, x, sample_rate, length)
    return FindingProbabilities(
        jnp.asarray(outputs.probabilities_of_findings(bundle)), jnp.asarray(outputs.finding_frames)
    )


def _outputs(bundle: Bundle, x: Array, sample_rate: int, length: Length) -> inference.EnsembleOutputs:
    """Runs the ensemble on a batch: on the host in a plain call, and in JAX under a transformation."""
    if not is_plain_call():
        return _trace(bundle, x, lengths_of(x, length)[..., 0], sample_rate)
    capacity = inference.count_frames(x.shape[-1], sample_rate)

    def run(audio: np.ndarray) -> inference.EnsembleOutputs:
        outputs = inference.run_ensemble(bundle, inference.to_model_rate(audio, sample_rate))
        frames = np.column_stack([*outputs[:3], outputs.finding_frames, outputs.loudness])
        summaries = (summary.astype(np.float32) for summary in outputs[4:9])
        return inference.EnsembleOutputs.of(windows.pad_rows(frames, capacity), summaries)

    return inference.map_waveforms(run, x, length)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _trace(bundle: Bundle, x: Array, lengths: Array, sample_rate: int) -> inference.EnsembleOutputs:
    run = functools.partial(inference.trace_ensemble, bundle, sample_rate=sample_rate)
    for _ in x.shape[:-1]:
        run = jax.vmap(run)  # type: ignore[assignment]
    return run(x, lengths)
