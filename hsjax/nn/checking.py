"""What every layer asks of its input. It computes in float32, unless its `dtype` is set."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from hsjax.errors import InputError
from hsjax.signal.checking import as_array


def layer_input(layer: object, x: Any, *axes: str | int, exact: bool = False) -> Array:
    """Returns `x` in float32, and refuses any other shape than `axes` in the layer's name.

    Args:
        layer: The layer, or its name.
        x: Its input.
        axes: A name for each axis of any size, and a number for each other. The first may be "...".
        exact: Whether to keep the type, for a layer that only picks or moves values.
    """
    try:
        x = as_array("x", x, tuple(map(str, axes)))
    except InputError as error:
        raise InputError(f"{layer if isinstance(layer, str) else type(layer).__name__}: {error}") from None
    return jnp.asarray(x if exact or x.dtype == jnp.float32 else x.astype(jnp.float32))


def map_axes(dimensions: int, channels: str | int = "channels") -> tuple[str | int, ...]:
    """Returns the axes of feature maps with so many spatial dimensions."""
    return "batch", *(("height", "width") if dimensions == 2 else ("space",) * dimensions), channels


def rounded_as(y: Array, x: Any) -> Array:
    """Rounds a result to the precision of the input, if that is half."""
    dtype = getattr(x, "dtype", y.dtype)
    return y.astype(dtype) if dtype in (jnp.float16, jnp.bfloat16) else y
