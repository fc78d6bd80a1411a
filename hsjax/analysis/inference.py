"""Running an ensemble along a recording of any length, with arrays of a few fixed sizes."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from hsjax import models, transforms
from hsjax.analysis import windows
from hsjax.analysis.bundle import Bundle
from hsjax.nn.weights import assemble
from hsjax.parallel import fetch_behind
from hsjax.segmentation import FRAME_RATE, decode_posteriors
from hsjax.transforms.contrast import HOP_LENGTH, SAMPLE_RATE

_WINDOW_FRAMES = round(windows.SECONDS * FRAME_RATE)
_WINDOW_OVERLAP = 2 * FRAME_RATE
_PIECE_FRAMES, _PIECE_OVERLAP = 2048, 4 * FRAME_RATE  # The rhythm is estimated anew for each piece.
_BATCH = 8
_decode = jax.jit(decode_posteriors)


class EnsembleOutputs(NamedTuple):
    """An ensemble's mean outputs for one recording.

    Attributes:
        states: Per frame, the probabilities of no heart sound, S1, systole, S2 and diastole.
        murmur: Per frame, the probability of a murmur.
        clear: Per frame, the probability that it is clear.
        classes: The probabilities of the main task's classes, averaged over the windows.
    """

    states: np.ndarray
    murmur: np.ndarray
    clear: np.ndarray
    classes: np.ndarray


def run_ensemble(bundle: Bundle, audio: np.ndarray) -> EnsembleOutputs:
    """Runs every member on overlapping windows of 2 kHz audio, and cross-fades their frames."""
    n_frames, size = max(len(audio) // HOP_LENGTH, 1), _WINDOW_FRAMES * HOP_LENGTH
    config, n_classes, weights = bundle.model_config, len(bundle.description["tasks"][0]["classes"]), _on_device(bundle)
    spans = _spans(n_frames, _WINDOW_FRAMES, _WINDOW_OVERLAP)

    def run(starts: list[int]) -> tuple[Array, Array]:
        parts = [audio[start * HOP_LENGTH :][:size] for start in starts]
        x = np.stack([np.pad(part, (0, size - len(part))) for part in parts])
        return _run_windows(config, n_classes, weights, x, np.array([len(part) for part in parts]))

    # Whole batches, and then single windows, make just two programs.
    starts, whole = [start for start, _, _ in spans], len(spans) - len(spans) % _BATCH
    batches = [starts[at : at + _BATCH] for at in range(0, whole, _BATCH)] + [[start] for start in starts[whole:]]
    results = (window for batch in fetch_behind(map(run, batches)) for window in zip(*batch, strict=True))
    frames, classes = np.zeros((n_frames, 8), np.float32), []
    for (start, stop, fade), (own_frames, own_classes) in zip(spans, results, strict=True):
        frames[start:stop] += own_frames[: stop - start] * fade[:, None]
        classes.append(own_classes)
    frames = frames[:, :-1] / frames[:, -1:]
    return EnsembleOutputs(frames[:, :5], frames[:, 5], frames[:, 6], np.mean(classes, axis=0, dtype=float))


def decode(outputs: EnsembleOutputs) -> tuple[np.ndarray, float]:
    """Returns each frame's state, from 1 to 4, and the typical cycle in seconds."""
    states, best, cycles = np.zeros(len(outputs.states), int), np.zeros(len(outputs.states)), []
    spans = _spans(len(states), _PIECE_FRAMES, _PIECE_OVERLAP)
    count = min(len(states), _PIECE_FRAMES)
    size = _PIECE_FRAMES // 4 if count <= _PIECE_FRAMES // 4 else _PIECE_FRAMES
    pieces = (np.pad(outputs.states[start:stop, 1:], ((0, size - count), (0, 0))) for start, stop, _ in spans)
    decoded = fetch_behind(_decode(piece, length=count) for piece in pieces)
    for (start, stop, fade), (path, cycle) in zip(spans, decoded, strict=True):
        # Pieces are joined where they agree, so that the states stay in order.
        agreed = np.flatnonzero(states[start:stop] == path[:count])
        join = agreed[np.abs(best[start:stop] - fade)[agreed].argmin()] if len(agreed) else 0
        states[start + join : stop], best[start:stop] = path[join:count], fade
        cycles.append(cycle)
    return states, float(np.median(cycles))


def _spans(total: int, size: int, overlap: int) -> list[tuple[int, int, np.ndarray]]:
    """Covers `total` frames evenly. Each span comes with a weight per frame that peaks in its middle."""
    size = min(size, total)
    count = 1 + math.ceil((total - size) / max(size - overlap, 1))
    fade = np.minimum(np.arange(1, size + 1), np.arange(size, 0, -1))
    return [(start, start + size, fade) for start in np.linspace(0, total - size, count).round().astype(int)]


@functools.lru_cache(maxsize=8)
def _on_device(bundle: Bundle) -> Any:
    return jax.device_put(jax.tree.map(lambda *members: np.stack(members), *bundle.weights.values()))


@functools.partial(jax.jit, static_argnums=(0, 1))
@jax.default_matmul_precision("highest")  # Accelerators would otherwise round the factors.
def _run_windows(
    config: models.MurmurNetConfig, n_classes: int, weights: Any, x: Array, lengths: Array
) -> tuple[Array, Array]:
    contrast = transforms.band_contrast(jax.vmap(windows.condition)(x, lengths), sample_rate=SAMPLE_RATE)
    n_outputs = weights["classifier.bias"].shape[-1]
    blank = nnx.eval_shape(lambda: models.MurmurNet(contrast.shape[1], n_outputs, config, rngs=nnx.Rngs(0)))
    blank.eval()
    graph, structure = nnx.split(blank)

    def member(arrays: dict[str, Array]) -> tuple[Array, Array]:
        model = assemble(graph, structure, arrays)
        frames = model.label_frames(contrast)
        others = jax.nn.sigmoid(frames.murmur), jax.nn.sigmoid(frames.clear), jnp.ones_like(frames.clear)
        classes = jax.nn.softmax(model.classify(contrast, frames)[:, :n_classes])
        return jnp.dstack([jax.nn.softmax(frames.states), *others]), classes

    frames, classes = jax.lax.map(member, weights)
    return frames.mean(axis=0), classes.mean(axis=0)
