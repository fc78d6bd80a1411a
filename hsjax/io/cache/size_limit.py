"""Keeping the cache within its size limit, and free of what killed builds left.

Each process lists the entries that it uses in a file under `in_use/`, and locks a second file for as long as it lives.
"""

import atexit
import collections
import contextlib
import logging
import math
import os
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from hsjax.errors import InputError
from hsjax.io.storage import remove

DEFAULT_GIGABYTES = 20.0
_SECONDS_BETWEEN_CHECKS = 3600
_HASH = r"[0-9a-f]{20}(?:-[0-9a-f]+)?"
# Each folder of the cache: the pattern of its entries' stems, their suffix, and those of other files that go with them.
# A file with any other name is not hsjax's, and is never deleted.
KINDS = {
    "front_ends": (_HASH, "", ()),
    "datasets": (_HASH, "", ()),
    "unpacked": (_HASH, "", ()),
    "landmarks": (_HASH, ".json", ()),
    "downloads": (_HASH, ".zip", (".partial", ".version")),
    "compiled": (r".+-[0-9a-f]{64}", "-cache", ("-atime",)),
}
_UNLOCKABLE = OSError, NotImplementedError  # A cache that is read-only, or on a file system without locks.

_log = logging.getLogger(__name__)
_process_locks: dict[Path, filelock.BaseFileLock] = {}


def keep_while_running(entry: Path) -> None:
    """Spares an entry, given as `CACHE/kind/name`, for as long as this process runs.

    Call it before opening or building the entry. The cache is pruned now, and again when the process ends.
    """
    cache = entry.parents[1]
    with contextlib.suppress(*_UNLOCKABLE), _locked(cache) as folder:
        if cache not in _process_locks:
            atexit.register(prune, cache)
        if cache not in _process_locks or not os.path.exists(_process_locks[cache].lock_file):
            _process_locks[cache] = filelock.FileLock(folder / f"{uuid.uuid4().hex}.alive", thread_local=False)
            _process_locks[cache].acquire()
        with open(Path(_process_locks[cache].lock_file).with_suffix(".txt"), "a") as file:
            file.write(f"{_listed_as(entry)}\n")
        if entry.exists():
            os.utime(entry)
    prune(cache)


def prune(cache: Path, *, if_due: bool = False) -> None:
    """Deletes dead builds' scratch folders, and then the least recently used entries until the rest fit the limit.

    Entries in use are spared, so the cache can exceed the limit by their size. Other programs' files do not count.

    Args:
        cache: The cache folder.
        if_due: Do nothing if it was pruned to the same limit within the last hour.
    """
    limit, stamp = _limit(), cache / "in_use" / "pruned"
    with contextlib.suppress(OSError):
        if if_due and time.time() - stamp.stat().st_mtime < _SECONDS_BETWEEN_CHECKS and stamp.read_text() == str(limit):
            return
    with contextlib.suppress(*_UNLOCKABLE), _locked(cache) as folder:
        stamp.write_text(str(limit))
        entries, used = _entries(cache), _in_use(folder)
        for entry, paths in entries.items():
            if scratch := [leftover for path in paths for leftover in _scratch_in(path)]:
                _delete(entry, scratch)
        sizes = {entry: sum(map(_size, paths)) for entry, paths in entries.items()}
        total = before = sum(sizes.values())
        for entry in sorted(entries, key=lambda entry: max(map(_last_use, entries[entry]))):
            if total > limit and _listed_as(entry) not in used and _delete(entry, entries[entry]):
                total -= sizes[entry]
        if total < before:
            _log.info(
                "%s: deleted the %.3g GB used longest ago; HSJAX_CACHE_GB sets the limit", cache, (before - total) / 1e9
            )


def _limit() -> float:
    text = os.environ.get("HSJAX_CACHE_GB") or str(DEFAULT_GIGABYTES)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return 1e9 * float(text)
    raise InputError(f"HSJAX_CACHE_GB must be a number of gigabytes, or inf for no limit; got {text!r}")


@contextlib.contextmanager
def _locked(cache: Path) -> Iterator[Path]:
    """Locks the lists of entries in use, so that none comes into use between being found unused and being deleted."""
    (folder := cache / "in_use").mkdir(exist_ok=True)
    with filelock.FileLock(folder / "prune.lock"):
        yield folder


def _in_use(folder: Path) -> set[str]:
    """Returns the entries that running processes have listed. A list whose lock can be taken has lost its process."""
    used: set[str] = set()
    for path in folder.glob(f"{'[0-9a-f]' * 32}.alive"):
        listed = path.with_suffix(".txt")
        try:
            with filelock.FileLock(path, timeout=0):
                remove(listed)
            remove(path)
        except OSError:  # It is held, or another user's.
            used.update(listed.read_text().split() if listed.exists() else ())
    return used


def _listed_as(entry: Path) -> str:
    return f"{entry.parent.name}/{entry.stem}"


def _entries(cache: Path) -> dict[Path, list[Path]]:
    """Returns the files and folders that belong to each entry, with its checksums, its lock and its scratch."""
    entries = collections.defaultdict(list)
    for kind, (stem, suffix, others) in KINDS.items():
        suffixes = "|".join(map(re.escape, (suffix, *others)))
        pattern = re.compile(rf"\.?({stem})(?:{suffixes})(?:\.sums)?(?:\.lock|\.partial)?")
        for path in (cache / kind).glob("*"):
            if (match := pattern.fullmatch(path.name)) and not path.is_symlink():
                entries[cache / kind / f"{match[1]}{suffix}"].append(path)
    return entries


def _scratch_in(path: Path) -> list[Path]:
    """Lists what an unfinished build left at or in a path. A partial download is not listed, since it is resumed."""
    if path.name.startswith("."):
        return [path]
    # TFDS has scratch folders of its own.
    return list(path.glob("*/*incomplete*")) if path.parent.name == "datasets" and path.is_dir() else []


def _delete(entry: Path, paths: list[Path]) -> bool:
    """Deletes paths that belong to an entry, and tells whether it could. It cannot while a build holds the lock."""
    lock, trash = Path(f"{entry}.lock"), entry.with_name(f".{entry.name}.partial")
    try:
        with filelock.FileLock(lock, timeout=0):
            for path in sorted(set(paths) - {lock}):
                # If this process is killed, half a folder must not pass for an entry.
                remove(path.replace(trash) if path == entry else path)
        if entry in paths or lock in paths:
            remove(lock)
    except OSError:
        return False
    return True


def _size(path: Path) -> int:
    total = 0
    for file in [os.path.join(home, name) for home, _, names in os.walk(path) for name in names] or [str(path)]:
        with contextlib.suppress(OSError):
            total += os.lstat(file).st_size
    return total


def _last_use(path: Path) -> float:
    """Returns when a path was last used. JAX reads compiled programs itself, so for them that is the time of access."""
    try:
        facts = path.stat()
    except OSError:
        return -math.inf
    return max(facts.st_mtime, facts.st_atime if path.parent.name == "compiled" else 0)
