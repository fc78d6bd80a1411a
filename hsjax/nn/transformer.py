"""Multi-head self-attention and the pre-norm transformer encoder."""

import math

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn._cpu.layers import Linear
from hsjax.nn.checking import layer_input
from hsjax.signal.numerics import standard_numerics

_QUERIES_PER_PASS = 256


@standard_numerics()
class SelfAttention(nnx.Module):
    """Multi-head self-attention (Vaswani et al. 2017), in memory linear in the number of tokens.

    `(batch, tokens, features)` keeps its shape.

    Keys have no bias, which the softmax would cancel; nor have values, whose bias the output's absorbs.

    Args:
        features: Size of a token.
        heads: Number of heads.
        head_size: Size of each head's queries, keys and values. Defaults to `features // heads`.
    """

    def __init__(self, features: int, *, heads: int, head_size: int | None = None, rngs: nnx.Rngs) -> None:
        if head_size is None and features % heads:
            raise InputError(f"{features} features do not divide among {heads} heads")
        self.heads, self.head_size = heads, head_size or features // heads
        inner = heads * self.head_size
        self.query = Linear(features, inner, rngs=rngs)
        self.key = nnx.Linear(features, inner, use_bias=False, rngs=rngs)
        self.value = nnx.Linear(features, inner, use_bias=False, rngs=rngs)
        self.out = Linear(inner, features, rngs=rngs)

    def __call__(self, x: Float[Array, "batch tokens features"]) -> Float[Array, "batch tokens features"]:
        x = layer_input(self, x, "batch", "tokens", self.query.in_features)
        if self.head_size > x.shape[-1]:
            return self._attend_with_wide_heads(x)
        query, key, value = (self._by_head(layer(x)).swapaxes(1, 2) for layer in (self.query, self.key, self.value))
        mixed = _attend(query / math.sqrt(self.head_size), key, value)
        return self.out(mixed.swapaxes(1, 2).reshape(*x.shape[:2], -1))

    def _by_head(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], self.heads, self.head_size)

    def _attend_with_wide_heads(self, x: Array) -> Array:
        """Attends with the projections multiplied out first, which is cheaper for heads wider than a token."""
        assert self.query.bias is not None and self.out.bias is not None
        x = jnp.asarray(x, self.query.dtype)
        keys = self._by_head(self.key.kernel[...]) / math.sqrt(self.head_size)
        to_query = jnp.einsum("fhd,ghd->fhg", self._by_head(self.query.kernel[...]), keys)
        offset = jnp.einsum("hd,ghd->hg", self._by_head(self.query.bias[...]), keys)
        query = (jnp.einsum("btf,fhg->bthg", x, to_query.astype(x.dtype)) + offset).astype(x.dtype)
        mixed = _attend(query.reshape(len(x), -1, x.shape[-1]), x, x).reshape(query.shape)
        to_output = jnp.einsum(
            "fhd,ghd->hfg", self._by_head(self.value.kernel[...]), self._by_head(self.out.kernel[...].T)
        )
        return (jnp.einsum("bthf,hfg->btg", mixed, to_output.astype(x.dtype)) + self.out.bias[...]).astype(x.dtype)


def _attend(query: Array, key: Array, value: Array) -> Array:
    """Returns `softmax(query @ key.T) @ value`, for a limited number of queries at a time."""

    def some_queries(part: Array) -> Array:
        scores = (part @ key.swapaxes(-1, -2)).astype(jnp.float32)
        return jax.nn.softmax(scores).astype(value.dtype) @ value

    count = query.shape[-2]
    if key.shape[-2] <= _QUERIES_PER_PASS:
        return some_queries(query)
    # The scores are recomputed for the gradient rather than stored.
    padded = jnp.pad(query, [*[(0, 0)] * (query.ndim - 2), (0, -count % _QUERIES_PER_PASS), (0, 0)])
    parts = jnp.moveaxis(padded.reshape(*query.shape[:-2], -1, _QUERIES_PER_PASS, query.shape[-1]), -3, 0)
    return jnp.moveaxis(jax.lax.map(jax.checkpoint(some_queries), parts), 0, -3).reshape(padded.shape)[..., :count, :]


@standard_numerics()
class TransformerBlock(nnx.Module):
    """Self-attention and a GELU perceptron, each after layer normalisation and within a residual connection.

    `(batch, tokens, features)` keeps its shape.
    """

    def __init__(self, features: int, *, heads: int, mlp_ratio: int = 4, dropout: float = 0.0, rngs: nnx.Rngs) -> None:
        self.attention_norm = nnx.LayerNorm(features, rngs=rngs)
        self.attention = SelfAttention(features, heads=heads, rngs=rngs)
        self.mlp_norm = nnx.LayerNorm(features, rngs=rngs)
        self.expand = Linear(features, mlp_ratio * features, rngs=rngs)
        self.contract = Linear(mlp_ratio * features, features, rngs=rngs)
        self.dropout = nnx.Dropout(dropout)

    def __call__(
        self, x: Float[Array, "batch tokens features"], *, rngs: nnx.Rngs | None = None
    ) -> Float[Array, "batch tokens features"]:
        x = layer_input(self, x, "batch", "tokens", self.expand.in_features)
        x = x + self.attention(self.attention_norm(x))
        return x + self.dropout(self.contract(nnx.gelu(self.expand(self.mlp_norm(x)))), rngs=rngs)


@standard_numerics()
class TransformerEncoder(nnx.Module):
    """A stack of `depth` `TransformerBlock`s and a final normalisation (Dosovitskiy et al. 2021).

    `(batch, tokens, features)` keeps its shape.
    """

    def __init__(
        self, features: int, *, depth: int, heads: int, mlp_ratio: int = 4, dropout: float = 0.0, rngs: nnx.Rngs
    ) -> None:
        def block(key: Array) -> TransformerBlock:
            return TransformerBlock(features, heads=heads, mlp_ratio=mlp_ratio, dropout=dropout, rngs=nnx.Rngs(key))

        # Stacked weights let one compiled block serve every layer.
        self.depth = depth
        self.blocks = nnx.vmap(block)(jax.random.split(rngs.params(), depth)) if depth else None
        self.norm = nnx.LayerNorm(features, rngs=rngs)

    def __call__(
        self, x: Float[Array, "batch tokens features"], *, rngs: nnx.Rngs | None = None
    ) -> Float[Array, "batch tokens features"]:
        x = layer_input(self, x, "batch", "tokens", self.norm.num_features)
        if self.blocks is not None:
            graph, weights = nnx.split(self.blocks)
            keys = None if rngs is None else jax.random.split(rngs.dropout(), self.depth)

            def layer(x: Array, part: tuple[nnx.State, Array | None]) -> tuple[Array, None]:
                return nnx.merge(graph, part[0])(x, rngs=None if part[1] is None else nnx.Rngs(part[1])), None

            x, _ = jax.lax.scan(layer, x, (weights, keys))
        return self.norm(x)
