"""The first shipped model, and the one to fine-tune: it labels frames, and classifies the phases of the cycle."""

import dataclasses
import functools
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Bool, PRNGKeyArray

from hsjax import models, training, transforms
from hsjax.analysis.beats.murmurs import TIMING_SPANS
from hsjax.analysis.model import bundle, windows
from hsjax.augment.cycle import POSITION_RATE
from hsjax.augment.murmurs import TIMINGS
from hsjax.augment.scene import restage
from hsjax.config import option
from hsjax.data import Dataset, RecordInfo, Recording, Task
from hsjax.data.records import MURMUR, OUTCOME
from hsjax.data.segments import positions_at
from hsjax.errors import InputError
from hsjax.evaluation.calibration import calibrate, fit_calibration
from hsjax.segmentation.decoding import DIASTOLE, SYSTOLE
from hsjax.systems.murmur_bundle import write_bundle
from hsjax.systems.shipped_data import leak_warnings
from hsjax.training.arrays import Computed, NamedArray, OtherSound, PerRecording, PerWindow
from hsjax.training.inputs import covariates
from hsjax.training.inputs.front_ends import read_other_sounds
from hsjax.training.objectives import Fitted
from hsjax.training.splits.protocols import Split
from hsjax.training.system import Inputs, Shapes, unused_if
from hsjax.transforms.contrast import BAND_CENTRES, SAMPLE_RATE

_SCENE_FRAMES = 256
_HEAD = ("head.", "classifier.", covariates.WEIGHTS)
# Weights in the loss, against the rarity of each label in CirCor.
GRADE_WEIGHTS, TIMING_WEIGHTS = np.array([1.0, 2.0]), np.array([0.7, 1.3, 3.0, 3.0, 1.0])


@dataclasses.dataclass(frozen=True)
class MurmurFrontEnd(training.FrontEnd):
    """Keeps the waveform, so that training can augment it, and the position in the cycle where that is labelled."""

    sample_rate = SAMPLE_RATE

    window_seconds: float = option(windows.SECONDS, "Length of the windows. The model is made for 8.", low=8, high=8)
    max_windows: int = option(500, "Most windows per recording, spread evenly. 1 takes the start.", low=1)
    remove_hum: bool = option(True, "Subtract steady tones, such as those of the mains.", listed=False)

    @property
    def highest_frequency(self) -> float:
        return float(BAND_CENTRES[-1])

    def __call__(self, x: Array, length: Array) -> Inputs:
        return {"audio": windows.condition(x, length, self.remove_hum)[0]}

    def arrays(self) -> dict[str, NamedArray]:
        return {
            "positions": PerWindow(self._positions, is_label=True),
            "segmented": PerWindow(lambda recording, _: bool(len(recording.segments)), is_label=True),
            "murmur_spans": PerRecording(_murmur_spans, is_label=True),
            "murmur_task": PerRecording(lambda info: float(_has_murmur_label(info)), is_label=True),
            "grade": PerRecording(lambda info: _description(info)["grade"], is_label=True),
            "timing": PerRecording(lambda info: _description(info)["timing"], is_label=True),
        }

    def _positions(self, recording: Recording, start: float) -> np.ndarray:
        """A short recording is looped, and its labels with it."""
        times = (np.arange(round(self.window_seconds * POSITION_RATE)) + 0.5) / POSITION_RATE
        return positions_at(recording.segments, (start + times) % (len(recording.audio) / recording.sample_rate))

    def annotated_facts(self, info: RecordInfo) -> object:
        if (type(self).arrays, type(self).annotate) != (MurmurFrontEnd.arrays, MurmurFrontEnd.annotate):
            return super().annotated_facts(info)
        labels = _murmur_spans(info), *_description(info).values()
        return _has_murmur_label(info), [array.tolist() for array in labels]


@dataclasses.dataclass(frozen=True)
class MurmurSystem(training.System):
    """Trains the shipped model's network. It has no paper, so its `paper` protocol is a random 70:10:20 split."""

    name = "murmur"
    refers_by_cost = True

    front_end: MurmurFrontEnd = MurmurFrontEnd()
    model: models.MurmurNetConfig = models.MurmurNetConfig(describes=True)
    fine_tune: Literal["no", "head", "all"] = option("no", "Start from the shipped weights, and train these parts.")
    augmentation: float = option(1.0, "Scales the probability of each simulated change.", low=0, high=2)
    added_murmurs: float = option(0.2, "Share of the labelled, murmur-free excerpts that get one.", low=0, high=1)
    frame_weight: float = option(2.0, "Weight in the loss of the labels of frames.", low=0)
    other_site_target: float = option(0.5, "Target for a murmur patient's sites where it is inaudible.", low=0, high=1)
    one_answer: bool = option(True, "Have predict and analyze give one probability and decision.", listed=False)
    weigh_windows: bool = option(True, "In an analysis, weight each window by how clear its heart is.", listed=False)

    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return models.MurmurNet(len(BAND_CENTRES), n_outputs, self.model, rngs=rngs)

    def arrays(self) -> dict[str, NamedArray]:
        return {
            "contrast": Computed(functools.partial(transforms.band_contrast, sample_rate=SAMPLE_RATE), of="audio"),
            "other": OtherSound(functools.partial(read_other_sounds, self.front_end, prefix="")),
        }

    def initial_weights(self, tasks: Sequence[Task], fold: str) -> dict[str, np.ndarray]:
        if self.fine_tune == "no":
            return {}
        shipped = bundle.shipped(bundle.MURMUR_MODEL)
        config = shipped.model_config
        if (config.width, config.context_width) != (self.model.width, self.model.context_width):
            raise InputError(f"fine_tune needs the shipped model's widths: {config}")
        stored = shipped.weights[_shipped_start(fold)]
        weights = {path: value for path, value in stored.items() if self.model.describes or "describer" not in path}
        columns = [_shipped_output(task, name) for task in tasks for name in task.classes or [""]]
        is_class = np.array([not task.is_numeric for task in tasks for _ in task.classes or [""]])
        return weights | {p: weights[p][..., columns] * is_class for p in ("classifier.kernel", "classifier.bias")}

    def objective(self, task: Task) -> training.Objective:
        if task != MURMUR:
            return super().objective(task)
        return AudibleMurmur(task, self.training, ExpectedUtility(task), other_site_target=self.other_site_target)

    def augment(self, key: PRNGKeyArray, inputs: Inputs, targets: Array) -> tuple[Inputs, Array]:
        spans = inputs["murmur_spans"]
        is_known, is_free = spans[:, 0, 0] >= 0, (spans == 0).all(axis=(1, 2))
        augment = functools.partial(
            restage, n_frames=_SCENE_FRAMES, strength=self.augmentation, murmur_probability=self.added_murmurs
        )
        keys, others = jax.random.split(key, len(targets)), inputs.get("other_audio")
        scenes = jax.vmap(augment)(keys, inputs["audio"], inputs["positions"], is_free, others)
        states, has_heart = scenes.positions.astype(int), scenes.has_heart
        has_any_heart, is_added = has_heart.any(axis=1, keepdims=True), scenes.added_murmur.any(axis=1, keepdims=True)
        simulated = jax.nn.one_hot(scenes.added_timing, len(TIMINGS))
        natural = labelled_murmurs(scenes.positions, spans).any(axis=1)
        labels = {
            "states": jnp.where(has_heart, jnp.where(states > 0, states, -1), 0),
            "murmur": jnp.where(has_heart, natural | scenes.added_murmur, 0),
            "murmur_known": ~has_heart | is_free[:, None] | (is_known[:, None] & (states > 0)),
            "clear": has_heart & (states > 0),
            "clear_known": ~has_heart | (inputs["segmented"][:, None] & ~scenes.is_disturbed),
            "grade": has_any_heart * inputs["grade"] * GRADE_WEIGHTS,
            "timing": jnp.where(is_added, simulated, has_any_heart * inputs["timing"] * TIMING_WEIGHTS),
        }
        # Only the murmur task has known spans. Its outputs come first, and a changed scene has no other label.
        as_class = np.eye(2, targets.shape[1], dtype=np.float32)
        targets = jnp.where(is_added, as_class[0], targets)
        no_heart = 0.3 * as_class[1] * inputs["murmur_task"][:, None]
        return {"contrast": scenes.contrast, **labels}, jnp.where(has_any_heart, targets, no_heart)

    def training_logits(self, model: Any, inputs: Inputs, rngs: nnx.Rngs) -> tuple[Array, Array | float]:
        frames = model.label_frames(inputs["contrast"])
        if self.fine_tune == "head":
            return model(inputs["contrast"], frames=jax.lax.stop_gradient(frames), rngs=rngs), 0.0
        states = optax.softmax_cross_entropy(frames.states, jax.nn.one_hot(inputs["states"], frames.states.shape[-1]))
        murmur = optax.sigmoid_binary_cross_entropy(frames.murmur, inputs["murmur"]) * (1 + 2 * inputs["murmur"])
        clear = optax.sigmoid_binary_cross_entropy(frames.clear, inputs["clear"])
        loss = 2 * states + 2 * murmur * inputs["murmur_known"] + 0.5 * clear * inputs["clear_known"]
        logits, loss = model(inputs["contrast"], frames=frames, rngs=rngs), self.frame_weight * loss.mean()
        if self.model.describes:
            loud, timing = model.describe(inputs["contrast"], frames, rngs=rngs)
            loss += optax.softmax_cross_entropy(jnp.column_stack([0 * loud, loud]), inputs["grade"]).mean()
            loss += optax.softmax_cross_entropy(timing, inputs["timing"]).mean()
        return logits, loss

    def optimizer(self, learning_rate: float | Array) -> optax.GradientTransformation:
        if self.fine_tune == "head":
            frozen = optax.masked(optax.set_to_zero(), lambda params: {p: not p.startswith(_HEAD) for p in params})
            return optax.chain(super().optimizer(learning_rate), frozen)
        if self.fine_tune == "all":
            return super().optimizer(learning_rate)
        # Muon needs fewer steps than Adam, which keeps the biases and the layers that end in logits.
        hidden, ends = optax.contrib.MuonDimensionNumbers(), ("labeller.", "marker.", "describer.", "finder.", *_HEAD)
        muon = optax.contrib.muon(
            learning_rate,
            weight_decay=self.training.weight_decay,
            consistent_rms=0.2,
            muon_weight_dimension_numbers=lambda params: {
                path: hidden if path.endswith("kernel") and not path.startswith(ends) else None for path in params
            },
        )
        if not self.training.clip_norm:
            return muon
        clip = optax.clip_by_global_norm(self.training.clip_norm)  # Not chained, so the stored state keeps its shape.
        return optax.GradientTransformation(muon.init, lambda g, *rest: muon.update(clip.update(g, ())[0], *rest))

    def unused_options(self, tasks: Sequence[Task]) -> dict[str, str]:
        return unused_if(
            (True, "the labels of its frames cannot be mixed; see --augmentation", "mixup_alpha"),
            (self.fine_tune == "head", "the frames' layers are frozen", "frame_weight"),
            (MURMUR not in tasks, "it is for CirCor's murmur task", "other_site_target", "added_murmurs"),
            (self.fine_tune != "no", "", "threshold_data"),  # The preset sets it in case of --decision=threshold.
            (True, "", "validation_fraction"),  # The paper preset sets it in case of another protocol.
        )

    def review(self, dataset: Dataset, splits: Sequence[Split]) -> list[str]:
        if dataset.tasks[0] != MURMUR and any(map(_has_murmur_label, dataset.infos)):
            raise InputError(f"{dataset.name}: for the murmur system, CirCor's murmur task must be the first")
        starts = [(split.held_out, [_shipped_start(split.name)]) for split in splits if self.fine_tune != "no"]
        return leak_warnings(dataset, starts, bundle.MURMUR_MODEL)

    def finish(self, workdir: Path, dataset: Dataset) -> None:
        write_bundle(workdir, self, dataset)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AudibleMurmur(training.Classification):
    """The murmur task's targets. Where a patient's murmur is inaudible, that of Present is `other_site_target`."""

    other_site_target: float

    @property
    def used_options(self) -> set[str]:
        return {"label_smoothing"}

    def targets(self, info: RecordInfo) -> np.ndarray:
        if info.labels.get(self.task.name) == "Present" and info.site and not info.audible:
            return np.array([self.other_site_target, 0, 1 - self.other_site_target], np.float32)
        return super().targets(info)

    def weights(self, targets: np.ndarray) -> np.ndarray:
        return np.array([2.0, 3.0, 1.0])


class ExpectedUtility(training.DecisionRule):
    """Takes the class whose calibrated probability, times its weight in the challenge, is greatest."""

    is_calibrated = True

    def pool(self, outputs: np.ndarray) -> np.ndarray:
        mean = super().pool(outputs)
        # A murmur is loudest at one site and carries to others, which noise at one site does not.
        return np.array([outputs[:, 0].max(), mean[0], mean[1]])

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        return {"calibration": fit_calibration(outputs, labels, 3, ridge=1.0)}

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        probabilities = calibrate(outputs, fitted["calibration"])
        return (probabilities * self.task.weights).argmax(axis=1), probabilities


def labelled_murmurs(positions: Array, spans: Array) -> Bool[Array, "... 2 frames"]:
    """Marks the frames that lie within the span of a systolic murmur, and within that of a diastolic one."""
    states = positions.astype(int)[..., None, :]
    progress, in_phase = positions[..., None, :] - states, states == np.array([SYSTOLE, DIASTOLE])[:, None]
    return in_phase & (progress >= spans[..., :1]) & (progress < spans[..., 1:])


def _shipped_start(fold: str) -> str:
    """Picks the shipped model that a fold starts from. On CirCor, that of the same name was not trained on it."""
    names = list(bundle.shipped(bundle.MURMUR_MODEL).weights)
    return fold if fold in names else names[zlib.crc32(fold.encode()) % len(names)]


def _has_murmur_label(info: RecordInfo) -> bool:
    return info.labels.get(MURMUR.name) in MURMUR.classes


def _murmur_spans(info: RecordInfo) -> np.ndarray:
    """Returns where in systole and in diastole a murmur starts and ends: zeros for none, and -1 if that is unknown."""
    label = info.labels.get(MURMUR.name)
    timings = [
        next((span for name, span in TIMING_SPANS.items() if timing.lower().startswith(name)), (0, 0))
        for timing in (info.systolic_timing, info.diastolic_timing)
    ]
    if label == "Absent" or (label == "Present" and info.audible and np.any(timings)):
        return np.array(timings, np.float32)
    return np.full((2, 2), -1, np.float32)


def _description(info: RecordInfo) -> Inputs:
    """Returns the targets of an audible murmur's grade and timing. The grade is that of the loudest site."""
    is_loud, timing = info.murmur_grade == "loud", (info.systolic_timing or info.diastolic_timing).lower()
    targets = {
        "grade": [info.murmur_grade == "soft", is_loud * (1 if info.is_loudest_site else 0.4)],
        "timing": [timing.startswith(name) for name in TIMINGS],
    }
    return {name: info.audible * np.array(values, np.float32) for name, values in targets.items()}


def _shipped_output(task: Task, name: str) -> int:
    """Returns the shipped output that a class starts from: its own, or Present for disease, or Absent."""
    if task in (MURMUR, OUTCOME):
        return (*MURMUR.classes, *OUTCOME.classes).index(name)
    return MURMUR.classes.index("Present" if name == task.positive else "Unknown" if name == "unknown" else "Absent")
