"""Blending the examples of a batch."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hsjax.errors import InputError
from hsjax.signal.checking import checked
from hsjax.signal.plain_calls import bucketed


def mix(batch: Any, share: Float[Array, " batch"]) -> Any:
    """Blends each example of every array in a tree with the next example, keeping `share` of its own.

    Integers and booleans cannot be blended, so they come from the example with the larger share.
    """
    return jax.tree.map(lambda x: (_blend_along_time if x.ndim > 1 else _blend)(x, share), batch)


def _is_discrete(x: Array) -> bool:
    return not jnp.issubdtype(x.dtype, jnp.inexact)


def _blend(x: Float[Array, "... time"], share: Float[Array, " batch"]) -> Float[Array, "... time"]:
    kept = share.reshape(-1, *[1] * (x.ndim - 1))
    if _is_discrete(x):
        return jnp.where(kept >= 0.5, x, jnp.roll(x, -1, axis=0))
    return kept * x + (1 - kept) * jnp.roll(x, -1, axis=0)


_blend_along_time = bucketed()(_blend)


@checked
def mixup(
    key: PRNGKeyArray, batch: Any, *, alpha: float, discrete: Literal["refuse", "larger_share"] = "refuse"
) -> Any:
    """Blends each example with the next one, by a share drawn from Beta(alpha, alpha) (Zhang et al. 2018).

    Args:
        key: Fixes the shares.
        batch: Shuffled inputs and their targets: a tree of arrays, with a row per example.
        alpha: 0 changes nothing.
        discrete: What to do with arrays of integers or booleans, since a blend of classes 1 and 3 is not class 2.
            "larger_share" takes each row from the example with the larger share. To blend them, give samples as
            floats and labels as `jax.nn.one_hot`.
    """
    if discrete not in ("refuse", "larger_share"):
        raise InputError(f"mixup: discrete must be 'refuse' or 'larger_share', got {discrete!r}")
    if not alpha:
        return batch
    arrays = {f"batch{jax.tree_util.keystr(path)}": x for path, x in jax.tree.leaves_with_path(batch)}
    rows = {name: getattr(x, "shape", ())[:1] for name, x in arrays.items()}
    if len(sizes := set(rows.values())) != 1 or () in sizes:
        raise InputError(f"mixup: every array must have a row per example, got the first axes {rows}")
    for name, x in arrays.items():
        if discrete == "refuse" and _is_discrete(x):
            raise InputError(
                f"mixup: {name} holds {x.dtype}, which cannot be blended; give samples as floats and labels as "
                "jax.nn.one_hot, or pass discrete='larger_share'"
            )
    return mix(batch, jax.random.beta(key, alpha, alpha, sizes.pop()))
