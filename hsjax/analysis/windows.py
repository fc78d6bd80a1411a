"""The fixed windows that the murmur model hears, so that one compiled program serves every length."""

from jaxtyping import Array, Float

from hsjax import signal
from hsjax.transforms.contrast import SAMPLE_RATE

SECONDS = 8.0


def condition(x: Float[Array, " time"], length: int | Array) -> Float[Array, " time"]:
    """Removes the rumble below 20 Hz from the first `length` samples, and loops them to fill the window."""
    x = signal.standardize(x, length=length)
    x = signal.bandpass(x, sample_rate=SAMPLE_RATE, low=20, high=None, order=2, length=length)
    return signal.standardize(signal.repeat_to(x, size=len(x), length=length))
