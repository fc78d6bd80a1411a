"""Accounting for each of a folder's files, and each of its sheet's rows, that gives no labelled recording."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hsjax.data.sheets.manifest import NO_FILE, NO_LABEL, REPEATED_ROW, LeftOut
from hsjax.data.sheets.pairing import Pairing, name_of
from hsjax.data.sheets.reading import Sheet, SheetRow
from hsjax.data.sheets.study import Study


def list_left_out(
    pairing: Pairing, sheets: Sequence[Sheet], labelled: Mapping[Path, SheetRow], study: Study
) -> list[LeftOut]:
    """Lists the files that are not `labelled`, and the rows that have no file or repeat one.

    A row without a file is no loss if its patient has a recording, as with a visit at which none was made.
    """

    def entry(reason: str, file: str, row: SheetRow, sheet: Sheet | None = None) -> LeftOut:
        patient = row.patient_id if study.by_patient else row.patient
        return LeftOut(reason, file, patient, f"{sheet.path.name}, row {row.number}" if sheet else "")

    left_out = [marked for sheet in sheets for marked in sheet.left_out]
    marked_files = {marked.file for marked in left_out if marked.reason not in (NO_FILE, REPEATED_ROW)}
    owners = dict(pairing.rows)
    for sheet in sheets:
        rows = [*sheet.rows, *sheet.unused]
        counted = {row.patient for row in rows if row.file}
        for row, files in zip(rows, pairing.files_of(rows), strict=True):
            owners |= {file: row for file in files if file not in owners}
            if not files and (row.file or row.patient not in counted):
                left_out.append(entry(NO_FILE, row.file, row, sheet))
                counted.add(row.patient)
        left_out += [entry(REPEATED_ROW, row.file, row, sheet) for row in pairing.repeats[sheet.path]]
    names = {file: name_of(file, pairing.root) for file in pairing.files if file not in labelled}
    unmarked = {file: name for file, name in names.items() if name not in marked_files}
    return left_out + [entry(NO_LABEL, name, owners.get(file, SheetRow(0))) for file, name in unmarked.items()]
