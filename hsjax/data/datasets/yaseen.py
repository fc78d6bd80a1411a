"""The five-class valve disease set of Yaseen, Son and Kwon (2018)."""

import re
from collections.abc import Iterator
from pathlib import Path

from hsjax.compat.fingerprints import RELEASED_FOLDS
from hsjax.data.datasets.builder import HeartSoundBuilder
from hsjax.data.records import VALVE, RecordInfo, Recording
from hsjax.errors import InputError
from hsjax.io.audio.loading import load_audio
from hsjax.io.storage import sort_paths

_CLIPS_PER_CLASS = 200
# Neighbouring clips sound alike and there are no patient IDs, so runs of consecutive numbers stay together.
_CLIPS_PER_FOLD, _CLIPS_PER_GROUP = 40, 5
_CLASS_FOLDER = re.compile(r"(N|AS|MR|MS|MVP)(_NEW.*)?")


class Yaseen(HeartSoundBuilder):
    """1,000 clips of three heartbeats: normal, aortic stenosis, and mitral regurgitation, stenosis and prolapse."""

    TASKS = (VALVE,)
    URL = "https://github.com/yaseen21khan/Classification-of-Heart-Sound-Signal-Using-Multiple-Features-"
    DOWNLOADABLE = False
    LAYOUT = "a folder per class, named like MR or MR_New_3주기, of files like New_MR_001.wav"
    FIRST_FOLDS = RELEASED_FOLDS["yaseen"]

    def find_files(self, folder: Path) -> list[Path]:
        return sort_paths(path for path in folder.rglob("[!.]*") if path.suffix.lower() == ".wav" and _class_of(path))

    def published_folds(self) -> dict[str, str]:
        numbers = range(1, _CLIPS_PER_CLASS + 1)
        return {f"New_{label}_{n:03d}": str((n - 1) // _CLIPS_PER_FOLD) for label in VALVE.classes for n in numbers}

    def read(self) -> Iterator[Recording]:
        folds = self.published_folds()
        for path in self.files:
            label, digits = _class_of(path), re.search(r"\d+$", path.stem)
            named = re.match(r"NEW_([A-Z]+)_", path.stem.upper())
            if not digits or (named and named[1] != label):
                raise InputError(f"{path}: expected a name like New_{label}_001.wav in this folder")
            number = int(digits[0])
            name, group = f"New_{label}_{number:03d}", f"{label}_{(number - 1) // _CLIPS_PER_GROUP}"
            info = RecordInfo(name, name, {VALVE.name: label}, group, folds.get(name, "excluded"), source="yaseen")
            yield Recording(info, *load_audio(path))


def _class_of(path: Path) -> str:
    found = _CLASS_FOLDER.fullmatch(path.parent.name.upper())
    return found[1] if found else ""
