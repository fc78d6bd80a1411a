"""The manifest: a sheet of each file's patient, fold and labels, which reads back as exactly the same data set."""

import decimal
import re
import urllib.parse
from collections.abc import Sequence
from typing import Any

from hsjax.data.records import PATIENT_PREFIX, RecordInfo, Task
from hsjax.data.sheets.values import value_of
from hsjax.io.tables import tidy, unguarded
from hsjax.io.text import format_csv

MARK, VERSION = "hsjax_manifest", "1"  # The last heading, and what its cells hold.
HEADINGS = "file", "patient", "fold", "source"
GROUP = "same_person_as"


def format_manifest(infos: Sequence[RecordInfo], tasks: Sequence[Task], columns: Sequence[str] = ()) -> str:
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
    table.append((MARK, [VERSION] * len(infos)))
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
