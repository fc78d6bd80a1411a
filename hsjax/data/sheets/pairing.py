"""Joining sheets to files: on a file's name, or on its patient."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from hsjax.data.sheets.columns import key_of
from hsjax.data.sheets.file_index import FileIndex
from hsjax.data.sheets.patients import PatientIndex, words_of
from hsjax.data.sheets.reading import IN_ROW, Sheet, SheetRow
from hsjax.errors import InputError


class Pairing:
    """Gathers what the sheets say about each file.

    Attributes:
        rows: A row per file that any sheet covers, merged from all of them.
    """

    def __init__(self, root: Path, files: list[Path], patient_pattern: str = "") -> None:
        self.root, self.files, self.index = root, files, FileIndex(root, files)
        self.rows: dict[Path, SheetRow] = {}
        try:
            self._pattern = re.compile(patient_pattern) if patient_pattern else None
        except re.error as error:
            raise InputError(f"--patient_pattern is no regular expression ({error})") from error

    def join(self, sheet: Sheet) -> tuple[set[Path], list[SheetRow]]:
        """Adds a sheet. Returns the files that it covers, and its rows that have none."""
        own_files = {} if sheet.has_files else self._files_by_patient(sheet)
        self._require_clear_ids(sheet)
        firsts: dict[Path, SheetRow] = {}
        without_file = []
        for row in sheet.rows:
            place = f"{sheet.path}, row {row.number}"
            found = self.index.find(row.file) if row.file else own_files.get(row.patient, [])
            if row.file and len(found) > 1:
                names = " or ".join(str(file.relative_to(self.root)) for file in found[:3])
                raise InputError(f"{place}: {row.file!r} could be {names}; give its folder and extension")
            if not found:
                without_file.append(row)
            for file in found:
                _require_same(sheet, firsts.setdefault(file, row), row)
                self.rows[file] = _merged(self.rows[file], row, place) if file in self.rows else row
        return set(firsts), without_file

    def add_patients(self, files: Iterable[Path]) -> None:
        """Gives each of these files that has no patient the one that the pattern finds, if it finds any."""
        for file in files:
            row = self.rows.get(file, SheetRow(0))
            if not row.patient and (found := self._by_pattern(file)):
                self.rows[file] = dataclasses.replace(row, patient=found.casefold(), patient_id=found)

    def _require_clear_ids(self, sheet: Sheet) -> None:
        """Where files and patients are both numbered, a second sheet's `id` could be either."""
        headings = [sheet.header[at] for at in sheet.roles["file"]]
        if not self.rows or sheet.roles.get("patient") or list(map(key_of, headings)) != ["id"]:
            return
        owners = {file: words_of(row.patient) for file, row in self.rows.items()}
        named = [
            (words_of(row.file), file) for row in sheet.rows for file in self.index.find(row.file) if file in owners
        ]
        known = set(owners.values())
        if all(own in known for own, _ in named) and any(own != owners[file] for own, file in named):
            raise InputError(
                f"{sheet.path}, row {sheet.header_row}: the column {headings[0]!r} could name the patients or the "
                "files; call it 'patient' or 'file'"
            )

    def _by_pattern(self, file: Path) -> str:
        found = self._pattern and self._pattern.search(file.relative_to(self.root).as_posix())
        return found[min(found.re.groups, 1)] or "" if found else ""

    def _files_by_patient(self, sheet: Sheet) -> dict[str, list[Path]]:
        people = {words_of(row.patient): row.patient for row in sheet.rows}
        index, own_files = PatientIndex(row.patient for row in sheet.rows), collections.defaultdict(list)
        for file in self.files:
            known = _id_of(self.rows.get(file, SheetRow(0))) or ("" if sheet.roles["label"] else self._by_pattern(file))
            if known:
                named = {people[words_of(known)]} if words_of(known) in people else set()
            else:
                named = index.of_file(file.relative_to(self.root))
            if len(named) > 1:
                raise InputError(
                    f"{file}: could be of patient {' or '.join(sorted(named))}; give {sheet.path} a column of files"
                )
            for patient in named:
                own_files[patient].append(file)
        return own_files


def files_first(sheets: Sequence[Sheet]) -> list[Sheet]:
    """A sheet of files may tell the patients on which a sheet of patients joins."""
    return sorted(sheets, key=lambda sheet: not sheet.has_files)


def subjects_of(rows: dict[Path, SheetRow]) -> dict[Path, str]:
    """Returns the ID of each file's patient, in one spelling, or an empty text."""
    ids = dict(sorted(((row.patient, row.patient_id) for row in rows.values()), reverse=True))
    return {file: ids[row.patient] for file, row in rows.items()}


def _id_of(row: SheetRow) -> str:
    return "" if row.patient.startswith(IN_ROW) else row.patient


def _require_same(sheet: Sheet, first: SheetRow, row: SheetRow) -> None:
    for role in "label", "patient", "source", "fold":
        if getattr(first, role) != getattr(row, role):
            headings = ", ".join(sheet.header[at] for at in sheet.roles.get(role, ())) or role
            raise InputError(
                f"{sheet.path}, row {row.number}: {row.file or row.patient_id!r} is also in row {first.number}, "
                f"which says something else in the column {headings!r}"
            )


def _merged(first: SheetRow, row: SheetRow, place: str) -> SheetRow:
    if _id_of(first) and _id_of(row) and words_of(first.patient) != words_of(row.patient):
        raise InputError(
            f"{place}: {row.file!r} is of patient {row.patient_id}, and in another sheet of {first.patient_id}"
        )
    person = first if _id_of(first) or not row.patient else row
    filled = {name: getattr(first, name) or getattr(row, name) for name in ("label", "source", "fold", "other_id")}
    return dataclasses.replace(
        first, **filled, patient=person.patient, patient_id=person.patient_id, cells=first.cells + row.cells
    )
