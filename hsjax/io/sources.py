"""Turning a folder, a zip archive or a URL into a folder."""

import hashlib
import zipfile
import zlib
from pathlib import Path

import filelock
import tqdm

from hsjax.errors import InputError
from hsjax.io.storage import atomic, cache_folder, hash_files


def as_folder(source: str, cache: Path) -> Path:
    """Returns the folder that holds the data, downloading and unpacking into `cache` once if need be."""
    path = Path(source).expanduser()
    if source.startswith(("http://", "https://")):
        path = _download(source, cache)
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


def _download(url: str, cache: Path) -> Path:
    import requests  # Slow to import, and seldom needed.

    path = cache_folder(cache, "downloads") / f"{hashlib.sha256(url.encode()).hexdigest()[:20]}.zip"
    with filelock.FileLock(f"{path}.lock"):
        if path.exists():
            return path
        with atomic(path) as scratch:
            try:
                with requests.get(url, stream=True, timeout=60) as response, open(scratch, "wb") as file:
                    response.raise_for_status()
                    size = int(response.headers.get("Content-Length", 0))
                    with tqdm.tqdm(desc=url, total=size, unit="B", unit_scale=True) as bar:
                        for chunk in response.iter_content(1 << 20):
                            bar.update(file.write(chunk))
            except requests.RequestException as error:
                raise InputError(f"{url}: the download failed ({error}); fetch it and pass --data_dir") from error
            if not zipfile.is_zipfile(scratch):
                raise InputError(f"{url}: the download is not a zip archive")
    return path
