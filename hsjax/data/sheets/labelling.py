"""Pairing the audio files in a user's folder with their labels, from sheets or from subfolders."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hsjax.data.sheets import patients
from hsjax.data.sheets.columns import NO_COLUMN, ColumnConfig, NoHeader
from hsjax.data.sheets.layout import PatientColumns, SheetQuery, guess_patient_columns
from hsjax.data.sheets.left_out import list_left_out
from hsjax.data.sheets.manifest import LeftOut
from hsjax.data.sheets.pairing import Pairing, files_first, name_of, subjects_of
from hsjax.data.sheets.reading import Sheet, SheetRow, read_details, read_file, require_columns
from hsjax.data.sheets.spellings import find_spellings
from hsjax.data.sheets.study import LABEL, Study, Values, read_values
from hsjax.data.sheets.subfolders import read_splits, read_subfolders, split_of
from hsjax.errors import InputError
from hsjax.io.finding import audio_below
from hsjax.io.storage import sort_paths
from hsjax.io.tables import SHEET_SUFFIXES, USUAL_SHEET_SUFFIXES, is_workbook, tidy

NO_PATIENTS = "--score_by=patient needs to know each recording's patient; give a patient column or --patient_pattern"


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
        study: The columns that were asked for.
        values: Their values, in the order of `rows`.
        persons: For each patient who has several IDs, the first of them.
        left_out: Each file that is not among `rows`, and each row of the main sheet that gave no file.
        spellings: How the sheets or subfolders spell each column, class and category.
        sheets: The files that were read.
    """

    root: Path
    rows: dict[Path, SheetRow]
    without_file: list[str]
    without_label: list[Path]
    notes: list[str]
    doubts: list[str]
    study: Study
    values: Values
    persons: dict[str, str]
    left_out: list[LeftOut] = dataclasses.field(default_factory=list)
    spellings: dict[str, str] = dataclasses.field(default_factory=dict)
    sheets: tuple[Path, ...] = ()


def label_folder(
    root: Path,
    columns: ColumnConfig,
    *,
    sheet: Path | None = None,
    encoding: str = "",
    patient_pattern: str = "",
    metadata: Path | None = None,
    study: Study,
) -> Labelling:
    """Labels a folder's files from the given sheet, or else from one at its top, or else from a subfolder per class.

    An unlabelled study takes every file, and reads no sheet but `metadata`.
    """
    root = root if sheet else _unwrapped(root)
    again = functools.partial(
        label_folder, sheet=sheet, encoding=encoding, patient_pattern=patient_pattern, metadata=metadata, study=study
    )
    metadata = metadata and locate(metadata, root)

    def is_sheet(path: Path) -> bool:
        return path in (sheet, metadata) or (not sheet and path.parent == root and path.suffix in USUAL_SHEET_SUFFIXES)

    files = audio_below(root, is_expected=is_sheet)
    if not files:
        raise InputError(f"{root}: holds no audio file")
    pairing, has_folds = Pairing(root, files, patient_pattern), columns.fold_column.casefold() != NO_COLUMN
    needs_label = not study.is_unlabelled and (bool(columns.label_column) or not study.all_targets)
    query = SheetQuery(columns, pairing.index.find, study, needs_label, has_partner=bool(metadata))
    paths = [sheet] if sheet else [] if study.is_unlabelled else _sheets_in(root, files, metadata)
    main, further, notes = _read_sheets(root, paths, metadata, query, encoding)
    sheets = [*main, *further]
    inner = _unwrapped(root) if main and main[0].layout.is_manifest else root
    if inner != root and not any((root / row.file).is_relative_to(inner) for row in main[0].rows):
        return again(inner, columns)  # Its names start within the wrapper.
    if not main and needs_label:
        _require_no_column_flags(root, columns, has_sheet=bool(further))
        pairing.rows, notes = read_subfolders(root, files, has_folds=has_folds)
    if further:
        _require_flagged_columns(columns, sheets)
    require_columns(study, sheets, "" if metadata else " Give a second sheet as --metadata.")
    covered, without_file = _join(pairing, main, further, study)
    if study.is_unlabelled:
        notes += _add_every_file(pairing, further, columns, has_folds=has_folds)
    pairing.add_patients(list(pairing.rows))
    rows, labels, blank = _labelled_rows(pairing, study)

    no_patient = {path.relative_to(root): labels[path] for path, row in rows.items() if not row.patient}
    if patient_pattern and no_patient:
        first = next(iter(no_patient))
        raise InputError(f"{first}: --patient_pattern={patient_pattern!r} finds no patient in this name")
    if study.by_patient and len(no_patient) == len(rows):
        raise InputError(f"{root}: {NO_PATIENTS}")
    guesses = [_patient_columns(one, columns) for one in sheets]
    if len(no_patient) == len(rows) and main and (heading := guesses[0].likely):
        # Keeping unrelated recordings in one fold does no harm, but splitting a patient does.
        grouped = again(root, dataclasses.replace(columns, patient_column=heading))
        doubt = (
            f"{main[0].path}: the column {heading!r} repeats as patient IDs do, so each of its values stays in one "
            f"fold; give --patient_column={heading!r} to confirm that, or --patient_column=none"
        )
        return dataclasses.replace(grouped, doubts=[doubt, *grouped.doubts])
    values = read_values([row.cells for row in rows.values()], units_of(rows, root, study), study)
    if study.by_patient:
        _require_one_fold(rows, sheets)

    notes = [*(note for one in sheets for note in (one.describe(study), *one.notes)), *notes, *values.notes]
    doubts = [
        f"{one.path}: the ignored column {heading!r} looks like patient IDs, and one patient's recordings may land in "
        f"several folds; give --patient_column={heading!r}, or --patient_column=none if it is not"
        for one, guess in zip(sheets, guesses, strict=True)
        for heading in guess.suspected
        if no_patient
    ]
    doubts += [doubt for one in sheets for doubt in one.doubts]
    is_sorted = all(split_of(name := f.parent.name) or tidy(name).casefold() == row.label for f, row in rows.items())
    doubt = patients.suspect_names(no_patient, is_sorted=is_sorted)
    if doubt and columns.patient_column.casefold() != NO_COLUMN:
        doubts.append(doubt)
    doubts += _missing_rows(rows, {one.path: covered[one.path] for one in further})
    persons = _link_persons(rows, study, notes, doubts)
    if blank:
        name = min(blank).name
        which = f"{len(blank)} recordings, such as {name}, have" if len(blank) > 1 else f"{name} has"
        notes.append(f"{which} no value for any target; left out")
    marked = {entry.file for one in (sheets if study.is_unlabelled else main) for entry in one.left_out}
    without_label = [p for p in files if p not in rows and p not in blank and name_of(p, root) not in marked]
    left_out, doubts = list_left_out(pairing, main or further, rows, study), doubts + values.doubts
    folders = (tidy(part) for path in rows for part in path.relative_to(root).parts[:-1])
    label_texts = [text for one in main for text in one.label_texts] if main or not needs_label else folders
    spellings = find_spellings(values, (row.cells for row in rows.values()), label_texts)
    read = tuple(one.path for one in sheets)
    return Labelling(
        root, rows, without_file, without_label, notes, doubts, study, values, persons, left_out, spellings, read
    )


def locate(sheet: Path, *folders: Path) -> Path:
    """Finds a sheet as named, or else within one of the folders."""
    return next((path for path in (sheet, *(folder / sheet for folder in folders)) if path.exists()), sheet)


def units_of(rows: dict[Path, SheetRow], root: Path, study: Study) -> list[str]:
    """Names what each file's cells describe: its patient, or the file itself."""
    subjects = subjects_of(rows) if study.by_patient else {}
    return [f"patient {subjects[file]}" if subjects.get(file) else str(file.relative_to(root)) for file in rows]


def _unwrapped(root: Path) -> Path:
    """Descends through folders that hold just one folder, as an unpacked archive often does."""
    while len(visible := [p for p in root.glob("[!.]*") if p.name != "__MACOSX"]) == 1 and visible[0].is_dir():
        root = visible[0]
    return root


def _sheets_in(root: Path, files: list[Path], metadata: Path | None) -> list[Path]:
    """Returns the label sheets in a folder. A table with the same stem as a recording is not one."""
    stems = {path.with_suffix("") for path in files}
    tables = [
        path
        for path in sort_paths(root.glob("[!.~]*"))  # Excel's lock files begin with a tilde.
        if path.suffix.lower() in SHEET_SUFFIXES
        and path.with_suffix("") not in stems
        and not (metadata and path.resolve() == metadata.resolve())
    ]
    return [path for path in tables if path.suffix.lower() in USUAL_SHEET_SUFFIXES] or tables


def _read_sheets(
    root: Path, paths: Sequence[Path], metadata: Path | None, query: SheetQuery, encoding: str
) -> tuple[list[Sheet], list[Sheet], list[str]]:
    """Returns the sheets that list the recordings, those that add to them, and notes."""
    study, read = query.study, {}
    for path in paths:
        try:
            read[path] = (read_file if query.needs_label else read_details)(path, query, encoding)
        except InputError as error:
            if len(paths) == 1:
                raise
            if not isinstance(error, NoHeader):
                raise InputError(f"{error}. If that is not the sheet of labels, choose one with --labels") from error
    if len(paths) > 1:
        if not query.needs_label:
            read = {path: sheets for path, sheets in read.items() if any(s.holds(study.all_targets) for s in sheets)}
        if len(read) != 1:
            raise InputError(f"{root}: holds {', '.join(path.name for path in paths)}; choose one with --labels")
    notes = [f"{path}: has no labels, and is passed over" for path in paths if path not in read]
    main = [sheet for sheets in read.values() for sheet in sheets]
    if metadata and main and main[0].layout.is_manifest:  # It includes the second sheet, and may have been corrected.
        rest: dict[str, Any] = {
            k: tuple(n for n in names if not main[0].holds([n])) for k, names in study.kinds.items()
        }
        query = dataclasses.replace(query, study=dataclasses.replace(study, **rest))
        if not query.study.names:
            return main, [], [f"{metadata}: is passed over, since the manifest has all of the columns"]
    further = read_details(metadata, query, encoding) if metadata else []
    absent = [name for name in study.names if not any(sheet.holds([name]) for sheet in (*main, *further))]
    if absent and main and query.needs_label and is_workbook(main[0].path):
        worksheets = read_details(main[0].path, dataclasses.replace(query, has_partner=True))
        further += [sheet for sheet in worksheets if sheet.holds(absent)]
    return main, further, notes


def _join(
    pairing: Pairing, main: list[Sheet], further: list[Sheet], study: Study
) -> tuple[dict[Path, set[Path]], list[str]]:
    """Joins the sheets to the files. Returns the files that each sheet covers, and a message per label without one."""
    covered: dict[Path, set[Path]] = {}
    listed: set[Path] = set()
    without_file = []
    for sheet in files_first([*main, *further]):
        found, rest = pairing.join(sheet)
        if not found and sheet.layout.columns("label"):
            raise InputError(
                f"{sheet.describe(study)}. So none of its labelled rows names a file in {pairing.root}; "
                "see --file_column"
            )
        if not found:
            example = f", such as {(rest[0].file or rest[0].patient_id)!r} in row {rest[0].number}," if rest else ""
            raise InputError(
                f"{sheet.describe(study)}. So none of its rows{example} names a recording in {pairing.root} or its "
                "patient; see --file_column and --patient_column, and --metadata for a sheet that gives each file's "
                "patient"
            )
        covered.setdefault(sheet.path, set()).update(found)
        is_list = sheet.has_files and any(sheet is other for other in main)
        listed |= found if is_list else set()
        for row in rest:
            answers = [cell.value for cell in row.cells if cell.name in (LABEL, *study.all_targets)]
            if any(answers) or (is_list and not answers):
                named = repr(row.file) if row.file else f"after {row.patient_id or row.patient}"
                without_file.append(f"{sheet.path}, row {row.number}: no audio file is named {named}")
    # A recording that the main sheet leaves out stays out, whatever is known of its patient.
    pairing.rows = {file: row for file, row in pairing.rows.items() if file in listed or not listed}
    return covered, without_file


def _add_every_file(pairing: Pairing, sheets: list[Sheet], columns: ColumnConfig, *, has_folds: bool) -> list[str]:
    """Gives a row to each file that no manifest leaves out, in the split that its folders name. Returns notes."""
    if not sheets and {name.casefold() for name in dataclasses.astuple(columns)} - {"", NO_COLUMN}:
        raise InputError(f"{pairing.root}: with --labels=none, give the sheet that the flags name as --metadata")
    marked = {entry.file for sheet in sheets for entry in sheet.left_out}
    files = [file for file in pairing.files if file in pairing.rows or name_of(file, pairing.root) not in marked]
    folds, notes = read_splits(pairing.root, files) if has_folds else ([""] * len(files), [])
    for file, fold in zip(files, folds, strict=True):
        row = pairing.rows.get(file, SheetRow(0))
        pairing.rows[file] = dataclasses.replace(row, fold=row.fold or fold)
    return notes


def _labelled_rows(pairing: Pairing, study: Study) -> tuple[dict[Path, SheetRow], dict[Path, str], set[Path]]:
    """Returns the rows that have a label for any task, those labels as text, and the files whose targets are empty."""
    rows = {file: pairing.rows[file] for file in pairing.files if file in pairing.rows}
    if study.is_unlabelled:
        return rows, dict.fromkeys(rows, ""), set()
    targets = dataclasses.replace(study, covariates=(), subgroups=())
    values = read_values([row.cells for row in rows.values()], units_of(rows, pairing.root, study), targets)
    labels = {file: str(by_task) for file, by_task in zip(rows, values.labels, strict=True) if by_task}
    blank = {file for file in rows.keys() - labels if any(cell.name in study.all_targets for cell in rows[file].cells)}
    return {file: rows[file] for file in labels}, labels, blank


def _patient_columns(sheet: Sheet, columns: ColumnConfig) -> PatientColumns:
    """Looks for an overlooked column of patients, in a sheet that has labels and names no patient."""
    if columns.patient_column or not sheet.answers or any(row.patient for row in sheet.rows):
        return PatientColumns([], "")
    return guess_patient_columns(sheet.layout, sheet.columns, sheet.answers, sheet.used)


def _missing_rows(rows: dict[Path, SheetRow], covered: dict[Path, set[Path]]) -> list[str]:
    """Returns a warning per sheet that lacks a row for some of the labelled files."""
    doubts = []
    for path, files in covered.items():
        lacking = list(dict.fromkeys(row.patient_id or file.name for file, row in rows.items() if file not in files))
        if lacking:
            more = f" and {len(lacking) - 3} more" if len(lacking) > 3 else ""
            doubts.append(f"{path}: has no row for {', '.join(lacking[:3])}{more}")
    return doubts


def _link_persons(rows: dict[Path, SheetRow], study: Study, notes: list[str], doubts: list[str]) -> dict[str, str]:
    """Returns the first ID of each patient who has several, and adds a note or a doubt about them."""
    persons = patients.link_ids({(row.patient, row.other_id) for row in rows.values()})
    if persons and (study.all_targets or study.by_patient or study.is_unlabelled):
        notes.append(f"{len(set(persons.values()))} people have several IDs, which stay in one fold")
    elif persons:  # Linking them would change the folds of runs that are already stored.
        doubts.append(
            f"{len(set(persons.values()))} people have several IDs, such as {min(persons)}, which may land in "
            "different folds; name the label's column with --targets to keep them together"
        )
        persons = {}
    return persons | {row.patient: row.person for row in rows.values() if row.person}


def _require_one_fold(rows: dict[Path, SheetRow], sheets: Sequence[Sheet]) -> None:
    firsts: dict[str, SheetRow] = {}
    for row in rows.values():
        if row.patient and (first := firsts.setdefault(row.patient, row)).fold != row.fold:
            sheet, at = next((s, at) for s in sheets for role in ("fold", "split") for at in s.layout.columns(role))
            raise InputError(
                f"{sheet.path}, row {row.number}, column {sheet.layout.header[at]!r}: patient {row.patient_id} is in "
                f"another fold in row {first.number}; a patient who is scored must lie in one"
            )


def _require_flagged_columns(columns: ColumnConfig, sheets: Sequence[Sheet]) -> None:
    for flag, text in dataclasses.asdict(columns).items():
        if text.casefold() not in ("", NO_COLUMN) and not any(s.holds([text, *text.split(",")]) for s in sheets):
            raise InputError(
                f"--{flag} names {text!r}, which is no heading in {' or '.join(str(s.path) for s in sheets)}"
            )


def _require_no_column_flags(root: Path, columns: ColumnConfig, *, has_sheet: bool) -> None:
    named = [columns.label_column] if has_sheet else dataclasses.astuple(columns)
    if {name.casefold() for name in named} - {"", NO_COLUMN}:
        raise InputError(f"{root}: holds no sheet whose columns the flags could name; give --labels=SHEET")
