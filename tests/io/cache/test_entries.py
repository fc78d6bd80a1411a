"""The cache's entries and its size limit."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest

import hsjax
from hsjax.io.cache import size_limit as cache
from hsjax.io.cache.entries import CacheEntry
from tests.training.disks import flip_a_bit


def entry(root, digit, *, kind="front_ends", age=0):
    """A megabyte that was last used `age` hours into 1970."""
    (folder := root / kind / (digit * 20)).mkdir(parents=True)
    (folder / "x.bin").write_bytes(bytes(10**6))
    os.utime(folder, (3600 * age, 3600 * age))
    return folder


def test_an_entry_is_built_once_and_again_if_it_is_damaged(tmp_path):
    builds = []

    def build(path):
        builds.append(path.write_text("7"))
        time.sleep(0.05)  # The other threads arrive meanwhile.

    def get(_=None):
        return CacheEntry(tmp_path, "unpacked", "1" * 20).read_or_build(lambda path: int(path.read_text()), build)

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(get, range(3))) == [7] * 3 and len(builds) == 1
    (tmp_path / "unpacked" / ("1" * 20)).write_text("damaged")
    assert get() == 7 and len(builds) == 2


@pytest.mark.parametrize("damaged", ["x.bin", "*.sums"])
@pytest.mark.parametrize("is_from_an_earlier_release", [False, True])
def test_one_wrong_bit_is_noticed_and_mended(tmp_path, caplog, damaged, is_from_an_earlier_release):
    builds = []

    def build(folder):
        folder.mkdir()
        builds.append((folder / "x.bin").write_bytes(bytes(10**6)))

    def get():
        folder = CacheEntry(tmp_path, "front_ends", "1" * 20).read_or_build(lambda path: path, build)
        (folder / ".DS_Store").write_text(str(len(builds)))
        return (folder / "x.bin").read_bytes()

    if is_from_an_earlier_release:
        builds.append(entry(tmp_path, "1"))
    assert get() == get() == bytes(10**6) and len(builds) == 1 and not caplog.text
    flip_a_bit(next(tmp_path.rglob(damaged)))
    assert get() == get() == bytes(10**6) and len(builds) == 2 and caplog.text.count("is damaged") == 1


def test_a_failed_build_leaves_no_entry(tmp_path):
    def build(folder):
        folder.mkdir()
        raise hsjax.InputError("bad recording")

    with pytest.raises(hsjax.InputError, match="bad recording"):
        CacheEntry(tmp_path, "unpacked", "1" * 20).read_or_build(str, build)
    assert {path.suffix for path in (tmp_path / "unpacked").iterdir()} <= {".lock"}


def test_a_download_goes_with_its_parts_unless_it_is_in_use(tmp_path, monkeypatch):
    used = CacheEntry(tmp_path, "downloads", f"{'1' * 20}.zip").path
    for name in "1.zip", "2.zip", "2.zip.lock", "2.zip.sums", "3.partial", "3.version":
        used.with_name(name[0] * 19 + name).write_text("content")
    monkeypatch.setenv("HSJAX_CACHE_GB", "0")
    cache.prune(tmp_path)
    assert [path for path in used.parent.iterdir() if path.stat().st_size] == [used]


def test_the_least_recently_used_entries_go_first(tmp_path, monkeypatch):
    old, middle, new = (entry(tmp_path, n, kind=kind, age=int(n)) for n, kind in zip("123", cache.KINDS, strict=False))
    (program := tmp_path / "compiled" / f"jit_f-{'a' * 64}-cache").parent.mkdir()
    program.write_bytes(bytes(10**6))
    os.utime(program, (0, 0))
    cache.prune(tmp_path)
    assert program.exists()
    monkeypatch.setenv("HSJAX_CACHE_GB", "0.0025")
    cache.keep_while_running(old)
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
    code = (
        "import pathlib, sys; from hsjax.io.cache.size_limit import keep_while_running\n"
        "keep_while_running(pathlib.Path(sys.argv[1])); print(flush=True); input()"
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
