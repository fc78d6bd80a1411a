"""Finding the recordings in a folder."""

import collections
import contextlib
import logging
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from hsjax.io.audio import ffmpeg
from hsjax.io.audio.loading import kind_of
from hsjax.io.lab_exports import samples, wfdb_records
from hsjax.io.storage import sort_paths

# A file with such a name is always tried, so that a damaged one gets its message. Any other must show what it is.
AUDIO_SUFFIXES = (".wav", ".wave", ".rf64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".m4a", ".aif", ".aiff", ".hea")
MEDIA_SUFFIXES = (
    *AUDIO_SUFFIXES, ".3g2", ".3ga", ".3gp", ".aac", ".ac3", ".aifc", ".amr", ".au", ".avi", ".caf", ".m4b", ".m4v",
    ".mka", ".mkv", ".mov", ".mp2", ".mp4", ".w64", ".weba", ".webm", ".wma", ".wmv", ".wv",
)  # fmt: skip

_log = logging.getLogger(__name__)


def find_audio(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Replaces each folder by the recordings below it. A folder without any is kept, and so fails to load."""
    files = [file for path in map(Path, paths) for file in (audio_below(path) if os.path.isdir(path) else []) or [path]]
    return list(dict.fromkeys(files))


def audio_below(folder: Path, *, is_expected: Callable[[Path], bool] = lambda _: False) -> list[Path]:
    """Lists the recordings below a folder, sorted, each once. A warning counts any unexpected other files."""
    visible = [
        path
        for path in sort_paths(folder.rglob("*"))
        if not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
        and (path.is_symlink() or not path.is_dir())
    ]
    parts = _parts_of_records(visible)
    named = {path for path in visible if path.suffix.lower() in MEDIA_SUFFIXES and path not in parts}
    stems = {path.with_suffix("") for path in named}
    found = named | {
        path for path in set(visible) - named - parts if _is_recording(path, path.with_suffix("") in stems)
    }
    rest = collections.Counter(
        "linked folders" if path.is_dir() else path.suffix.lower() or "without extension"
        for path in visible
        if path not in found and path not in parts and not is_expected(path)
    )
    if rest:
        kinds = ", ".join(f"{count} {kind}" for kind, count in rest.most_common())
        _log.warning("%s: passed over %d, with no recording to read: %s", folder, rest.total(), kinds)
    return sort_paths(found)


def _parts_of_records(files: list[Path]) -> set[Path]:
    """Returns the other files of each WFDB record, which is listed by its WAV file if it has one, or by its header."""
    waves, parts = {path.with_suffix("") for path in files if path.suffix.lower() == ".wav"}, set()
    for header in (path for path in files if path.suffix.lower() == ".hea" and path.is_file()):
        has_wave = header.with_suffix("") in waves
        with contextlib.suppress(OSError):
            names = wfdb_records.named_files(header)
            parts |= {header.parent / name for name in names if not name.lower().endswith(".wav")} - {header}
        parts |= {header} if has_wave else set()
    return parts


def _is_recording(path: Path, is_beside_one: bool) -> bool:
    """Tells whether a file holds a recording. A table named after a recording, such as its segmentation, is not one."""
    if not path.is_file():
        return False
    try:
        kind = kind_of(path)
        if kind == "samples":
            return not is_beside_one and samples.holds_samples(path)
        return kind in ("wav", "aiff", "edf") or (kind == "media" and ffmpeg.has_audio(path))
    except Exception:  # Loading it names the cause.
        return True
