"""The hashes and names by which earlier releases knew a data set or a cache."""

import re
from typing import Any

_NEWER_FRONT_END_DEFAULTS = r", (whiten=False|trained_bands=0|segmenter='hsmm'|split_by_phase=False)"


def cache_name(front_end: Any) -> str:
    """Returns a front end's `repr` without the newer options that are off, so that earlier caches are still found."""
    return re.sub(_NEWER_FRONT_END_DEFAULTS, "", repr(front_end))


def former_cache_identity(fingerprint: str, indices: Any, front_end: Any, program: str) -> tuple[Any, ...]:
    """Returns what keyed a front end's cache before the hashes of the recordings did."""
    return 1, fingerprint, list(indices), cache_name(front_end), front_end.sample_rate, program
