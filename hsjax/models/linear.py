"""A linear model on fixed features, optionally widened by random Fourier features."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from hsjax.nn.scaler import Scaler, Statistic
from hsjax.signal.numerics import standard_numerics


@standard_numerics()
class LinearModel(nnx.Module):
    """Standardises `n_features` values and weights them. Its variables are solved for, so they start at zero.

    With `n_random`, it also weights that many cosines of random projections, which approximate a Gaussian kernel
    (Rahimi and Recht 2007).
    """

    def __init__(self, n_features: int, n_outputs: int, *, n_random: int = 0) -> None:
        self.scaler = Scaler((n_features,))
        # The last row holds the phases. Orbax stores no empty array.
        self.projection = Statistic(jnp.zeros((n_features + 1, n_random))) if n_random else None
        self.kernel = nnx.Param(jnp.zeros((n_features + n_random, n_outputs)))
        self.bias = nnx.Param(jnp.zeros(n_outputs))

    def expand(self, features: Float[Array, "batch n_features"]) -> Float[Array, "batch n_features+n_random"]:
        """Returns what the kernel multiplies."""
        x = self.scaler(features)
        if self.projection is None:
            return x
        angles = jnp.matmul(x, self.projection[:-1], precision="highest") + self.projection[-1]
        return jnp.hstack([x, jnp.cos(angles)])

    def __call__(
        self, features: Float[Array, "batch n_features"], *, rngs: nnx.Rngs | None = None
    ) -> Float[Array, "batch n_outputs"]:
        return jnp.matmul(self.expand(features), self.kernel[...], precision="highest") + self.bias[...]
