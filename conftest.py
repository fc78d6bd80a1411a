"""Settings for the tests and the doctests."""

import os

# Compiling dominates the tests' time, and their arrays are too small to gain from optimised code.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
