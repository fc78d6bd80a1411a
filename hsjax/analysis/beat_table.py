"""From an analysis to the measurements of each beat.

The network's states give rough bounds. Excerpts of fixed sizes are cut around those on the host, so that a few
compiled programs serve every recording.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hsjax import signal
from hsjax.analysis import neighbours, windows
from hsjax.analysis.analyzer import Analysis
from hsjax.data import Recording
from hsjax.features import beats as measures
from hsjax.features.beats.excerpts import FADE_SECONDS, SAMPLE_RATE
from hsjax.parallel import fetch_behind
from hsjax.segmentation.decoding import DIASTOLE, S1, S2, SYSTOLE

COLUMNS = (
    "s1_time_s", "s2_time_s", "s1_onset_s", "s2_onset_s", "interval_ms", "s1_to_s2_ms", "s2_to_s1_ms",
    "s1_duration_ms", "s2_duration_ms", "s2_split_ms", "s1_amplitude_db", "s2_amplitude_db",
    "s1_frequency_hz", "s2_frequency_hz", "systole_level_db", "diastole_level_db",
    "murmur_onset_ms", "murmur_duration_ms", "murmur_frequency_hz", "s1_similarity", "phase_certainty",
)  # fmt: skip

_SOUND_SAMPLES, _BEAT_SAMPLES, _BATCH = 1024, 4096, 16
_MOST_ALIGNED = 64  # Beats that share a template. The sounds change as a long recording goes on.
_SIMILAR_ABOVE = 0.4
# The part of such a murmur that touches S2 would pass for a component of it.
_ADJOINING_S2 = "holosystolic", "late-systolic", "continuous", "early-diastolic", "holodiastolic"
_HUM_ABOVE = 0.002
_CLIPPED_SECONDS = 0.001
_remove_hum = jax.jit(functools.partial(signal.remove_hum, sample_rate=SAMPLE_RATE))


def measure_beats(recording: Recording, analysis: Analysis) -> dict[str, np.ndarray]:
    """Returns each of `COLUMNS`, with a value per beat."""
    before, *rough = _rough_bounds(analysis.segments).T
    if not len(before):
        return {name: np.zeros(0) for name in COLUMNS}
    audio = _without_hum(analysis.audio) if analysis.hum_share > _HUM_ABOVE else analysis.audio
    timing = analysis.murmur_timing or ""
    s1 = _measure_sounds(audio, np.column_stack([before, *rough[:3]]), may_split=False)
    s2 = _measure_sounds(audio, np.column_stack(rough[1:]), may_split=timing not in _ADJOINING_S2)
    has_next = rough[4] == np.append(rough[0][1:], np.nan)
    next_time, next_onset = (np.where(has_next, np.roll(s1[name], -1), np.nan) for name in ("time", "onset"))

    # Where a murmur hides the edge of a sound, the rough bound stands in for it.
    edges = np.column_stack([s1["onset"], s1["end"], s2["onset"], s2["end"], next_onset])
    edges = np.where(np.isnan(edges), np.column_stack(rough), edges)
    columns = _measure_phases(audio, edges, has_next, timing)
    is_doubtful = neighbours.doubtful_intervals(
        np.where(has_next, rough[4] - rough[0], np.nan), s1["similarity"], columns["diastole_level_db"]
    )
    for values in next_time, *columns.values():
        values[is_doubtful] = np.nan
    columns |= {
        "interval_ms": 1000 * (next_time - s1["time"]),
        "s1_to_s2_ms": 1000 * (s2["time"] - s1["time"]),
        "s2_to_s1_ms": 1000 * (next_time - s2["time"]),
        "s2_split_ms": 1000 * s2["split"],
        "murmur_onset_ms": 1000 * (columns["murmur_onset_s"] - s1["time"]),
        "s1_similarity": s1["similarity"],
        "phase_certainty": np.full(len(before), analysis.phase_certainty),
    }
    clipped = _clipped_times(recording)
    for name, sound, bounds in ("s1", s1, rough[:2]), ("s2", s2, rough[2:4]):
        is_clipped = np.not_equal(*np.searchsorted(clipped, bounds))
        decibels = 20 * np.log10(sound["amplitude"] * float(np.abs(recording.audio).max()))
        columns |= {
            f"{name}_time_s": sound["time"],
            f"{name}_onset_s": sound["onset"],
            f"{name}_duration_ms": 1000 * (sound["end"] - sound["onset"]),
            f"{name}_amplitude_db": np.where(is_clipped, np.nan, decibels),
            f"{name}_frequency_hz": sound["frequency"],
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


def _measure_sounds(audio: np.ndarray, bounds: np.ndarray, *, may_split: bool) -> dict[str, np.ndarray]:
    """Measures every S1 or every S2, given the bounds that `measure_sound` takes. Times count from the start."""
    is_whole = ~np.isnan(bounds).any(axis=1)
    starts = _on_samples(np.where(is_whole, bounds[:, 1:3].mean(axis=1), 0) - _SOUND_SAMPLES / SAMPLE_RATE / 2)
    x, bounds = _cut(audio, starts, _SOUND_SAMPLES), np.nan_to_num(bounds - starts[:, None])
    peaks = _in_batches(measures.find_split, x, bounds[:, 1:3]) if may_split else np.full((len(x), 2), np.nan)
    bounds[:, 1], bounds[:, 2] = np.fmin(bounds[:, 1], peaks[:, 0] - 0.02), np.fmax(bounds[:, 2], peaks[:, 1] + 0.02)
    sound, (time, similarity) = _in_batches(measures.measure_sound, x, bounds), _align(x, is_whole)
    onset, end = np.where(sound.onset + starts > 0, sound.onset, np.nan), sound.end
    end = np.where(end + starts < len(audio) / SAMPLE_RATE, end, np.nan)
    time = np.where(similarity >= _SIMILAR_ABOVE, time, np.nan)
    values = sound._asdict() | {"time": time + starts, "onset": onset + starts, "end": end + starts}
    values["split"] = neighbours.recurring_splits(
        np.where((onset < peaks[:, 0]) & (peaks[:, 1] < end), np.diff(peaks)[:, 0], np.nan)
    )
    # An unusual sound, such as an ectopic beat's, has no time. It is still measured if its edges are clear.
    is_heard = is_whole & ~(np.isnan(time) & np.isnan(end - onset))
    return {name: np.where(is_heard, value, np.nan) for name, value in values.items()} | {"similarity": similarity}


def _align(x: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """Aligns overlapping blocks of sounds, and cross-fades the results so that no interval jumps between templates."""
    totals, weights = np.zeros((2, len(x))), np.zeros(len(x))
    size = _BATCH if len(x) <= _BATCH else _MOST_ALIGNED
    for start, stop, fade in windows.spans(len(x), size, size // 4):
        result = measures.align_sounds(_filled(x[start:stop], size), _filled(is_whole[start:stop], size))
        totals[:, start:stop] += fade * np.array(result)[:, : stop - start]
        weights[start:stop] += fade
    return totals / weights


def _measure_phases(audio: np.ndarray, edges: np.ndarray, has_next: np.ndarray, timing: str) -> dict[str, np.ndarray]:
    """Measures the levels, and any murmur in the phases that `Analysis.murmur_timing` names."""
    starts = _on_samples(edges[:, 0] - FADE_SECONDS)
    x = _cut(audio, starts, _BEAT_SAMPLES)
    bounds = np.minimum(edges - starts[:, None], _BEAT_SAMPLES / SAMPLE_RATE - FADE_SECONDS)
    has_s2, murmur = ~np.isnan(edges[:, 3]), np.full((3, len(x)), np.nan)
    systole, diastole = np.where(has_s2, _in_batches(measures.phase_levels, x, bounds).T, np.nan)
    if timing:
        phases = [timing.endswith((name, "continuous")) for name in ("systolic", "diastolic")]
        found = _in_batches(measures.measure_murmur, x, bounds, np.tile(phases, (len(x), 1)))
        murmur = np.where(has_next if phases[1] else has_s2, found, np.nan)
    onset, end, frequency = murmur
    return {
        "systole_level_db": systole,
        "diastole_level_db": diastole,
        "murmur_onset_s": onset + starts,
        "murmur_duration_ms": 1000 * (end - onset),
        "murmur_frequency_hz": frequency,
    }


def _without_hum(audio: np.ndarray) -> np.ndarray:
    clean, weights = np.zeros(len(audio)), np.zeros(len(audio))
    for start, stop, fade in windows.spans(len(audio), windows.SAMPLES, 2 * SAMPLE_RATE):
        part = _remove_hum(_filled(audio[start:stop], windows.SAMPLES), length=int(stop - start))
        clean[start:stop] += fade * np.asarray(part)[: stop - start]
        weights[start:stop] += fade
    return clean / weights


def _clipped_times(recording: Recording) -> np.ndarray:
    """Returns the times at which the waveform stays at its greatest or least value for a millisecond."""
    audio, run = recording.audio, max(round(_CLIPPED_SECONDS * recording.sample_rate), 2)
    at_limit = np.flatnonzero((audio == audio.max()) | (audio == audio.min()))
    return at_limit[run:][at_limit[run:] - at_limit[:-run] == run] / recording.sample_rate


def _on_samples(times: np.ndarray) -> np.ndarray:
    return np.round(times * SAMPLE_RATE) / SAMPLE_RATE


def _cut(audio: np.ndarray, starts: np.ndarray, size: int) -> np.ndarray:
    padded = np.pad(audio.astype(np.float32), size, mode="edge")
    return np.lib.stride_tricks.sliding_window_view(padded, size)[np.round(starts * SAMPLE_RATE).astype(int) + size]


def _filled(rows: np.ndarray, size: int) -> np.ndarray:
    filled = np.zeros((size, *rows.shape[1:]), bool if rows.dtype == bool else np.float32)
    filled[: len(rows)] = rows
    return filled


def _in_batches(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    count = len(arrays[0])
    calls = (function(*(_filled(y[at : at + _BATCH], _BATCH) for y in arrays)) for at in range(0, count, _BATCH))
    return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:count], *fetch_behind(calls))
