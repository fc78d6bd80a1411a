"""How a murmur model fares under conditions that CirCor's recordings lack."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.analysis import Analysis, Bundle, analyze
from hsjax.data import Dataset, Recording
from hsjax.data.records import MURMUR
from hsjax.data.segments import whole_cycles
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.finding import audio_below
from hsjax.parallel import spread
from hsjax.studies import conditions

Row = dict[str, Any]
_DISTURBANCES = {
    "mains buzz": conditions.with_buzz,
    "beside silence": conditions.beside_silence,
    "beside noise": conditions.beside_noise,
    "clipped": conditions.clipped,
}
_RATES = (30, 45), (45, 120), (120, 170), (170, 200)
_EXCERPT_SECONDS, _RHYTHM_SECONDS, _FEWEST_CYCLES = 10, 15, 12


def stress_study(model: Bundle, dataset: Dataset, *, count: int = 100, seed: int = 0) -> list[Row]:
    """Returns a row per condition and outcome. Each recording is heard by the member that never trained on it.

    Args:
        model: From a `cv` run on this data set.
        dataset: CirCor, or other recordings with its murmur labels and segmentations.
        count: Most recordings per condition.
        seed: Fixes the choice of recordings, and the conditions.
    """
    if model.description["run_options"]["protocol"] != "cv" or MURMUR not in dataset.tasks:
        raise InputError("the stress study needs a model from --protocol=cv, and CirCor's labels")
    members, rng = {fold: model.member(fold) for fold in model.rules}, np.random.default_rng(seed)
    held_out = [index for index in rng.permutation(len(dataset.infos)) if dataset.infos[index].fold in members]
    murmurs = [dataset.recordings[i] for i in [i for i in held_out if dataset.infos[i].audible][:count]]
    absent = (dataset.recordings[i] for i in held_out if dataset.infos[i].labels.get(MURMUR.name) == "Absent")
    healthy = list(itertools.islice((r for r in absent if len(whole_cycles(r.segments)) >= _FEWEST_CYCLES), count))

    def hear(recordings: Sequence[Recording], sounds: Iterable[np.ndarray]) -> list[Analysis]:
        pairs = zip(recordings, sounds, strict=True)
        return _each(lambda p: analyze(p[1], sample_rate=p[0].sample_rate, model=members[p[0].info.fold]), list(pairs))

    rows = []
    for recordings, right in (murmurs, "present"), (healthy, "absent"):
        rows += _disturbed(rng, recordings, right, hear)
    return rows + _rhythms(rng, healthy, hear)


def rejection_study(model: Bundle, folder: Path) -> list[Row]:
    """Counts the answers that the whole ensemble gives for the sounds below a folder, none of which holds a heart."""
    if not folder.is_dir() or not (paths := audio_below(folder)):
        raise InputError(f"{folder}: not a folder with audio files")
    results = _each(functools.partial(analyze, model=model), paths)
    return [
        _row("no heart", "a verdict", [result.murmur != "unknown" for result in results]),
        _row("no heart", "a heart rate", [result.heart_rate_bpm is not None for result in results]),
    ]


Hear = Callable[[Sequence[Recording], Iterable[np.ndarray]], list[Analysis]]


def _disturbed(rng: np.random.Generator, recordings: Sequence[Recording], right: str, hear: Hear) -> list[Row]:
    """Disturbs the excerpts that are judged right when they are left alone."""
    excerpts = [r.audio[: _EXCERPT_SECONDS * r.sample_rate] for r in recordings]
    kept = [at for at, result in enumerate(hear(recordings, excerpts)) if result.murmur == right]
    chosen, rows = [recordings[at] for at in kept], []
    for name, disturb in _DISTURBANCES.items():
        results = hear(chosen, [disturb(rng, excerpts[at], recordings[at].sample_rate) for at in kept])
        for verdict in "absent" if right == "present" else "present", "unknown":
            rows.append(_row(name, f"{right} turns {verdict}", [result.murmur == verdict for result in results]))
    return rows


def _rhythms(rng: np.random.Generator, recordings: Sequence[Recording], hear: Hear) -> list[Row]:
    def steady(low: float, high: float) -> np.ndarray:
        return 60 / rng.uniform(low, high) * rng.normal(1, 0.02, 100)

    plans = {f"{a}-{b} bpm": (functools.partial(steady, a, b), "regular") for a, b in _RATES}
    for kind in conditions.RHYTHMS:
        plans[f"{kind} beats"] = functools.partial(conditions.irregular_intervals, rng, kind, 100), "irregular"
    rows = []
    for name, (draw, rhythm) in plans.items():
        drawn = [each[each.cumsum() < _RHYTHM_SECONDS] for each in (draw() for _ in recordings)]
        results = hear(recordings, map(functools.partial(conditions.set_in_rhythm, rng), recordings, drawn))
        is_near = np.abs(_rates(results) - [60 / each.mean() for each in drawn]) <= 5
        is_right = is_near & [result.rhythm == rhythm for result in results]
        rows += [_row(name, "rate and rhythm right", is_right), _wrong_rates(name, results, is_near)]
    cycles = [whole_cycles(recording.segments)[2:5] for recording in recordings]
    clips = (
        r.audio[int(own[0, 0] * r.sample_rate) :][: r.sample_rate] for r, own in zip(recordings, cycles, strict=True)
    )
    results = hear(recordings, clips)
    is_near = np.abs(_rates(results) * [np.diff(own).mean() for own in cycles] / 60 - 1) <= 0.15
    return [*rows, _wrong_rates("a 1 s clip", results, is_near)]


def _rates(results: Sequence[Analysis]) -> np.ndarray:
    return np.array([result.heart_rate_bpm for result in results], float)


def _wrong_rates(condition: str, results: Sequence[Analysis], is_near: np.ndarray) -> Row:
    return _row(condition, "a wrong rate", ~is_near & ~np.isnan(_rates(results)))


def _each(function: Callable[[Any], Analysis], items: Sequence[Any]) -> list[Analysis]:
    def quietly(item: Any) -> Analysis:
        with notices.unlogged():
            return function(item)

    return [call.result() for call in spread(quietly, items)]


def _row(condition: str, outcome: str, hits: Sequence[bool] | np.ndarray) -> Row:
    count, n = int(np.sum(hits)), len(hits)
    return {"condition": condition, "outcome": outcome, "count": count, "n": n, "share": count / n if n else None}
