"""Settings that make a training step faster on a CPU."""

import ctypes
import platform
from typing import Any

import jax

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def compiler_options() -> dict[str, Any]:
    """Returns the options of `jax.jit` under which XLA keeps the arrays that the layers ask it to.

    They also let it use AVX-512's whole width, where it would use half.
    """
    options = {"xla_disable_hlo_passes": "cse_barrier_expander", "xla_cpu_prefer_vector_width": 512}
    return options if jax.default_backend() == "cpu" else {}


def keep_freed_memory() -> None:
    """Has glibc keep up to 2 GB of freed memory for the rest of the process. Elsewhere it does nothing.

    XLA allocates a step's temporary arrays anew each time, and fresh pages from the system cost a fifth of its time.
    """
    if platform.libc_ver()[0] == "glibc":
        # Only the first arena can hold blocks of over 64 MB.
        for setting, value in (_M_ARENA_MAX, 1), (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**31 - 1):
            ctypes.CDLL(None).mallopt(setting, value)
