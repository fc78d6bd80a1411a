"""Pairing the audio files in a user's folder with their labels, from a sheet or from subfolders."""

import collections
import dataclasses
import functools
import re
from pathlib import Path, PurePosixPath

from hsjax.data import patients
from hsjax.data.class_names import likely_typos
from hsjax.data.columns import NO_COLUMN, ColumnConfig
from hsjax.data.sheets import Sheet, SheetRow, read_sheet
from hsjax.errors import InputError
from hsjax.io.finding import AUDIO_SUFFIXES, audio_below
from hsjax.io.storage import sort_paths
from hsjax.io.tables import SHEET_SUFFIXES, USUAL_SHEET_SUFFIXES, tidy


@dataclasses.dataclass(frozen=True)
class Labelling:
    """What a folder says about its recordings.

    Attributes:
        root: The folder that the names are relative to.
        rows: Each labelled file's row.
        without_file: A message per label whose file is missing.
        without_label: The files that have no label.
        notes: How the labels were read.
        doubts: What looks wrong in them.
    """

    root: Path
    rows: dict[Path, SheetRow]
    without_file: list[str]
    without_label: list[Path]
    notes: list[str]
    doubts: list[str]


def label_folder(
    root: Path, columns: ColumnConfig, *, sheet: Path | None = None, encoding: str = "", patient_pattern: str = ""
) -> Labelling:
    """Uses the given sheet, or else the one sheet at the top of the folder, or else a subfolder per class."""
    while not sheet and len(visible := [p for p in root.glob("[!.]*") if p.name != "__MACOSX"]) == 1:
        if not visible[0].is_dir():
            break
        root = visible[0]  # An archive often wraps everything in one folder.
    files = audio_below(root)
    if not files:
        raise InputError(f"{root}: holds no audio file")
    sheets = [sheet] if sheet else _sheets_in(root, files)
    if len(sheets) > 1:
        raise InputError(f"{root}: holds {', '.join(path.name for path in sheets)}; choose one with --labels")
    if sheets:
        index = _FileIndex(root, files)
        read = read_sheet(sheets[0], columns, encoding=encoding, is_file=functools.cache(lambda n: bool(index.find(n))))
        rows, without_file = _pair(root, files, index, sheets[0], read)
        notes, doubts = read.notes, read.doubts
    else:
        rows, without_file = _from_subfolders(root, files, columns), []
        notes, doubts = [f"{root}: each subfolder is a class"], []
    if patient_pattern:
        rows = {path: _with_patient(row, path.relative_to(root), patient_pattern) for path, row in rows.items()}
        doubts = [doubt for doubt in doubts if "--patient_column" not in doubt]
    unknown = {path.relative_to(root): row.label for path, row in rows.items() if not row.patient}
    if columns.patient_column.casefold() != NO_COLUMN and (doubt := patients.suspect_names(unknown)):
        doubts = [*doubts, doubt]
    doubts = [*doubts, *likely_typos(row.label for row in rows.values())]
    return Labelling(root, rows, without_file, [path for path in files if path not in rows], notes, doubts)


def _from_subfolders(root: Path, files: list[Path], columns: ColumnConfig) -> dict[Path, SheetRow]:
    if {name.casefold() for name in dataclasses.astuple(columns)} - {"", NO_COLUMN}:
        raise InputError(f"{root}: holds no sheet whose columns the flags could name; give --labels=SHEET")
    classes = {path: path.relative_to(root).parts[0] for path in files if path.parent != root}
    if not classes:
        raise InputError(f"{root}: has no labels; give --labels=SHEET, or make a subfolder per class")
    return {path: SheetRow(0, label=tidy(name).casefold()) for path, name in classes.items()}


def _with_patient(row: SheetRow, name: Path, pattern: str) -> SheetRow:
    try:
        found = re.search(pattern, name.as_posix())
    except re.error as error:
        raise InputError(f"--patient_pattern is no regular expression ({error})") from error
    patient = row.patient or (found and found[min(found.re.groups, 1)])
    if not patient:
        raise InputError(f"{name}: --patient_pattern={pattern!r} finds no patient in this name")
    return dataclasses.replace(row, patient=patient.casefold())


def _sheets_in(root: Path, files: list[Path]) -> list[Path]:
    """A table that is named after a recording is that, or its segmentation. `~$` marks Excel's lock files."""
    stems = {path.with_suffix("") for path in files}
    tables = [
        p
        for p in sort_paths(root.glob("[!.~]*"))
        if p.suffix.lower() in SHEET_SUFFIXES and p.with_suffix("") not in stems
    ]
    return [path for path in tables if path.suffix.lower() in USUAL_SHEET_SUFFIXES] or tables


class _FileIndex:
    """Finds files by any tail of their path, in any case, with or without the extension."""

    def __init__(self, root: Path, files: list[Path]) -> None:
        self._whole: dict[str, list[Path]] = collections.defaultdict(list)
        self._tails: dict[str, list[Path]] = collections.defaultdict(list)
        self._root = root
        for path in files:
            for form in path, path.with_suffix(""):
                parts = self._key(form.relative_to(root).as_posix()).split("/")
                self._whole["/".join(parts)].append(path)
                for start in range(len(parts)):
                    self._tails["/".join(parts[start:])].append(path)
            if path.stem.isdecimal() and path.stem.startswith("0"):  # A spreadsheet drops leading zeros.
                self._tails[str(int(path.stem))].append(path)

    @staticmethod
    def _key(name: str) -> str:
        return "/".join(tidy(part) for part in PurePosixPath(name.replace("\\", "/")).parts).casefold()

    def find(self, name: str) -> list[Path]:
        key = self._key(name)
        parts = key.split("/")
        # A longer path may come from another machine, so its leading folders are dropped in turn.
        shortened = (self._whole.get("/".join(parts[start:])) for start in range(1, len(parts)))
        found = self._whole.get(key) or self._tails.get(key) or next(filter(None, shortened), [])
        if not found and key.endswith((*AUDIO_SUFFIXES, ".dat")):  # A WFDB record goes by any of its files.
            return [path for path in self._tails.get(key.rpartition(".")[0], []) if ".hea" in (path.suffix, key[-4:])]
        found = [path for path in found if name in (path.name, path.stem)] or found
        return [path for path in found if path.suffix.lower() in AUDIO_SUFFIXES] or found  # Before its video.


def _pair(
    root: Path, files: list[Path], index: _FileIndex, path: Path, sheet: Sheet
) -> tuple[dict[Path, SheetRow], list[str]]:
    """Returns each file's row, and a message per row without a file."""
    own_files = _files_by_patient(root, files, path, [row.patient for row in sheet.rows if not row.file])
    rows: dict[Path, SheetRow] = {}
    without_file = []
    for row in sheet.rows:
        place, found = f"{path}, row {row.number}", index.find(row.file) if row.file else own_files[row.patient]
        if row.file and len(found) > 1:
            names = " or ".join(str(file.relative_to(root)) for file in found[:3])
            raise InputError(f"{place}: {row.file!r} could be {names}; give its folder and extension")
        if not found:
            without_file.append(
                f"{place}: no audio file is named {repr(row.file) if row.file else f'after {row.patient}'}"
            )
        for file in found:
            first = rows.setdefault(file, row)
            if dataclasses.astuple(first)[2:] != dataclasses.astuple(row)[2:]:
                name = row.file or row.patient
                raise InputError(f"{place}: {name!r} is also in row {first.number}, which says something else")
    if not rows:
        raise InputError(f"{sheet.notes[0]}. So none of its labelled rows names a file in {root}; see --file_column")
    return {file: rows[file] for file in sort_paths(rows)}, without_file


def _files_by_patient(root: Path, files: list[Path], sheet: Path, people: list[str]) -> dict[str, list[Path]]:
    index, own_files = patients.PatientIndex(people), collections.defaultdict(list)
    for file in files if people else ():
        named = index.of_file(file.relative_to(root))
        if len(named) > 1:
            raise InputError(
                f"{file}: could be of patient {' or '.join(sorted(named))}; give {sheet} a column of files"
            )
        for patient in named:
            own_files[patient].append(file)
    return own_files
