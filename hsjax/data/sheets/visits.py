"""Sheets with several rows for a patient, such as REDCap's row per visit, that give some values only once."""

import collections
from collections.abc import Sequence

from hsjax.data.sheets.cells import NULL_FLAVOURS, Cell, Remarks, place_of, to_number


def carry_to_other_visits(
    column: Sequence[Cell], patients: Sequence[str], recorded: Sequence[bool], remarks: Remarks, *, may_carry: bool
) -> list[Cell]:
    """Fills each empty cell from another row of its patient, or else warns of how many stay empty.

    If any patient has two different values, the column changes from visit to visit, and nothing is filled in.

    Args:
        column: A cell per row.
        patients: Each row's patient, or "".
        recorded: Whether each row names a recording. The others only give values.
        remarks: Gains what was done.
        may_carry: False for a target that is scored by recording, since a diagnosis may hold for one visit only.
    """
    given: dict[str, dict[str, Cell]] = collections.defaultdict(dict)
    has_signs = any("+" in cell.text and to_number(cell.text) is None for cell in column)
    for patient, cell in zip(patients, column, strict=True):
        value = cell.value or "-" * (has_signs and cell.text == "-" and not cell.is_unknown)  # There, a dash is a no.
        if patient and value and value not in NULL_FLAVOURS:
            given[patient].setdefault(value, cell)
    rows = [row for row, cell in enumerate(column) if recorded[row] and not cell.text and patients[row] in given]
    filled = list(column)
    if not rows:
        return filled
    gaps = f"{place_of([column[row] for row in rows])}: {len(rows)} cells are empty where the patient has a value"
    if changing := next((list(cells.values()) for cells in given.values() if len(cells) > 1), None):
        remarks.doubts.append(
            f"{gaps} in another row. They are not filled in, since one patient has {changing[0].text!r} in row "
            f"{changing[0].row} and {changing[1].text!r} in row {changing[1].row}"
        )
    elif not may_carry:
        remarks.doubts.append(
            f"{gaps} in another row. They are not filled in, since a diagnosis can change; if it holds for all of a "
            "patient's rows, copy it or give --score_by=patient"
        )
    else:
        remarks.notes.append(f"{gaps} in another row, and take that")
        for row in rows:
            (source,) = given[patients[row]].values()
            filled[row] = source._replace(is_carried=True)
    return filled
