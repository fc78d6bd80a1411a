"""Turning a folder, a zip archive or a URL into a folder. A download survives a connection that drops."""

import hashlib
import logging
import re
import shutil
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import tqdm

from hsjax.errors import InputError
from hsjax.io.cache.entries import CacheEntry
from hsjax.io.cache.size_limit import keep_while_running
from hsjax.io.limits import check_zip
from hsjax.io.storage import hash_files, remove

_TRIES = 6  # In a row, without getting further.
_FIRST_WAIT_SECONDS = 1.0  # It doubles with each try.
_BUSY = 408, 429, 500, 502, 503, 504

_log = logging.getLogger(__name__)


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


def download_zip(url: str, cache: Path) -> Path:
    """Downloads an archive into the cache unless it is there, and returns its path.

    What has arrived of an interrupted download is kept, so that a later call goes on from there. A busy server is
    tried again, and every member of the archive must pass its checksum.
    """
    entry = CacheEntry(cache, "downloads", f"{hashlib.sha256(url.encode()).hexdigest()[:20]}.zip")
    partial, version = entry.path.with_suffix(".partial"), entry.path.with_suffix(".version")

    def download(target: Path) -> Path:
        for _ in range(2):  # Pieces of two versions make a damaged whole, which a fresh start repairs.
            _complete(url, partial, version)
            remove(version)
            if not (problem := _damage(partial)):
                return partial.replace(target)
            remove(partial)
        raise InputError(f"{url}: the download is {problem}")

    return entry.read_or_build(_require_zip, download)


def _require_zip(path: Path) -> Path:
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path}: not a whole zip archive")
    return path


def _complete(url: str, partial: Path, version: Path) -> None:
    """Downloads what the partial file lacks. `version` holds the server's tag for the archive that it is part of."""
    import requests  # Slow to import, and seldom needed.
    import urllib3

    dropped = requests.ConnectionError, requests.Timeout, requests.exceptions.ChunkedEncodingError
    retry = urllib3.Retry(_TRIES - 1, status_forcelist=_BUSY, backoff_factor=_FIRST_WAIT_SECONDS, raise_on_status=False)
    partial.touch()
    with requests.Session() as session, tqdm.tqdm(desc=url, unit="B", unit_scale=True) as bar:
        session.mount("https://", adapter := requests.adapters.HTTPAdapter(max_retries=retry))
        session.mount("http://", adapter)
        tries, furthest = 0, partial.stat().st_size
        try:
            while True:
                # urllib3 retries a request, but not a body that breaks off.
                with _request_rest(session, url, partial, version) as response:
                    try:
                        if _append(response, partial, version, bar):
                            return
                        cause: object = "the connection closed early"
                    except dropped as error:
                        cause = error
                size = partial.stat().st_size
                tries, furthest = 0 if size > furthest else tries + 1, max(size, furthest)
                if tries == _TRIES:
                    raise requests.RequestException(cause)
                _log.warning("%s: broke off after %.1f MB; going on", url, size / 1e6)
                time.sleep(_FIRST_WAIT_SECONDS * 2**tries)
        except requests.RequestException as error:
            raise InputError(
                f"{url}: the download failed ({error}); the same command resumes it, or fetch it and pass --data_dir"
            ) from error


def _request_rest(session: Any, url: str, partial: Path, version: Path) -> Any:
    headers = {"Accept-Encoding": "identity"}
    if size := partial.stat().st_size:
        headers["Range"] = f"bytes={size}-"
        if version.exists() and (known := version.read_text()):
            headers["If-Range"] = known  # If the archive has changed, the server sends all of it.
    return session.get(url, headers=headers, stream=True, timeout=60)


def _append(response: Any, partial: Path, version: Path, bar: tqdm.tqdm) -> bool:
    """Writes a response's body into the partial file, and tells whether the archive's end has been reached."""
    if response.status_code == 416:  # There is nothing beyond what is here.
        return True
    response.raise_for_status()
    tag = response.headers.get("ETag", "W/")
    version.write_text(response.headers.get("Last-Modified", "") if tag.startswith("W/") else tag)
    span = re.fullmatch(r"bytes (\d+)-\d+/(\d*)\*?", response.headers.get("Content-Range", ""))
    start, total = (span[1], span[2]) if span else (0, response.headers.get("Content-Length"))
    bar.reset(int(total or 0))
    with open(partial, "r+b") as file:
        bar.update(file.truncate(file.seek(int(start))))
        for chunk in response.iter_content(1 << 16):
            bar.update(file.write(chunk))
        file.seek(0)
        is_archive = file.read(2) == b"PK"
    # Without a stated length, only the archive's own end shows that it is all here.
    return partial.stat().st_size >= int(total) if total else not is_archive or zipfile.is_zipfile(partial)


def _damage(path: Path) -> str:
    """Checks each file in an archive against its checksum, and returns what is wrong, if anything."""
    if not zipfile.is_zipfile(path):
        return "not a zip archive"
    try:
        check_zip(path)
        with zipfile.ZipFile(path) as archive:
            member = archive.testzip()
    except InputError as error:
        return str(error).removeprefix(f"{path}: ")
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        return f"damaged ({error})"
    return f"damaged ({member} fails its checksum)" if member else ""
