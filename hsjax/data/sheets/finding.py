"""Finding a study's sheets, and making sure that they have the columns that it names."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hsjax.data.sheets.columns import NO_COLUMN, ColumnConfig, NoHeader
from hsjax.data.sheets.reading import Sheet, SheetReader
from hsjax.data.sheets.study import Study
from hsjax.errors import InputError
from hsjax.io.storage import sort_paths
from hsjax.io.tables.reading import SHEET_SUFFIXES, USUAL_SHEET_SUFFIXES, is_workbook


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


def read_details(reader: SheetReader, path: Path) -> list[Sheet]:
    """Reads a sheet that needs no label. Of a workbook it takes the worksheets that add something."""
    sheets = dataclasses.replace(reader, needs_label=False).read(path)
    useful = [s for s in sheets if s.holds(reader.study.names) or (s.has_files and s.roles["patient"])]
    return useful or sheets[:1]


def require_columns(study: Study, sheets: Sequence[Sheet], advice: str = "") -> None:
    """Refuses a study that names a column which no sheet has."""
    for name in study.names:
        if not any(sheet.holds([name]) for sheet in sheets):
            headings: dict[str, list[str]] = {}
            for sheet in sheets:
                headings.setdefault(f"{sheet.path}, row {sheet.header_row},", []).extend(sheet.header)
            raise study.absent(name, headings, advice)


def require_named(columns: ColumnConfig, sheets: Sequence[Sheet]) -> None:
    for flag, text in dataclasses.asdict(columns).items():
        if text.casefold() not in ("", NO_COLUMN) and not any(s.holds([text, *text.split(",")]) for s in sheets):
            raise InputError(
                f"--{flag} names {text!r}, which is no heading in {' or '.join(str(s.path) for s in sheets)}"
            )
