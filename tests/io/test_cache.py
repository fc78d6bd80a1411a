"""The cache's size limit, and the limits on what a small file may unpack to."""

import os
import struct
import subprocess
import sys
import tracemalloc
import zipfile
import zlib

import filelock
import h5py
import numpy as np
import pytest
import scipy.io

import hsjax
from hsjax.io import limits
from hsjax.io.cache import size_limit as cache
from hsjax.io.cache.sources import as_folder
from hsjax.io.versioned import read_ensemble


def entry(root, digit, *, kind="front_ends", age=0):
    """A megabyte that was last used `age` hours into 1970."""
    (folder := root / kind / (digit * 20)).mkdir(parents=True)
    (folder / "x.bin").write_bytes(bytes(10**6))
    os.utime(folder, (3600 * age, 3600 * age))
    return folder


def test_the_least_recently_used_entries_go_first(tmp_path, monkeypatch):
    old, middle, new = (entry(tmp_path, n, kind=kind, age=int(n)) for n, kind in zip("123", cache._NAMES, strict=False))
    (program := tmp_path / "compiled" / f"jit_f-{'a' * 64}-cache").parent.mkdir()
    program.write_bytes(bytes(10**6))
    os.utime(program, (0, 0))
    cache.prune(tmp_path)
    assert program.exists()
    monkeypatch.setenv("HSJAX_CACHE_GB", "0.0025")
    cache.use(old)
    assert [path.exists() for path in (program, old, middle, new)] == [False, True, False, True]
    assert not list(middle.parent.iterdir())


def test_nothing_else_is_deleted(tmp_path, monkeypatch):
    monkeypatch.setenv("HSJAX_CACHE_GB", "0")
    theirs = [entry(tmp_path, "x"), entry(tmp_path, "1", kind="mine"), entry(tmp_path / "far", "2")]
    (link := tmp_path / "front_ends" / ("2" * 20)).symlink_to(theirs[-1])
    cache.prune(tmp_path)
    assert all((folder / "x.bin").exists() for folder in (*theirs, link))


def test_an_entry_is_kept_until_its_process_dies(tmp_path, monkeypatch):
    monkeypatch.setenv("HSJAX_CACHE_GB", "0")
    used = entry(tmp_path, "1")
    # The package's own __init__ would import SciPy.
    code = (
        f"import sys, types, pathlib; io = sys.modules['hsjax.io'] = types.ModuleType('io')\n"
        f"io.__path__ = {hsjax.io.__path__}\n"
        "from hsjax.io.cache.size_limit import use; use(pathlib.Path(sys.argv[1])); print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", code, used], stdin=-1, stdout=-1) as process:
        assert process.stdout.readline()
        cache.prune(tmp_path)
        assert used.exists()
        process.kill()
    cache.prune(tmp_path)
    assert not used.exists() and {path.name for path in (tmp_path / "in_use").iterdir()} <= {"prune.lock", "pruned"}


def test_scratch_folders_go_unless_their_build_runs(tmp_path):
    built = entry(tmp_path, "3", kind="datasets")
    dead, live = (tmp_path / "front_ends" / f".{digit * 20}.partial" for digit in "12")
    for folder in dead, live, (of_tfds := built / "yaseen" / "incomplete.A1_1.0.0"):
        folder.mkdir(parents=True)
    with filelock.FileLock(tmp_path / "front_ends" / f"{'2' * 20}.lock"):
        cache.prune(tmp_path)
    assert [path.exists() for path in (dead, of_tfds, live, built / "x.bin")] == [False, False, True, True]


def test_a_command_prunes_once_an_hour_or_for_a_new_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("HSJAX_CACHE_GB", "0")
    cache.prune(tmp_path, if_due=True)
    late = entry(tmp_path, "1")
    cache.prune(tmp_path, if_due=True)
    assert late.exists()
    monkeypatch.setenv("HSJAX_CACHE_GB", "0.0001")
    cache.prune(tmp_path, if_due=True)
    assert not late.exists()
    monkeypatch.setenv("HSJAX_CACHE_GB", "lots")
    with pytest.raises(hsjax.InputError, match="HSJAX_CACHE_GB must be a number"):
        cache.prune(tmp_path)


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
