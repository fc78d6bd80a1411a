"""MCHeart: a ReLCNN on spectrograms of the sound and of its parts (Han et al. 2023, Biology 12(10):1291)."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from hsjax import augment, models, signal, training, transforms
from hsjax.config import option
from hsjax.data import RecordInfo, Task
from hsjax.data.datasets.circor_files import AGE_GROUPS, SEXES
from hsjax.data.records import MURMUR
from hsjax.evaluation.calibration import apply_cascade, calibrate, fit_calibration, fit_cascade, fit_thresholds
from hsjax.training.objectives import Fitted
from hsjax.training.system import Inputs, Shapes, unused_if
from hsjax.transforms.fourier import squared_magnitude

_RULE_FOLDS = 5
# Table 5: what joins the spectrogram.
FEATURE_SETS = {
    1: ("peak_interval",),
    2: ("peak_interval", "demographics"),
    3: ("peak_interval", "sounds", "murmurs"),
    4: ("peak_interval", "sounds"),
    5: ("peak_interval", "murmurs"),
    6: ("peak_interval", "envelope"),
    7: ("peak_interval", "smooth_sounds", "smooth_murmurs"),
    8: ("peak_interval", "smooth_sounds"),
    9: ("peak_interval", "smooth_murmurs"),
    10: ("peak_interval", "smooth_envelope"),
    11: ("sounds", "murmurs"),
    12: ("smooth_murmurs",),
}
_SITES = ("AV", "PV", "TV", "MV")
_LOWEST_CQT_HZ = 20.0
_OF_THE_SCORE = "murmur_weight", "other_site_target", "unknown_target", "unknown_output"


@dataclasses.dataclass(frozen=True)
class MCHeartFrontEnd(training.FrontEnd):
    """Loops a recording to the window's length, and computes the features of one row of Table 5."""

    sample_rate = 4000

    window_seconds: float = option(50.0, "Length of the windows that a recording is cut or looped to.", low=1)
    max_windows: int = option(1, "Most windows per recording, spread evenly. 1 takes the start.", low=1)
    feature_id: int = option(9, "The combination of features (Table 5).", low=1, high=12)
    spectrogram: Literal["mel", "stft", "cqt"] = option("mel", "Kind of spectrogram (Table 2).")
    n_mels: int = option(140, "Bands of the mel spectrogram or the CQT.", low=8)
    n_fft: int = option(512, "Frame size.", low=16)
    hop_length: int = option(256, "Samples between frames.", low=1)
    fmax: float = option(2000.0, "Top of the spectrograms in Hz.", low=100, high=2000)
    center_bands: bool = option(False, "Remove each band's mean level rather than the whole image's.")
    smoothing_window: int = option(70, "Samples in the envelope's moving average (Table 7).", low=1)
    taper: Literal["hann", "hamming"] = option("hann", "Window of the mel and STFT frames. The paper's is Hamming.")

    @property
    def highest_frequency(self) -> float:
        return self.fmax

    def __call__(self, x: Array, length: Array) -> Inputs:
        x = signal.peak_normalize(signal.repeat_to(signal.standardize(x, length=length), size=len(x), length=length))
        envelope = signal.hilbert_envelope(
            signal.bandpass(x, sample_rate=self.sample_rate, low=None, high=150, order=2)
        )
        smooth = signal.moving_average(envelope, size=self.smoothing_window)
        inputs = {"spectrogram": self._image(x)}
        for name in FEATURE_SETS[self.feature_id]:
            curve = smooth if name.startswith("smooth_") else envelope
            if name == "peak_interval":
                inputs[name] = signal.peak_interval(smooth, sample_rate=self.sample_rate, length=length)[None]
            elif name.endswith("envelope"):
                inputs[name] = self._image(curve)
            elif name != "demographics":
                inputs[name] = self._image(curve * (signal.heart_sound_mask(curve) == name.endswith("sounds")))
        return inputs

    def _image(self, x: Array) -> Array:
        rate, hop = self.sample_rate, self.hop_length
        if self.spectrogram == "mel":
            power = transforms.mel_spectrogram(
                x,
                sample_rate=rate,
                n_fft=self.n_fft,
                hop_length=hop,
                n_mels=self.n_mels,
                fmax=self.fmax,
                window=self.taper,
            )
        elif self.spectrogram == "stft":
            power = transforms.spectrogram(x, n_fft=self.n_fft, hop_length=hop, window=self.taper)[
                : int(self.fmax * self.n_fft / rate) + 1
            ]
        else:
            density = self.n_mels / np.log2(self.fmax / _LOWEST_CQT_HZ)
            power = squared_magnitude(
                transforms.cqt(
                    x,
                    sample_rate=rate,
                    hop_length=hop,
                    n_bins=self.n_mels,
                    fmin=_LOWEST_CQT_HZ,
                    bins_per_octave=density,
                )
            )
        db = transforms.power_to_db(power)
        return (db - db.mean(axis=1 if self.center_bands else None, keepdims=True)) / 10


@dataclasses.dataclass(frozen=True)
class MCHeartSystem(training.System):
    """Learns one murmur score per recording, and cuts a patient's highest score into Absent, Unknown and Present."""

    name = "mcheart"
    refers_by_cost = True

    front_end: MCHeartFrontEnd = MCHeartFrontEnd()
    model: models.ReLCNNConfig = models.ReLCNNConfig()
    murmur_weight: float = option(
        3.0, "Weight of a murmur in the loss; on the murmur task it replaces class_weights.", low=0
    )
    other_site_target: float = option(
        0.8, "Target for a murmur patient's sites where it is not audible.", low=0, high=1
    )
    unknown_target: float = option(0.3, "Target for a patient labelled Unknown.", low=0, high=1)
    unknown_output: bool = option(False, "Give Unknown an output of its own, rather than a target between (Table 2).")
    site_pooling: Literal["max", "mean"] = option("max", "How a patient's murmur scores combine (Table 2).")
    cutout_probability: float = option(0.8, "Share of the spectrograms that lose a rectangle.", low=0, high=1)
    spec_augment: bool = option(False, "Mask random bands and spans of time.")
    frequency_masking: bool = option(False, "Apply frequency feature masking.")
    murmur_rule: Literal["thresholds", "worth", "best"] = option(
        "thresholds",
        "worth picks the class whose calibrated probability times its challenge weight is greatest. "
        "best is whichever of the two wins a cross-validation among the patients of threshold_data.",
    )

    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        extras = {name: shapes[name] for name in FEATURE_SETS[self.front_end.feature_id]}
        return models.ReLCNN(extras, n_outputs, self.model, rngs=rngs)

    def arrays(self) -> dict[str, training.PerRecording]:
        is_read = "demographics" in FEATURE_SETS[self.front_end.feature_id]
        return {"demographics": training.PerRecording(_demographics)} if is_read else {}

    def objective(self, task: Task) -> training.Objective:
        if task != MURMUR:
            return super().objective(task)
        options = {name: getattr(self, name) for name in _OF_THE_SCORE}
        return MurmurScore(task, self.training, TwoThresholds(task, self.site_pooling, self.murmur_rule), **options)

    def unused_options(self, tasks: Sequence[Task]) -> dict[str, str]:
        front_end, model, features = self.front_end, self.model, FEATURE_SETS[self.front_end.feature_id]
        has_towers = bool(set(features) - {"peak_interval", "demographics"})
        return unused_if(
            (MURMUR not in tasks, "it is for CirCor's murmur task", *_OF_THE_SCORE, "site_pooling", "murmur_rule"),
            (self.unknown_output, "Unknown has its own output", "unknown_target"),
            (front_end.spectrogram == "cqt", "a CQT has its own frames", "n_fft", "taper"),
            (front_end.spectrogram == "stft", "an STFT has no mel bands", "n_mels"),
            (features == ("sounds", "murmurs"), "this feature_id smooths nothing", "smoothing_window"),
            (not has_towers, "this feature_id has one tower", "extra_width"),
            (model.architecture == "lcnn", "an LCNN has none", "heads", "head_size", "activation"),
            (not model.heads, "there are no heads", "head_size"),
        )

    def augment(self, key: PRNGKeyArray, inputs: Inputs, targets: Array) -> tuple[Inputs, Array]:
        def mask(image: Array, key: PRNGKeyArray) -> Array:
            keys = jax.random.split(key, 3)
            if self.cutout_probability:
                image = augment.cutout(keys[0], image, probability=self.cutout_probability)
            if self.spec_augment:
                image = augment.spec_augment(keys[1], image)
            return augment.frequency_feature_mask(keys[2], image) if self.frequency_masking else image

        mix_key, *keys = jax.random.split(key, 1 + len(inputs))
        inputs, targets = super().augment(mix_key, inputs, targets)
        pairs = zip(sorted(inputs.items()), keys, strict=True)
        return {name: mask(x, key) if jnp.ndim(x) == 3 else x for (name, x), key in pairs}, targets


@dataclasses.dataclass(frozen=True, kw_only=True)
class MurmurScore(training.Classification):
    """Gives each recording a soft target for the murmur task. The fields are `MCHeartSystem`'s options.

    The outputs are Absent, then Unknown if `unknown_output` is set, and Present.
    """

    murmur_weight: float
    other_site_target: float
    unknown_target: float
    unknown_output: bool

    @property
    def used_options(self) -> set[str]:
        return {"label_smoothing"}

    def targets(self, info: RecordInfo) -> np.ndarray:
        targets, label = np.zeros(2 + self.unknown_output, np.float32), info.labels.get(self.task.name)
        if label is None or info.site == "Phc":  # The paper trains on the four valve sites only.
            return targets
        if label == "Present":
            targets[-1] = 1.0 if info.audible else self.other_site_target
        elif label == "Unknown":
            targets[1] = 1.0 if self.unknown_output else self.unknown_target
        targets[0] = 1 - targets.sum()
        return targets

    def weights(self, targets: np.ndarray) -> np.ndarray:
        return np.append(1.0, np.full(targets.shape[1] - 1, self.murmur_weight))


@dataclasses.dataclass(frozen=True)
class TwoThresholds(training.DecisionRule):
    """Decides Present, Unknown or Absent. The fields are `MCHeartSystem`'s `site_pooling` and `murmur_rule`."""

    is_calibrated = True

    site_pooling: str
    kind: str

    def pool(self, outputs: np.ndarray) -> np.ndarray:
        pooled = super().pool(outputs)
        if self.site_pooling == "max":  # One site can prove a murmur, but not a poor examination.
            pooled[-1] = outputs[:, -1].max()
        return pooled

    def fit(self, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        kind = self.kind
        if kind == "best":  # A tie goes to the paper's rule.
            kind = max(("thresholds", "worth"), key=lambda kind: self._cross_validate(kind, outputs, labels))
        return self._fit(kind, outputs, labels)

    def predict(self, outputs: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        probabilities = calibrate(outputs[:, 1:], fitted["calibration"])
        if "thresholds" not in fitted:
            return (probabilities * np.array(self.task.weights)).argmax(axis=1), probabilities
        # With two outputs, one score meets both thresholds.
        return 2 - apply_cascade(outputs[:, -1], outputs[:, 1], fitted["thresholds"]), probabilities

    def _fit(self, kind: str, outputs: np.ndarray, labels: np.ndarray) -> Fitted:
        calibration = fit_calibration(outputs[:, 1:], labels, 3)
        if kind == "worth":
            return {"calibration": calibration}
        ranks, weights = 2 - labels, np.array(self.task.weights)[::-1]  # The task's classes run from Present down.
        if outputs.shape[1] == 3:
            thresholds = fit_cascade(outputs[:, 2], outputs[:, 1], ranks, weights)
        else:
            thresholds = fit_thresholds(outputs[:, 1], ranks, weights)
        return {"thresholds": thresholds, "calibration": calibration}

    def _cross_validate(self, kind: str, outputs: np.ndarray, labels: np.ndarray) -> float:
        """Sums the challenge weights of the patients whom a rule gets right when it is fitted without them."""
        by_class, total = np.argsort(labels, kind="stable"), 0.0
        for part in range(min(_RULE_FOLDS, len(labels))):
            scored = by_class[part::_RULE_FOLDS]
            if len(rest := np.setdiff1d(by_class, scored)):
                fitted = self._fit(kind, outputs[rest], labels[rest])
                is_right = self.predict(outputs[scored], fitted)[0] == labels[scored]
                total += np.array(self.task.weights)[labels[scored]] @ is_right
        return total


def _demographics(info: RecordInfo) -> np.ndarray:
    sizes = np.array([info.height_cm / 100, info.weight_kg / 50])
    facts = [*(info.age == age for age in AGE_GROUPS), *(info.sex == sex for sex in SEXES), info.pregnant]
    facts += [info.site == site for site in _SITES]
    return np.array([*facts, *np.nan_to_num(sizes), *np.isnan(sizes)], np.float32)
