"""Pairing the audio files in a user's folder with their labels, from a sheet or from subfolders."""

import collections
import dataclasses
import re
from pathlib import Path, PurePosixPath

from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.data.sheets import SheetRow, read_sheet
from hsjax.errors import InputError
from hsjax.io.audio import AUDIO_SUFFIXES, audio_below
from hsjax.io.tables import SHEET_SUFFIXES, tidy

_FOLDS = (*DEVELOPMENT_FOLDS, "test", "excluded")


@dataclasses.dataclass(frozen=True)
class Labelling:
    """What a folder says about its recordings.

    Attributes:
        root: The folder that the names are relative to.
        rows: Each labelled file's row, with every cell but the file's in lower case.
        without_file: A message per label whose file is missing.
        without_label: The files that have no label.
    """

    root: Path
    rows: dict[Path, SheetRow]
    without_file: list[str]
    without_label: list[Path]


def label_folder(root: Path, *, sheet: Path | None = None, encoding: str = "") -> Labelling:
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
        return _from_sheet(root, files, sheets[0], encoding)
    classes = {path: path.relative_to(root).parts[0] for path in files if path.parent != root}
    if not classes:
        raise InputError(f"{root}: has no labels; give --labels=SHEET, or make a subfolder per class")
    rows = {path: SheetRow(0, label=tidy(name).casefold()) for path, name in classes.items()}
    return Labelling(root, rows, [], [path for path in files if path not in rows])


def _sheets_in(root: Path, files: list[Path]) -> list[Path]:
    """A table that is named after a recording is its segmentation. `~$` marks Excel's lock files."""
    stems = {path.with_suffix("") for path in files}
    tables = (path for path in sorted(root.glob("[!.~]*")) if path.suffix.lower() in SHEET_SUFFIXES)
    return [path for path in tables if path.with_suffix("") not in stems]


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
        return [path for path in found if name in (path.name, path.stem)] or found


def _value(cell: str) -> str:
    """What pandas, R and Excel write for a missing value must not become one shared patient or class."""
    return "" if re.fullmatch(r"nan|n/?a|null|-|#[a-z/0]+[!?]|#n/a", cell.casefold()) else cell.casefold().rstrip(".")


def _from_sheet(root: Path, files: list[Path], sheet: Path, encoding: str) -> Labelling:
    index, without_file = _FileIndex(root, files), []
    rows: dict[Path, SheetRow] = {}
    for row in read_sheet(sheet, encoding=encoding, is_file=lambda name: bool(index.find(name))):
        place, found = f"{sheet}, row {row.number}", index.find(row.file)
        row = SheetRow(row.number, row.file, *(_value(cell) for cell in dataclasses.astuple(row)[2:]))
        if len(found) > 1:
            names = " or ".join(str(path.relative_to(root)) for path in found[:3])
            raise InputError(f"{place}: {row.file!r} could be {names}; give its folder and extension")
        if row.fold and row.fold not in _FOLDS:
            raise InputError(f"{place}: the fold must be one of {', '.join(_FOLDS)}, got {row.fold!r}")
        if row.label and not found:
            without_file.append(f"{place}: no audio file is named {row.file!r}")
        elif row.label:
            first = rows.setdefault(found[0], row)
            if dataclasses.astuple(first)[2:] != dataclasses.astuple(row)[2:]:
                raise InputError(f"{place}: {row.file!r} is also in row {first.number}, which says something else")
    if any(row.fold for row in rows.values()) and (blank := [row for row in rows.values() if not row.fold]):
        raise InputError(f"{sheet}, row {blank[0].number}: has no fold, although other rows do")
    if not rows:
        raise InputError(f"{sheet}: none of its labelled rows names a file in {root}")
    return Labelling(root, dict(sorted(rows.items())), without_file, [path for path in files if path not in rows])
