"""Choosing a function's form by the platform that it is lowered for, without a trace in the CPU's program."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Form = Callable[..., Array]

_choice = jax.extend.core.Primitive("by_platform")


def by_platform(*arrays: Array, cpu: Form, default: Form) -> Array:
    """As `jax.lax.platform_dependent`, for functions of float arrays that close over no traced value.

    A CPU's program is exactly what calling `cpu` gives. A front end's cache is keyed by the text of that program, so
    adding a form for accelerators leaves users' caches valid.
    """
    return _choice.bind(*arrays, cpu=cpu, default=default)


def _result_type(*types: Any, cpu: Form, default: Form) -> Any:
    return jax.make_jaxpr(cpu)(*types).out_avals[0]


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], **forms: Form) -> tuple[Array, int]:
    return by_platform(*arrays, **{name: jax.vmap(form, tuple(axes)) for name, form in forms.items()}), 0


def _differentiate(arrays: Sequence[Array], tangents: Sequence[Any], **forms: Form) -> tuple[Array, Array]:
    either = functools.partial(jax.lax.platform_dependent, **forms)
    return jax.jvp(either, tuple(arrays), tuple(map(ad.instantiate_zeros, tangents)))


def _lower(name: str, context: Any, *arrays: Any, **forms: Form) -> Any:
    return mlir.lower_fun(forms[name], multiple_results=False)(context, *arrays)


_choice.def_impl(jax.lax.platform_dependent)
_choice.def_abstract_eval(_result_type)
batching.primitive_batchers[_choice] = _batch
ad.primitive_jvps[_choice] = _differentiate
mlir.register_lowering(_choice, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_choice, functools.partial(_lower, "default"))
