"""The findings model that ships with hsjax: the murmur system, trained on simulated scenes to name more sounds."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from hsjax.augment.findings.beats import STEP
from hsjax.augment.findings.scene import Scene, draw_scene
from hsjax.augment.findings.sources import ECG, HEART, OTHER, OTHER_SOUND, OWN, SYNTHETIC, Source
from hsjax.augment.murmurs import TIMINGS
from hsjax.config import option
from hsjax.data import DataConfig, Dataset, RecordInfo, Recording, Task, load_dataset
from hsjax.data.copies.landmarks import marks_of
from hsjax.data.records import DEVELOPMENT_FOLDS, DIAGNOSIS, MURMUR
from hsjax.errors import InputError
from hsjax.io.cache.entries import cache_root
from hsjax.models.findings import N_REASONS, FindingsNet, FindingsNetConfig
from hsjax.systems.murmur import GRADE_WEIGHTS, TIMING_WEIGHTS, MurmurSystem, labelled_murmurs
from hsjax.training.arrays import Computed, ExtraInputs, NamedArray, OtherSound
from hsjax.training.inputs.front_ends import compute_windows, read_other_sounds
from hsjax.training.inputs.window_cache import cached_windows
from hsjax.training.splits.protocols import Split
from hsjax.training.system import Inputs, Shapes, unused_if
from hsjax.transforms.fine_contrast import CENTRES, fine_contrast

_SCENE_FRAMES, _CINC_WINDOWS = 320, 4
_SHARES = {OTHER_SOUND: 0.52, HEART: 0.43, ECG: 0.05}  # Of the extra inputs that are drawn.
# Nobody has labelled the brief sounds of the real hearts. So their absence is doubted, the more the commoner they are.
_DOUBTS = np.array([0.3, 0.15, 0.08, 0.02, 0.0, 0.0], np.float32)
_LOUD_ABOVE_DB, _SOFT_BELOW_DB = -12, -22  # Of a synthetic heart's murmur.


@dataclasses.dataclass(frozen=True)
class FindingsSystem(MurmurSystem):
    """Learns CirCor's murmur task, and from simulation the six findings and what a usable heart is."""

    name = "findings"

    model: FindingsNetConfig = FindingsNetConfig()
    cinc_dir: str = option(
        "", "With --other_sounds: a copy of CinC 2016, whose states and ECGs it also learns from.", changeable=True
    )
    fine_tune: Literal["no"] = option("no", "Only the murmur system can be fine-tuned.", listed=False)
    added_murmurs: float = option(0.2, "Its scenes have shares of their own.", listed=False)

    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return FindingsNet(len(CENTRES), n_outputs, self.model, rngs=rngs)

    def arrays(self) -> dict[str, NamedArray]:
        return {"contrast": Computed(fine_contrast, of="audio"), "other": OtherSound(self._read_others)}

    def augment(self, key: PRNGKeyArray, inputs: Inputs, targets: Array) -> tuple[Inputs, Array]:
        spans = inputs["murmur_spans"]
        is_known, is_free = spans[:, 0, 0] >= 0, (spans == 0).all(axis=(1, 2))
        own = other = Source(inputs["audio"], inputs["positions"], jnp.full(len(spans), HEART), is_known, is_free)
        if "other_audio" in inputs:
            audio, is_normal = inputs["other_audio"].astype(own.audio.dtype), inputs["other_is_normal"]
            other = Source(audio, inputs["other_positions"], inputs["other_content"], is_normal, is_normal)
        elif self.cinc_dir:
            raise InputError("--cinc_dir needs --other_sounds too")
        else:
            other = other._replace(audio=jnp.zeros_like(own.audio))
        draw = functools.partial(draw_scene, n_frames=_SCENE_FRAMES, strength=self.augmentation)
        scenes = jax.vmap(draw)(jax.random.split(key, len(targets)), own, other)
        labels, targets = jax.vmap(_labels)(scenes, inputs, other.is_known, targets)
        return {"contrast": fine_contrast(scenes.audio), **labels}, targets

    def training_logits(self, model: Any, inputs: Inputs, rngs: nnx.Rngs) -> tuple[Array, Array | float]:
        frames = model.label_frames(inputs["contrast"])
        found, (loud, timings) = model.find(frames), model.describe(inputs["contrast"], frames, rngs=rngs)
        states, is_unlabelled = jax.nn.log_softmax(frames.states), inputs["states"] < 0
        per_frame = -2 * (states * jax.nn.one_hot(inputs["states"], states.shape[-1])).sum(axis=-1)
        per_frame -= 0.7 * is_unlabelled * jax.nn.logsumexp(states[..., 1:], axis=-1)  # It is a heart, in some state.
        marks, doubts = inputs["frame_findings"], inputs["frame_doubts"]
        per_frame += _doubting_loss(found.frames, marks, doubts) @ np.array([5, 5, 5, 5, 2.5, 2.5], np.float32)
        per_frame += _doubting_loss(frames.murmur, marks[..., 4:].max(axis=-1), doubts[..., 4:].max(axis=-1))
        per_frame += 0.5 * inputs["clear_known"] * optax.sigmoid_binary_cross_entropy(frames.clear, inputs["clear"])
        per_window = 0.5 * _doubting_loss(found.window, inputs["findings"], inputs["doubts"]).sum(axis=-1)
        per_window += 0.5 * optax.softmax_cross_entropy(found.reasons, inputs["reason"])
        per_window += optax.softmax_cross_entropy(jnp.column_stack([0 * loud, loud]), inputs["grade"])
        per_window += optax.softmax_cross_entropy(timings, inputs["timings"]).sum(axis=-1)
        logits = model(inputs["contrast"], frames=frames, rngs=rngs)
        return logits, self.frame_weight * per_frame.mean() + per_window.mean()

    def _read_others(self, folder: Path) -> ExtraInputs:
        sounds = read_other_sounds(self.front_end, folder, prefix="")
        parts = [_rows(sounds.inputs["audio"], OTHER_SOUND)]
        digest, marks = sounds.digest, dict[str, list[str]]()
        if self.cinc_dir:
            cinc = load_dataset(DataConfig(dataset="cinc2016", data_dir=self.cinc_dir))
            used = [index for index, info in enumerate(cinc.infos) if info.fold in DEVELOPMENT_FOLDS]
            parts += self._cinc_rows(cinc, used)
            digest = hashlib.sha256(" ".join([digest, *(cinc.digests[i] for i in used)]).encode()).hexdigest()[:20]
            for index, mark in zip(used, marks_of(cinc.recordings, used, cache_root("")), strict=True):
                marks.setdefault(cinc.infos[index].fold, []).append(mark)
        rows = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        weights, folds = rows.pop("weight"), rows.pop("fold")
        return ExtraInputs(rows, digest, weights, folds, marks)

    def _cinc_rows(self, cinc: Dataset, used: list[int]) -> list[dict[str, np.ndarray]]:
        """Returns windows of its hearts and of its ECGs. A subset weighs the root of its size, as e dwarfs the rest."""
        front_end = dataclasses.replace(self.front_end, max_windows=_CINC_WINDOWS)
        hearts = cached_windows(front_end, cinc, used, cache_root(""))
        if not hearts.annotations["segmented"].any():
            raise InputError(f"{self.cinc_dir}: it lacks the folder annotations/, which holds the states")
        infos = [cinc.infos[owner] for owner in hearts.owners]
        _, source, sizes = np.unique([info.source for info in infos], return_inverse=True, return_counts=True)
        facts = {
            "positions": hearts.annotations["positions"].astype(np.float32),
            "is_normal": np.array([info.labels[DIAGNOSIS.name] != DIAGNOSIS.positive for info in infos]),
        }
        parts = [_rows(hearts.inputs["audio"], HEART, infos, sizes[source] ** -0.5) | facts]
        recordings = (cinc.recordings[index] for index in used)
        leads = [Recording(r.info, x, r.sample_rate) for r in recordings if len(x := r.ecg[np.isfinite(r.ecg)])]
        if leads:
            ecgs = compute_windows(front_end, leads)
            parts.append(_rows(ecgs.inputs["audio"], ECG, [leads[owner].info for owner in ecgs.owners]))
        return parts

    def unused_options(self, tasks: Sequence[Task]) -> dict[str, str]:
        return super().unused_options(tasks) | unused_if((True, "its scenes have shares of their own", "added_murmurs"))

    def review(self, dataset: Dataset, splits: Sequence[Split]) -> list[str]:
        if dataset.tasks[0] != MURMUR:
            raise InputError(f"{dataset.name}: findings needs CirCor's murmur task; for yours, fine-tune murmur")
        return []


def _rows(
    audio: np.ndarray, content: int, infos: Sequence[RecordInfo] = (), weights: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Returns windows as extra inputs, in half precision, since one goes to the device with every example."""
    weights = np.ones(len(audio)) if weights is None else weights
    return {
        "audio": audio.astype(np.float16),
        "positions": np.zeros((len(audio), audio.shape[1] // STEP), np.float32),
        "content": np.full(len(audio), content, np.int32),
        "is_normal": np.zeros(len(audio), bool),
        "weight": _SHARES[content] * weights / weights.sum(),
        "fold": np.array([info.fold for info in infos] or [""] * len(audio)),
    }


def _labels(drawn: Scene, own: Inputs, is_other_known: Array, targets: Array) -> tuple[Inputs, Array]:
    """Joins what was added to a scene with what its source is known to hold. A doubt of 1 means unknown."""
    is_own, is_synthetic, is_heart = drawn.origin == OWN, drawn.origin == SYNTHETIC, drawn.content == HEART
    states, spans = drawn.positions.astype(int), is_own * own["murmur_spans"]
    is_known = jnp.where(drawn.origin == OTHER, is_other_known, spans[0, 0] >= 0)
    has_own = is_heart & (spans[:, 1] > 0)
    marks = drawn.added.at[:, 4:].max(labelled_murmurs(drawn.positions, spans).T * drawn.has_heart[:, None])
    is_added = drawn.added.max(axis=0) > 0.4
    findings = is_added.at[4:].max(has_own)
    has_murmur, doubts = findings[4:].any(), jnp.where(is_known, _DOUBTS * ~is_synthetic, 1)
    is_unplaced = jnp.hstack([np.zeros(4, bool), has_own]) & (states == 0)[:, None]

    as_class = np.eye(3, len(targets), dtype=np.float32)  # The murmur task's outputs come first.
    targets = jnp.where(is_own, targets, is_known * as_class[2])
    targets = jnp.where(is_added[4:].any() & ~has_own.any(), as_class[0], targets)
    synthetic_grade = jnp.stack([drawn.murmur_db < _SOFT_BELOW_DB, drawn.murmur_db > _LOUD_ABOVE_DB]) * has_murmur
    own_timing = (jnp.arange(2) == jnp.argmax(has_own))[:, None] * has_own.any() * own["timing"] * TIMING_WEIGHTS
    labels = {
        "states": jnp.where(drawn.has_heart, jnp.where(states > 0, states, -1), 0),
        "frame_findings": marks,
        "frame_doubts": drawn.has_heart[:, None] * jnp.maximum(doubts, is_unplaced),
        "clear": drawn.has_heart & (states > 0),
        "clear_known": ~drawn.has_heart | (is_own & own["segmented"] & ~drawn.is_disturbed),
        "findings": findings,
        "doubts": jnp.where(is_heart, doubts, 1).at[4:].max(~has_murmur),
        "reason": jax.nn.one_hot(drawn.content, N_REASONS),
        "grade": (is_own & is_heart & ~is_added[4:].any()) * own["grade"] * GRADE_WEIGHTS
        + 0.2 * is_synthetic * synthetic_grade,
        "timings": jnp.where(is_added[4:, None], 0.5 * jax.nn.one_hot(drawn.timings, len(TIMINGS)), own_timing),
    }
    return labels, jnp.where(is_heart, targets, 0.3 * as_class[1])


def _doubting_loss(logits: Array, targets: Array, doubts: Array) -> Array:
    """Binary cross-entropy, in which a true finding is labelled absent with the probability `doubts`."""
    present, absent = jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
    return -(targets * present + (1 - targets) * jnp.logaddexp(absent, present + jnp.log(doubts + 1e-12)))
