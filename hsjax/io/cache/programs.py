"""Keeping compiled and traced programs from one command to the next.

JAX stores compiled programs itself, but finds them by tracing, which takes most of a short run. So traces are stored
too. Each is named by a hash of all that it depends on, so one that is out of date is never looked for.
"""

import atexit
import contextlib
import functools
import hashlib
import importlib.metadata
import logging
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.extend
import numpy as np

from hsjax.errors import InputError
from hsjax.io.cache.entries import CacheEntry, cache_folder, cache_root, report_damage
from hsjax.io.cache.size_limit import prune
from hsjax.io.storage import atomic, hash_files, write_text

_VERSION = 1
_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = "chex", "flax", "jax", "jaxlib", "numpy", "scipy"
_ZSTANDARD_MARK, _ZSTANDARD_HAS_CHECKSUM = b"\x28\xb5\x2f\xfd", 0b100

_log = logging.getLogger(__name__)
_store: "_Store | None" = None


def cache_compilations() -> None:
    """Points JAX at hsjax's cache, unless it has one already, and removes the programs there that are damaged."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            jax.config.update("jax_compilation_cache_dir", str(cache_folder(cache_root(), "compiled")))
        except InputError as error:
            _log.warning("%s. Until then, every run compiles anew.", error)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    _remove_damaged(cache_root())
    atexit.unregister(_remove_damaged)
    atexit.register(_remove_damaged, cache_root())
    prune(cache_root(), if_due=True)


def keep_traces() -> None:
    """Makes `stored_jit` use the cache for the rest of the process. Call it before importing the code to be traced."""
    global _store
    # Where JAX limits the size of its cache, it expects to find only its own entries.
    if jax.config.values["jax_enable_compilation_cache"] and jax.config.values["jax_compilation_cache_max_size"] < 0:
        with contextlib.suppress(InputError, OSError, importlib.metadata.PackageNotFoundError):
            cache_folder(cache_root(), "compiled")  # Where it cannot be written, a plain `jax.jit` is quicker.
            _store = _Store(cache_root())


def stored_jit(function: Callable[..., Any], *, n_static: int = 0, **options: Any) -> Callable[..., Any]:
    """Compiles one of hsjax's functions as `jax.jit` does, and stores its traces once `keep_traces` has been called.

    The first `n_static` arguments are static, and must show whole in their `repr`. The `options` go to the `jax.jit` of
    a stored trace.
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
    def __init__(self, cache: Path) -> None:
        self._cache, self._code, self._lock = cache, _hash_code(), threading.Lock()
        self._settings = sorted(set(jax.config.values) - {"jax_default_device"})  # Later imports define more.
        self._programs: dict[tuple[str, str], Callable[..., Any]] = {}

    def program(self, name: str, signature: str, export: Callable[[], Any], options: dict[str, Any]) -> Any:
        with self._lock:
            if (name, signature) not in self._programs:
                settings = list(map(jax.config.values.get, self._settings))
                facts = _VERSION, self._code, jax.default_backend(), settings, signature
                entry_name = f"{name}-{hashlib.sha256(repr(facts).encode()).hexdigest()}-cache"
                exported = jax.export.deserialize(self._serialized(entry_name, export))
                self._programs[name, signature] = jax.jit(exported.call, **options)
            return self._programs[name, signature]

    def _serialized(self, name: str, export: Callable[[], Any]) -> bytearray:
        """Returns a trace from the cache, or a new one. A cache that cannot be used costs only time."""
        serialize = functools.cache(lambda: export().serialize())

        def write(path: Path) -> None:
            path.write_bytes(zlib.compress(serialize()))
            if _hash_code() != self._code:
                raise InputError("hsjax's code has changed, so which version was traced is unknown")

        try:
            return bytearray(CacheEntry(self._cache, "compiled", name, keep=False).read_or_build(_read_program, write))
        except (InputError, OSError, NotImplementedError, importlib.metadata.PackageNotFoundError):
            return serialize()


def _read_program(path: Path) -> bytes:
    """Decompresses a trace or a compiled program, and raises a `ValueError` if it is damaged."""
    codec = _codec_of(content := path.read_bytes())
    try:
        return codec.decompress(content)
    except getattr(codec, "ZstdError", zlib.error) as error:
        raise ValueError(str(error)) from error


def _codec_of(content: bytes) -> Any:
    if content.startswith(_ZSTANDARD_MARK):  # JAX prefers it, where it is installed.
        for name in "compression.zstd", "zstandard":
            with contextlib.suppress(ImportError):
                return importlib.import_module(name)
    return zlib


def _add_checksum(path: Path, program: bytes) -> None:
    """Makes a program's codec check it at every read. zlib always does, and Zstandard only if it is asked to."""
    codec = _codec_of(content := path.read_bytes())
    if codec is zlib or content[len(_ZSTANDARD_MARK)] & _ZSTANDARD_HAS_CHECKSUM:
        return
    if codec.__name__ == "zstandard":
        content = codec.ZstdCompressor(write_checksum=True).compress(program)
    else:
        content = codec.compress(program, options={codec.CompressionParameter.checksum_flag: 1})
    with contextlib.suppress(InputError), atomic(path) as scratch:
        scratch.write_bytes(content)


def _remove_damaged(cache: Path) -> None:
    """Checks the programs that were written or changed since the last check, and deletes those that are damaged.

    JAX does not write its entries atomically, and never writes over one. So a program that was cut short by a killed
    process or a full disk would be compiled anew by every later run.
    """
    stamp, checked_until = cache / "in_use" / "checked", 0
    with contextlib.suppress(OSError, ValueError):
        checked_until = int(stamp.read_text())
    newest = checked_until
    for path in (cache / "compiled").glob(f"*-{'[0-9a-f]' * 64}-cache"):
        with contextlib.suppress(OSError):
            if (written := max((facts := path.stat()).st_mtime_ns, facts.st_ctime_ns)) > checked_until:
                newest = max(newest, written)
                try:
                    _add_checksum(path, _read_program(path))
                except ValueError as error:
                    report_damage(path, error)
                    path.unlink()
    if newest > checked_until:
        with contextlib.suppress(InputError):
            write_text(stamp, str(newest))


def _hash_code() -> str:
    files = sorted(path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".json"))
    return " ".join([hash_files(files), *map(importlib.metadata.version, _LIBRARIES)])


def hash_constants(traced: jax.stages.Traced) -> str:
    """Hashes the arrays that a trace closes over. Newer versions of JAX leave large ones out of the program's text."""
    digest = hashlib.sha256()
    for array in _constants(traced.jaxpr):
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
    return digest.hexdigest()


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Yields the arrays that a trace closes over, at any depth."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    atoms = (*inner.outvars, *(atom for equation in inner.eqns for atom in equation.invars))
    literals = (atom.val for atom in atoms if isinstance(atom, jax.extend.core.Literal))
    yield from (value for value in (*getattr(jaxpr, "consts", ()), *literals) if hasattr(value, "shape"))
    for equation in inner.eqns:
        for part in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _constants(part)
