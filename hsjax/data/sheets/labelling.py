"""Pairing the audio files in a user's folder with their labels, from sheets or from subfolders."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hsjax.data.sheets import patients
from hsjax.data.sheets.columns import NO_COLUMN, ColumnConfig, NoHeader
from hsjax.data.sheets.pairing import Pairing, files_first, subjects_of
from hsjax.data.sheets.reading import Sheet, SheetReader, SheetRow, read_details, require_columns
from hsjax.data.sheets.study import LABEL, Study, Values, read_values
from hsjax.data.sheets.subfolders import read_subfolders, split_of
from hsjax.data.sheets.values import value_of
from hsjax.errors import InputError
from hsjax.io.finding import audio_below
from hsjax.io.storage import sort_paths
from hsjax.io.tables.reading import SHEET_SUFFIXES, USUAL_SHEET_SUFFIXES, is_workbook, tidy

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
    """Uses the given sheet, or else the one at the top of the folder that has labels, or else a subfolder per class."""
    root = root if sheet else _unwrapped(root)
    again = functools.partial(
        label_folder, sheet=sheet, encoding=encoding, patient_pattern=patient_pattern, metadata=metadata, study=study
    )
    files = audio_below(root)
    if not files:
        raise InputError(f"{root}: holds no audio file")
    metadata = metadata and locate(metadata, root)
    pairing, needs_label = Pairing(root, files, patient_pattern), bool(columns.label_column) or not study.all_targets
    reader = SheetReader(columns, pairing.index.find, encoding, study, needs_label, has_partner=bool(metadata))
    main, further, notes = read_sheets(reader, root, [sheet] if sheet else sheets_in(root, files, metadata), metadata)
    inner = _unwrapped(root) if main and main[0].is_manifest else root
    if inner != root and not any((root / row.file).is_relative_to(inner) for row in main[0].rows):
        return again(inner, columns)  # Its names start within the wrapper.
    if not main and needs_label:
        _require_no_column_flags(root, columns, has_sheet=bool(further))
        pairing.rows, notes = read_subfolders(root, files, has_folds=columns.fold_column.casefold() != NO_COLUMN)
    if further:
        require_named(columns, [*main, *further])
    require_columns(study, [*main, *further], "" if metadata else " Give a second sheet as --metadata.")
    covered, without_file = _join(pairing, main, further, study)

    pairing.add_patients(list(pairing.rows))
    rows = {file: pairing.rows[file] for file in files if file in pairing.rows}
    targets = dataclasses.replace(study, covariates=(), subgroups=())
    labels = read_values([row.cells for row in rows.values()], units_of(rows, root, study), targets).labels
    blank = {
        file
        for file, own in zip(rows, labels, strict=True)
        if not own and any(cell.name in study.all_targets for cell in rows[file].cells)
    }
    rows = {file: row for (file, row), own in zip(rows.items(), labels, strict=True) if own}
    unknown = {
        path.relative_to(root): str(own)
        for path, own in zip(rows, filter(None, labels), strict=True)
        if not rows[path].patient
    }
    if patient_pattern and unknown:
        raise InputError(f"{next(iter(unknown))}: --patient_pattern={patient_pattern!r} finds no patient in this name")
    if study.by_patient and len(unknown) == len(rows):
        raise InputError(f"{root}: {NO_PATIENTS}")
    if len(unknown) == len(rows) and main and (heading := main[0].likely_patients):
        # To keep together what is unrelated does no harm, and to split a patient does.
        grouped = again(root, dataclasses.replace(columns, patient_column=heading))
        doubt = (
            f"{main[0].path}: the column {heading!r} repeats as patient IDs do, so each of its values stays in one "
            f"fold; give --patient_column={heading!r} to confirm that, or --patient_column=none"
        )
        return dataclasses.replace(grouped, doubts=[doubt, *grouped.doubts])
    values = read_values([row.cells for row in rows.values()], units_of(rows, root, study), study)
    if study.by_patient:
        _require_one_fold(rows, [*main, *further])

    doubts = [doubt for own in (*main, *further) for doubt in own.doubts if unknown or "--patient_column" not in doubt]
    notes = [*(note for own in (*main, *further) for note in own.notes), *notes]
    is_sorted = all(split_of(name := f.parent.name) or tidy(name).casefold() == row.label for f, row in rows.items())
    doubt = patients.suspect_names(unknown, is_sorted=is_sorted)
    if doubt and columns.patient_column.casefold() != NO_COLUMN:
        doubts.append(doubt)
    for path in {own.path for own in further}:
        if lacking := list(
            dict.fromkeys(row.patient_id or file.name for file, row in rows.items() if file not in covered[path])
        ):
            doubts.append(
                f"{path}: has no row for {', '.join(lacking[:3])}"
                + f" and {len(lacking) - 3} more" * (len(lacking) > 3)
            )
    persons = patients.link_ids({(row.patient, row.other_id) for row in rows.values()})
    if persons and (study.all_targets or study.by_patient):
        notes.append(f"{len(set(persons.values()))} people have several IDs, which stay in one fold")
    elif persons:  # Linking them would change the folds of runs that are already stored.
        doubts.append(
            f"{len(set(persons.values()))} people have several IDs, such as {min(persons)}, which may land in "
            "different folds; name the label's column with --targets to keep them together"
        )
        persons = {}
    persons |= {row.patient: row.person for row in rows.values() if row.person}
    if blank:
        notes.append(f"{len(blank)} recordings, such as {min(blank).name}, have no value for any target; left out")
    without_label = [path for path in files if path not in rows and path not in blank]
    return Labelling(root, rows, without_file, without_label, notes, doubts + values.doubts, study, values, persons)


def locate(sheet: Path, *folders: Path) -> Path:
    """Finds a sheet as named, or else within one of the folders."""
    return next((path for path in (sheet, *(folder / sheet for folder in folders)) if path.exists()), sheet)


def sheets_in(root: Path, files: list[Path], metadata: Path | None) -> list[Path]:
    """A table that is named after a recording is that, or its segmentation. `~$` marks Excel's lock files."""
    stems = {path.with_suffix("") for path in files}
    tables = [
        path
        for path in sort_paths(root.glob("[!.~]*"))
        if path.suffix.lower() in SHEET_SUFFIXES
        and path.with_suffix("") not in stems
        and not (metadata and path.resolve() == metadata.resolve())
    ]
    return [path for path in tables if path.suffix.lower() in USUAL_SHEET_SUFFIXES] or tables


def read_sheets(
    reader: SheetReader, root: Path, paths: Sequence[Path], metadata: Path | None
) -> tuple[list[Sheet], list[Sheet], list[str]]:
    """Returns the sheets that list the recordings, those that add to them, and notes."""
    study, read = reader.study, {}
    for path in paths:
        try:
            read[path] = reader.read(path) if reader.needs_label else read_details(reader, path)
        except InputError as error:
            if len(paths) == 1:
                raise
            if not isinstance(error, NoHeader):
                raise InputError(f"{error}. If that is not the sheet of labels, choose one with --labels") from error
    if len(paths) > 1:
        read = {p: own for p, own in read.items() if reader.needs_label or any(s.holds(study.all_targets) for s in own)}
        if len(read) != 1:
            raise InputError(f"{root}: holds {', '.join(path.name for path in paths)}; choose one with --labels")
    notes = [f"{path}: has no labels, and is passed over" for path in paths if path not in read]
    main = [sheet for own in read.values() for sheet in own]
    if metadata and main and main[0].is_manifest:  # It has taken in the second sheet, and may have been corrected.
        rest: dict[str, Any] = {k: tuple(n for n in own if not main[0].holds([n])) for k, own in study.kinds.items()}
        reader = dataclasses.replace(reader, study=dataclasses.replace(study, **rest))
        if not reader.study.names:
            return main, [], [f"{metadata}: is passed over, since the manifest has all of the columns"]
    further = read_details(reader, metadata) if metadata else []
    absent = [name for name in study.names if not any(sheet.holds([name]) for sheet in (*main, *further))]
    if absent and main and reader.needs_label and is_workbook(main[0].path):
        worksheets = read_details(dataclasses.replace(reader, has_partner=True), main[0].path)
        further += [sheet for sheet in worksheets if sheet.holds(absent)]
    return main, further, notes


def require_named(columns: ColumnConfig, sheets: Sequence[Sheet]) -> None:
    for flag, text in dataclasses.asdict(columns).items():
        if text.casefold() not in ("", NO_COLUMN) and not any(s.holds([text, *text.split(",")]) for s in sheets):
            raise InputError(
                f"--{flag} names {text!r}, which is no heading in {' or '.join(str(s.path) for s in sheets)}"
            )


def units_of(rows: dict[Path, SheetRow], root: Path, study: Study) -> list[str]:
    """Names what each file's cells describe: its patient, or itself."""
    subjects = subjects_of(rows) if study.by_patient else {}
    return [f"patient {subjects[file]}" if subjects.get(file) else str(file.relative_to(root)) for file in rows]


def _join(
    pairing: Pairing, main: list[Sheet], further: list[Sheet], study: Study
) -> tuple[dict[Path, set[Path]], list[str]]:
    """Returns the files that each sheet covers, and a message per label without a file."""
    covered: dict[Path, set[Path]] = {}
    listed: set[Path] = set()
    without_file = []
    for sheet in files_first([*main, *further]):
        found, rest = pairing.join(sheet)
        if not found and sheet.roles["label"]:
            raise InputError(
                f"{sheet.notes[0]}. So none of its labelled rows names a file in {pairing.root}; see --file_column"
            )
        if not found:
            example = f", such as {(rest[0].file or rest[0].patient_id)!r} in row {rest[0].number}," if rest else ""
            raise InputError(
                f"{sheet.notes[0]}. So none of its rows{example} names a recording in {pairing.root} or its patient; "
                "see --file_column and --patient_column, and --metadata for a sheet that gives each file's patient"
            )
        covered.setdefault(sheet.path, set()).update(found)
        is_list = sheet.has_files and any(sheet is own for own in main)
        listed |= found if is_list else set()
        for row in rest:
            answers = [cell.text for cell in row.cells if cell.name in (LABEL, *study.all_targets)]
            if any(map(value_of, answers)) or (is_list and not answers):
                named = repr(row.file) if row.file else f"after {row.patient}"
                without_file.append(f"{sheet.path}, row {row.number}: no audio file is named {named}")
    # A recording that the main sheet leaves out stays out, whatever is known of its patient.
    pairing.rows = {file: row for file, row in pairing.rows.items() if file in listed or not listed}
    return covered, without_file


def _require_one_fold(rows: dict[Path, SheetRow], sheets: Sequence[Sheet]) -> None:
    firsts: dict[str, SheetRow] = {}
    for row in rows.values():
        if row.patient and (first := firsts.setdefault(row.patient, row)).fold != row.fold:
            sheet, at = next((s, at) for s in sheets for role in ("fold", "split") for at in s.roles.get(role, ()))
            raise InputError(
                f"{sheet.path}, row {row.number}, column {sheet.header[at]!r}: patient {row.patient_id} is in another "
                f"fold in row {first.number}; a patient who is scored must lie in one"
            )


def _unwrapped(root: Path) -> Path:
    """An archive often wraps everything in one folder."""
    while len(visible := [p for p in root.glob("[!.]*") if p.name != "__MACOSX"]) == 1 and visible[0].is_dir():
        root = visible[0]
    return root


def _require_no_column_flags(root: Path, columns: ColumnConfig, *, has_sheet: bool) -> None:
    named = [columns.label_column] if has_sheet else dataclasses.astuple(columns)
    if {name.casefold() for name in named} - {"", NO_COLUMN}:
        raise InputError(f"{root}: holds no sheet whose columns the flags could name; give --labels=SHEET")
