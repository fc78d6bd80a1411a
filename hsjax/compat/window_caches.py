"""Finding the front ends' outputs that earlier releases cached, whose names cover less than today's."""

import contextlib
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

_NEWER_DEFAULTS = r", (whiten=False|trained_bands=0|segmenter='hsmm'|split_by_phase=False|shipped_model='murmur')"


def cache_name(front_end: Any) -> str:
    """Returns a front end's `repr` without the newer options that are off, so that earlier caches are still found."""
    return re.sub(_NEWER_DEFAULTS, "", repr(front_end))


def former_cache_identity(fingerprint: str, indices: Sequence[int], front_end: Any, program: str) -> tuple[Any, ...]:
    """Returns what keyed a front end's cache before the hashes of the recordings did."""
    return 1, fingerprint, list(indices), cache_name(front_end), front_end.sample_rate, program


def take_over(folder: Path, earlier: Iterable[Path], is_current: Callable[[Path], bool]) -> bool:
    """Moves the first of the earlier entries that passes a spot check to `folder`, and tells whether one did.

    Up to release 0.3, no name covered a program's large constants, or a user's code that runs outside the program.
    """
    for entry in earlier:
        with contextlib.suppress(OSError, ValueError):
            if is_current(entry):
                entry.rename(folder)
                return True
    return False
