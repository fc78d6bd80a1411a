"""Keeping compiled programs from one command to the next."""

import contextlib
import functools
import logging
import re
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from hsjax.errors import InputError
from hsjax.io.cache.size_limit import prune
from hsjax.io.storage import cache_folder, cache_root

_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"

_log = logging.getLogger(__name__)


def cache_compilations() -> None:
    """Points JAX at hsjax's cache, unless it has one already, and has damaged entries replaced."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            jax.config.update("jax_compilation_cache_dir", str(cache_folder(cache_root(), "compiled")))
        except InputError as error:
            _log.warning("%s. Until then, every run compiles anew.", error)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    prune(cache_root(), if_due=True)
    if getattr(warnings.showwarning, "func", None) is not _remove_or_show:
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = functools.partial(_remove_or_show, warnings.showwarning)


def _remove_or_show(show: Callable[..., None], message: Warning | str, *details: Any, **options: Any) -> None:
    """JAX only warns of an entry that it cannot read, and never writes over it. Once it is gone, JAX stores anew."""
    program = re.match(_UNREADABLE, str(message))
    entries = Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{program[1]}-*-cache") if program else []
    if not [entry for entry in entries if _remove_if_damaged(entry)]:
        show(message, *details, **options)


def _remove_if_damaged(entry: Path) -> bool:
    """An entry in another compression cannot be checked, and costs only one compilation if it was whole."""
    with contextlib.suppress(OSError):
        try:
            zlib.decompress(entry.read_bytes())
        except zlib.error:
            entry.unlink()
            return True
    return False
