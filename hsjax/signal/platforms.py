"""Choosing a function's form by the platform that it is lowered for, without a trace in the CPU's program."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
from jax.interpreters import mlir
from jaxtyping import Array

Form = Callable[..., Array]

_choice = jax.extend.core.Primitive("by_platform")


def by_platform(*arrays: Array, cpu: Form, default: Form) -> Array:
    """As `jax.lax.platform_dependent`, for functions of float arrays that close over no traced value.

    A CPU's program is exactly what calling `cpu` gives. A front end's cache is keyed by the text of that program, so
    adding a form for accelerators leaves users' caches valid.
    """

    @jax.custom_jvp
    def choose(*arrays: Array) -> Array:
        return batchable(*arrays)

    @choose.defjvp
    def differentiate(arrays: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        return jax.jvp(functools.partial(jax.lax.platform_dependent, cpu=cpu, default=default), arrays, tangents)

    @jax.custom_batching.custom_vmap
    def batchable(*arrays: Array) -> Array:
        return _choice.bind(*arrays, cpu=cpu, default=default)

    @batchable.def_vmap
    def batch(size: int, is_batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
        axes = tuple(0 if batched else None for batched in is_batched)
        return by_platform(*arrays, cpu=jax.vmap(cpu, axes), default=jax.vmap(default, axes)), True

    return choose(*arrays)


def _result_type(*types: Any, cpu: Form, default: Form) -> Any:
    return jax.make_jaxpr(cpu)(*types).out_avals[0]


def _lower(name: str, context: Any, *arrays: Any, **forms: Form) -> Any:
    return mlir.lower_fun(forms[name], multiple_results=False)(context, *arrays)


_choice.def_impl(jax.lax.platform_dependent)
_choice.def_abstract_eval(_result_type)
mlir.register_lowering(_choice, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_choice, functools.partial(_lower, "default"))
