"""The stress study: how a murmur model fares under conditions that CirCor lacks, and on sounds with no heart."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hsjax.analysis import Analysis, Bundle, analyze
from hsjax.data import Dataset, Recording
from hsjax.data.checks import is_silent
from hsjax.data.records import DIAGNOSIS, MURMUR
from hsjax.data.segments import whole_cycles
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.audio.loading import change_rate, load_audio
from hsjax.io.finding import audio_below
from hsjax.parallel import spread
from hsjax.studies.robustness import conditions

Row = dict[str, Any]
T = TypeVar("T")
AnalyzeAll = Callable[[Sequence[Recording], Iterable[np.ndarray]], list[Analysis]]

_DISTURBANCES = {
    "mains buzz": conditions.with_buzz,
    "beside silence": conditions.beside_silence,
    "beside noise": conditions.beside_noise,
    "clipped": conditions.clipped,
}
_POPS: dict[str, Callable[..., np.ndarray]] = {
    "a pop": conditions.with_pops,
    "five pops": functools.partial(conditions.with_pops, count=5),
}
_RATES = (30, 45), (45, 120), (120, 170), (170, 200)
_EXCERPT_SECONDS, _RHYTHM_SECONDS, _FEWEST_CYCLES = 10, 15, 12
_SCORED_FOLDS = "1", "2", "3", "4"  # The shipped model and its thresholds were chosen on fold 0.
_RATE, _CLIPS_PER_FILE = 4000, 12


def stress_study(model: Bundle, dataset: Dataset, *, count: int = 100, seed: int = 0) -> list[Row]:
    """Counts the model's errors under each condition, and returns a row per condition and outcome.

    Each recording is analysed by the ensemble member that was not trained on it.

    Args:
        model: From a `cv` run on this data set.
        dataset: CirCor, or other recordings with its murmur labels and segmentations.
        count: Most recordings per condition.
        seed: Fixes the choice of recordings, and the conditions.
    """
    options = model.description["run_options"]
    if options["protocol"] not in ("cv", "final") or options.get("fold_seed") or MURMUR not in dataset.tasks:
        raise InputError("the stress study needs a model from --protocol=cv on the usual folds, and CirCor's labels")
    fold_models, rng = {fold: model.member(fold) for fold in model.rules}, np.random.default_rng(seed)
    held_out = [index for index in rng.permutation(len(dataset.infos)) if dataset.infos[index].fold in fold_models]
    murmurs = [dataset.recordings[i] for i in [i for i in held_out if dataset.infos[i].audible][:count]]
    absent = (dataset.recordings[i] for i in held_out if dataset.infos[i].labels.get(MURMUR.name) == "Absent")
    healthy = list(itertools.islice((r for r in absent if len(whole_cycles(r.segments)) >= _FEWEST_CYCLES), count))

    def analyze_all(recordings: Sequence[Recording], sounds: Iterable[np.ndarray]) -> list[Analysis]:
        pairs = zip(recordings, sounds, strict=True)
        return _map_quietly(
            lambda p: analyze(p[1], sample_rate=p[0].sample_rate, model=fold_models[p[0].info.fold]), list(pairs)
        )

    kinds = (murmurs, "present"), (healthy, "absent")
    rows = [one for kind in kinds for one in _disturbed(rng, *kind, _DISTURBANCES, analyze_all)] + _rhythms(
        rng, healthy, analyze_all
    )
    rows += [one for kind in kinds for one in _disturbed(rng, *kind, _POPS, analyze_all)] + _fast_rates(
        rng, healthy, analyze_all
    )
    return rows + _long_recordings(murmurs, healthy, analyze_all)


def rejection_study(model: Bundle, folder: Path, *, seed: int = 0) -> list[Row]:
    """Counts the answers that the whole ensemble gives for the sounds below a folder, none of which holds a heart.

    They are analysed as they are, at half their speed, in bursts like coughs, and joined into long files.
    """
    if not folder.is_dir() or not (paths := audio_below(folder)):
        raise InputError(f"{folder}: not a folder with audio files")
    rng, sounds = np.random.default_rng(seed), [load_audio(path, sample_rate=_RATE)[0] for path in paths]
    drawn = rng.integers(len(sounds), size=(len(sounds) // 4 + 1, _CLIPS_PER_FILE))
    variants = {
        "no heart": ((x, _RATE) for x in sounds),
        "no heart at half speed": ((x, _RATE // 2) for x in sounds),
        "no heart in bursts": ((conditions.in_bursts(rng, x, _RATE), _RATE) for x in sounds),
        "no heart in long files": ((np.concatenate([sounds[at] for at in clips]), _RATE) for clips in drawn),
    }
    return [one for name, pairs in variants.items() for one in _false_answers(name, ((*p, model) for p in pairs))]


def ecg_study(model: Bundle, dataset: Dataset, *, was_trained_on: bool = False) -> list[Row]:
    """Counts the answers for a data set's ECG leads, taken as sound. `unknown_study` describes `was_trained_on`."""
    models = _models_by_fold(model, was_trained_on)
    recordings = (dataset.recordings[at] for at, info in enumerate(dataset.infos) if info.fold in models)
    leads = ((r.ecg[np.isfinite(r.ecg)], r.sample_rate, models[r.info.fold]) for r in recordings)
    return _false_answers("ECG leads", (lead for lead in leads if len(lead[0]) >= lead[1] and not is_silent(lead[0])))


def unknown_study(model: Bundle, dataset: Dataset, *, was_trained_on: bool) -> list[Row]:
    """Counts the real recordings that get no verdict.

    With `was_trained_on`, each is analysed by the ensemble member that was not trained on it.
    """
    fold_models = _models_by_fold(model, was_trained_on)
    chosen = [at for at, info in enumerate(dataset.infos) if info.fold in fold_models]
    results = _map_quietly(
        lambda at: analyze(dataset.recordings[at], model=fold_models[dataset.infos[at].fold]).murmur, chosen
    )
    is_unknown, infos = np.array(results) == "unknown", [dataset.infos[at] for at in chosen]
    parts = {
        "": [True] * len(infos),
        " murmurs": [info.audible for info in infos],
        " abnormal": [info.labels.get(DIAGNOSIS.name) == DIAGNOSIS.positive for info in infos],
    }
    return [_tally(dataset.name + name, "no verdict", is_unknown[rows]) for name, rows in parts.items() if any(rows)]


def _models_by_fold(model: Bundle, was_trained_on: bool) -> dict[str, Bundle]:
    folds = [fold for fold in _SCORED_FOLDS if fold in model.rules or not was_trained_on]
    return {fold: model.member(fold) if was_trained_on else model for fold in folds}


def _disturbed(
    rng: np.random.Generator,
    recordings: Sequence[Recording],
    right: str,
    disturbances: dict[str, Callable],
    analyze_all: AnalyzeAll,
) -> list[Row]:
    """Counts changed verdicts among the excerpts that the model gets right when they are undisturbed."""
    chosen, rows = _judged_right(recordings, right, analyze_all), []
    for name, disturb in disturbances.items():
        results = analyze_all(chosen, [disturb(rng, r.audio, r.sample_rate) for r in chosen])
        rows += _changed_verdicts(name, right, results)
    return rows


def _long_recordings(murmurs: Sequence[Recording], healthy: Sequence[Recording], analyze_all: AnalyzeAll) -> list[Row]:
    """Counts changed verdicts when 30 s of an excerpt lie amid 70 s of one without a murmur, from the same fold."""
    normal, rows = _judged_right(healthy, "absent", analyze_all), []
    hosts = {
        fold: itertools.cycle([r for r in normal if r.info.fold == fold][::-1])
        for fold in {r.info.fold for r in normal}
    }

    def join(guest: Recording) -> np.ndarray:
        host = next(hosts[guest.info.fold])
        around = conditions.looped(change_rate(host.audio, host.sample_rate, guest.sample_rate), guest.sample_rate, 35)
        return np.concatenate([around, conditions.looped(guest.audio, guest.sample_rate, 30), around])

    for recordings, right in (_judged_right(murmurs, "present", analyze_all), "present"), (normal, "absent"):
        guests = [r for r in recordings if r.info.fold in hosts]
        rows += _changed_verdicts("30 s of 100 s", right, analyze_all(guests, map(join, guests)))
    return rows


def _judged_right(recordings: Sequence[Recording], right: str, analyze_all: AnalyzeAll) -> list[Recording]:
    excerpts = [dataclasses.replace(r, audio=r.audio[: _EXCERPT_SECONDS * r.sample_rate]) for r in recordings]
    results = analyze_all(excerpts, [r.audio for r in excerpts])
    return [excerpt for excerpt, result in zip(excerpts, results, strict=True) if result.murmur == right]


def _changed_verdicts(condition: str, right: str, results: Sequence[Analysis]) -> list[Row]:
    verdicts = "absent" if right == "present" else "present", "unknown"
    return [_tally(condition, f"{right} turns {to}", [result.murmur == to for result in results]) for to in verdicts]


def _rhythms(rng: np.random.Generator, recordings: Sequence[Recording], analyze_all: AnalyzeAll) -> list[Row]:
    def steady(low: float, high: float) -> np.ndarray:
        return 60 / rng.uniform(low, high) * rng.normal(1, 0.02, 100)

    plans = {f"{a}-{b} bpm": (functools.partial(steady, a, b), "regular") for a, b in _RATES}
    for kind in conditions.RHYTHMS:
        plans[f"{kind} beats"] = functools.partial(conditions.irregular_intervals, rng, kind, 100), "irregular"
    rows = []
    for name, (draw, rhythm) in plans.items():
        drawn = [gaps[gaps.cumsum() < _RHYTHM_SECONDS] for gaps in (draw() for _ in recordings)]
        results = analyze_all(recordings, map(functools.partial(conditions.set_in_rhythm, rng), recordings, drawn))
        is_near = np.abs(_rates(results) - [60 / gaps.mean() for gaps in drawn]) <= 5
        is_right = is_near & [result.rhythm == rhythm for result in results]
        rows += [_tally(name, "rate and rhythm right", is_right), _wrong_rates(name, results, is_near)]
    cycles = [whole_cycles(recording.segments)[2:5] for recording in recordings]
    clips = (
        r.audio[int(beats[0, 0] * r.sample_rate) :][: r.sample_rate]
        for r, beats in zip(recordings, cycles, strict=True)
    )
    results = analyze_all(recordings, clips)
    is_near = np.abs(_rates(results) * [np.diff(beats).mean() for beats in cycles] / 60 - 1) <= 0.15
    return [*rows, _wrong_rates("a 1 s clip", results, is_near)]


def _fast_rates(rng: np.random.Generator, recordings: Sequence[Recording], analyze_all: AnalyzeAll) -> list[Row]:
    """Counts wrong rates when the beats are set closer, or played faster and so higher, as in a small animal."""

    def make(recording: Recording, bpm: float, speed: float) -> np.ndarray:
        intervals = speed * 60 / bpm * rng.normal(1, 0.02, round(bpm * _EXCERPT_SECONDS / 60))
        return change_rate(conditions.set_in_rhythm(rng, recording, intervals), round(100 * speed), 100)

    rows = []
    for name, highest, is_sped_up in ("220-320 bpm", 320, False), ("sped up to 220-600 bpm", 600, True):
        rates = rng.uniform(220, highest, len(recordings))
        speeds = np.round(rates / 110, 1) if is_sped_up else np.ones(len(rates))
        results = analyze_all(recordings, map(make, recordings, rates, speeds))
        rows.append(_wrong_rates(name, results, np.abs(_rates(results) - rates) <= 5))
    return rows


def _rates(results: Sequence[Analysis]) -> np.ndarray:
    return np.array([result.heart_rate_bpm for result in results], float)


def _wrong_rates(condition: str, results: Sequence[Analysis], is_near: np.ndarray) -> Row:
    return _tally(condition, "a wrong rate", ~is_near & ~np.isnan(_rates(results)))


def _false_answers(condition: str, sounds: Iterable[tuple[np.ndarray, int, Bundle]]) -> list[Row]:
    results = _map_quietly(lambda sound: analyze(sound[:2], model=sound[2]).summary(), sounds)
    return [
        _tally(condition, "a verdict", [result["murmur"] != "unknown" for result in results]),
        _tally(condition, "a heart rate", [result["heart_rate_bpm"] is not None for result in results]),
    ]


def _map_quietly(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Calls the function on every item, in threads, and keeps its warnings out of the log."""

    def quietly(item: Any) -> T:
        with notices.unlogged():
            return function(item)

    return [call.result() for call in spread(quietly, items)]


def _tally(condition: str, outcome: str, hits: Sequence[bool] | np.ndarray) -> Row:
    """Returns the row that says how often an outcome occurred."""
    count, n = int(np.sum(hits)), len(hits)
    return {"condition": condition, "outcome": outcome, "count": count, "n": n, "share": count / n if n else None}
