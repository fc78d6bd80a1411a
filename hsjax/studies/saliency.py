"""The frequencies and cardiac phases that a trained run's prediction depends on."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from flax import nnx
from jaxtyping import Array

from hsjax.analysis import analyze
from hsjax.analysis.model.bundle import SHIPPED
from hsjax.analysis.model.cycles import average_cycle
from hsjax.analysis.report.cycle_picture import STATE_EDGES, draw_cycle, draw_on_cycle
from hsjax.analysis.screening.channel_choice import or_clearest
from hsjax.data import RecordInfo, Recording
from hsjax.data.checks import require_signal
from hsjax.data.recording_input import Audio, as_recording, is_collection
from hsjax.data.segments import positions_at
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.audio.loading import change_rate
from hsjax.signal.numerics import standard_numerics
from hsjax.signal.padding import pad_to_bucket
from hsjax.studies.robustness.transfer import warn_of_leaks
from hsjax.systems import load_classifier
from hsjax.training import Classifier
from hsjax.training.objectives import Objective
from hsjax.transforms import CYCLE_BAND_EDGES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_SECONDS = 130
_CROSSFADE_HZ = 20  # Between neighbouring bands. A sharp edge would ring, and smear S1 into systole.


@dataclasses.dataclass(frozen=True, eq=False)
class Saliency:
    """What a run's prediction depends on, on the axes of `transforms.cycle_average`.

    Attributes:
        task: The task's name.
        class_name: The class whose log-odds are explained. None for a regression.
        names: The recordings that were averaged.
        values: By band and phase, the change in the log-odds if that band were 1 dB louder at that phase of every
            beat. For a regression, the change in its value, in standard deviations of the training targets.
        cycle: The recordings' mean average cycle, in dB.
    """

    task: str
    class_name: str | None
    names: list[str]
    values: np.ndarray = dataclasses.field(repr=False)
    cycle: np.ndarray = dataclasses.field(repr=False)

    def plot(self) -> "Figure":
        """Draws the average cycle beside the saliency."""
        from hsjax.evaluation.plots import NotebookFigure  # Matplotlib is slow to import.

        figure = NotebookFigure(figsize=(10, 4), layout="constrained")
        (left, right), sizes = figure.subplots(1, 2), np.abs(self.values)
        limit = max(np.quantile(sizes, 0.99), sizes.max() / 5)  # One cell of a loud S1 would otherwise pale the rest.
        title = f"Saliency of {self.task}" + ("" if self.class_name is None else f": {self.class_name}")
        unit = "Standard deviations per dB" if self.class_name is None else "Log-odds per dB"
        draw_cycle(left, self.cycle)
        draw_on_cycle(right, self.values, title=title, unit=unit, cmap="RdBu_r", vmin=-limit, vmax=limit)
        if len(self.names) > 1:
            figure.suptitle(f"Mean of {len(self.names)} recordings", size="medium")
        return figure


@standard_numerics()
def saliency(
    run: Classifier | str | os.PathLike[str] | None,
    recordings: Audio | Sequence[Audio],
    *,
    sample_rate: int | None = None,
    task: str | None = None,
    class_name: str | None = None,
    channel: int | str | None = None,
) -> Saliency:
    """Differentiates a run's prediction by a gain on each frequency band at each phase of the cardiac cycle.

    The prediction is the log-odds of one class against the rest, or a regression's value, averaged over the run's
    models and over the windows of a recording's first 130 s. The shipped murmur model finds the phases.

    Args:
        run: A loaded run, or its folder. None means the shipped model.
        recordings: One recording or a list, as `hsjax.analyze` takes them. The results are averaged, and a recording
            without a clear beat is left out with a warning. A `Recording`'s `info` gives any covariates.
        sample_rate: The rate of samples in Hz. A file that states its own needs none.
        task: The task's name. Defaults to the run's first.
        class_name: The class. Defaults to the one that means disease, or else to the likeliest for these recordings.
        channel: As for `hsjax.analyze`.

    Raises:
        InputError: A recording is unreadable, none has a clear beat, or the run has no gradient.
    """
    if run is None or isinstance(run, str | os.PathLike):
        run = load_classifier(run or SHIPPED)
    run.require_sound()
    if further := [*(arrays := run.network.system.declared()).channels, *arrays.windowed_inputs]:
        raise InputError(f"{run.path}: reads {further[0]!r} beside the sound, and only the sound can be explained")
    tasks = run.network.tasks
    at = 0 if task is None else _find("task", task, [one.name for one in tasks])
    chosen, gradients = tasks[at], _Gradients(run, run.network.slices[at])
    if chosen.is_numeric and class_name is not None:
        raise InputError(f"{chosen.name} is a regression, so it has no class {class_name!r}")
    class_name = chosen.positive if class_name is None else chosen.classes[_find("class", class_name, chosen.classes)]
    sources: Any = recordings if is_collection(recordings) else [recordings]
    read = [as_recording(one, sample_rate, channel=or_clearest(channel)) for one in sources]
    warn_of_leaks(run, read)
    loaded = [_at_run_rate(recording, run) for recording in read]
    beating = [found for found in map(_with_beats, loaded) if found]
    if not beating:
        raise InputError("no recording has a clear heartbeat, so there are no phases to explain")
    outputs = _outputs_of_classes(run.network.objectives[at])
    if class_name is None and not chosen.is_numeric:
        scores = np.mean([gradients.scores(recording) for recording, _, _ in beating], axis=0)
        class_name = max(outputs, key=lambda name: scores[outputs[name]])
    elif class_name is not None and class_name not in outputs:
        raise InputError(f"the run has no output of its own for {class_name}; choose among {', '.join(outputs)}")
    output = 0 if class_name is None else outputs[class_name]
    maps = [_by_band_and_phase(one, gradients.of(one, output), segments) for one, segments, _ in beating]
    if not np.any(maps):
        raise InputError(f"the run's gradient is zero for these recordings, so {chosen.name} has no saliency")
    names, cycles = [one.info.name for one, _, _ in beating], [cycle for _, _, cycle in beating]
    return Saliency(chosen.name, class_name, names, np.mean(maps, axis=0), np.mean(cycles, axis=0))


def _find(kind: str, name: str, names: Sequence[str]) -> int:
    for spell in str, str.lower:
        if spell(str(name)) in (spelt := list(map(spell, names))):
            return spelt.index(spell(str(name)))
    raise InputError(f"the run has no {kind} {name!r}, only {', '.join(names)}")


def _outputs_of_classes(objective: Objective) -> dict[str, int]:
    """Returns the index of each class's output, which need not follow the order of the classes.

    A class whose target lies between two outputs is left out.
    """
    task = objective.task
    infos = {name: RecordInfo("", labels={task.name: name}, audible=True) for name in task.classes}
    targets = {name: objective.targets(info) for name, info in infos.items()}
    return {name: int(target.argmax()) for name, target in targets.items() if target.max() == 1}


def _at_run_rate(recording: Recording, run: Classifier) -> Recording:
    audio, rate, run_rate = recording.audio, recording.sample_rate, run.network.system.front_end.sample_rate
    require_signal(audio, rate, name=recording.info.name, min_seconds=run.min_seconds)
    return Recording(recording.info, change_rate(audio[: _LONGEST_SECONDS * rate], rate, run_rate), run_rate)


def _with_beats(recording: Recording) -> tuple[Recording, np.ndarray, np.ndarray] | None:
    """Returns the recording with its segments and its average cycle, or None if it has no clear heartbeat."""
    analysis = analyze(recording)
    if (cycle := average_cycle(analysis.audio, analysis.segments)) is None:
        notices.warn(recording.info.name, "it has no clear heartbeat, so it is left out")
        return None
    return recording, analysis.segments, cycle


class _Gradients:
    """Differentiates a run's outputs by the padded samples, a window at a time, so that few programs compile."""

    def __init__(self, run: Classifier, part: slice) -> None:
        self._run, self._part = run, part
        names = (getattr(run, "final", None) or run).weights
        graphs, self._states = zip(*(nnx.split(run.model(name)) for name in names), strict=True)
        self._graph = graphs[0]
        self._window = jax.jit(jax.grad(self._score, has_aux=True))

    def scores(self, recording: Recording) -> np.ndarray:
        """Returns each output's mean log-odds."""
        return self._through_network(*self._front_end(recording, pad_to_bucket(recording.audio)), 0)[1]

    def of(self, recording: Recording, output: int) -> np.ndarray:
        """Returns the derivative of one output's mean log-odds by each sample."""
        try:
            inputs, pull_back, fixed = jax.vjp(
                functools.partial(self._front_end, recording), pad_to_bucket(recording.audio), has_aux=True
            )
            slopes = self._through_network(inputs, fixed, output)[0]
            if not any(slope.any() for slope in slopes.values()):
                return np.zeros_like(recording.audio)
            gradient = np.asarray(pull_back(slopes)[0])[: len(recording.audio)]
        except InputError:
            raise
        except (ValueError, NotImplementedError) as error:  # JAX's refusal of a loop or a callback.
            raise InputError(f"the run has no gradient, and so no saliency: {error}") from error
        if not np.isfinite(gradient).all():
            raise InputError(f"{recording.info.name}: the run's gradient is not finite, so there is no saliency")
        return gradient

    def _front_end(self, recording: Recording, x: Any) -> tuple[dict[str, Array], dict[str, Array]]:
        """Returns the inputs that can have a gradient, and the others."""
        inputs = self._run.front_end(
            x, sample_rate=recording.sample_rate, info=recording.info, length=len(recording.audio)
        )
        fixed = {key: value for key, value in inputs.items() if not jnp.issubdtype(value.dtype, jnp.floating)}
        return {key: value for key, value in inputs.items() if key not in fixed}, fixed

    def _through_network(self, inputs: Any, fixed: Any, output: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        arrays = jax.device_get((inputs, fixed))
        count, results = len(jax.tree.leaves(arrays)[0]), []
        for row in range(count):
            window = jax.tree.map(lambda array, row=row: array[row : row + 1], arrays)
            each = jax.device_get([self._window(*window, state, output) for state in self._states])
            results.append(jax.tree.map(lambda *values: np.mean(values, axis=0) / count, *each))
        slopes, scores = jax.tree.map(lambda *rows: np.concatenate(rows), *results)
        return slopes, scores.sum(axis=0)

    @jax.default_matmul_precision("highest")
    def _score(self, inputs: Any, fixed: Any, state: Any, output: Array) -> tuple[Array, Array]:
        scores = nnx.merge(self._graph, state, copy=True)(**inputs, **fixed)[:, self._part]
        if (size := scores.shape[1]) > 1:
            scores -= jax.nn.logsumexp(jnp.where(np.eye(size, dtype=bool), -jnp.inf, scores[:, None]), axis=-1)
        return scores[0, output], scores


def _by_band_and_phase(recording: Recording, gradient: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Turns the gradient by sample into the gradient by a gain in dB on each band at each phase.

    A gain on one band at some samples adds that band's part of those samples, so the chain rule is a sum.
    """
    x, rate = recording.audio.astype(float), recording.sample_rate
    positions = positions_at(segments, (np.arange(len(x)) + 0.5) / rate)
    columns = np.where(positions > 0, 1 + np.interp(positions, range(1, 6), STATE_EDGES), 0).astype(int)
    size = scipy.fft.next_fast_len(len(x) + rate, real=True)
    spectrum, hertz = scipy.fft.rfft(x - x.mean(), size), scipy.fft.rfftfreq(size, 1 / rate)
    below = np.clip((np.array(CYCLE_BAND_EDGES)[:, None] - hertz) / _CROSSFADE_HZ + 0.5, 0, 1)
    bands = scipy.fft.irfft(spectrum * np.diff(below, axis=0), size)[:, : len(x)]
    sums = [np.bincount(columns, band * gradient, minlength=1 + STATE_EDGES[-1])[1:] for band in bands]
    return np.log(10) / 20 * np.array(sums)
