"""How often a murmur model gives a verdict where there is no heart, and how often it gives none where there is."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hsjax.analysis import Bundle, analyze
from hsjax.data import Dataset
from hsjax.data.checks import is_silent
from hsjax.errors import InputError
from hsjax.io.audio.loading import load_audio
from hsjax.io.finding import audio_below
from hsjax.studies.robustness import conditions
from hsjax.studies.robustness.tallies import Row, each, row

_SCORED_FOLDS = "1", "2", "3", "4"  # The rules of `analysis.refusals` were developed on fold 0.
_RATE, _CLIPS_PER_FILE = 4000, 12


def rejection_study(model: Bundle, folder: Path, *, seed: int = 0) -> list[Row]:
    """Counts the answers that the whole ensemble gives for the sounds below a folder, none of which holds a heart.

    They are heard as they are, at half their speed, in bursts like coughs, and joined into long files.
    """
    if not folder.is_dir() or not (paths := audio_below(folder)):
        raise InputError(f"{folder}: not a folder with audio files")
    rng, sounds = np.random.default_rng(seed), [load_audio(path, sample_rate=_RATE)[0] for path in paths]
    drawn = rng.integers(len(sounds), size=(len(sounds) // 4 + 1, _CLIPS_PER_FILE))
    variants = {
        "no heart": ((x, _RATE) for x in sounds),
        "no heart at half speed": ((x, _RATE // 2) for x in sounds),
        "no heart in bursts": ((conditions.in_bursts(rng, x, _RATE), _RATE) for x in sounds),
        "no heart in long files": ((np.concatenate([sounds[at] for at in own]), _RATE) for own in drawn),
    }
    return [one for name, pairs in variants.items() for one in _false_answers(name, model, pairs)]


def ecg_study(model: Bundle, dataset: Dataset) -> list[Row]:
    """Counts the answers that the whole ensemble gives for a data set's ECG leads, taken as sound."""
    recordings = (dataset.recordings[at] for at, info in enumerate(dataset.infos) if info.fold in _SCORED_FOLDS)
    leads = ((r.ecg[np.isfinite(r.ecg)], r.sample_rate) for r in recordings)
    return _false_answers("ECG leads", model, ((x, rate) for x, rate in leads if len(x) >= rate and not is_silent(x)))


def unknown_study(model: Bundle, dataset: Dataset, *, was_trained_on: bool) -> list[Row]:
    """Counts the real recordings that get no verdict. In training data, each is heard by the member that lacked it."""
    folds = [fold for fold in _SCORED_FOLDS if fold in model.rules or not was_trained_on]
    members = {fold: model.member(fold) if was_trained_on else model for fold in folds}
    chosen = [at for at, info in enumerate(dataset.infos) if info.fold in members]
    results = each(lambda at: analyze(dataset.recordings[at], model=members[dataset.infos[at].fold]).murmur, chosen)
    is_unknown, is_audible = np.array(results) == "unknown", [dataset.infos[at].audible for at in chosen]
    rows = [row(dataset.name, "no verdict", is_unknown)]
    return rows + [row(f"{dataset.name} murmurs", "no verdict", is_unknown[is_audible])] * any(is_audible)


def _false_answers(condition: str, model: Bundle, sounds: Iterable[tuple[np.ndarray, int]]) -> list[Row]:
    results = each(lambda sound: analyze(sound, model=model).summary(), sounds)
    return [
        row(condition, "a verdict", [result["murmur"] != "unknown" for result in results]),
        row(condition, "a heart rate", [result["heart_rate_bpm"] is not None for result in results]),
    ]
