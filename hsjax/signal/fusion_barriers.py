"""Telling XLA's CPU compiler which intermediate arrays to keep."""

from typing import TypeVar

import jax

Arrays = TypeVar("Arrays")


def materialize(x: Arrays) -> Arrays:
    """Returns `x`. On a CPU, it and its gradient are then computed once, and stored.

    XLA otherwise repeats a chain of cheap operations inside each consumer, and for each element of a broadcast, in
    loops too tangled to vectorise. JAX 0.10 heeds this only under `hsjax.training.devices.cpu.compiler_options`.
    """
    return jax.lax.platform_dependent(x, cpu=jax.lax.optimization_barrier, default=lambda x: x)
