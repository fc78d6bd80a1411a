"""Turning a folder, a zip archive or a URL into a folder."""

import shutil
import zipfile
import zlib
from pathlib import Path

import filelock

from hsjax.errors import InputError
from hsjax.io.cache.downloads import archive_path, download_zip
from hsjax.io.cache.size_limit import use
from hsjax.io.limits import check_zip
from hsjax.io.storage import atomic, cache_folder, hash_files


def as_folder(source: str, cache: Path) -> Path:
    """Returns the folder that holds the data, downloading and unpacking into `cache` once if need be."""
    path = Path(source).expanduser()
    if source.startswith(("http://", "https://")):
        use(archive_path(source, downloads := cache_folder(cache, "downloads")))
        path = download_zip(source, downloads)
    if path.is_dir():
        if (whole := path.absolute()).is_relative_to(home := cache / "unpacked") and whole != home:
            use(home / whole.relative_to(home).parts[0])
        return path
    if not path.exists():
        raise InputError(f"{source}: no such file or folder")
    if not zipfile.is_zipfile(path):
        raise InputError(f"{source}: neither a folder nor a whole zip archive; unpack it and give the folder")
    folder = cache_folder(cache, "unpacked") / hash_files([path])
    use(folder)
    with filelock.FileLock(f"{folder}.lock"):
        if not folder.exists():
            try:
                if (size := check_zip(path)) > shutil.disk_usage(folder.parent).free:
                    raise InputError(f"{source}: unpacks to {size / 1e9:.3g} GB, and the disk of {cache} has less room")
                # extractall drops ".." and leading slashes, so no member lands outside the folder.
                with atomic(folder) as scratch, zipfile.ZipFile(path) as archive:
                    scratch.mkdir()
                    archive.extractall(scratch)
            except (zipfile.BadZipFile, zlib.error, EOFError) as error:
                raise InputError(f"{source}: the archive is damaged ({error})") from error
            except RuntimeError as error:  # It is encrypted, or its compression is unknown.
                raise InputError(f"{source}: cannot be unpacked ({error}); unpack it and give the folder") from error
    return folder
