"""Noticing that a file of the cache has changed since it was written."""

import json
import os
import zlib
from pathlib import Path

from hsjax.io.storage import write_text

_BLOCK = 1 << 20


class Checksums:
    """The size and CRC-32 of each file in an entry, kept beside it. Files that came later are not the entry's."""

    def __init__(self, entry: Path) -> None:
        self._folder, self._file = entry.parent, entry.with_name(f"{entry.name}.sums")

    def cover(self, path: Path) -> bool:
        """Tells whether the entry, or the given folder in it, has been recorded."""
        start = f"{self._name(path)}/"
        return any(f"{name}/".startswith(start) for name in self._read())

    def record(self, path: Path) -> None:
        """Notes the present content of the entry, or of a folder in it."""
        files = [Path(home, name) for home, _, names in os.walk(path) for name in names] if path.is_dir() else [path]
        self._write(self._read() | {self._name(file): _checksum(file) for file in files})

    def forget(self, path: Path) -> None:
        """Drops what was noted of the entry, or of a folder in it."""
        start = f"{self._name(path)}/"
        if kept := {name: value for name, value in self._read().items() if not f"{name}/".startswith(start)}:
            self._write(kept)
        else:
            self.remove()

    def remove(self) -> None:
        """Drops all that was noted."""
        self._file.unlink(missing_ok=True)

    def damage(self) -> str:
        """Reads every recorded file, and returns what is wrong, if anything."""
        try:
            for name, expected in self._read().items():
                if _checksum(self._folder / name) != expected:
                    return f"{Path(name).name} fails its checksum"
        except (OSError, ValueError) as error:
            return str(error)
        return ""

    def _name(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()

    def _read(self) -> dict[str, str]:
        try:
            return dict(json.loads(self._file.read_text(encoding="utf-8")))
        except FileNotFoundError:
            return {}
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self._file.name} cannot be read") from error

    def _write(self, sums: dict[str, str]) -> None:
        write_text(self._file, json.dumps(sums))


def _checksum(path: Path) -> str:
    crc = 0
    with open(path, "rb") as file:
        while block := file.read(_BLOCK):
            crc = zlib.crc32(block, crc)
        return f"{file.tell()} {crc:08x}"
