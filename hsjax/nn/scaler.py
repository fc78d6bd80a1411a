"""Input scaling that is stored with the weights."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from hsjax.signal.numerics import standard_numerics

_ROWS_PER_READ = 128  # The examples may be on disk, and larger than memory.


class Statistic(nnx.Variable):
    """A value that is measured on the training data and not trained."""


@standard_numerics()
class Scaler(nnx.Module):
    """Standardises each element of its input by fixed statistics, and clips the result to ±`limit`.

    `(batch, *shape)` keeps its shape.
    """

    def __init__(self, shape: Sequence[int], *, limit: float = 6.0) -> None:
        self.mean, self.deviation, self.limit = Statistic(jnp.zeros(shape)), Statistic(jnp.ones(shape)), limit

    @staticmethod
    def measure(examples: Float[np.ndarray, "examples *shape"], *, path: str) -> dict[str, np.ndarray]:
        """Returns the variables of the scaler at `path` in a model. An element that never varies keeps its scale."""
        parts = [slice(start, start + _ROWS_PER_READ) for start in range(0, len(examples), _ROWS_PER_READ)]
        mean = sum(examples[part].sum(axis=0, dtype=np.float64) for part in parts) / np.float64(len(examples))
        deviation = np.sqrt(sum(((examples[part] - mean) ** 2).sum(axis=0) for part in parts) / len(examples))
        deviation = np.where(deviation > 1e-20, deviation, 1)
        return {f"{path}.mean": np.asarray(mean, np.float32), f"{path}.deviation": deviation.astype(np.float32)}

    def __call__(self, x: Float[Array, "batch *shape"]) -> Float[Array, "batch *shape"]:
        return jnp.clip((x - self.mean[...]) / self.deviation[...], -self.limit, self.limit)
