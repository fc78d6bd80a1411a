"""Input scaling that is stored with the weights."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn.checking import layer_input
from hsjax.signal.numerics import standard_numerics

_ROWS_PER_READ = 128  # The examples may be on disk, and larger than memory.
_ROUNDING = 8 * np.finfo(np.float32).eps  # What a few operations leave, as a share of their result.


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
        """Returns the variables of the scaler at `path` in a model.

        An element keeps its scale if it never varies, or only by rounding errors.
        """
        if not len(examples):
            raise InputError("Scaler.measure: there are no examples")
        parts = [slice(start, start + _ROWS_PER_READ) for start in range(0, len(examples), _ROWS_PER_READ)]
        mean = sum(examples[part].sum(axis=0, dtype=np.float64) for part in parts) / np.float64(len(examples))
        if not np.isfinite(mean).all():
            raise InputError("Scaler.measure: some values of the examples are not finite (NaN or infinite)")
        total, largest = np.zeros_like(mean), np.zeros_like(mean)
        for part in parts:
            squares = (examples[part] - mean) ** 2
            total, largest = total + squares.sum(axis=0), np.maximum(largest, squares.max(axis=0))
        dtype, deviation = examples[:1].dtype, np.sqrt(total / len(examples))
        rounding = max(_ROUNDING, float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.floating) else 0)
        deviation = np.where((np.sqrt(largest) > rounding * np.abs(mean)) & (deviation > 1e-20), deviation, 1)
        return {f"{path}.mean": np.asarray(mean, np.float32), f"{path}.deviation": deviation.astype(np.float32)}

    def __call__(self, x: Float[Array, "batch *shape"]) -> Float[Array, "batch *shape"]:
        x = layer_input(self, x, "...", *(size if size > 1 else "any" for size in self.mean.shape))
        return jnp.clip((x - self.mean[...]) / self.deviation[...], -self.limit, self.limit)
