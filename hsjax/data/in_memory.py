"""Making a data set from arrays or a DataFrame, by the same rules as from a sheet."""

import collections
import dataclasses
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.data.checks import require_signal
from hsjax.data.identity import MIN_SECONDS, Entry, Recordings, file_entry
from hsjax.data.recording_input import as_recording, with_channels
from hsjax.data.records import PATIENT_PREFIX, RecordInfo
from hsjax.data.sheets.cells import Cell, Remarks, value_of
from hsjax.data.sheets.columns import find_column, has_visits
from hsjax.data.sheets.manifest import NO_LABEL, LeftOut
from hsjax.data.sheets.spellings import find_spellings
from hsjax.data.sheets.study import Study, make_tasks, read_values, require_few_classes
from hsjax.data.sheets.values import read_folds
from hsjax.data.sheets.visits import carry_to_other_visits
from hsjax.data.stratify import with_folds
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.audio.aligned import parse_specs
from hsjax.io.tables import tidy
from hsjax.parallel import spread

_USUAL_HEADINGS = {
    "audio": ["audio", "file", "path"],
    "sample_rate": ["sample_rate"],
    "patients": ["patient", "patient_id"],
    "folds": ["fold"],
    "sources": ["source"],
    "names": [],
}
_UNKNOWN = "nan"
_Given = tuple[Any, Mapping[str, Any], int | None, str]  # The audio, its separate channels, its rate and its name.

_log = logging.getLogger(__name__)


def has_fractions(values: Any) -> bool:
    """Tells whether any value is a float with a fraction, and so a measurement and not the code of a class."""
    return any(isinstance(value, float | np.floating) and value % 1 > 0 for value in _listed(values))


def roles_in(place: str, frame: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Replaces each role's heading by the frame's column. A role that is not given takes its usual column."""
    headings, roles = [str(heading) for heading in frame.columns], {"rows": frame.index.tolist()}
    for role, value in given.items():
        wanted = [value] if isinstance(value, str) else _USUAL_HEADINGS[role] if value is None else []
        wanted = (
            ["record_id", *wanted] if (role, value is None) == ("patients", True) and has_visits(headings) else wanted
        )
        found = [at for name in wanted for at in find_column(headings, name)]
        if not found and (isinstance(value, str) or role == "audio"):
            raise InputError(f"{place}: has no column {wanted[0]!r} for {role}; it has {headings}")
        roles[role] = frame.iloc[:, found[0]].tolist() if found else value
    return roles


def channels_in(frame: Any, channels: Any) -> dict[str, Any]:
    """Replaces each channel that names a column of the frame by that column. The others lie within the audio."""
    headings, found = [str(heading) for heading in frame.columns], _by_channel(channels)
    for name, given in found.items():
        if isinstance(given, str) and not given.isdecimal() and (at := find_column(headings, given)):
            found[name] = frame.iloc[:, at[0]].tolist()
    return found


def _by_channel(channels: Any) -> dict[str, Any]:
    """Returns, by its name, each channel's name or number within a recording as text, or else its own arrays."""
    if not hasattr(channels, "keys"):
        listed = () if channels is None else channels.split(",") if isinstance(channels, str) else channels
        if not np.iterable(listed) or not all(isinstance(spec, str) for spec in listed):
            raise InputError("give channels as names, such as 'ECG' or 'ecg=2', or as a dict, such as {'ecg': arrays}")
        return dict(parse_specs(listed))
    pairs = zip(parse_specs([f"{key} " for key in channels]), (channels[key] for key in channels), strict=True)
    return {name: given if np.iterable(given) else str(given) for name, given in pairs}


def read_columns(
    place: str,
    table: Mapping[Any, Any],
    roles: Mapping[str, Any],
    study: Study,
    positive_class: str,
    channel: int | str | None = None,
    channels: Any = (),
) -> dict[str, Any]:
    """Returns the fields of a data set of the rows that have a label, or of all rows if the study has none.

    Args:
        place: What messages call the table.
        table: The columns that the study may name, by heading.
        roles: A value per row for `audio`, and as far as known for `sample_rate`, `rows`, `names`, `patients`,
            `sources` and `folds`.
        study: What the columns are for.
        positive_class: The class that means disease, if its name does not tell.
        channel: The channel to read from each recording.
        channels: The further ones, as `Dataset.from_arrays` takes them.
    """
    audio, headings = list(roles["audio"]), [str(heading) for heading in table]
    if not study.all_targets and not study.is_unlabelled:
        raise InputError(f"{place}: name the columns to predict in targets or numeric_targets; it has {headings}")
    if not audio and study.is_unlabelled:
        raise InputError(f"{place}: holds no recording")
    further = _by_channel(channels)
    specs = [f"{name}={given}" for name, given in further.items() if isinstance(given, str)]
    separate = {name: list(given) for name, given in further.items() if not isinstance(given, str)}
    if uneven := [name for name, arrays in separate.items() if len(arrays) != len(audio)]:
        raise InputError(f"{place}: the channel {uneven[0]!r} needs one array for each of the {len(audio)} recordings")

    def column(name: str, values: Any) -> list[Any]:
        listed: list[Any] = [values] * len(audio) if values is None or np.isscalar(values) else _listed(values)
        if len(listed) != len(audio) or any(np.ndim(value) for value in listed):
            raise InputError(f"{place}: {name} must have one value for each of the {len(audio)} recordings")
        return listed

    def texts(role: str) -> list[str]:
        return [text if value_of(text) else "" for text in map(_text, column(role, roles.get(role)))]

    rows, patients = list(roles.get("rows", range(len(audio)))), texts("patients")
    paths = [os.fspath(given) if isinstance(given, str | os.PathLike) else "" for given in audio]
    names = [name or path or str(at) for at, (name, path) in enumerate(zip(texts("names"), paths, strict=True))]
    if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(f"{place}: two recordings are called {twice[0]!r}")
    if study.by_patient and not any(patients):
        raise InputError(f"{place}: score_by='patient' needs each recording's patient")
    subjects = [
        patient if study.by_patient and patient else name for patient, name in zip(patients, names, strict=True)
    ]
    cells: list[list[Cell]] = [[] for _ in audio]
    remarks = Remarks([], [])
    for name in study.names:
        if not (found := find_column(headings, name)):
            raise study.absent(name, {place: headings})
        heading = list(table)[found[0]]
        written = zip(rows, map(_text, column(repr(heading), table[heading])), strict=True)
        read = study.with_missing_codes(
            [
                Cell(name, text * (text != _UNKNOWN), place, tidy(heading), row, text == _UNKNOWN)
                for row, text in written
            ]
        )
        if has_visits(headings):
            may_carry = study.by_patient or name not in study.all_targets
            read = carry_to_other_visits(read, patients, [True] * len(audio), remarks, may_carry=may_carry)
        for row_cells, cell in zip(cells, read, strict=True):
            row_cells.append(cell)
    values = read_values(cells, [f"{'patient' if study.by_patient else 'recording'} {s}" for s in subjects], study)
    kept, given_folds, sources = (
        [at for at, labels in enumerate(values.labels) if labels or study.is_unlabelled],
        texts("folds"),
        texts("sources"),
    )
    folds = read_folds([given_folds[at].casefold() for at in kept], [f"{place}, row {rows[at]}" for at in kept])
    groups = [
        PATIENT_PREFIX + patient.casefold() if patient else name for patient, name in zip(patients, names, strict=True)
    ]
    infos = [
        RecordInfo(
            names[at], subjects[at], values.labels[at], groups[at], fold, sources[at], columns=values.columns[at]
        )
        for at, fold in zip(kept, folds, strict=True)
    ]
    homes: dict[str, str] = {}
    for at, info in zip(kept, infos, strict=True):
        if info.fold != "excluded" and homes.setdefault(info.group, info.fold) != info.fold:
            raise InputError(f"{place}, row {rows[at]}: {info.group} is in two folds, which would flatter the scores")
    tasks = make_tasks(values.is_numeric, infos, positive_class)
    require_few_classes(tasks)

    left_out = tuple(
        LeftOut(NO_LABEL, names[at], patients[at] if study.by_patient else patients[at].casefold(), f"row {rows[at]}")
        for at in sorted(set(range(len(audio))) - set(kept))
    )
    doubts = [*remarks.doubts, *values.doubts]
    doubts += [f"{place}: {len(left_out)} rows have no label; left out"] * bool(left_out)
    if unknown := sum(not patients[at] for at in kept):
        doubts.append(
            f"{place}: {unknown} recordings have no patient, so two of one person may land in different folds"
        )
    for note in *remarks.notes, *values.notes:
        _log.info("%s", note)
    for doubt in doubts:
        _log.warning("warning: %s", doubt)
    rates = column("sample_rate", roles.get("sample_rate"))
    given = [
        (audio[at], {name: separate[name][at] for name in separate}, rates[at], paths[at] or f"{place}, row {rows[at]}")
        for at in kept
    ]
    entries = _entries(given, channel, specs)
    infos = with_folds(infos, tasks)
    return {
        "tasks": tasks,
        "infos": infos,
        "recordings": Recordings(entries, infos),
        "covariates": study.covariates,
        "subgroups": study.subgroups,
        "channels": tuple(further),
        "has_own_folds": all(folds),
        "left_out": left_out,
        "spellings": find_spellings(values, cells),
        "warnings": (*remarks.doubts, *values.doubts),
    }


def _listed(values: Any) -> list[Any]:
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _text(value: Any) -> str:
    """Returns a value as the text of a cell. A missing one differs from an empty one, which among ticks means no."""
    return _UNKNOWN if value is None or str(value) in ("<NA>", "NaT") else tidy(value)


def _entries(recordings: Sequence[_Given], channel: int | str | None, specs: Sequence[str]) -> list[Entry]:
    """Reads each recording. A warning that many share is logged once."""

    def read(recording: _Given) -> tuple[Entry, list[str]]:
        with notices.unlogged(), notices.keeping() as messages:
            return _entry(*recording, "" if channel is None else str(channel), specs), messages

    results, names = [call.result() for call in spread(read, recordings)], collections.defaultdict(list)
    for (*_, name), (_, messages) in zip(recordings, results, strict=True):
        for message in messages:
            names[message].append(name)
    for message, (first, *others) in names.items():
        _log.warning("warning: %s%s: %s", first, f" and {len(others)} more" * bool(others), message)
    return [entry for entry, _ in results]


def _entry(
    given: Any, separate: Mapping[str, Any], sample_rate: int | None, name: str, channel: str, specs: Sequence[str]
) -> Entry:
    if isinstance(given, str | os.PathLike):
        given = Path(given).expanduser()
        if not separate:
            return file_entry(given, sample_rate, channel, specs)
    elif hasattr(given, "columns"):
        given = {key: given[key] for key in given}
    read = with_channels(as_recording(given, sample_rate, name, channel, specs), separate)
    require_signal(read.audio, read.sample_rate, name=name, min_seconds=MIN_SECONDS)
    # Copies, so that the caller's later changes cannot get past the hash.
    copies = {key: np.array(samples) for key, samples in read.channels.items()}
    return Entry((dataclasses.replace(read, audio=np.array(read.audio), channels=copies),), 0)
