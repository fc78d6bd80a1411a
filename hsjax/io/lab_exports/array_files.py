"""The variables of MATLAB, NumPy and HDF5 files. Sizes are checked first, and nothing is unpickled."""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hsjax.io.limits import check_unpacked, check_zip, most_unpacked, refusing_damage, truncated

Variables = dict[str, np.ndarray]  # Numbers or text, by a name such as `record.pcg`.

_HDF5, _NUMPY, _ZIP = b"\x89HDF\r\n\x1a\n", b"\x93NUMPY", b"PK\x03\x04"
_MATLAB_AS_HDF5 = b"\0\2IM", b"\2\0MI"
_MATRIX, _COMPRESSED = 14, 15  # Types of MATLAB's elements.
_VALUE_TYPES = 1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18
_CELLS, _CONTAINERS, _SPARSE, _OPAQUE = 1, (1, 2, 3, 16, 17), 5, 17  # Classes of its arrays.
_CELL_BYTES, _HDF5_ITEM_BYTES = 200, 10_000  # Each item counts for the memory and the time that it takes.
_SMALL_FILE_BYTES = 1 << 20


def is_array_file(path: Path, start: bytes) -> bool:
    """Tells a MATLAB, NumPy or HDF5 file by its first bytes. The oldest MATLAB format has no mark."""
    is_archive = start.startswith(_ZIP) and b".npy" in start[:256]
    return is_archive or start.startswith((_NUMPY, _HDF5, b"MATLAB")) or path.suffix.lower() == ".mat"


def read_variables(path: Path, start: bytes) -> Variables:
    """Returns the arrays, those within structures too."""
    with refusing_damage(path, "file of numbers"), open(path, "rb") as file:
        if start.startswith((_HDF5, b"MATLAB 7.3")) or start[124:128] in _MATLAB_AS_HDF5:
            return dict(_flattened("", _read_hdf5(path)))
        if start.startswith(_ZIP):
            check_zip(path)
        if start.startswith((_NUMPY, _ZIP)):
            return dict(_flattened("", np.load(file, allow_pickle=False)))
        import scipy.io

        if start[126:128] in (b"IM", b"MI"):
            _check_matlab(path, "<" if start[126:128] == b"IM" else ">")
        return dict(_flattened("", scipy.io.loadmat(file, simplify_cells=True)))


def holds_only_cells(path: Path) -> bool:
    """Tells from the headers that a MATLAB file holds only tables of cells, which are slow and never signals."""
    if path.suffix.lower() != ".mat" or path.stat().st_size > _SMALL_FILE_BYTES:
        return False
    content = memoryview(path.read_bytes())
    if content[124:128] != b"\0\1IM":
        return False
    with refusing_damage(path, "file of numbers"):
        for kind, body in _elements(content[128:], "<"):
            header = zlib.decompressobj().decompress(body, 48)[8:] if kind == _COMPRESSED else body
            flags, rows, columns = struct.unpack_from("<8xI12xII", header)
            if flags & 0xFF != _CELLS or rows * columns < 2:  # A single cell is read as what it holds.
                return False
    return True


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        for key in value:
            yield from _flattened(f"{name}.{key}".lstrip("."), value[key])
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        if len(cells := list(getattr(value, "flat", value))) and all(isinstance(cell, str) for cell in cells):
            yield name, np.array(cells)
    elif isinstance(value, np.ndarray | np.generic | int | float | str) and np.asarray(value).dtype.kind in "iufU":
        yield name, np.asarray(value)


def _check_matlab(path: Path, order: str) -> None:
    """Refuses a MATLAB file that is too large or malformed, before SciPy reads it.

    SciPy unpacks without a limit, makes room for all the cells that a header claims, and crashes on a wrong type.
    """
    total = 0

    def walk(content: memoryview) -> None:
        nonlocal total
        for kind, body in _elements(content, order):
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(body, most_unpacked(path) - total + 1)
                check_unpacked(path, total := total + len(unpacked))
                walk(memoryview(unpacked))
            elif kind == _MATRIX and len(body):
                check_unpacked(path, total := total + _CELL_BYTES)
                if _check_matrix(path, body, order) in _CONTAINERS:
                    walk(body)

    walk(memoryview(path.read_bytes())[128:])


def _check_matrix(path: Path, body: memoryview, order: str) -> int:
    """Checks a matrix and returns its class. It holds its flags, its shape, its name and its values, in that order."""
    (flags,), parts = struct.unpack_from(f"{order}I", body, 8), list(itertools.islice(_elements(body[16:], order), 6))
    matrix_class, is_complex = flags & 0xFF, bool(flags & 0x800)
    if matrix_class not in (_SPARSE, _OPAQUE):
        shape = np.frombuffer(parts[0][1][:128], f"{order}u4").tolist()
        count = math.prod(shape)
        if count > len(body) or len(shape) < 2:
            raise truncated(path, f"a variable claims {count} values, in {len(body)} bytes")
    needed = 0 if matrix_class in _CONTAINERS else 3 + is_complex + 2 * (matrix_class == _SPARSE)
    if sum(kind in _VALUE_TYPES for kind, _ in parts[:needed]) < needed:
        raise truncated(path, "a variable's values are missing, or of no known type")
    return matrix_class


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:  # A small element lies within its tag.
            yield kind & 0xFFFF, content[at + 4 : at + 4 + min(kind >> 16, 4)]
            size = 0
        elif at + 8 + size > len(content) and kind != _MATRIX:  # SciPy bears with a matrix's wrong size.
            raise ValueError("a variable ends early")
        else:
            yield kind, content[at + 8 : at + 8 + size]
            size += -size % 8 * (kind != _COMPRESSED)
        at += 8 + size


def _read_hdf5(path: Path) -> Any:
    """Reads MATLAB's format 7.3, or plain HDF5. Whatever points to another file is left out."""
    import h5py  # Few files need it.

    total = 0

    def read(item: Any) -> Any:
        nonlocal total
        check_unpacked(path, total := total + _HDF5_ITEM_BYTES)
        if isinstance(item, h5py.Group):
            keys = [key for key in item if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink)]
            facts = {f"{key}_{fact}": value for key in keys for fact, value in _numbers_in(item[key], h5py.Dataset)}
            return dict(_numbers_in(item, h5py.Group)) | facts | {key: read(item[key]) for key in keys}
        if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external or item.attrs.get("MATLAB_empty"):
            return None
        size = max(item.size or 0, math.prod(item.chunks or ())) * item.dtype.itemsize
        check_unpacked(path, total := total + size)
        if h5py.check_string_dtype(item.dtype):
            return item.asstr(errors="replace")[()]
        if h5py.check_ref_dtype(item.dtype):
            cells = [read(item.file[reference]) for reference in np.ravel(item[()]) if reference]
            return cells[0] if len(cells) == 1 else cells
        values = np.asarray(item[()])
        if (kind := item.attrs.get("MATLAB_class")) in (b"char", "char"):
            rows = ["".join(map(chr, row)) for row in np.atleast_2d(values.T)[:1000, :200]]
            return rows[0] if len(rows) == 1 else rows
        return values if kind is None else values.T  # MATLAB stores columns first.

    with h5py.File(path, "r", locking=False) as file:
        return read(file)


def _numbers_in(item: Any, kind: Any) -> list[tuple[str, Any]]:
    """Returns the attributes that are one number, as a rate is."""
    values = item.attrs.items() if isinstance(item, kind) else ()
    return [(key, value) for key, value in values if np.size(value) == 1 and not key.startswith("MATLAB")]
