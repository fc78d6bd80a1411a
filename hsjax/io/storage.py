"""Paths, content hashes, and writes that are complete or absent."""

import contextlib
import hashlib
import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from typing import TypeVar

from hsjax.errors import InputError

PathT = TypeVar("PathT", bound=PurePath)
_MOUNT_ADVICE = (
    "use a local disk, NFS (such as Filestore), Lustre, or gcsfuse on a bucket with a hierarchical namespace; "
    "for another bucket, train on a local disk and copy the folder afterwards"
)


class UnnamedFile(io.FileIO):
    """A file for a decoder to read. It has no name, and a failed seek returns -1, as a callback must not raise."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "rb")
        self.name = ""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return super().seek(offset, whence)
        except (OSError, OverflowError):
            return -1


def local_path(path: str | os.PathLike[str]) -> Path:
    """Returns a path to write to. A URL is refused, since it would silently become a local folder such as `gs:`."""
    if re.match(r"[A-Za-z][\w+.-]+:[/\\]", os.fspath(path)):
        raise InputError(
            f"{path}: a URL cannot be written to; mount the bucket, as with `gcsfuse BUCKET DIR`, "
            "and give a path within DIR"
        )
    return Path(path).expanduser()


def sort_paths(paths: Iterable[PathT], *, ignore_case: bool = False) -> list[PathT]:
    """Sorts paths in the same order on every platform. `ignore_case` gives the order of `sorted` on Windows."""
    return sorted(paths, key=lambda path: [part.lower() if ignore_case else part for part in path.parts])


def hash_files(files: Iterable[Path]) -> str:
    """Hashes the contents of files, their names and their folders' names, wherever those folders lie."""
    digest = hashlib.sha256()
    for path in files:
        with open(path, "rb") as file:
            digest.update(
                os.fsencode(f"{path.absolute().parent.name}/{path.name}") + hashlib.file_digest(file, "sha256").digest()
            )
    return digest.hexdigest()[:20]


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a scratch path for a file or folder, which takes the place of `path` if the block succeeds.

    The caller must be the only writer of `path`.
    """
    scratch = local_path(path).with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        remove(scratch)
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(f"{path}: could not be written ({error.strerror or error}); what was there is kept") from error
    finally:
        with contextlib.suppress(OSError):
            remove(scratch)


def write_text(path: Path, text: str) -> None:
    """Writes UTF-8 text atomically."""
    with atomic(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def remove(path: Path) -> None:
    """Deletes a file or folder, if it exists."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def require_folder_renames(path: Path) -> None:
    """Tries, in or above `path`, the step that completes an `atomic` folder: renaming a folder that holds a file."""
    parent = next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.is_dir())
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".hsjax-", dir=parent, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(f"{path}: could not be written ({error.strerror or error})") from error
    with scratch as name:
        try:
            (before := Path(name, "before")).mkdir()
            (before / "file").touch()
            os.replace(before, Path(name, "after"))
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"{path}: its file system cannot rename a folder ({cause}); {_MOUNT_ADVICE}") from error
