"""Keeping traced programs from one command to the next.

JAX's own cache spares only the compilation, and finds its entries by tracing, which takes most of a short run. An entry
here is named by a hash of all that its trace depends on, so one that is out of date is never looked for.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from hsjax.errors import InputError
from hsjax.io.storage import atomic, cache_folder, cache_root, hash_files

_VERSION = 1
_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = "chex", "flax", "jax", "jaxlib", "numpy", "scipy"

_store: "_Store | None" = None


def keep_traces() -> None:
    """Has `stored_jit` use the cache for the rest of the process. Call it before importing the code to be traced."""
    global _store
    # Where JAX limits the size of its cache, it expects to find only its own entries.
    if jax.config.values["jax_enable_compilation_cache"] and jax.config.values["jax_compilation_cache_max_size"] < 0:
        with contextlib.suppress(InputError, OSError, importlib.metadata.PackageNotFoundError):
            _store = _Store(cache_folder(cache_root(), "compiled"))


def stored_jit(function: Callable[..., Any], *, n_static: int = 0, **options: Any) -> Callable[..., Any]:
    """As `jax.jit`, for one of hsjax's functions. Its first `n_static` arguments must show whole in their `repr`.

    The `options` go to the `jax.jit` of a stored trace.
    """
    jitted = jax.jit(function, static_argnums=range(n_static))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args[n_static:])
        if _store is None or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted(*args)
        name = f"{function.__module__}.{function.__qualname__}"
        signature = repr((args[:n_static], structure, list(map(jax.typeof, leaves))))
        return _store.program(name, signature, lambda: jax.export.export(jitted)(*args), options)(*args[n_static:])

    return call


class _Store:
    def __init__(self, folder: Path) -> None:
        self._folder, self._code, self._lock = folder, _hash_code(), threading.Lock()
        self._settings = sorted(set(jax.config.values) - {"jax_default_device"})  # Later imports define more.
        self._programs: dict[tuple[str, str], Callable[..., Any]] = {}

    def program(self, name: str, signature: str, export: Callable[[], Any], options: dict[str, Any]) -> Any:
        with self._lock:
            if (name, signature) not in self._programs:
                settings = list(map(jax.config.values.get, self._settings))
                facts = _VERSION, self._code, jax.default_backend(), settings, signature
                path = self._folder / f"{name}-{hashlib.sha256(repr(facts).encode()).hexdigest()}-cache"
                exported = jax.export.deserialize(self._entry(path, export))
                self._programs[name, signature] = jax.jit(exported.call, **options)
            return self._programs[name, signature]

    def _entry(self, path: Path, export: Callable[[], Any]) -> bytearray:
        with contextlib.suppress(OSError, zlib.error):  # zlib's checksum finds any damage.
            return bytearray(zlib.decompress(path.read_bytes()))
        entry = export().serialize()
        with contextlib.suppress(InputError, OSError, importlib.metadata.PackageNotFoundError):
            if _hash_code() == self._code:  # Otherwise, which version was imported is unknown.
                with atomic(path) as scratch:
                    scratch.write_bytes(zlib.compress(entry))
        return entry


def _hash_code() -> str:
    files = sorted(path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".json"))
    return " ".join([hash_files(files), *map(importlib.metadata.version, _LIBRARIES)])
