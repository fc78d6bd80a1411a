"""Checking the states that a user has marked, and putting them in the place of the model's."""

import dataclasses
import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hsjax.analysis.beats.murmurs import murmur_timing
from hsjax.data import Recording
from hsjax.data.checks import is_silent
from hsjax.data.segments import states_at
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.segmentation.decoding import DIASTOLE, S1, S2, SYSTOLE

if TYPE_CHECKING:
    from hsjax.analysis.analyzer import Analysis

_SLACK, _SHORT_GAP, _MARGIN, _LONGEST_SOUND = 0.03, 0.1, 0.15, 0.5  # Seconds.
_LONGEST_PHASE = 2  # Of one that is not marked, as a multiple of its usual length. A skipped beat makes it longer.
_FEWEST_TO_CHECK, _AGREES_FROM = 4, 0.7
_PHASE_BETWEEN = {(S1, S2): SYSTOLE, (S2, S1): DIASTOLE}


class MarkedStates(NamedTuple):
    """Rows of start, end and state as a user gave them, with what messages call the whole and each row."""

    name: str
    rows: np.ndarray
    places: list[str]

    @classmethod
    def of(cls, given: Any, name: str) -> "MarkedStates":
        """Takes an array, a list or a DataFrame."""
        try:
            rows = np.asarray_chkfinite(given, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: give a path, or rows of start, end and state as numbers ({error})") from error
        if rows.shape[1:] != (3,) or not len(rows) or not np.isin(rows[:, 2], range(DIASTOLE + 1)).all():
            raise InputError(f"{name}: give rows of start, end and a state from 0 to 4, got shape {rows.shape}")
        return cls(name, rows, [f"row {row}" for row in range(len(rows))])


def with_marked_states(analysis: "Analysis", marks: MarkedStates, recording: Recording) -> "Analysis":
    """Returns the analysis with the user's states, and warns if they seem to be of another recording."""
    _check_rows(marks, analysis.duration_s, recording.sample_rate)
    segments = _with_gaps_filled(_flattened(marks.rows, analysis.duration_s))
    name, has_heart = recording.info.name, bool(analysis.segments[:, 2].any())
    if is_silent(recording.audio):
        return analysis
    segments = _with_margins(_broken_where_out_of_order(segments, marks, name))
    if has_heart:
        _warn_if_misplaced(segments, analysis.segments, marks, name)
    else:
        notices.warn(name, f"{marks.name} is followed unchecked, as the model finds no beats ({analysis.note})")
    timing = analysis.murmur_timing
    if analysis.murmur == "present" and timing != "continuous":  # The user may have swapped S1 and S2.
        marked = murmur_timing(segments, analysis.murmur_frames, np.zeros(0))
        timing = timing if timing and timing.endswith("systolic") == marked.endswith("systolic") else marked
    hum_share = analysis.hum_share if has_heart else 1.0  # It is unknown, and may be what hid the heart.
    return dataclasses.replace(
        analysis, segments=segments, murmur_timing=timing, phase_certainty=1.0, hum_share=hum_share, note=None
    )


def _check_rows(marks: MarkedStates, duration: float, sample_rate: int) -> None:
    starts, ends, states = marks.rows.T
    is_sound, lengths = np.isin(states, (S1, S2)), ends - starts

    def refuse(is_wrong: np.ndarray, problem: str) -> None:
        for row in np.flatnonzero(is_wrong)[:1]:
            raise InputError(f"{marks.name}, {marks.places[row]}: {starts[row]:g} to {ends[row]:g} {problem}")

    refuse((starts < -_SLACK) | (lengths < 0), "is no span of time; give a start and then an end, in seconds")
    refuse(is_sound & (lengths == 0), "has no length; mark the whole sound, and not a point")
    if is_sound.any() and np.median(lengths[is_sound]) > 20 * _LONGEST_SOUND:
        is_in_ms = ends.max() / 1000 <= duration + _SHORT_GAP
        unit, scale = ("milliseconds", "1000") if is_in_ms else ("samples", f"the sample rate ({sample_rate} Hz)")
        raise InputError(f"{marks.name}: its times seem to be {unit}, and must be seconds; divide them by {scale}")
    late = f"lies beyond the end of the recording, at {duration:.3f} s; is the file of another recording?"
    refuse(ends > duration + _SHORT_GAP, late)
    if states.any() and not np.isin((S1, S2), states).all():
        raise InputError(f"{marks.name}: needs both S1, which is state 1, and S2, which is state 3")
    if SYSTOLE in states and 0 in states and DIASTOLE not in states:
        raise InputError(f"{marks.name}: its states run from 0 to 3; number them from 1 for S1 to 4 for diastole")
    refuse(is_sound & (lengths > _LONGEST_SOUND), "is too long for a heart sound; S1 is state 1, and S2 is state 3")
    distinct = np.unique(marks.rows, axis=0, return_index=True)[1]
    for first, second in itertools.pairwise(distinct[is_sound[distinct]]):
        if ends[first] - starts[second] > _SLACK:
            refuse(np.arange(len(ends)) == second, f"overlaps the sound in {marks.places[first]}; keep one")


def _flattened(rows: np.ndarray, duration: float) -> np.ndarray:
    """Returns sorted rows without overlaps, in which -1 is a gap. A sound covers a phase, and state 0 covers all."""
    spans = rows[:, :2].clip(0, duration)
    edges = np.unique([0, duration, *spans.ravel()])
    states = np.full(len(edges) - 1, -1)
    for state in DIASTOLE, SYSTOLE, S2, S1, 0:
        for first, stop in np.searchsorted(edges, spans[rows[:, 2] == state]):
            states[first:stop] = state
    return _merged(np.column_stack([edges[:-1], edges[1:], states]))


def _merged(segments: np.ndarray) -> np.ndarray:
    """Drops empty rows, and joins neighbours of one state."""
    segments = segments[segments[:, 1] > segments[:, 0]]
    starts, _, states = segments[np.diff(segments[:, 2], prepend=np.inf) != 0].T
    return np.column_stack([starts, np.append(starts[1:], segments[-1, 1]), states])


def _with_gaps_filled(segments: np.ndarray) -> np.ndarray:
    """Gives a short gap to the phase beside it, and makes a phase of one between two sounds. The others become 0."""
    states, lengths = np.pad(segments[:, 2], 1), segments[:, 1] - segments[:, 0]
    pairs = list(zip(states[:-2], states[2:], strict=True))
    usual = {pair: np.median(lengths[[pair == other for other in pairs]]) for pair in _PHASE_BETWEEN if pair in pairs}
    filled = segments.copy()
    for row in np.flatnonzero(segments[:, 2] < 0):
        pair = pairs[row]
        if pair in usual:
            filled[row, 2] = _PHASE_BETWEEN[pair] if lengths[row] <= _LONGEST_PHASE * usual[pair] else 0
        else:
            beside = next((state for state in pair if state in (SYSTOLE, DIASTOLE)), 0)
            filled[row, 2] = beside if lengths[row] <= _SHORT_GAP else 0
    return _merged(filled)


def _broken_where_out_of_order(segments: np.ndarray, marks: MarkedStates, name: str) -> np.ndarray:
    """Puts an empty row of state 0 before each state that cannot follow the last, so that no beat spans the fault."""
    before, after = segments[:-1, 2], segments[1:, 2]
    is_known = before * after > 0
    rows = 1 + np.flatnonzero(is_known & (after != before % DIASTOLE + 1))
    if not len(rows):
        return segments
    times = segments[rows, 0]
    where = f"at {times[0]:.3f} s" + f" and {len(rows) - 1} more places" * (len(rows) > 1)
    problem = f"{marks.name} leaves the order of S1, systole, S2 and diastole {where}"
    if 2 * len(rows) >= is_known.sum():
        raise InputError(f"{problem}; those are the states 1, 2, 3 and 4")
    notices.warn(name, f"{problem}; nothing is measured across that")
    return np.insert(segments, rows, np.column_stack([times, times, 0 * times]), axis=0)


def _with_margins(segments: np.ndarray) -> np.ndarray:
    """Adds some of the phase around a stretch that opens with S1 or ends with a sound, to show that it is whole."""
    rows, states = [], np.pad(segments[:, 2], 1)
    for (start, end, state), before, after in zip(segments, states[:-2], states[2:], strict=True):
        if state:
            rows.append((start, end, state))
            continue
        reach = min(_MARGIN, (end - start) / 2)
        first, last = start + reach * (before in (S1, S2)), end - reach * (after == S1)
        rows += [(start, first, before + 1)] * (before in (S1, S2)) + [(first, last, 0)]
        rows += [(last, end, DIASTOLE)] * int(after == S1)
    return np.array(rows, float)


def _warn_if_misplaced(segments: np.ndarray, found: np.ndarray, marks: MarkedStates, name: str) -> None:
    """Warns if few of the marked sounds lie on one that the model found. Which is S1 does not matter."""
    middles = segments[np.isin(segments[:, 2], (S1, S2)), :2].mean(axis=1)
    states = states_at(found, middles)
    hits, count = np.count_nonzero(np.isin(states, (S1, S2))), np.count_nonzero(states)
    if count >= _FEWEST_TO_CHECK and hits < _AGREES_FROM * count:
        notices.warn(
            name,
            f"{marks.name} is followed, but may be of another recording: "
            f"only {hits} of its {count} sounds lie where the model finds one",
        )
