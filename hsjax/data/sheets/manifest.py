"""The manifest: a sheet of each file's patient, fold and labels, which reads back as exactly the same data set."""

import decimal
import re
import urllib.parse
from collections.abc import Sequence
from typing import Any, NamedTuple

from hsjax.data.records import PATIENT_PREFIX, RecordInfo, Task
from hsjax.data.sheets.cells import value_of
from hsjax.io.tables import tidy, unguarded
from hsjax.io.text import format_csv

MARK, VERSIONS = "hsjax_manifest", ("1", "2")  # The last heading, and what its cells hold. 2 has REASON and DETAIL.
HEADINGS = "file", "patient", "fold", "source"
GROUP, REASON, DETAIL = "same_person_as", "left_out", "left_out_detail"
NO_LABEL, UNREADABLE = "no label", "unreadable"  # Why a file is left out.
NO_FILE, REPEATED_ROW = "no file", "repeated row"  # Why a sheet's row is.


class LeftOut(NamedTuple):
    """A file or a sheet's row that gave no recording.

    Attributes:
        reason: One of the four above, or the user's own words in a manifest.
        file: Its name in the data set, or as the sheet has it.
        patient: Their ID, if it is known, spelt as in the manifest's other rows.
        detail: The sheet's row, or what is wrong with the file.
    """

    reason: str
    file: str
    patient: str = ""
    detail: str = ""


def format_manifest(
    infos: Sequence[RecordInfo], tasks: Sequence[Task], columns: Sequence[str] = (), left_out: Sequence[LeftOut] = ()
) -> str:
    """Returns a manifest as CSV, with a column for each task and each of the given `RecordInfo.columns`."""
    persons = [info.group.removeprefix(PATIENT_PREFIX) * (info.group != info.name) for info in infos]
    patients = [person if i.subject in (i.name, "") else i.subject for i, person in zip(infos, persons, strict=True)]
    fixed = [info.name for info in infos], patients, [info.fold for info in infos], [info.source for info in infos]
    table: list[tuple[str, list[Any]]] = list(zip(HEADINGS, fixed, strict=True))
    if any(linked := ["" if one in (p, p.casefold()) else one for one, p in zip(persons, patients, strict=True)]):
        table.append((GROUP, linked))
    further = {name: [info.columns.get(name, "") for info in infos] for name in columns}
    labels = {task.name: [info.labels.get(task.name, "") for info in infos] for task in tasks}
    table += [column for column in (labels | further | labels).items() if column not in table]
    if left_out:
        reasons, files, owners, details = zip(*left_out, strict=True)
        table += [(REASON, [""] * len(infos)), (DETAIL, [""] * len(infos))]
        blanks = [[""] * len(left_out)] * (len(table) - 4)
        added = zip(table, (files, owners, *blanks, reasons, details), strict=True)
        table = [(heading, [*cells, *more]) for (heading, cells), more in added]
    table.append((MARK, [VERSIONS[bool(left_out)]] * (len(infos) + len(left_out))))
    return format_csv(zip(*(map(_escaped, (heading, *cells)) for heading, cells in table), strict=True))


def literal(cell: str) -> str:
    """Returns the text that a manifest's cell stands for."""
    return urllib.parse.unquote(unguarded(cell)) if value_of(cell) else ""


def _escaped(value: Any) -> Any:
    """Encodes, as in a URL, text that a sheet's reader would change. A number keeps all its digits."""
    if not isinstance(value, str):
        return decimal.Decimal(repr(float(value)).removesuffix(".0"))
    if literal(tidy(value)) == value:
        return value
    return re.sub(r"(?s)^.|[^A-Za-z0-9_/.]", lambda found: "".join(f"%{b:02X}" for b in found[0].encode()), value)
