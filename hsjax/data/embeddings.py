"""Another model's embeddings: reading them from a table or an `.npz`, and finding each recording's row."""

import collections
import functools
import hashlib
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsjax.data.dataset import Dataset
from hsjax.data.folder import shortened
from hsjax.data.records import DEVELOPMENT_FOLDS, RecordInfo, Task
from hsjax.data.sheets.cells import to_number
from hsjax.data.sheets.columns import is_file_or_patient_heading, key_of
from hsjax.data.sheets.manifest import NO_FILE, REPEATED_ROW
from hsjax.data.sheets.pairing import FileIndex
from hsjax.errors import InputError
from hsjax.io.finding import MEDIA_SUFFIXES
from hsjax.io.limits import check_zip, refusing_damage
from hsjax.io.tables import Table, read_tables, unguarded
from hsjax.io.text import read_bytes

# Headings and arrays' names, as `key_of` spells them. The first that is there wins.
_OF_FILES = "file", "filename", "filepath", "path", "fname", "audiofile", "audio", "wav", "recording", "record", "name"
_NAMES = [name + plural for name in (*_OF_FILES, "id") for plural in ("", "s")]
_MATRICES = "embeddings", "embedding", "features", "x"
_ROW_NUMBERS = re.compile(r"(unnamed\d*|index|level0)?")  # What pandas calls its index.
_NO_DIMENSION = re.compile(r"(label|target|fold)s?\d*|y|class|diagnosis|murmur|outcome|split|group|source|row|idx")
_MOST_TITLE_ROWS, _MOST_LISTED = 20, 10


class _Rows(NamedTuple):
    """A file's content. `places` and `headings` are what a message calls each row and each dimension."""

    names: list[str]
    places: list[str]
    headings: list[str]
    values: np.ndarray
    left_out: list[str]


class Embeddings:
    """A file with a vector for each recording. Its names are matched as those in a label sheet are.

    Args:
        path: A table with a column of files and a column per dimension, or an `.npz`.
        known_columns: The run's targets and covariates, which are no dimensions.

    Attributes:
        warnings: Of the columns and rows that are left out, and of a dimension that gives a target away.
    """

    def __init__(self, path: str | os.PathLike[str], known_columns: Iterable[str] = ()) -> None:
        self.path = Path(path).expanduser()
        digest = hashlib.sha256(read_bytes(self.path)).digest()
        self._rows = _read(self.path, digest, frozenset(map(key_of, known_columns)))
        self._infos: Sequence[RecordInfo] = ()
        self._row_of: dict[str, int | None] = {}
        self._owners: dict[tuple[int, bool], str] = {}
        self._extra: list[int] = []
        self._giveaways: list[str] = []

    @property
    def width(self) -> int:
        """The number of dimensions."""
        return self._rows.values.shape[1]

    @property
    def warnings(self) -> list[str]:
        found = {
            "these are no dimensions, and are left out": self._rows.left_out,
            "these rows are of none of the recordings, and are left out": [self._rows.places[r] for r in self._extra],
            "these dimensions equal a target, so the scores leak unless you delete them": self._giveaways,
        }
        return [f"{self.path.name}: {text}: {_listed(names)}" for text, names in found.items() if names]

    def match_dataset(self, dataset: Dataset) -> None:
        """Finds the rows of a data set's recordings. The row of a file that it left out is not extra."""
        unread = [one.file for one in dataset.left_out if one.file and one.reason not in (NO_FILE, REPEATED_ROW)]
        self._infos, names = dataset.infos, [*(info.name for info in dataset.infos), *unread]
        self._row_of, self._extra = self._match(names, range(len(self._rows.names)), are_files=False)
        self._giveaways = [name for task in dataset.tasks for name in self._equal_to(task)]

    def match_files(self, files: Sequence[Path]) -> None:
        """Finds the rows of files, which are named by their paths."""
        self._infos, self._giveaways = (), []
        self._row_of, self._extra = self._match(list(map(str, files)), range(len(self._rows.names)), are_files=True)

    def require(self, names: Iterable[str]) -> None:
        """Refuses the matched recordings that have no row."""
        if missing := [name for name in names if self._row_of[name] is None]:
            extra = _listed([self._rows.places[row] for row in self._extra])
            raise InputError(
                f"{self.path}: has no row for {_listed(missing)}"
                + f"; these rows are of none of the recordings: {extra}" * bool(extra)
            )

    def of(self, info: RecordInfo) -> np.ndarray:
        """Returns a recording's embedding."""
        if info.name not in self._row_of:
            self._match_alone(info.name)
        if (row := self._row_of[info.name]) is None:
            self.require(dict.fromkeys([info.name, *(other.name for other in self._infos if other.fold == info.fold)]))
        return self._rows.values[row]

    def _match_alone(self, name: str) -> None:
        """Finds the row of a recording that comes without the others, and which none of those may have taken."""
        if "@" in name and name.rpartition("@")[0] in self._row_of:
            raise InputError(f"{self.path}: its rows are of whole recordings, so --protocol=windows cannot use it")
        is_file = os.path.isfile(name)
        found, _ = self._match([name], self._by_stem.get(_stem(name), []), are_files=is_file)
        if (row := found[name]) is not None:
            place = os.path.abspath(name) if is_file else name
            if (owner := self._owners.setdefault((row, is_file), place)) != place:
                raise self._ambiguous(row, [owner, place])
        self._row_of |= found

    @functools.cached_property
    def _by_stem(self) -> dict[str, list[int]]:
        rows = collections.defaultdict(list)
        for row, name in enumerate(self._rows.names):
            rows[_stem(name)].append(row)
        return rows

    def _match(
        self, names: Sequence[str], rows: Iterable[int], *, are_files: bool
    ) -> tuple[dict[str, int | None], list[int]]:
        """Returns each name's row, and the rows of no name."""
        places = {name: os.path.abspath(name) if are_files else name for name in names}
        spellings = [places]
        if are_files and places:  # The files may have moved, with their folder.
            home = Path(os.path.commonpath([Path(place).parent for place in places.values()])).parent
            spellings.append({name: os.path.relpath(place, home) for name, place in places.items()})
        found, left = collections.defaultdict[str, list[int]](list), list(rows)
        for spelling in spellings:
            owners = {_without_anchor(spelling[name]): place for name, place in places.items()}
            index, taken, tried, left = FileIndex(Path(), list(owners)), set(found), left, []
            for row in tried:
                name = self._rows.names[row]
                fits = [places[name]] if name in places else sorted({owners[p] for p in _find(index, name)})
                if len(fits) > 1:
                    raise self._ambiguous(row, fits)
                (found[fits[0]] if fits and fits[0] not in taken else left).append(row)
        _require_once(self.path, found, self._rows.places)
        return {name: found[place][0] if place in found else None for name, place in places.items()}, left

    def _ambiguous(self, row: int, names: Sequence[str]) -> InputError:
        return InputError(
            f"{self.path}: {self._rows.places[row]} could be {' or '.join(names[:3])}; give its folder and extension"
        )

    def _equal_to(self, task: Task) -> list[str]:
        """Names the dimensions that have one value for each class, or are a regression's target in any unit."""
        infos = [i for i in self._infos if i.fold in DEVELOPMENT_FOLDS and task.name in i.labels]
        known = {row: info.labels[task.name] for info in infos if (row := self._row_of[info.name]) is not None}
        x, y = self._rows.values[list(known)].astype(float), np.array(list(known.values()))
        if len(set(y)) < 2:
            return []
        if task.is_numeric:
            x, y = x - x.mean(axis=0), y - y.mean()
            is_equal = np.abs(y @ x) > (1 - 1e-6) * np.linalg.norm(x, axis=0) * np.linalg.norm(y)
        else:
            _, firsts, classes = np.unique(y, return_index=True, return_inverse=True)
            is_equal = (x == x[firsts[classes]]).all(axis=0) & (np.ptp(x, axis=0) > 0)
        return [f"{self._rows.headings[at]} ({task.name})" for at in np.flatnonzero(is_equal)]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(shortened(names, _MOST_LISTED))


def _stem(name: str) -> str:
    return key_of(re.split(r"[/\\]", name)[-1].partition(".")[0]).lstrip("0")


def _without_anchor(name: str) -> Path:
    return Path(name).relative_to(Path(name).anchor)


def _find(index: FileIndex, name: str) -> list[Path]:
    """As in a sheet. A published set's record has no extension, so it also goes by its file's name."""
    stem, suffix = os.path.splitext(name)
    if (found := index.find(name)) or suffix.lower() not in MEDIA_SUFFIXES:
        return found
    return [path for path in index.find(stem) if path.suffix.lower() not in MEDIA_SUFFIXES]


def _require_once(path: Path, rows: Mapping[str, Sequence[int]], places: Sequence[str]) -> None:
    if twice := [" and ".join(places[row] for row in same[:3]) for same in rows.values() if len(same) > 1]:
        raise InputError(f"{path}: these rows repeat a recording: {_listed(twice)}")


@functools.lru_cache(maxsize=1)
def _read(path: Path, digest: bytes, known_columns: Collection[str]) -> _Rows:
    """Reads a file, unless it is the last one and has the same `digest`."""
    rows = _read_arrays(path) if path.suffix.lower() == ".npz" else _read_table(path, known_columns)
    if not rows.values.size:
        others = f"; these are no dimensions: {_listed(rows.left_out)}" * bool(rows.left_out)
        raise InputError(f"{path}: holds no embedding; it needs a row per file, and a number per dimension{others}")
    if unnamed := [place for name, place in zip(rows.names, rows.places, strict=True) if not name]:
        raise InputError(f"{path}: these rows name no file: {_listed(unnamed)}")
    with np.errstate(over="ignore"):
        values = rows.values.astype(np.float32)
    if (is_bad := ~np.isfinite(values)).any():
        bad = [f"{rows.places[r]} in {rows.headings[is_bad[r].argmax()]}" for r in np.flatnonzero(is_bad.any(axis=1))]
        raise InputError(f"{path}: has a value that is empty, not a number or not finite for {_listed(bad)}")
    by_name = collections.defaultdict(list)
    for row, name in enumerate(rows.names):
        by_name[name].append(row)
    _require_once(path, by_name, rows.places)
    return rows._replace(values=values)


def _read_arrays(path: Path) -> _Rows:
    with refusing_damage(path, ".npz file"):
        check_zip(path)
        with np.load(path, allow_pickle=False) as stored:
            arrays = [(key, _array(path, stored, key)) for key in stored]
    by_key = {key_of(key): key for key, _ in arrays}
    texts = [key for key, x in arrays if x.dtype.kind in "US"]
    if not (keys := [by_key[name] for name in _NAMES if name in by_key] or texts):
        names = [key for key, _ in arrays]
        values = _stacked(path, [(key, np.atleast_1d(x.squeeze())) for key, x in arrays])
        return _Rows(names, names, _dimensions(values), values, [])
    given = dict(arrays)[keys[0]].ravel().tolist()
    names = [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in given]
    matrices = {key: x for key, x in arrays if key != keys[0] and x.ndim > 1 and x.dtype.kind in "biuf"}
    chosen = [key for key in matrices if key_of(key) in _MATRICES] or list(matrices)
    if len(chosen) != 1 or (values := matrices[chosen[0]]).shape[:-1] not in ((len(names),), (len(names), 1)):
        found = _listed([f"{key} {x.shape} of {x.dtype}" for key, x in arrays])
        raise InputError(
            f"{path}: needs one matrix of numbers, with a row for each of the {len(names)} names in {keys[0]!r}, "
            f"and has {found}"
        )
    places = [f"{name} (index {row})" for row, name in enumerate(names)]
    left_out = [repr(key) for key, _ in arrays if key not in (keys[0], chosen[0])]
    return _Rows(names, places, _dimensions(values), values.reshape(len(names), values.shape[-1]), left_out)


def _array(path: Path, stored: Mapping[str, np.ndarray], key: str) -> np.ndarray:
    try:
        return np.asarray(stored[key])
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise InputError(
            f"{path}: {key!r} holds Python objects, which are never unpickled; save names as np.array(names, str), "
            "and vectors of one length as numbers"
        ) from error


def _stacked(path: Path, vectors: Sequence[tuple[str, np.ndarray]]) -> np.ndarray:
    if odd := [f"{key} {x.shape} of {x.dtype}" for key, x in vectors if x.ndim > 1 or x.dtype.kind not in "biuf"]:
        raise InputError(
            f"{path}: needs an array 'files' of names beside one matrix, or one vector of numbers under each file's "
            f"name, and has {_listed(odd)}"
        )
    usual = collections.Counter(len(x) for _, x in vectors).most_common(1)[0][0] if vectors else 0
    if odd := [f"{key} has {len(x)}" for key, x in vectors if len(x) != usual]:
        raise InputError(f"{path}: its rows differ in length; most have {usual} values, but {_listed(odd)}")
    return np.array([x for _, x in vectors])


def _dimensions(values: np.ndarray) -> list[str]:
    return [f"dimension {at}" for at in range(values.shape[-1])]


def _read_table(path: Path, known_columns: Collection[str]) -> _Rows:
    header, of_files, body = _find_header(path)
    names = [unguarded("".join(cells[of_files : of_files + 1])) for _, cells in body]
    places = [f"{name} (row {number})".strip() for name, (number, _) in zip(names, body, strict=True)]
    width = max(at for at, heading in enumerate(header) if heading) + 1
    pairs = zip(places, body, strict=True)
    if odd := [place for place, (_, cells) in pairs if len(cells) < width or any(cells[width:])]:
        raise InputError(f"{path}: these rows differ in length from its {width} headings: {_listed(odd)}")
    columns = {at: [cells[at] for _, cells in body] for at in range(width) if at != of_files}
    columns = {at: cells for at, cells in columns.items() if not _is_row_numbers(header, at, cells)}
    if twice := [repr(h) for h, count in collections.Counter(header[at] for at in columns).items() if h and count > 1]:
        raise InputError(f"{path}: has these columns twice: {_listed(twice)}")
    kept = _dimension_columns(header, columns, known_columns)
    values = np.array([_numbers(columns[at]) for at in kept]).T
    left_out = [repr(header[at]) if header[at] else f"column {at + 1}" for at in sorted(columns.keys() - set(kept))]
    return _Rows(names, places, [f"column {header[at]!r}" for at in kept], values, left_out)


def _find_header(path: Path) -> tuple[list[str], int, Table]:
    """Returns the headings, the column of files, and the rows below."""
    for table in read_tables(path).tables:
        for at, (_, header) in enumerate(table[:_MOST_TITLE_ROWS]):
            keys, body = list(map(key_of, header)), table[at + 1 :]
            found = [keys.index(name) for name in _NAMES if name in keys]
            if found and sum(map(bool, header)) > 1:
                return header, found[0], body
        # pandas gives an index of names no heading. An index of numbers could be mistaken for numbered files.
        has_names = not all(cells[0].isdecimal() for _, cells in table[1:])
        if has_names and len(header := table[0][1]) > 1 and _ROW_NUMBERS.fullmatch(key_of(header[0])):
            return header, 0, table[1:]
    raise InputError(f"{path}: is neither an .npz nor a table with a column 'file' and a column per dimension")


def _is_row_numbers(header: Sequence[str], at: int, cells: Sequence[str]) -> bool:
    """Tells pandas' index, or an empty column, neither of which is worth a warning."""
    return bool(_ROW_NUMBERS.fullmatch(key_of(header[at]))) and all(cell.isdecimal() or not cell for cell in cells)


def _dimension_columns(header: Sequence[str], columns: Mapping[int, list[str]], known: Collection[str]) -> list[int]:
    """Picks the columns that may be dimensions. If most of them are numbered, as e0 and e1 are, only those are."""

    def has_other_use(key: str) -> bool:
        is_named = key in known or key in _NAMES or is_file_or_patient_heading(key)
        return is_named or bool(_NO_DIMENSION.fullmatch(key) or _ROW_NUMBERS.fullmatch(key))

    free = [at for at in columns if not has_other_use(key_of(header[at]))]
    series = collections.defaultdict(list)
    for at in free:
        if found := re.fullmatch(r"(.*?)(\d+)\W?", header[at]):
            series[found[1]].append((int(found[2]), at))
    # In the order of their numbers, since another table of the same model may have e10 before e2.
    numbered = [at for members in series.values() if len(members) > 1 for _, at in sorted(members)]
    if 2 * len(numbered) > len(free):
        return numbered
    return [at for at in free if at in numbered or any(to_number(cell) is not None for cell in columns[at])]


def _numbers(cells: Sequence[str]) -> np.ndarray:
    """Reads a column, with NaN for what is no number. Beside decimal points, a comma could mark thousands."""
    try:
        return np.array(cells, float)
    except ValueError:
        has_points = any("." in cell and "," not in cell for cell in cells)
        return np.array([None if has_points and "," in cell else to_number(cell) for cell in cells], float)
