"""Measuring each beat of an analysed recording.

The network's states give rough bounds. Excerpts of fixed sizes are cut around those on the host, so that a few
compiled programs serve every recording.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from hsjax import signal
from hsjax.analysis.beats import brief_sounds
from hsjax.analysis.model import windows
from hsjax.data import Recording
from hsjax.features import beats as measures
from hsjax.features.beats.beat import Beat
from hsjax.features.beats.excerpts import SAMPLE_RATE, SOUND_SAMPLES
from hsjax.parallel import BatchedProgram
from hsjax.segmentation.decoding import DIASTOLE, S1, S2, SYSTOLE
from hsjax.signal.plain_calls import power_of_two

if TYPE_CHECKING:
    from hsjax.analysis.analyzer import Analysis

COLUMNS = (
    "s1_time_s", "s2_time_s", "s1_onset_s", "s2_onset_s", "interval_ms", "s1_to_s2_ms", "s2_to_s1_ms",
    "s1_duration_ms", "s2_duration_ms", "s2_split_ms", "s1_amplitude_db", "s2_amplitude_db",
    "s1_frequency_hz", "s2_frequency_hz", "systole_level_db", "diastole_level_db",
    "murmur_onset_ms", "murmur_duration_ms", "murmur_frequency_hz", "s1_similarity", "phase_certainty",
    *brief_sounds.COLUMNS,
)  # fmt: skip

_BEAT_SAMPLES, _CPU_BATCHES = 4096, (24, 12)
_TEMPLATE_BEATS = 48  # The most beats that share a template, since the sounds change as a long recording goes on.
_SMALLEST_BLOCK = 16
_SIMILAR_ABOVE = 0.4
# The part of such a murmur that touches S2 would pass for a component of it.
_ADJOINING_S2 = "holosystolic", "late-systolic", "continuous", "early-diastolic", "holodiastolic"
_HUM_ABOVE = 0.002
_CLIPPED_SECONDS = 0.001
_remove_hum = jax.jit(functools.partial(signal.remove_hum, sample_rate=SAMPLE_RATE))

_USUAL_REACH, _SPLIT_REACH = 10, 8  # Beats on either side.
_UNUSUAL_RATIO, _PAUSE_RATIO, _PAUSE_SECONDS, _UNLIKE_BY = 1.15, 1.6, 1.6, 0.2
_NOISY_DB, _QUIET_DB, _HIDING_DB = 4, -20, -12  # Of diastole: above its usual level, and against the sounds.
_SPLITS_ALIKE, _SAME_SOUND = 0.015, 0.02  # Seconds.


def _stacking(function: Callable[..., Any]) -> Callable[..., jax.Array]:
    """Jits a function and stacks its results, since each transfer to the host costs as much as a beat does."""
    return jax.jit(lambda *arrays: jnp.stack(function(*arrays)))


_measure_beat, _measure_murmur = _stacking(measures.measure_beat), _stacking(measures.measure_murmur)
_align_sounds = _stacking(measures.align_sounds)


def measure_beats(recording: Recording, analysis: "Analysis", *, is_marked: bool = False) -> dict[str, np.ndarray]:
    """Returns each of `COLUMNS`, with a value per beat. If a user marked the states, no beat or interval is doubted."""
    # Arrays with two axes have a row for S1 and a row for S2.
    rough, timing = _rough_bounds(analysis.segments), analysis.murmur_timing or ""
    if not len(rough):
        return {name: np.zeros(0) for name in COLUMNS}
    audio = _without_hum(analysis.audio) if analysis.hum_share > _HUM_ABOVE else analysis.audio
    spans = rough[:, 1:5].T.reshape(2, 2, -1)
    is_whole, has_next = ~np.isnan(spans[:, 1]), rough[:, 5] == np.append(rough[1:, 1], np.nan)
    firsts = np.round(np.nan_to_num(spans.mean(axis=1)) * SAMPLE_RATE).astype(int) - SOUND_SAMPLES // 2
    starts, x = firsts[0] / SAMPLE_RATE, _cut(audio, firsts[0], _BEAT_SAMPLES)

    time, similarity = _align(_cut(audio, firsts, SOUND_SAMPLES), is_whole)
    time = np.where(similarity >= _SIMILAR_ABOVE, time + firsts / SAMPLE_RATE, np.nan)
    found = {name: analysis.finding_frames[name] for name in analysis.found}
    may_split = np.full(len(x), timing not in _ADJOINING_S2 and "opening_snap" not in found)
    beat = Beat(*_in_batches(_measure_beat, x, np.nan_to_num(rough - starts[:, None]), may_split).swapaxes(1, 2))
    onset, end = beat.onset + starts, beat.end + starts
    onset[onset <= 0], end[end >= analysis.duration_s] = np.nan, np.nan
    # An unusual sound, such as an ectopic beat's, has no time. It is still measured if its edges are clear.
    is_measured = is_whole & ~(np.isnan(time) & np.isnan(end - onset))
    if is_marked:
        time = np.where(np.isnan(time), spans.mean(axis=1), time)
    is_clipped = np.not_equal(*np.searchsorted(_clipped_times(recording), spans).swapaxes(0, 1))
    amplitude = np.where(is_clipped, np.nan, beat.amplitude * float(np.abs(recording.audio).max()))
    sounds = {
        "onset_s": onset,
        "duration_ms": 1000 * (end - onset),
        "amplitude_db": 20 * np.log10(amplitude),
        "frequency_hz": beat.frequency,
    }
    columns = {f"s{k + 1}_{name}": np.where(is_measured[k], y[k], np.nan) for name, y in sounds.items() for k in (0, 1)}
    columns["s1_time_s"], columns["s2_time_s"] = np.where(is_whole, time, np.nan)

    intervals = np.where(has_next, rough[:, 5] - rough[:, 1], np.nan)
    is_sure = is_whole[1] & (is_marked | ~doubtful_intervals(intervals, similarity[0], np.asarray(beat.levels[1])))
    next_time, next_onset = (np.where(has_next & is_sure, np.roll(y[0], -1), np.nan) for y in (time, onset))
    edges = np.column_stack([onset[0], end[0], onset[1], end[1], next_onset])
    edges = np.where(np.isnan(edges), rough[:, 1:], edges) - starts[:, None]
    murmur_onset, murmur_end, murmur_frequency = np.where(is_sure, _find_murmurs(x, edges, has_next, timing), np.nan)
    splits = recurring_splits(np.where(is_measured[1], beat.components[1] - beat.components[0], np.nan))
    columns |= brief_sounds.measure_brief_sounds(found, rough, *time)
    for sound in columns["click_time_s"], columns["s3_time_s"]:  # A late click or an early S3 passes for a component.
        splits[(np.abs(beat.components + starts - sound) < _SAME_SOUND).any(axis=0)] = np.nan
    systole_level, diastole_level = np.where(is_sure, beat.levels, np.nan)
    columns |= {
        "interval_ms": 1000 * (next_time - time[0]),
        "s1_to_s2_ms": 1000 * (time[1] - time[0]),
        "s2_to_s1_ms": 1000 * (next_time - time[1]),
        "s2_split_ms": 1000 * splits,
        "systole_level_db": systole_level,
        "diastole_level_db": diastole_level,
        "murmur_onset_ms": 1000 * (murmur_onset + starts - time[0]),
        "murmur_duration_ms": 1000 * (murmur_end - murmur_onset),
        "murmur_frequency_hz": murmur_frequency,
        "s1_similarity": similarity[0],
        "phase_certainty": np.full(len(x), analysis.phase_certainty),
    }
    return {name: columns[name] for name in COLUMNS}


def _rough_bounds(segments: np.ndarray) -> np.ndarray:
    """Returns a row per whole S1: the starts of the diastole before it, of its four states, and of the next S1.

    A diastole that runs to the end of a usable stretch ends there. Bounds that the stretch cuts off are NaN.
    """
    starts, states = np.append(segments[:, 0], [segments[-1, 1]] * 5), np.append(segments[:, 2], [0] * 5)
    rows = np.flatnonzero((states[:-2] > 0) & (states[1:-1] == S1) & (states[2:] == SYSTOLE))[:, None] + np.arange(6)
    is_whole = (states[rows[:, 3:5]] == [S2, DIASTOLE]).all(axis=1, keepdims=True)
    return np.where(is_whole | (np.arange(6) < 4), starts[rows], np.nan)


def _align(x: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """Aligns overlapping blocks of beats, and cross-fades the results so that no interval jumps between templates."""
    count = x.shape[1]
    totals, weights = np.zeros((2, 2, count)), np.zeros(count)
    size = min(power_of_two(max(count, _SMALLEST_BLOCK)), _TEMPLATE_BEATS)
    for start, stop, fade in windows.spans(count, size, size // 4):
        block = (np.stack([windows.pad_rows(rows[start:stop], size) for rows in each]) for each in (x, is_whole))
        totals[..., start:stop] += fade * np.asarray(_align_sounds(*block))[..., : stop - start]
        weights[start:stop] += fade
    return totals / weights


def _find_murmurs(x: np.ndarray, edges: np.ndarray, has_next: np.ndarray, timing: str) -> np.ndarray:
    """Returns the fields of `Murmur`, sought in the phases that `Analysis.murmur_timing` names."""
    if not timing:
        return np.full((3, len(x)), np.nan)
    phases = [timing.endswith((name, "continuous")) for name in ("systolic", "diastolic")]
    edges = np.minimum(np.nan_to_num(edges), _BEAT_SAMPLES / SAMPLE_RATE)
    found = _in_batches(_measure_murmur, x, edges, np.tile(phases, (len(x), 1)))
    return np.where(has_next | (not phases[1]), found, np.nan)


def _without_hum(audio: np.ndarray) -> np.ndarray:
    """Removes steady tones in overlapping windows, and cross-fades those."""
    clean, weights = np.zeros(len(audio)), np.zeros(len(audio))
    for start, stop, fade in windows.spans(len(audio), windows.SAMPLES, 2 * SAMPLE_RATE):
        part = _remove_hum(
            windows.pad_rows(audio[start:stop].astype(np.float32), windows.SAMPLES), length=int(stop - start)
        )
        clean[start:stop] += fade * np.asarray(part)[: stop - start]
        weights[start:stop] += fade
    return clean / weights


def _clipped_times(recording: Recording) -> np.ndarray:
    """Returns the times at which the waveform stays at its greatest or least value for a millisecond."""
    audio, run = recording.audio, max(round(_CLIPPED_SECONDS * recording.sample_rate), 2)
    at_limit = np.flatnonzero((audio == audio.max()) | (audio == audio.min()))
    return at_limit[run:][at_limit[run:] - at_limit[:-run] == run] / recording.sample_rate


def _cut(audio: np.ndarray, firsts: np.ndarray, size: int) -> np.ndarray:
    """Returns `size` samples from each of `firsts`. The audio's first and last values continue beyond its ends."""
    padded = np.concatenate([np.full(size, audio[0]), audio, np.full(size, audio[-1])], dtype=np.float32)
    return np.lib.stride_tricks.sliding_window_view(padded, size)[firsts + size]


def _in_batches(function: Callable[..., jax.Array], *arrays: np.ndarray) -> np.ndarray:
    """Runs a function on every beat. Beats lie along the first axis of the arguments, and the second of the result."""
    batched = BatchedProgram(lambda *batch: np.asarray(function(*batch)).swapaxes(0, 1), cpu_rows=_CPU_BATCHES)
    columns = (y if y.dtype == bool else y.astype(np.float32, copy=False) for y in arrays)
    return np.stack(batched(list(zip(*columns, strict=True))), axis=1, dtype=float)


def recurring_splits(splits: np.ndarray) -> np.ndarray:
    """Sets to NaN each split that too few beats around it share. A knock beside S2 imitates a split, but only once."""
    around = _around(splits, _SPLIT_REACH)
    is_shared = (np.abs(around - splits[:, None]) <= _SPLITS_ALIKE).sum(axis=1) >= min(3, (len(splits) + 1) // 2)
    return np.where(is_shared, splits, np.nan)


def doubtful_intervals(intervals: np.ndarray, similarity: np.ndarray, diastole_level: np.ndarray) -> np.ndarray:
    """Marks the unusual intervals that lie in noise or beside an unusual S1, where a beat may be missed or false."""
    ratios = intervals / _usual(intervals)
    is_noisy = diastole_level > np.maximum(_usual(diastole_level) + _NOISY_DB, _QUIET_DB)
    is_unlike = similarity < _usual(similarity) - _UNLIKE_BY
    is_unclear = is_noisy | np.append(False, is_noisy[:-1]) | is_unlike | np.append(is_unlike[1:], False)
    may_hide_a_beat = ((ratios > _PAUSE_RATIO) | (intervals > _PAUSE_SECONDS)) & (diastole_level > _HIDING_DB)
    return may_hide_a_beat | (is_unclear & (np.maximum(ratios, 1 / ratios) > _UNUSUAL_RATIO))


def _around(values: np.ndarray, reach: int) -> np.ndarray:
    """Returns a row for each value, which also holds `reach` neighbours on either side, or NaN past the ends."""
    margin = np.full(reach, np.nan)
    return np.concatenate([margin, values, margin])[np.arange(len(values))[:, None] + np.arange(2 * reach + 1)]


def _usual(values: np.ndarray) -> np.ndarray:
    """Returns a running median that skips NaN."""
    around = np.sort(_around(values, _USUAL_REACH))
    return around[np.arange(len(values)), np.count_nonzero(~np.isnan(around), axis=1) // 2]
