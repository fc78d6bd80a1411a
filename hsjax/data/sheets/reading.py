"""Reading a sheet: its header, and a row per recording or per patient."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from hsjax.data.sheets import manifest, patients, values
from hsjax.data.sheets.columns import (
    NO_COLUMN,
    ColumnConfig,
    Find,
    NoHeader,
    Roles,
    as_far_as_named,
    assign_roles,
    find_column,
    joins_on,
    key_of,
)
from hsjax.data.sheets.study import LABEL, LABEL_TASK, Study
from hsjax.data.sheets.values import Cell
from hsjax.errors import InputError
from hsjax.io.tables.reading import Table, read_tables

IN_ROW = "in row "  # Opens the name of a patient who has a row of files and no ID.
_LAST_HEADER_ROW = 100
_OTHER_ID = re.compile(
    r"(additional|other|previous|former|second|linked|alternat(iv)?e|duplicate)(patient|subject)?(id|no|number)"
    r"|alias|duplicateof|same(person|patient)?as"
)


@dataclasses.dataclass(frozen=True)
class SheetRow:
    """One recording's cells. Without a file, it stands for all of its patient's.

    Attributes:
        number: The row's, in the sheet.
        file: As written.
        label: In lower case, like the next three.
        patient: The same for every spelling of their ID.
        source: The site or device.
        fold: Empty if it is still to be dealt.
        patient_id: As written.
        other_id: Another patient who is the same person.
        cells: Those of the columns that a study names.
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
    """The rows below a header, with notes on how they were read, and doubts about that.

    `likely_patients` is the heading of an ignored column that repeats as patients' IDs do.
    """

    rows: list[SheetRow]
    notes: list[str]
    doubts: list[str]
    path: Path
    header_row: int
    header: list[str]
    roles: Roles
    likely_patients: str = ""

    @property
    def is_manifest(self) -> bool:
        """Whether hsjax wrote it."""
        return manifest.MARK in self.header

    @property
    def has_files(self) -> bool:
        """Whether its rows name files, and not just patients."""
        return any(row.file for row in self.rows)

    def holds(self, names: Iterable[str]) -> bool:
        """Tells whether it has any of these columns."""
        return any(find_column(self.header, name) for name in names)


@dataclasses.dataclass(frozen=True)
class SheetReader:
    """Reads the rows below the first one that can be a header.

    Attributes:
        config: The columns that the user has named.
        find: Returns the recordings that a name stands for.
        encoding: Of a text sheet. By default it is detected.
        study: The further columns to read, where a sheet has them.
        needs_label: Whether a sheet must have a column of classes, or a 0/1 column for each.
        has_partner: Whether the columns of `config` may be in another sheet instead.
    """

    config: ColumnConfig
    find: Find
    encoding: str = ""
    study: Study = Study()
    needs_label: bool = True
    has_partner: bool = False

    def read(self, path: Path) -> list[Sheet]:
        """Returns a text file's one sheet, or each worksheet that can be used."""
        tables, is_workbook, warnings = read_tables(path, encoding=self.encoding)
        sheets = self._sheets(path, tables, is_workbook=is_workbook)
        return [dataclasses.replace(sheet, doubts=[*sheet.doubts, *warnings]) for sheet in sheets]

    def _sheets(self, path: Path, tables: Iterable[Table], *, is_workbook: bool) -> list[Sheet]:
        """The tables are a workbook's sheets, or a text as split by each separator."""
        sheets, widest, complaint = [], 0, "it is empty"
        for table in tables:
            if table and manifest.MARK in table[0][1] and set(manifest.HEADINGS) <= set(table[0][1]):
                return [self._read_manifest(path, table)]
            for position in self._header_positions(table):
                number, header = table[position]
                body = [row for row in table[position + 1 :] if row[1] != header]
                try:
                    if not position and self.needs_label and _needs_no_header(table, self.config, self.find):
                        header, body, roles, wanted = ["", ""], table, {"file": [0], "label": [1]}, {}
                    else:
                        wanted = {name: at for name in self.study.names for at in find_column(header, name)}
                        roles = self._roles(header, body, wanted)
                except NoHeader as error:
                    if (width := sum(map(bool, header))) > widest:
                        widest, complaint = width, f"row {number} has the headings {_used(header)}, and {error}"
                    continue
                except InputError as error:
                    raise InputError(f"{path}, row {number}: {error}. The headings are {_used(header)}") from error
                try:
                    sheets.append(self._read_body(Sheet([], [], [], path, number, header, roles), body, wanted))
                except InputError as error:
                    raise InputError(f"{path}, {error}") from error
                break
            if sheets and not is_workbook:
                break
        if not sheets:
            raise NoHeader(f"{path}: found no header row to use: {complaint}")
        if not self.needs_label:
            return sheets
        # A sheet of recordings comes before one of their patients' details.
        sheets = [sheet for sheet in sheets if sheet.has_files] or sheets
        if len(sheets) > 1:
            raise InputError(f"{path}: {len(sheets)} worksheets hold labels; keep one, or name the --label_column")
        return sheets

    def _read_manifest(self, path: Path, table: Table) -> Sheet:
        """Nothing is guessed or filled in, and of the columns' flags only `none` counts."""
        (header_row, raw), *body = table
        header, numbers = list(map(manifest.literal, raw)), [number for number, _ in body]
        columns = [list(map(manifest.literal, cells)) for cells in _columns(body, len(header))]
        if set(columns[header.index(manifest.MARK)]) - {manifest.VERSION, ""}:
            raise InputError(f"{path}: this manifest needs a later hsjax, or its cells have left their columns")
        is_off = {role: getattr(self.config, f"{role}_column").casefold() == NO_COLUMN for role in manifest.HEADINGS}
        roles = {role: [header.index(role)] * (not off) for role, off in is_off.items()}
        linked = [at for at, heading in enumerate(header) if heading == manifest.GROUP and roles["patient"]]
        files, ids, folds, sources, persons = (
            columns[own[0]] if own else [""] * len(body) for own in (*roles.values(), linked)
        )
        last = {heading: at for at, heading in enumerate(header)}  # A task may be called `source` too.
        wanted = {name: last[list(last)[at]] for name in self.study.names for at in find_column(list(last), name)}
        roles["label"] = [at for at, heading in enumerate(last) if heading == LABEL_TASK and self.needs_label]
        if self.needs_label and not roles["label"]:
            raise InputError(f"{path}: has the columns {header[:-1]}; give its --targets and --numeric_targets")
        labels = [cell.casefold() for cell in columns[last[LABEL_TASK]]] if self.needs_label else [""] * len(body)
        asked = {name: (header[at], columns[at]) for name, at in wanted.items()}
        asked |= {LABEL: (LABEL_TASK, labels)} if self.needs_label else {}
        try:
            folds = values.read_folds([fold.casefold() for fold in folds], [""] * len(body), numbers)
        except InputError as error:
            raise InputError(f"{path}, {error}") from error
        rows = [
            SheetRow(
                number, files[row], labels[row], ids[row].casefold(), sources[row].casefold(), folds[row], ids[row], "",
                tuple(Cell(name, own[row], str(path), heading, number) for name, (heading, own) in asked.items()),
                persons[row].casefold(),
            )
            for row, number in enumerate(numbers)
            if files[row]
        ]  # fmt: skip
        return Sheet(rows, [f"{path}: a manifest, which is read as it stands"], [], path, header_row, [*last], roles)

    def _header_positions(self, table: Table) -> list[int]:
        """Without a label to look for, a title could pass for the header. The study's columns tell them apart."""
        positions = range(min(len(table), _LAST_HEADER_ROW))
        if self.needs_label:
            return list(positions)
        width = max((len(_used(cells)) for _, cells in table), default=0)
        asked = {key_of(name) for name in (*self.study.names, self.config.file_column, self.config.patient_column)}

        def doubts(position: int) -> tuple[bool, ...]:
            keys = [key for key in map(key_of, table[position][1]) if key]
            return not asked.intersection(keys), not any(map(joins_on, keys)), 2 * len(keys) <= width

        return sorted(positions, key=doubts)

    def _roles(self, header: list[str], body: Table, wanted: dict[str, int]) -> Roles:
        if len(header) < 2:
            raise NoHeader("it has one column; part the columns by commas, semicolons or tabs")
        config = as_far_as_named(header, self.config) if self.has_partner else self.config
        covariates = [at for name, at in wanted.items() if name in self.study.covariates]
        columns = _columns(body, len(header))
        return assign_roles(header, columns, config, self.find, needs_label=self.needs_label, covariates=covariates)

    def _read_body(self, sheet: Sheet, body: Table, wanted: dict[str, int]) -> Sheet:
        path, header, roles = sheet.path, sheet.header, sheet.roles
        for number, cells in body:
            if any(cells[len(header) :]):
                raise InputError(f"row {number}: more cells than the header has; quote text that holds a separator")
        numbers, columns = [number for number, _ in body], _columns(body, len(header))
        other = [at for at, heading in enumerate(header) if _OTHER_ID.fullmatch(key_of(heading))][:1]
        uses = roles | {"other ID": other if roles.get("patient") else []}
        uses |= {kind: [wanted[name] for name in names if name in wanted] for kind, names in self.study.kinds.items()}
        ignored = [at for at in range(len(header)) if any(columns[at]) and not any(at in own for own in uses.values())]
        notes = [_describe_uses(path, header, uses, ignored)]

        def cells_of(role: str) -> list[str]:
            return columns[uses[role][0]] if uses.get(role) else [""] * len(body)

        people = [""] * len(body)
        if roles.get("patient"):
            people = patients.fill_patients(cells_of("patient"), cells_of("file"))
            named = {name: roles[name] for name in ("label", "source", "fold", "split")}
            notes += _fill_down(
                path, columns, cells_of("patient"), people, named | {header[at]: [at] for at in wanted.values()}
            )
        elif len(roles["file"]) > 1 and not self.config.patient_column:
            people = [f"{IN_ROW}{number}" for number in numbers]
            notes.append(f"{path}: each row is taken as one patient")
        ids = {values.value_of(cell): cell for cell in sorted(cells_of("patient"), reverse=True)} | {"": ""}
        sources, folds, splits, others = (
            list(map(values.value_of, cells_of(role))) for role in ("source", "fold", "split", "other ID")
        )
        asked = {name: (header[at], columns[at]) for name, at in wanted.items()}
        labels = [""] * len(body)
        if roles["label"]:
            headings = [header[at] for at in roles["label"]]
            labels = values.read_labels(headings, [columns[at] for at in roles["label"]], numbers)
            asked[LABEL] = ", ".join(headings) or "label", labels
        targets = [asked[name][1] for name in (LABEL, *self.study.all_targets) if name in asked]
        answers = [" ".join(filter(None, map(values.value_of, row))) for row in zip(*targets, strict=True)]

        files = [[columns[at][row] for at in roles["file"] if columns[at][row]] for row in range(len(body))]
        if len(roles["file"]) > 1:
            files = [[name for name in own if values.value_of(name)] for own in files]
        used = [row for row in range(len(body)) if files[row] or (people[row] and not roles["file"])]
        if not roles["file"] and not roles["label"]:  # Such as a row of means, which is not the patient above.
            used = [row for row in used if not patients.continues(cells_of("patient")[row])]
        used = [row for row in used if labels[row] or not roles["label"] or self.study.all_targets]
        placed = [row for row in used if not targets or answers[row] or folds[row] or splits[row]]
        read = values.read_folds([folds[r] for r in placed], [splits[r] for r in placed], [numbers[r] for r in placed])
        dealt = dict(zip(placed, read, strict=True))
        rows = [
            SheetRow(
                numbers[row], file, labels[row], people[row], sources[row], dealt.get(row, ""),
                ids.get(people[row], people[row]), others[row],
                tuple(Cell(name, own[row], str(path), heading, numbers[row]) for name, (heading, own) in asked.items()),
            )
            for row in used
            for file in files[row] or [""]
        ]  # fmt: skip
        suspects = ignored if targets and not any(people) and not self.config.patient_column else ()
        found = (patients.suspect_column(header[at], columns[at], answers) for at in suspects)
        doubts = [f"{path}: {doubt}" for doubt in found if doubt]
        known = {header[at]: [columns[at][r] for r in used] for at in suspects if header.count(header[at]) == 1}
        likely = [h for h, own in known.items() if patients.repeats_like_patients(own, [answers[r] for r in used])]
        best = max(likely, key=lambda heading: len(set(known[heading])), default="")
        return dataclasses.replace(sheet, rows=rows, notes=notes, doubts=doubts, likely_patients=best)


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


def _used(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _describe_uses(path: Path, header: list[str], uses: Roles, ignored: list[int]) -> str:
    def names(columns: list[int]) -> str:
        return ", ".join(repr(header[at]) if header[at] else f"column {at + 1}" for at in columns)

    parts = [f"{role} from {names(uses[role])}" for role in sorted(uses) if uses[role]]
    return f"{path}: {'; '.join(parts)}; ignored: {names(ignored) or 'nothing'}"


def _needs_no_header(table: Table, config: ColumnConfig, find: Find) -> bool:
    """Two columns need none, if the first names the files."""
    has_two = all(len(cells) > 1 and not any(cells[2:]) for _, cells in table)
    return has_two and not config.file_column and not config.label_column and bool(find(table[0][1][0]))


def _columns(body: Table, width: int) -> list[list[str]]:
    return [[cells[at] if at < len(cells) else "" for _, cells in body] for at in range(width)]


def _fill_down(path: Path, columns: list[list[str]], ids: list[str], people: list[str], roles: Roles) -> list[str]:
    """Where only a patient's first row names them, a column that is empty in all their other rows goes on too."""
    further = {row for row, cell in enumerate(ids) if patients.continues(cell) and people[row]}
    if not further:
        return []
    filled, first = (
        ["patient"],
        {person: row for row, person in reversed(list(enumerate(people))) if row not in further},
    )
    for role in roles:
        own = [columns[at] for at in roles[role]]
        if own and all(patients.continues(cells[row]) for cells in own for row in further):
            filled.append(role)
            for cells in own:
                for row in further:
                    cells[row] = cells[first[people[row]]]
    return [f"{path}: {len(further)} rows name no patient, and take the {', '.join(filled)} of a row that does"]
