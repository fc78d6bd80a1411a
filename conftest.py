"""Settings for the tests and the doctests. Those in the environment also reach the commands that tests start."""

import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

# Compiling dominates the tests' time, and their arrays are too small to gain from optimised code.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin, and the workers fill the cores already.
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")  # antropy, librosa and pyts would compile what no test calls.
if version("jaxlib").startswith("0.10."):  # Its older code generator takes a third less time. Later XLAs lack the flag.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")

# The workers and the commands of one run share its larger programs. Storing a small one costs more than it saves.
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="hsjax-compiled-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)

gc.set_threshold(100_000)  # Tracing makes millions of objects that stay, and each full collection visits them all.
