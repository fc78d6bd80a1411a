"""Reading a sheet into a row per recording or per patient, as its `Layout` describes it."""

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path

from hsjax.compat import labels as former_labels
from hsjax.data.sheets import manifest, patients
from hsjax.data.sheets.cells import NULL_FLAVOURS, Cell, Remarks, value_of
from hsjax.data.sheets.class_names import is_healthy
from hsjax.data.sheets.columns import find_column, has_visits, label_names
from hsjax.data.sheets.layout import Layout, SheetQuery, columns_of, guess_layouts
from hsjax.data.sheets.study import LABEL, LABEL_TASK, Study
from hsjax.data.sheets.values import is_yes, read_classes, read_folds, read_one_hot
from hsjax.data.sheets.visits import carry_to_other_visits
from hsjax.errors import InputError
from hsjax.io.tables import Table, read_tables

IN_ROW = "in row "  # Begins the name of a patient who has a row of files and no ID.


@dataclasses.dataclass(frozen=True)
class SheetRow:
    """What a sheet says about one recording or, if `file` is empty, about all of a patient's recordings.

    Attributes:
        number: The row's number in the sheet.
        file: The file's name, as written.
        label: The class, in lower case.
        patient: The patient, in lower case and in one spelling for all their rows.
        source: The site or device, in lower case.
        fold: The fold, or empty if hsjax is to choose it.
        patient_id: The patient, as written.
        other_id: Another patient who is the same person.
        cells: The cells of the label and of the study's columns.
        person: The ID under which a manifest keeps this patient with their other IDs.
    """

    number: int
    file: str = ""
    label: str = ""
    patient: str = ""
    source: str = ""
    fold: str = ""
    patient_id: str = ""
    other_id: str = ""
    cells: tuple[Cell, ...] = ()
    person: str = ""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table that has been read.

    Attributes:
        path: Its file.
        layout: How it was read.
        rows: The result.
        notes: What was filled in, for the user.
        doubts: What the user should check.
        columns: The cells below the header, by column.
        answers: For each row of `columns`, its labels and targets as one text. It is empty if the sheet has neither.
        used: The positions in `columns` of the rows that gave a result.
        unused: The rows that name a file or a patient, and have no label or no file.
        left_out: Those that a manifest says to leave out.
    """

    path: Path
    layout: Layout
    rows: list[SheetRow]
    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)
    columns: list[list[str]] = dataclasses.field(default_factory=list)
    answers: list[str] = dataclasses.field(default_factory=list)
    used: list[int] = dataclasses.field(default_factory=list)
    unused: list[SheetRow] = dataclasses.field(default_factory=list)
    left_out: list[manifest.LeftOut] = dataclasses.field(default_factory=list)

    @property
    def has_files(self) -> bool:
        """Whether its rows name files, and not just patients."""
        return any(row.file for row in self.rows)

    @property
    def label_texts(self) -> list[str]:
        """The headings and cells of its label's columns, as they are written. A manifest gives none."""
        found = self.layout.columns("label") if self.columns else ()
        return [text for at in found for text in (self.layout.header[at], *self.columns[at])]

    def holds(self, names: Iterable[str]) -> bool:
        """Tells whether it has any of these columns."""
        return any(find_column(self.layout.headings, name) for name in names)

    def describe(self, study: Study) -> str:
        """Says in words which column was used for what."""
        return f"{self.path}: {self.layout.describe(study)}"


def read_file(path: Path, query: SheetQuery, encoding: str = "") -> list[Sheet]:
    """Guesses a file's layout and reads it. Returns a text file's one sheet, or each worksheet that can be used."""
    tables, is_workbook, warnings = read_tables(path, encoding=encoding)
    layouts = guess_layouts(path, tables, query, is_workbook=is_workbook)
    sheets = [read_sheet(path, table, layout, query.study) for table, layout in layouts]
    if query.needs_label:
        # A sheet of recordings comes before one of their patients' details.
        sheets = [sheet for sheet in sheets if sheet.has_files] or sheets
        if len(sheets) > 1:
            raise InputError(f"{path}: {len(sheets)} worksheets hold labels; keep one, or name the --label_column")
    return [dataclasses.replace(sheet, doubts=[*warnings, *sheet.doubts]) for sheet in sheets]


def read_details(path: Path, query: SheetQuery, encoding: str = "") -> list[Sheet]:
    """Reads a file that needs no label. Of a workbook, it returns the worksheets that add something."""
    sheets = read_file(path, dataclasses.replace(query, needs_label=False), encoding)
    useful = [s for s in sheets if s.holds(query.study.names) or (s.has_files and s.layout.columns("patient"))]
    return useful or sheets[:1]


def require_columns(study: Study, sheets: Sequence[Sheet], advice: str = "") -> None:
    """Refuses a study that names a column which no sheet has."""
    for name in study.names:
        if not any(sheet.holds([name]) for sheet in sheets):
            raise study.absent(name, headings_by_place(sheets), advice)


def headings_by_place(sheets: Sequence[Sheet]) -> dict[str, list[str]]:
    """Returns the sheets' headings, under their file and row as a message gives them."""
    headings: dict[str, list[str]] = {}
    for sheet in sheets:
        headings.setdefault(f"{sheet.path}, row {sheet.layout.header_row},", []).extend(sheet.layout.headings)
    return headings


def read_sheet(path: Path, table: Table, layout: Layout, study: Study) -> Sheet:
    """Reads a table's rows as the layout describes them."""
    if layout.is_manifest:
        return _read_manifest(path, table, layout)
    body, header = layout.body(table), layout.header
    for number, cells in body:
        if any(cells[len(header) :]):
            raise InputError(f"{path}, row {number}: more cells than the header has; quote text that holds a separator")
    numbers, columns = [number for number, _ in body], columns_of(body, len(header))
    people, notes = _read_patients(path, layout, columns, numbers, study)
    remarks = Remarks(notes, [])
    ids = _cells_of("patient", layout, columns)
    spellings = {value_of(cell): cell for cell in sorted(ids, reverse=True)} | {"": ""}
    for at in layout.columns("patient"):
        remarks.doubts.extend(patients.merged_ids(_cells("patient", path, header[at], ids, numbers), people))
    file_columns = layout.columns("file")
    files = [[columns[at][row] for at in file_columns if columns[at][row]] for row in range(len(body))]
    if len(file_columns) > 1:
        files = [list(filter(value_of, names)) for names in files]

    def column_at(at: int, name: str) -> Sequence[Cell]:
        """Returns a column's cells, with the values that a patient has in only one of their rows."""
        cells = study.with_missing_codes(_cells(name, path, header[at] or LABEL_TASK, columns[at], numbers))
        may_carry = study.by_patient or name not in (LABEL, *study.all_targets)
        is_ticked = not may_carry and all(is_yes(c.text) for c in cells if c.text)  # Empty cells then mean no.
        if study.has_former_labels or is_ticked:
            return cells
        return carry_to_other_visits(cells, people, list(map(bool, files)), remarks, may_carry=may_carry)

    def values_in(role: str) -> list[str]:
        if (found := layout.columns(role)) and has_visits(header):
            return [value_of(cell.text) for cell in column_at(found[0], f"the {role}")]
        return list(map(value_of, _cells_of(role, layout, columns)))

    sources, folds, splits, other_ids = map(values_in, ("source", "fold", "split", "other ID"))
    named = {name: column_at(at, name) for name, at in layout.study_columns.items()}
    labels = [""] * len(body)
    if label_columns := layout.columns("label"):
        labels = _read_labels([column_at(at, LABEL) for at in label_columns], remarks, study) if body else []
        named[LABEL] = _cells(LABEL, path, ", ".join(header[at] for at in label_columns) or LABEL_TASK, labels, numbers)
    targets = [named[name] for name in (LABEL, *study.all_targets) if name in named]
    answers = [" ".join(filter(None, (cell.value for cell in row))) for row in zip(*targets, strict=True)]

    used = [row for row in range(len(body)) if files[row] or (people[row] and not file_columns)]
    if not file_columns and not label_columns:  # Such as a row of means, which is not the patient above.
        used = [row for row in used if not patients.continues(ids[row])]
    used = [row for row in used if labels[row] or not label_columns or study.all_targets]
    placed = [row for row in used if not targets or answers[row] or folds[row] or splits[row]]
    places = [f"{path}, row {numbers[row]}" for row in placed]
    fold_of = dict(
        zip(placed, read_folds([folds[r] for r in placed], places, [splits[r] for r in placed]), strict=True)
    )
    rows = [
        SheetRow(
            numbers[row],
            file,
            labels[row],
            people[row],
            sources[row],
            fold_of.get(row, ""),
            patient_id=spellings.get(people[row], people[row]),
            other_id=other_ids[row],
            cells=tuple(column[row] for column in named.values()),
        )
        for row in used
        for file in files[row] or [""]
    ]
    unused = [
        SheetRow(numbers[row], file, patient=people[row], patient_id=spellings.get(people[row], people[row]))
        for row in sorted(set(range(len(body))) - set(used))
        for file in files[row] or [""] * bool(value_of(ids[row]))
    ]
    return Sheet(path, layout, rows, notes, remarks.doubts, columns, answers, used, unused)


def _read_patients(
    path: Path, layout: Layout, columns: list[list[str]], numbers: list[int], study: Study
) -> tuple[list[str], list[str]]:
    """Returns each row's patient, and notes. It fills in those of `columns` that are given once per patient."""
    if layout.row_is_patient:
        return [f"{IN_ROW}{number}" for number in numbers], [f"{path}: each row is taken as one patient"]
    ids = _cells_of("patient", layout, columns)
    if not layout.columns("patient"):
        return ids, []
    people = patients.fill_patients(ids, _cells_of("file", layout, columns))
    if not study.has_former_labels:
        people = ["" if person in NULL_FLAVOURS else person for person in people]
    if not (continued := patients.continued_rows(ids, people)):
        return people, []
    first = {person: row for row, person in reversed(list(enumerate(people))) if row not in continued}
    for cells in (columns[at] for group in layout.once_per_patient.values() for at in group):
        for row in continued:
            cells[row] = cells[first[people[row]]]
    filled = ", ".join(["patient", *layout.once_per_patient])
    return people, [f"{path}: {len(continued)} rows name no patient, and take the {filled} of a row that does"]


def _read_labels(columns: list[Sequence[Cell]], remarks: Remarks, study: Study) -> list[str]:
    """Returns each row's class, or "", given the label's one column or its column per class."""
    headings, texts = [column[0].heading for column in columns], [[cell.text for cell in column] for column in columns]
    names = label_names(headings[0])
    if not study.has_former_labels:
        classes = read_one_hot(columns) if len(columns) > 1 else read_classes(columns[0], remarks, names)
        return [name or "" for name in classes]
    if len(columns) > 1:
        return former_labels.read_one_hot(headings, texts)
    return former_labels.read_label_column(texts[0], **names._asdict(), asks_health=is_healthy(headings[0]))


def _read_manifest(path: Path, table: Table, layout: Layout) -> Sheet:
    """Reads a manifest's cells as they stand, and fills in nothing."""
    header, body = layout.header, table[1:]
    numbers = [number for number, _ in body]
    columns = [list(map(manifest.literal, cells)) for cells in columns_of(body, len(header))]
    if set(columns[header.index(manifest.MARK)]) - {*manifest.VERSIONS, ""}:
        raise InputError(f"{path}: this manifest needs a later hsjax, or its cells have left their columns")
    files, ids = _cells_of("file", layout, columns), _cells_of("patient", layout, columns)
    labels, sources, folds, persons = (
        [cell.casefold() for cell in _cells_of(role, layout, columns)]
        for role in ("label", "source", "fold", "other ID")
    )
    named = [_cells(name, path, header[at], columns[at], numbers) for name, at in layout.study_columns.items()]
    if layout.columns("label"):
        named.append(_cells(LABEL, path, LABEL_TASK, labels, numbers))
    reasons, details = (_cells_of(role, layout, columns) for role in (manifest.REASON, manifest.DETAIL))
    for row in range(len(body)):  # A label that the user has filled in brings its file back.
        if reasons[row] == manifest.NO_LABEL and any(column[row].text for column in named):
            reasons[row] = ""
    used = [row for row in range(len(body)) if files[row] and not reasons[row]]
    places = [f"{path}, row {numbers[row]}" for row in used]
    rows = [
        SheetRow(
            numbers[row],
            files[row],
            labels[row],
            ids[row].casefold(),
            sources[row],
            fold,
            patient_id=ids[row],
            cells=tuple(column[row] for column in named),
            person=persons[row],
        )
        for row, fold in zip(used, read_folds([folds[row] for row in used], places), strict=True)
    ]
    left_out = [manifest.LeftOut(*cells) for cells in zip(reasons, files, ids, details, strict=True) if cells[0]]
    notes = [f"{path}: {len(left_out)} rows are marked as {manifest.REASON}"] * bool(left_out)
    return Sheet(path, layout, rows, notes, left_out=left_out)


def _cells_of(role: str, layout: Layout, columns: list[list[str]]) -> list[str]:
    """Returns the cells of a role's first column, or empty ones if the sheet has none."""
    return columns[found[0]] if (found := layout.columns(role)) else [""] * len(columns[0])


def _cells(name: str, path: Path, heading: str, texts: Sequence[str], numbers: Sequence[int]) -> list[Cell]:
    sheet = str(path)
    return [Cell(name, text, sheet, heading, number) for text, number in zip(texts, numbers, strict=True)]
