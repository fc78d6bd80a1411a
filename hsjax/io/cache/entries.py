"""The cache folder, and the one way in which an entry in it is locked, built and replaced when damaged."""

import contextlib
import errno
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import filelock

from hsjax.errors import InputError
from hsjax.io.cache import size_limit
from hsjax.io.cache.checksums import Checksums
from hsjax.io.storage import atomic, local_path, remove

T = TypeVar("T")

_log = logging.getLogger(__name__)


def cache_root(cache_dir: str | os.PathLike[str] = "") -> Path:
    """Returns `cache_dir`, or `$HSJAX_CACHE`, or `hsjax` in the user's cache folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "hsjax")
    return local_path(cache_dir or os.environ.get("HSJAX_CACHE") or default).absolute()


def cache_folder(cache: Path, name: str) -> Path:
    """Creates a folder within the cache if need be, checks that it can be written, and returns it."""
    folder = cache / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    except OSError as error:
        raise InputError(
            f"{folder}: the cache cannot be written ({error.strerror}); set HSJAX_CACHE to a folder that can"
        ) from error
    return folder


class CacheEntry:
    """A file or folder at `cache/kind/name`, whose name is a hash of everything that its content depends on.

    An entry that fails its checksums is deleted at once, so that nothing opens it by its path.

    Args:
        cache: The cache folder.
        kind: One of `size_limit.KINDS`.
        name: The entry's name, in the form that its kind has there.
        keep: Whether the size limit must spare it for as long as this process runs. That takes a walk through the whole
            cache, which an entry that is read into memory at once can do without.
    """

    def __init__(self, cache: Path, kind: str, name: str, *, keep: bool = True) -> None:
        self.path = cache_folder(cache, kind) / name
        if keep:
            size_limit.keep_while_running(self.path)
        self._sums, self._lock = Checksums(self.path), f"{self.path}.lock"
        self._discard_if_damaged()

    def read_or_build(
        self, read: Callable[[Path], T], build: Callable[[Path], object], *, part: Path | None = None
    ) -> T:
        """Reads the entry, after building it if it is absent or damaged. Of several processes, only one builds it.

        Args:
            read: Opens the entry at a path. It raises `OSError` or `ValueError` if that is damaged.
            build: Creates the file or folder at a scratch path, which becomes the entry if it succeeds.
            part: A folder within the entry, for a library that builds it in place, and atomically by its own means.
                Only that folder is then read, replaced and built.
        """
        path = part or self.path
        with contextlib.suppress(OSError, ValueError):  # An entry appears whole, so reading it needs no lock.
            if path.exists() and (self._sums.cover(path) or self._is_another_users()):
                return read(path)
        with filelock.FileLock(self._lock):
            if path.exists():
                try:
                    return self._read_and_record(read, path)
                except (OSError, ValueError) as error:
                    report_damage(path, error)
                    remove(path)
            self._sums.forget(path)
            try:
                with contextlib.nullcontext(part) if part else atomic(path) as scratch:
                    build(scratch)
            except InputError:
                # Another host may have written it, while this one's mount remembered that it was absent.
                if not os.path.exists(path):
                    raise
            return self._read_and_record(read, path)

    def _read_and_record(self, read: Callable[[Path], T], path: Path) -> T:
        """Reads an entry, and notes its checksums if it is new or from an earlier release."""
        content = read(path)
        with contextlib.suppress(InputError):  # With a full disk, the next reader notes them.
            if not self._sums.cover(path):
                self._sums.record(path)
        return content

    def _is_another_users(self) -> bool:
        return os.path.exists(self._lock) and not os.access(self._lock, os.W_OK)

    def _discard_if_damaged(self) -> None:
        if not self._sums.damage():
            return
        with filelock.FileLock(self._lock):
            if damage := self._sums.damage():  # Another process may have replaced it meanwhile.
                if self.path.exists():
                    report_damage(self.path, damage)
                remove(self.path)
                self._sums.remove()


def report_damage(path: Path, cause: object) -> None:
    """Tells the user that a part of the cache is discarded."""
    _log.warning("%s: this cache entry is damaged (%s), so it is built again", path, cause)
