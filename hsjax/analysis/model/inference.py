"""Running an ensemble along a recording of any length.

`run_ensemble` cuts the windows on the host, so that three compiled programs serve every length. `trace_ensemble` cuts
the same windows in JAX, for the transformations. Both give them to `_run_windows`.
"""

import functools
import json
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hsjax import transforms
from hsjax.analysis.model import windows
from hsjax.analysis.model.bundle import Bundle, network_config
from hsjax.augment.findings import BRIEF_SOUNDS, FINDINGS
from hsjax.io.audio.loading import change_rate
from hsjax.io.cache.programs import stored_jit
from hsjax.parallel import BatchedProgram, spread
from hsjax.signal.normalization import safe_divide
from hsjax.signal.padding import Length, as_float, pad_time, zero_padding
from hsjax.signal.resampling import resample_about_mean, resampled_length
from hsjax.transforms.contrast import BAND_CENTRES, HOP_LENGTH, SAMPLE_RATE
from hsjax.transforms.fine_contrast import CENTRES, fine_contrast

_BEAT_BANDS = slice(-23, -13)  # 40 to 230 Hz.


class EnsembleOutputs(NamedTuple):
    """An ensemble's mean outputs for one recording, in NumPy or JAX.

    Attributes:
        states: Per frame, the probabilities of no heart sound, S1, systole, S2 and diastole.
        murmur: Per frame, the probability of a murmur.
        clear: Per frame, the probability that it is clear.
        loudness: Per frame, the mean contrast of the bands in which beats sound.
        classes: The probabilities of the main task's classes, averaged over the windows.
        embedding: Each ensemble member's `state_means` in turn, averaged over the windows.
        description: The probabilities that a murmur is loud, and of each of its `TIMINGS`. A findings model gives
            those for systole and then for diastole. Empty without `describes`.
        hum: One value: the share of the power that lies in steady tones.
        findings: The probabilities of `models.findings.Findings.window`, then of its `reasons`. Empty for a model
            without them.
        finding_frames: Per frame, the probability of each finding.
        window_classes: `classes` for each of `windows.spans`. Only `run_ensemble` gives them.
    """

    states: Any
    murmur: Any
    clear: Any
    loudness: Any
    classes: Any
    embedding: Any
    description: Any
    hum: Any
    findings: Any
    finding_frames: Any
    window_classes: Any = None

    @classmethod
    def of(cls, frames: Any, summaries: Iterable[Any], window_classes: Any = None) -> "EnsembleOutputs":
        """Splits the columns of `_run_windows`."""
        values = frames[:, :5], frames[:, 5], frames[:, 6], frames[:, -1], *summaries, frames[:, 7:-1], window_classes
        return cls(*values)

    def probabilities_of_findings(self, bundle: Bundle) -> Any:
        """Returns those of `FINDINGS`. A murmur's is that of any murmur, times that of its phase."""
        is_murmur = np.arange(len(FINDINGS)) >= len(BRIEF_SOUNDS)
        return self.findings[..., : len(FINDINGS)] * bundle.probability(self.classes)[..., None] ** is_murmur


class _Program(NamedTuple):
    """Everything except the weights that a compiled ensemble depends on."""

    options: str  # The system's, as JSON.
    has_findings: bool
    n_classes: int
    remove_hum: bool
    weigh_windows: bool

    @classmethod
    def of(cls, bundle: Bundle) -> "_Program":
        improvements = map(bundle.has_option, ("remove_hum", "weigh_windows"))
        options = json.dumps(bundle.description["system_options"])
        return cls(options, bundle.has_findings, len(bundle.task["classes"]), *improvements)


def count_frames(n_samples: int, sample_rate: int) -> int:
    """Returns the number of 20 ms frames in a recording."""
    return max(-(-n_samples * SAMPLE_RATE // sample_rate) // HOP_LENGTH, 1)


def to_model_rate(audio: np.ndarray, sample_rate: int) -> np.ndarray:
    """Scales audio to a peak of 1 and resamples it to 2 kHz, so that no gain can underflow or overflow."""
    return change_rate(audio / (np.abs(audio).max(initial=0) or 1), sample_rate, SAMPLE_RATE)


def run_ensemble(bundle: Bundle, audio: np.ndarray) -> EnsembleOutputs:
    """Runs every ensemble member on overlapping windows of 2 kHz audio, and cross-fades their frames."""
    n_frames, size = count_frames(len(audio), SAMPLE_RATE), windows.SAMPLES
    program, weights, spans = _Program.of(bundle), _on_device(bundle), windows.spans(n_frames)

    # Whole batches, then pairs, then a single window make just three programs. A pair costs little more than one.
    batched = BatchedProgram(functools.partial(_run_windows, program, weights), cpu_rows=(8, 2, 1))
    parts = (audio[start * HOP_LENGTH :][:size] for start, _, _ in spans)
    results = batched([(windows.pad_rows(part, size), len(part)) for part in parts])
    frames, faded = (np.zeros((n_frames, columns), np.float32) for columns in (results[0][0].shape[1], 1))
    summaries = []
    for (start, stop, fade), (window_frames, *summary) in zip(spans, results, strict=True):
        frames[start:stop] += window_frames[: stop - start] * fade[:, None]
        faded[start:stop] += fade[:, None]
        summaries.append(summary)
    shares, *values = (np.array(each, float) for each in zip(*summaries, strict=True))
    return EnsembleOutputs.of(frames / faded, (shares @ each / shares.sum() for each in values), values[0])


def map_waveforms(function: Callable[[np.ndarray], Any], x: Array, length: Length) -> Any:
    """Calls `function` on the host with each waveform of a batch, less its padding, and stacks the results.

    This serves plain calls of the pure functions, where a new shape must cost no compilation.
    """
    rows, batch = np.asarray(x, np.float32).reshape(-1, x.shape[-1]), x.shape[:-1]
    lengths = np.broadcast_to(x.shape[-1] if length is None else length, batch).ravel()
    calls = spread(function, (row[:size] for row, size in zip(rows, lengths, strict=True)))
    results = [call.result() for call in calls]
    return jax.tree.map(lambda *parts: np.stack(parts).reshape((*batch, *parts[0].shape)), *results)


def trace_ensemble(bundle: Bundle, x: Float[Array, " time"], length: Array, sample_rate: int) -> EnsembleOutputs:
    """As `run_ensemble` after `to_model_rate`, for the first `length` samples. Frames of padding are zeros."""
    x, capacity = zero_padding(as_float(x), length), count_frames(len(x), sample_rate)
    peak, rates = jax.lax.stop_gradient(jnp.abs(x).max()), {"from_rate": sample_rate, "to_rate": SAMPLE_RATE}
    x = pad_time(resample_about_mean(x / jnp.where(peak > 0, peak, 1), length=length, **rates), 0, windows.SAMPLES)
    length = resampled_length(length, **rates)
    starts, fades = windows.traced_spans(jnp.maximum(length // HOP_LENGTH, 1), capacity)
    program, weights = _Program.of(bundle), _stacked(bundle)

    def run(start: Array) -> list[Array]:
        part = jax.lax.dynamic_slice(x, (start * HOP_LENGTH,), (windows.SAMPLES,))
        filled = jnp.minimum(length - start * HOP_LENGTH, windows.SAMPLES)
        return [y[0] for y in _run_windows(program, weights, part[None], filled[None])]

    # Recomputing each window keeps the gradient's memory from growing with the recording.
    frames, shares, *summaries = jax.lax.map(jax.checkpoint(run) if len(starts) > 2 else run, starts)
    places, shares = starts[:, None] + jnp.arange(windows.FRAMES), shares * (fades[:, 0] > 0)
    faded = jnp.zeros((capacity, 1), frames.dtype).at[places].add(fades[..., None], mode="drop")
    blank = jnp.zeros((capacity, frames.shape[-1]), frames.dtype)
    frames = blank.at[places].add(frames * fades[..., None], mode="drop")
    means = (jnp.matmul(shares / shares.sum(), y, precision="highest") for y in summaries)
    return EnsembleOutputs.of(safe_divide(frames, faded), list(means))


@functools.lru_cache(maxsize=8)
def _stacked(bundle: Bundle) -> Any:
    return jax.tree.map(lambda *members: np.stack(members), *bundle.weights.values())


@functools.lru_cache(maxsize=8)
def _on_device(bundle: Bundle) -> Any:
    with jax.ensure_compile_time_eval():  # No tracer may enter the cache.
        return jax.device_put(_stacked(bundle))


@functools.partial(stored_jit, n_static=1)
@jax.default_matmul_precision("highest")  # Accelerators would otherwise round the factors.
def _run_windows(program: _Program, weights: Any, x: Array, lengths: Array) -> tuple[Array, ...]:
    """Returns each window's frames, its weight in the recording's means, and its part in each of those."""
    from flax import nnx  # A stored trace spares these slow imports.

    from hsjax.models import FindingsNet, MurmurNet
    from hsjax.nn.weights import assemble

    config = network_config(json.loads(program.options), program.has_findings)
    x, hum = jax.vmap(functools.partial(windows.condition, remove_hum=program.remove_hum))(x, lengths)
    network: Any = FindingsNet if program.has_findings else MurmurNet
    contrast = fine_contrast(x) if program.has_findings else transforms.band_contrast(x, sample_rate=SAMPLE_RATE)
    n_bands, n_outputs = len(CENTRES if program.has_findings else BAND_CENTRES), weights["classifier.bias"].shape[-1]
    blank = nnx.eval_shape(lambda: network(n_bands, n_outputs, config, rngs=nnx.Rngs(0)))
    blank.eval()
    graph, structure = nnx.split(blank)

    def member(arrays: dict[str, Array]) -> tuple[Array, ...]:
        model = assemble(graph, structure, arrays)
        frames = model.label_frames(contrast)
        each = jnp.dstack([jax.nn.softmax(frames.states), jax.nn.sigmoid(frames.murmur), jax.nn.sigmoid(frames.clear)])
        classes, description = jax.nn.softmax(model.classify(contrast, frames)[:, : program.n_classes]), x[:, :0]
        if config.describes:
            loud, timing = model.describe(contrast, frames)
            description = jnp.column_stack([jax.nn.sigmoid(loud), jax.nn.softmax(timing).reshape(len(x), -1)])
        findings = x[:, :0]
        if program.has_findings:
            found = model.find(frames)
            each = jnp.dstack([each, jax.nn.sigmoid(found.frames)])
            findings = jnp.hstack([jax.nn.sigmoid(found.window), jax.nn.softmax(found.reasons)])
        return model.state_means(contrast, frames), each, classes, description, findings

    means, *outputs = jax.lax.map(member, weights)
    frames, classes, description, findings = (each.mean(axis=0) for each in outputs)
    clarity = (frames[..., 1:5] ** 2).sum(axis=-1).mean(axis=-1)
    shares = clarity**2 + 1e-6 if program.weigh_windows else jnp.ones(len(x))
    frames = jnp.dstack([frames, blank.bands(contrast)[:, _BEAT_BANDS].mean(axis=1)])
    return frames, shares, classes, means.swapaxes(0, 1).reshape(len(x), -1), description, hum, findings
