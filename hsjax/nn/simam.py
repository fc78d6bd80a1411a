"""SimAM, attention without parameters (Yang et al. 2021)."""

import math

from flax import nnx
from jaxtyping import Array, Float

from hsjax.nn.checking import layer_input, rounded_as
from hsjax.signal.numerics import standard_numerics


@standard_numerics()
def simam(
    x: Float[Array, "batch *space channels"], *, regularizer: float = 1e-4
) -> Float[Array, "batch *space channels"]:
    """Weights each activation by how far it stands out from the rest of its channel, in any number of dimensions."""
    maps = layer_input("simam", x, "...", "batch", "space", "channels")
    space = tuple(range(1, maps.ndim - 1))
    distance = (maps - maps.mean(axis=space, keepdims=True)) ** 2
    variance = distance.sum(axis=space, keepdims=True) / max(math.prod(maps.shape[1:-1]) - 1, 1)
    inverse_energy = distance * (0.25 / (variance + regularizer)) + 0.5
    return rounded_as(maps * nnx.sigmoid(inverse_energy), x)
