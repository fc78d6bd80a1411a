"""Whose recording is which, and the group of each patient, from a study's flags or a data set."""

import collections
import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hsjax.data import DataConfig, Dataset, RecordInfo, describe_files, load_dataset, subgroup_values
from hsjax.data.catalog import load_labelling
from hsjax.data.recording_input import Audio
from hsjax.data.records import DEVELOPMENT_FOLDS, PATIENT_PREFIX
from hsjax.data.sheets.class_names import is_healthy
from hsjax.data.sheets.columns import NO_COLUMN, key_of
from hsjax.data.sheets.labelling import Labelling
from hsjax.data.sheets.pairing import subjects_of
from hsjax.data.sheets.study import LABEL
from hsjax.data.sheets.values import to_number
from hsjax.errors import InputError
from hsjax.evaluation import spelling
from hsjax.io.finding import find_audio

_log = logging.getLogger(__name__)


class Member(NamedTuple):
    """A recording of the study: its name, its patient, its value in each column, and a way to get at its audio."""

    file: str
    patient: str
    values: Mapping[str, Any]
    source: Callable[[], Audio]
    fold: str = ""


@dataclasses.dataclass(frozen=True)
class Cohort:
    """A study's recordings.

    Attributes:
        members: Those to measure.
        columns: The headings of their values.
        compared: The columns whose values are groups.
        notes: Who was left out, and what the reader should check.
    """

    members: list[Member]
    columns: list[str]
    compared: list[str]
    notes: list[str]

    def values_by_patient(self, column: str) -> dict[str, set[Any]]:
        """Returns the values that each patient's recordings have in a column."""
        values = collections.defaultdict[str, set[Any]](set)
        for member in self.members:
            values[member.patient] |= {member.values.get(column)} - {None}
        return values

    def groups(self, column: str) -> dict[str, list[str]]:
        """Returns each group's patients, the healthy group first. A patient needs exactly one value to be in any."""
        known = {patient: min(v) for patient, v in self.values_by_patient(column).items() if len(v) == 1}
        infos = [RecordInfo(patient, columns={"group": value}) for patient, value in known.items()]
        groups = collections.defaultdict(list)
        for patient, name in zip(known, subgroup_values(infos, "group"), strict=True):
            groups[name].append(patient)

        def rank(name: str) -> tuple[bool, float, str]:
            number = to_number(name.partition(" to ")[0])
            is_reference = number is None and (is_healthy(name) or name.startswith("no "))
            return not is_reference, float("inf") if number is None else number, name.casefold()

        return {name: groups[name] for name in sorted(groups, key=rank)}


def read_cohort(study: DataConfig | Dataset, folds: Sequence[str]) -> Cohort:
    """Lists the recordings in these folds. A folder's files are not opened, so that a bad one still has its patient."""
    if isinstance(study, Dataset):
        cohort = _of_dataset(study)
    elif study.dataset != "folder":
        cohort = _of_dataset(load_dataset(study), (*study.targets, *study.subgroups))
    else:
        cohort = _of_folder(study)
    if unknown := set(folds) - {*DEVELOPMENT_FOLDS, "test", "excluded"}:
        raise InputError(f"folds must be among 0 to 4, test and excluded, got {min(unknown)!r}")
    is_split = set(DEVELOPMENT_FOLDS) - set(folds)
    if is_split and set(DEVELOPMENT_FOLDS) & set(folds) and not all(member.fold for member in cohort.members):
        raise InputError("--folds can choose among 0 to 4 only if the sheet gives every recording's fold")
    kept = [member for member in cohort.members if member.fold in folds or not (member.fold or is_split)]
    others = collections.Counter(member.fold or "train" for member in cohort.members)
    others -= collections.Counter(member.fold or "train" for member in kept)
    if not kept:
        raise InputError(f"no recording belongs to folds {', '.join(folds)}")
    notes = [f"{count} recordings of the fold {fold!r} are left out; see --folds" for fold, count in others.items()]
    return dataclasses.replace(cohort, members=kept, notes=cohort.notes + notes)


def _of_dataset(dataset: Dataset, typed: Sequence[str] = ()) -> Cohort:
    spellings = {**{name.lower(): name for name in typed}, **dataset.spellings}
    ids = collections.defaultdict(set)
    for info in dataset.infos:
        is_by_recording = info.group.startswith(PATIENT_PREFIX) and info.subject == info.name
        ids[info.group or info.name].add(info.group.removeprefix(PATIENT_PREFIX) if is_by_recording else info.subject)
    names = [*(task.name for task in dataset.tasks), *dataset.subgroups, *dataset.covariates]
    columns = {name: spellings.get(name, name) for name in names}

    def member(index: int, info: RecordInfo) -> Member:
        known, group = {**info.columns, **info.labels}, info.group or info.name
        patient = min(ids[group]) or group
        values = {heading: _spelt(known.get(name), spellings) for name, heading in columns.items()}
        return Member(info.name, patient, values, lambda: dataset.recordings[index], info.fold)

    members = [member(index, info) for index, info in enumerate(dataset.infos)]
    compared = [*(task.name for task in dataset.tasks if not task.is_numeric), *dataset.subgroups]
    linked = sum(len(names) > 1 for names in ids.values())
    notes = [f"{linked} sets of related subjects count as one patient each, under their first ID"] * bool(linked)
    return Cohort(members, list(columns.values()), [columns[name] for name in dict.fromkeys(compared)], notes)


def _of_folder(config: DataConfig) -> Cohort:
    try:
        labelling = load_labelling(config)
    except InputError as error:
        return _without_label(config, error)
    return _of_labelling(labelling, config)


def _without_label(config: DataConfig, error: InputError) -> Cohort:
    """Reads a study that has nothing to predict, which the reader of labels refused with `error`."""
    if config.targets or config.numeric_targets or config.columns.label_column:
        raise error
    if config.subgroups:
        try:
            return _of_labelling(load_labelling(dataclasses.replace(config, targets=config.subgroups)), config)
        except InputError as second:
            raise InputError(str(second).replace("--targets", "--subgroups")) from second
    files = find_audio([config.data_dir]) if config.data_dir else []
    if not (config.patient_pattern or config.labels or config.metadata) or not files:
        raise error
    infos = describe_files(files, dataclasses.replace(config, score_by="patient"))
    if not infos:
        raise error
    columns = {name: name.lower() for name in config.covariates}
    members = [
        Member(str(path), info.subject, {h: info.columns.get(n) for h, n in columns.items()}, path.__fspath__)
        for path, info in infos.items()
    ]
    _log.info("no label is read: %s", error)
    notes = [f"{path}: has no patient; left out" for path in files if path not in infos]
    return Cohort(members, list(columns), [], notes)


def _of_labelling(labelling: Labelling, config: DataConfig) -> Cohort:
    for note in labelling.notes:
        _log.info("%s", note)
    rows, study, values = labelling.rows, labelling.study, labelling.values
    cells = (cell for row in rows.values() for cell in row.cells)
    headings = {cell.name: "label" if cell.heading == "subfolder" else cell.heading for cell in cells}
    tasks = dict(zip([LABEL] * (LABEL in headings) + list(study.all_targets), values.is_numeric, strict=True))
    # Where a heading has two uses, the last one counts.
    names = {headings.get(name, name): name for name in (*tasks, *study.covariates, *study.subgroups)}
    is_group = {LABEL, *study.targets, *study.subgroups}
    ids = subjects_of(rows)
    first_ids = {row.patient: ids[path] for path, row in rows.items()}

    def member(path: Path, labels: Mapping[str, Any], columns: Mapping[str, Any]) -> Member:
        row, by_name = rows[path], {name: labels.get(task) for name, task in tasks.items()}
        known = by_name | {name: v for name, v in columns.items() if not _is_answer(by_name.get(name), name, config)}
        spelt = {heading: _spelt(known.get(name), labelling.spellings) for heading, name in names.items()}
        person = labelling.persons.get(row.patient, row.patient)
        patient = first_ids.get(person) or person or str(path)
        return Member(str(path), patient, spelt, path.__fspath__, row.fold)

    members = list(map(member, rows, values.labels, values.columns))
    notes = [
        *labelling.doubts,
        *labelling.without_file,
        *(f"{p}: has no label; left out" for p in labelling.without_label),
    ]
    notes += [note for note in labelling.notes if note.endswith("left out") or "several IDs" in note]
    if (
        unknown := sum(not row.patient for row in rows.values())
    ) and config.columns.patient_column.casefold() != NO_COLUMN:
        notes.append(
            f"{unknown} recordings have no patient, and count as one each. If a person has several, the intervals are "
            "too narrow; give a patient column or --patient_pattern, or --patient_column=none if no person has two"
        )
    return Cohort(members, list(names), [heading for heading, name in names.items() if name in is_group], notes)


def _spelt(value: Any, spellings: spelling.Spellings) -> Any:
    return spelling.spelt(value, spellings) if isinstance(value, str) else value


def _is_answer(value: Any, name: str, config: DataConfig) -> bool:
    """Tells whether a column that was read both ways is a target that the user named, which then keeps its classes."""
    return value is not None and key_of(name) in map(key_of, config.targets)
