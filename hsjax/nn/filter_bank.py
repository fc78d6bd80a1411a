"""Band-pass filters whose edges are trained."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from hsjax.errors import InputError
from hsjax.nn.checking import layer_input
from hsjax.signal.numerics import standard_numerics
from hsjax.signal.padding import pad_time


@standard_numerics()
class BandPassBank(nnx.Module):
    """Windowed-sinc filters with trained edges and gains, as in SincNet (Ravanelli and Bengio 2018).

    `(..., time)` becomes `(..., bands, time)`, with no delay. The bands start side by side, equally wide in octaves, so
    that their sum passes the whole range unchanged.

    Args:
        n_bands: The number of filters.
        sample_rate: Of the waveforms, in Hz.
        low: Where the first band starts, in Hz.
        high: Where the last one ends. It defaults to 90% of the Nyquist frequency.
        seconds: The length of each filter.
        combine: Whether to add the bands up, which makes the layer a trained equaliser that keeps `(..., time)`.

    Examples:
        >>> BandPassBank(2, sample_rate=2000, low=25, high=400).edges().round().tolist()
        [[25.0, 100.0], [100.0, 400.0]]
    """

    def __init__(
        self,
        n_bands: int,
        *,
        sample_rate: float,
        low: float = 20.0,
        high: float | None = None,
        seconds: float = 0.128,
        combine: bool = False,
    ) -> None:
        high = 0.45 * sample_rate if high is None else high
        if n_bands < 1 or not 0 < low < high < sample_rate / 2:
            raise InputError(f"cannot fit {n_bands} bands from {low} to {high} Hz at a rate of {sample_rate} Hz")
        self.sample_rate, self.combine, self.half = sample_rate, combine, max(round(seconds * sample_rate / 2), 1)
        shares = np.geomspace(low, high, n_bands + 1) / (sample_rate / 2)
        # As logits of the Nyquist frequency, the edges stay in range, and move in proportion to their size.
        logits = np.log(shares / (1 - shares)).astype(np.float32)
        self.lower, self.upper = nnx.Param(jnp.array(logits[:-1])), nnx.Param(jnp.array(logits[1:]))
        self.log_gain = nnx.Param(jnp.zeros(n_bands))

    def edges(self) -> Float[Array, "bands 2"]:
        """Returns each band's lower and upper edge in Hz."""
        logits = jnp.sort(jnp.stack([self.lower[...], self.upper[...]], axis=-1))
        return self.sample_rate / 2 * jax.nn.sigmoid(logits)

    def __call__(self, x: Float[Array, "... time"]) -> Array:
        x = layer_input(self, x, "...", "time")
        cutoffs = 2 * self.edges()[..., None] / self.sample_rate
        low_passes = cutoffs * jnp.sinc(cutoffs * np.arange(-self.half, self.half + 1, dtype=np.float32))
        taper = np.hamming(2 * self.half + 1).astype(np.float32)
        kernels = jnp.exp(self.log_gain[...])[:, None] * (low_passes[:, 1] - low_passes[:, 0]) * taper
        kernels, x = (kernels.sum(axis=0), x) if self.combine else (kernels, x[..., None, :])
        spectrum = jnp.fft.rfft(padded := pad_time(x, 0, 2 * self.half + -(x.shape[-1] + 2 * self.half) % 1024))
        filtered = jnp.fft.irfft(spectrum * jnp.fft.rfft(kernels, padded.shape[-1]))
        return filtered[..., self.half : self.half + x.shape[-1]]
