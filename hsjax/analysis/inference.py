"""Running an ensemble along a recording of any length.

`run_ensemble` cuts the windows on the host, so that two compiled programs serve every length. `trace_ensemble` cuts the
same windows in JAX, for the transformations. Both give them to `_run_windows`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from hsjax import models, transforms
from hsjax.analysis import windows
from hsjax.analysis.bundle import Bundle
from hsjax.io.audio import change_rate
from hsjax.nn.weights import assemble
from hsjax.parallel import fetch_behind
from hsjax.signal.normalization import safe_divide
from hsjax.signal.padding import as_float, pad_time, zero_padding
from hsjax.signal.resampling import resample_about_mean, resampled_length
from hsjax.transforms.contrast import HOP_LENGTH, SAMPLE_RATE

_BATCH = 8


class EnsembleOutputs(NamedTuple):
    """An ensemble's mean outputs for one recording, in NumPy or JAX.

    Attributes:
        states: Per frame, the probabilities of no heart sound, S1, systole, S2 and diastole.
        murmur: Per frame, the probability of a murmur.
        clear: Per frame, the probability that it is clear.
        classes: The probabilities of the main task's classes, averaged over the windows.
        embedding: Each member's `state_means` in turn, averaged over the windows.
    """

    states: Any
    murmur: Any
    clear: Any
    classes: Any
    embedding: Any

    @classmethod
    def of(cls, frames: Any, classes: Any, embedding: Any) -> "EnsembleOutputs":
        return cls(frames[:, :5], frames[:, 5], frames[:, 6], classes, embedding)


def count_frames(n_samples: int, sample_rate: int) -> int:
    """Returns the frames of a recording."""
    return max(-(-n_samples * SAMPLE_RATE // sample_rate) // HOP_LENGTH, 1)


def to_model_rate(audio: np.ndarray, sample_rate: int) -> np.ndarray:
    """Resamples, at a peak of 1, so that no gain can reach a numerical floor or overflow."""
    return change_rate(audio / (np.abs(audio).max(initial=0) or 1), sample_rate, SAMPLE_RATE)


def run_ensemble(bundle: Bundle, audio: np.ndarray) -> EnsembleOutputs:
    """Runs every member on overlapping windows of 2 kHz audio, and cross-fades their frames."""
    n_frames, size = count_frames(len(audio), SAMPLE_RATE), windows.SAMPLES
    config, n_classes, weights = bundle.model_config, len(bundle.task["classes"]), _on_device(bundle)
    spans = windows.spans(n_frames)

    def run(starts: list[int]) -> tuple[Array, ...]:
        parts = [audio[start * HOP_LENGTH :][:size] for start in starts]
        x = np.stack([np.pad(part, (0, size - len(part))) for part in parts])
        return _run_windows(config, n_classes, weights, x, np.array([len(part) for part in parts]))

    # Whole batches, and then single windows, make just two programs.
    starts, whole = [start for start, _, _ in spans], len(spans) - len(spans) % _BATCH
    batches = [starts[at : at + _BATCH] for at in range(0, whole, _BATCH)] + [[start] for start in starts[whole:]]
    results = (window for batch in fetch_behind(map(run, batches)) for window in zip(*batch, strict=True))
    frames, faded, summaries = np.zeros((n_frames, 7), np.float32), np.zeros((n_frames, 1), np.float32), []
    for (start, stop, fade), (own_frames, *summary) in zip(spans, results, strict=True):
        frames[start:stop] += own_frames[: stop - start] * fade[:, None]
        faded[start:stop] += fade[:, None]
        summaries.append(summary)
    means = (np.mean(values, axis=0, dtype=float) for values in zip(*summaries, strict=True))
    return EnsembleOutputs.of(frames / faded, *means)


def trace_ensemble(bundle: Bundle, x: Float[Array, " time"], length: Array, sample_rate: int) -> EnsembleOutputs:
    """As `run_ensemble` after `to_model_rate`, for the first `length` samples. Frames of padding are zeros."""
    x, capacity = zero_padding(as_float(x), length), count_frames(len(x), sample_rate)
    peak, rates = jax.lax.stop_gradient(jnp.abs(x).max()), {"from_rate": sample_rate, "to_rate": SAMPLE_RATE}
    x = pad_time(resample_about_mean(x / jnp.where(peak > 0, peak, 1), length=length, **rates), 0, windows.SAMPLES)
    length = resampled_length(length, **rates)
    starts, fades = windows.traced_spans(jnp.maximum(length // HOP_LENGTH, 1), capacity)
    config, n_classes, weights = bundle.model_config, len(bundle.task["classes"]), _stacked(bundle)

    def run(start: Array) -> list[Array]:
        part = jax.lax.dynamic_slice(x, (start * HOP_LENGTH,), (windows.SAMPLES,))
        filled = jnp.minimum(length - start * HOP_LENGTH, windows.SAMPLES)
        return [y[0] for y in _run_windows(config, n_classes, weights, part[None], filled[None])]

    # Recomputing each window keeps the gradient's memory from growing with the recording.
    frames, *summaries = jax.lax.map(jax.checkpoint(run) if len(starts) > 2 else run, starts)
    places, is_used = starts[:, None] + jnp.arange(windows.FRAMES), fades[:, :1] > 0
    faded = jnp.zeros((capacity, 1), frames.dtype).at[places].add(fades[..., None], mode="drop")
    frames = jnp.zeros((capacity, 7), frames.dtype).at[places].add(frames * fades[..., None], mode="drop")
    return EnsembleOutputs.of(safe_divide(frames, faded), *(y.mean(axis=0, where=is_used) for y in summaries))


@functools.lru_cache(maxsize=8)
def _stacked(bundle: Bundle) -> Any:
    return jax.tree.map(lambda *members: np.stack(members), *bundle.weights.values())


@functools.lru_cache(maxsize=8)
def _on_device(bundle: Bundle) -> Any:
    with jax.ensure_compile_time_eval():  # No tracer may enter the cache.
        return jax.device_put(_stacked(bundle))


@functools.partial(jax.jit, static_argnums=(0, 1))
@jax.default_matmul_precision("highest")  # Accelerators would otherwise round the factors.
def _run_windows(
    config: models.MurmurNetConfig, n_classes: int, weights: Any, x: Array, lengths: Array
) -> tuple[Array, Array, Array]:
    """Returns each window's frames, classes and embedding."""
    contrast = transforms.band_contrast(jax.vmap(windows.condition)(x, lengths), sample_rate=SAMPLE_RATE)
    n_outputs = weights["classifier.bias"].shape[-1]
    blank = nnx.eval_shape(lambda: models.MurmurNet(contrast.shape[1], n_outputs, config, rngs=nnx.Rngs(0)))
    blank.eval()
    graph, structure = nnx.split(blank)

    def member(arrays: dict[str, Array]) -> tuple[Array, Array, Array]:
        model = assemble(graph, structure, arrays)
        frames = model.label_frames(contrast)
        each = jnp.dstack([jax.nn.softmax(frames.states), jax.nn.sigmoid(frames.murmur), jax.nn.sigmoid(frames.clear)])
        classes = jax.nn.softmax(model.classify(contrast, frames)[:, :n_classes])
        return each, classes, model.state_means(contrast, frames)

    frames, classes, means = jax.lax.map(member, weights)
    return frames.mean(axis=0), classes.mean(axis=0), means.swapaxes(0, 1).reshape(len(x), -1)
