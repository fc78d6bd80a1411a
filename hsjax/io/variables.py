"""The variables of MATLAB, NumPy and HDF5 files. Sizes are checked first, and nothing is unpickled."""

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
_MATRIX, _COMPRESSED = 14, 15  # Types of MATLAB's elements.
_CONTAINERS, _SPARSE, _OPAQUE = (1, 2, 3, 16, 17), 5, 17  # Classes of its arrays.
_CELL_BYTES, _HDF5_ITEM_BYTES = 200, 10_000  # Each item counts for the memory and the time that it takes.


def is_array_file(path: Path, start: bytes) -> bool:
    """Tells such a file by its first bytes. The oldest MATLAB format has no mark."""
    is_archive = start.startswith(_ZIP) and b".npy" in start[:256]
    return is_archive or start.startswith((_NUMPY, _HDF5, b"MATLAB")) or path.suffix.lower() == ".mat"


def read_variables(path: Path, start: bytes) -> Variables:
    """Returns the arrays, those within structures too."""
    with refusing_damage(path, "file of numbers"), open(path, "rb") as file:
        if start.startswith((_HDF5, b"MATLAB 7.3")):
            return dict(_flattened("", _read_hdf5(path)))
        if start.startswith(_ZIP):
            check_zip(path)
        if start.startswith((_NUMPY, _ZIP)):
            return dict(_flattened("", np.load(file, allow_pickle=False)))
        import scipy.io

        if start[126:128] in (b"IM", b"MI"):
            _check_matlab(path, "<" if start[126:128] == b"IM" else ">")
        return dict(_flattened("", scipy.io.loadmat(file, simplify_cells=True)))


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
    """SciPy unpacks without a limit, and makes room for as many cells as a header claims."""
    total = 0

    def walk(content: memoryview) -> None:
        nonlocal total
        at = 0
        while at + 8 <= len(content):
            kind, size = struct.unpack_from(f"{order}II", content, at)
            size = 0 if kind >> 16 else size  # A small element lies within its tag.
            body, at = content[at + 8 : at + 8 + size], at + 8 + size + (-size % 8) * (kind != _COMPRESSED)
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(body, most_unpacked(path) - total + 1)
                check_unpacked(path, total := total + len(unpacked))
                walk(memoryview(unpacked))
            elif kind == _MATRIX and len(body) >= 24:
                flags, shape_bytes = struct.unpack_from(f"{order}8xI8xI", body)
                if flags & 0xFF not in (_SPARSE, _OPAQUE):
                    count = math.prod(struct.unpack_from(f"{order}{min(shape_bytes // 4, 32)}i", body, 24))
                    if count > len(body):
                        raise truncated(path, f"a variable claims {count} values, in {len(body)} bytes")
                check_unpacked(path, total := total + _CELL_BYTES)
                if flags & 0xFF in _CONTAINERS:
                    walk(body)

    walk(memoryview(path.read_bytes())[128:])


def _read_hdf5(path: Path) -> Any:
    """Reads MATLAB's format 7.3, or plain HDF5. Whatever points to another file is left out."""
    import h5py  # Few files need it.

    total = 0

    def read(item: Any) -> Any:
        nonlocal total
        check_unpacked(path, total := total + _HDF5_ITEM_BYTES)
        if isinstance(item, h5py.Group):
            own = [key for key in item if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink)]
            facts = {f"{key}_{fact}": value for key in own for fact, value in _numbers_in(item[key], h5py.Dataset)}
            return dict(_numbers_in(item, h5py.Group)) | facts | {key: read(item[key]) for key in own}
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


def _numbers_in(item: Any, kind: type) -> list[tuple[str, Any]]:
    """Returns the attributes that are one number, as a rate is."""
    values = item.attrs.items() if isinstance(item, kind) else ()
    return [(key, value) for key, value in values if np.size(value) == 1 and not key.startswith("MATLAB")]
