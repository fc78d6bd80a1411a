"""Turning a folder, a zip archive or a URL into a folder."""

import zipfile
import zlib
from pathlib import Path

import filelock

from hsjax.errors import InputError
from hsjax.io.downloads import download_zip
from hsjax.io.storage import atomic, cache_folder, hash_files


def as_folder(source: str, cache: Path) -> Path:
    """Returns the folder that holds the data, downloading and unpacking into `cache` once if need be."""
    path = Path(source).expanduser()
    if source.startswith(("http://", "https://")):
        path = download_zip(source, cache_folder(cache, "downloads"))
    if path.is_dir():
        return path
    if not path.exists():
        raise InputError(f"{source}: no such file or folder")
    if not zipfile.is_zipfile(path):
        raise InputError(f"{source}: neither a folder nor a whole zip archive; unpack it and give the folder")
    folder = cache_folder(cache, "unpacked") / hash_files([path])
    with filelock.FileLock(f"{folder}.lock"):
        if not folder.exists():
            try:
                # extractall drops ".." and leading slashes, so no member lands outside the folder.
                with atomic(folder) as scratch, zipfile.ZipFile(path) as archive:
                    scratch.mkdir()
                    archive.extractall(scratch)
            except (zipfile.BadZipFile, zlib.error) as error:
                raise InputError(f"{source}: the archive is damaged ({error})") from error
    return folder
