"""Settings for the tests and the doctests."""

import os
from importlib.metadata import version

# Compiling dominates the tests' time, and their arrays are too small to gain from optimised code.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if version("jaxlib").startswith("0.10."):  # Its older code generator takes a third less time. Later XLAs lack the flag.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
