"""The limits on what a small file may unpack to."""

import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

import hsjax
from hsjax.io import limits
from hsjax.io.cache.sources import as_folder
from hsjax.io.versioned import read_ensemble

ZEROS = np.zeros(2 * 10**6)


def write_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.wav", ZEROS.tobytes())


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("pcg", shape=(10**10,), dtype="f4", chunks=(1000,))


def write_cells(path):
    """A cell within a structure claims 2,000 million members."""
    scipy.io.savemat(path, {"s": {"c": np.array([1.0] * 77, object)}})
    content = path.read_bytes()
    body = zlib.compress(content[128:].replace(struct.pack("<ii", 1, 77), struct.pack("<ii", 1, 2 * 10**9)))
    path.write_bytes(content[:128] + struct.pack("<II", 15, len(body)) + body)


@pytest.mark.parametrize(
    "name, make, read",
    [
        ("a.zip", write_zip, lambda path: as_folder(str(path), path.parent / "cache")),
        ("a.npz", lambda path: np.savez_compressed(path, pcg=ZEROS, fs=2000), hsjax.load_audio),
        ("model.npz", lambda path: np.savez_compressed(path, metadata=ZEROS), read_ensemble),
        ("a.mat", lambda path: scipy.io.savemat(path, {"pcg": ZEROS}, do_compression=True), hsjax.load_audio),
        ("a.h5", write_hdf5, hsjax.load_audio),
        ("cells.mat", write_cells, hsjax.load_audio),
    ],
)
def test_a_small_file_fills_neither_memory_nor_disk(tmp_path, monkeypatch, name, make, read):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED", 10**6)
    make(tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(hsjax.InputError, match=f"{name}: .*(too large when unpacked|claims 2000000000 values)"):
            read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < ZEROS.nbytes / 3
    finally:
        tracemalloc.stop()
    assert not list(tmp_path.rglob("*.wav"))
