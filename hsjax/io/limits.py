"""The limits on a recording's rate and length and on unpacked sizes, and the errors that all decoders share."""

import contextlib
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path

from hsjax.errors import InputError

MAX_SECONDS = 2 * 3600
RATES = range(100, 768_001)
MOST_EXPANSION, ALWAYS_UNPACKED = 30, 128 * 10**6  # Real samples shrink to a tenth at best.
_BLOCK_BYTES = 4096  # Even an empty file takes room.


def check_size(path: Path, rate: float, seconds: float) -> None:
    """Refuses a rate that no recorder has, or too long a recording."""
    if not RATES[0] <= rate + 0.5 < RATES[-1] + 1:
        raise InputError(f"{path}: its rate of {rate:g} Hz is outside {RATES[0]} to {RATES[-1]} Hz")
    if seconds > MAX_SECONDS:
        raise InputError(f"{path}: too long; the limit is {MAX_SECONDS // 3600} hours, so cut it up")


def most_unpacked(path: str | os.PathLike[str], expansion: int = MOST_EXPANSION) -> int:
    """Returns the bytes that a compressed file may unpack to."""
    return max(ALWAYS_UNPACKED, expansion * os.path.getsize(path))


def check_unpacked(path: str | os.PathLike[str], size: int, expansion: int = MOST_EXPANSION) -> None:
    """Refuses a small file that would fill the memory or the disk."""
    if size > (limit := most_unpacked(path, expansion)):
        raise InputError(
            f"{path}: too large when unpacked; the limit is {limit / 1e6:,.0f} MB for a file of "
            f"{os.path.getsize(path) / 1e6:.2g} MB. If it is genuine, unpack it or save it without compression"
        )


def check_zip(path: str | os.PathLike[str]) -> int:
    """Returns the bytes that a zip archive unpacks to, if they are within the limit."""
    with zipfile.ZipFile(path) as archive:
        size = sum(max(member.file_size, _BLOCK_BYTES) for member in archive.infolist())
    check_unpacked(path, size)
    return size


def truncated(path: Path, detail: str) -> InputError:
    """Returns the error for a file that is not whole."""
    return InputError(f"{path}: the file is truncated or damaged ({detail})")


@contextlib.contextmanager
def refusing_damage(path: Path, kind: str) -> Iterator[None]:
    """Turns whatever a library's reader raises into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path}: its signal file {Path(error.filename or '').name} is missing") from error
    except Exception as error:
        raise truncated(path, f"not a whole {kind}: {error}") from error
