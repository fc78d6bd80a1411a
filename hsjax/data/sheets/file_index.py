"""Finding the file that a sheet's cell names."""

import collections
import os
import re
import urllib.parse
from pathlib import Path

from hsjax.io.finding import AUDIO_SUFFIXES
from hsjax.io.tables.reading import tidy

# Annotation tools put a hash or a UUID before the name of an uploaded file.
_UPLOAD_PREFIX = re.compile(r"([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{8,})[-_](.+\.\w+)")


def name_of(path: Path, root: Path) -> str:
    """Names a file as its data set does."""
    return os.fsencode(path.relative_to(root).as_posix()).decode(errors="replace")


class FileIndex:
    """Finds files by any tail of their path, in any case, with or without the extension, or by their URL."""

    def __init__(self, root: Path, files: list[Path]) -> None:
        self._exact, self._whole, self._tails, self._uploaded = (
            collections.defaultdict[str, list[Path]](list) for _ in range(4)
        )
        self._found: dict[str, list[Path]] = {}
        for path in files:
            self._exact[name_of(path, root)].append(path)
            self._uploaded[_as_uploaded(path.name)].append(path)
            for form in path, path.with_suffix(""):
                parts = _key(form.relative_to(root).as_posix()).split("/")
                self._whole["/".join(parts)].append(path)
                for start in range(len(parts)):
                    self._tails["/".join(parts[start:])].append(path)
            if path.stem.isdecimal() and path.stem.startswith("0"):  # A spreadsheet drops leading zeros.
                self._tails[str(int(path.stem))].append(path)

    def find(self, name: str) -> list[Path]:
        """Returns the files that a name fits best."""
        if name not in self._found:
            self._found[name] = self._exact.get(name) or self._by_path(name) or self._by_url(name)
        return self._found[name]

    def _by_path(self, name: str) -> list[Path]:
        key = _key(name)
        parts = key.split("/")
        # A longer path may come from another machine, so its leading folders are dropped in turn.
        shortened = (self._whole.get("/".join(parts[start:])) for start in range(1, len(parts)))
        found = self._whole.get(key) or self._tails.get(key) or next(filter(None, shortened), [])
        if not found and key.endswith((*AUDIO_SUFFIXES, ".dat")):  # A WFDB record goes by any of its files.
            return [path for path in self._tails.get(key.rpartition(".")[0], []) if ".hea" in (path.suffix, key[-4:])]
        found = [path for path in found if name in (path.name, path.stem)] or found
        return [path for path in found if path.suffix.lower() in AUDIO_SUFFIXES] or found  # Before its video.

    def _by_url(self, name: str) -> list[Path]:
        served = re.search(r"[?&]d=([^&]+)", name)  # Label Studio's link to a local file.
        path = urllib.parse.unquote(served[1] if served else name.partition("?")[0] if "/" in name else name)
        if path != name and (found := self._by_path(path)):
            return found
        upload = _UPLOAD_PREFIX.fullmatch(path.rpartition("/")[2])
        is_upload = upload and ("upload" in path or not upload[1].isdecimal())  # Digits alone may be a date.
        return self._uploaded.get(_as_uploaded(upload[2]), []) if upload and is_upload else []


def _key(name: str) -> str:
    first, *rest = name.replace("\\", "/").split("/")
    return "/".join(tidy(part) for part in (first, *filter(None, rest)) if part != ".").casefold()


def _as_uploaded(name: str) -> str:
    return re.sub(r"[^-\w.]", "", tidy(name).casefold().replace(" ", "_"))
