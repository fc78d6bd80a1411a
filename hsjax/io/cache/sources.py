"""Turning a folder, a zip archive or a URL into a folder."""

import shutil
import zipfile
import zlib
from pathlib import Path

from hsjax.errors import InputError
from hsjax.io.cache.downloads import download_zip
from hsjax.io.cache.entries import CacheEntry
from hsjax.io.cache.size_limit import keep_while_running
from hsjax.io.limits import check_zip
from hsjax.io.storage import hash_files


def as_folder(source: str, cache: Path) -> Path:
    """Returns the folder that holds the data, downloading and unpacking into `cache` once if need be."""
    path = download_zip(source, cache) if source.startswith(("http://", "https://")) else Path(source).expanduser()
    if path.is_dir():
        if (whole := path.absolute()).is_relative_to(home := cache / "unpacked") and whole != home:
            keep_while_running(home / whole.relative_to(home).parts[0])
        return path
    if not path.exists():
        raise InputError(f"{source}: no such file or folder")
    if not zipfile.is_zipfile(path):
        raise InputError(f"{source}: neither a folder nor a whole zip archive; unpack it and give the folder")

    def unpack(folder: Path) -> None:
        try:
            if (size := check_zip(path)) > shutil.disk_usage(folder.parent).free:
                raise InputError(f"{source}: unpacks to {size / 1e9:.3g} GB, and the disk of {cache} has less room")
            folder.mkdir()
            with zipfile.ZipFile(path) as archive:
                archive.extractall(folder)  # It drops ".." and leading slashes, so no file lands outside the folder.
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise InputError(f"{source}: the archive is damaged ({error})") from error
        except RuntimeError as error:  # It is encrypted, or its compression is unknown.
            raise InputError(f"{source}: cannot be unpacked ({error}); unpack it and give the folder") from error

    return CacheEntry(cache, "unpacked", hash_files([path])).read_or_build(Path, unpack)
