"""The short-time Fourier transform."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from hsjax.errors import InputError
from hsjax.signal.arguments import NonNegativeInt
from hsjax.signal.checking import checked
from hsjax.signal.framing import frame
from hsjax.signal.padding import as_float, pad_time
from hsjax.signal.plain_calls import bucketed


def frame_count(call: SimpleNamespace) -> dict[str, int]:
    """Tells `bucketed` how many frames the `stft` of a call has."""
    margins = call.n_fft // 2 * 2 if getattr(call, "center", True) else 0
    return {"frames": 1 + (call.time + int(margins - call.n_fft)) // int(call.hop_length)}


@checked
@bucketed(sizes=frame_count, shortest=lambda call: 0 if call.center else call.n_fft)
def stft(
    x: Float[Array, "... time"],
    *,
    n_fft: int,
    hop_length: int,
    win_length: NonNegativeInt | None = None,
    window: str = "hann",
    center: bool = True,
) -> Complex[Array, "... bins frames"]:
    """Computes the STFT as librosa does (Deng et al. 2024, eq. 5), with `n_fft // 2 + 1` bins.

    Args:
        x: Waveforms. Zero padding at the end only appends frames.
        n_fft: Frame size.
        hop_length: Samples from one frame to the next.
        win_length: Size of the periodic window, centred in the frame. Defaults to `n_fft`.
        window: A name known to `scipy.signal.get_window`.
        center: Whether to pad with zeros so that frame `t` is centred on sample `t * hop_length`.
    """
    x = as_float(x)
    spare = n_fft - (win_length or n_fft)
    if spare < 0:
        raise InputError(f"win_length must be at most n_fft ({n_fft}), got {win_length}")
    try:
        taper = np.pad(scipy.signal.get_window(window, n_fft - spare), (spare // 2, spare - spare // 2))
    except ValueError as error:
        raise InputError(f"window must be one that scipy.signal.get_window knows, got {window!r}") from error
    if center:
        x = pad_time(x, n_fft // 2, n_fft // 2)
    frames = frame(x, frame_length=n_fft, hop_length=hop_length)
    return jnp.fft.rfft(frames * taper.astype(x.dtype)).swapaxes(-1, -2)


@checked
@bucketed(sizes=frame_count)
def spectrogram(
    x: Float[Array, "... time"],
    *,
    n_fft: int,
    hop_length: int,
    win_length: NonNegativeInt | None = None,
    window: str = "hann",
) -> Float[Array, "... bins frames"]:
    """Returns the power of the centred `stft`."""
    return squared_magnitude(stft(x, n_fft=n_fft, hop_length=hop_length, win_length=win_length, window=window))


def squared_magnitude(z: Array) -> Array:
    """`|z|²`, without the square root whose gradient is undefined at 0."""
    return z.real**2 + z.imag**2


@checked
def power_to_db(
    power: Float[Array, "..."], *, floor: float = 1e-10, top_db: float | None = 80.0
) -> Float[Array, "..."]:
    """Converts power to decibels (Han et al. 2023, eq. 2, with a reference of 1).

    Args:
        power: Images, shaped `(..., bins, frames)`. Without `top_db`, any shape.
        floor: Smallest power.
        top_db: If given, each image is clipped this far below its own peak.
    """
    if top_db is not None and (power.ndim < 2 or 0 in power.shape[-2:]):
        raise InputError(f"top_db needs images shaped (..., bins, frames), got {power.shape}; pass top_db=None")
    return _decibels(power, floor, top_db)


@bucketed()
def _decibels(
    power: Float[Array, "... frames"], floor: float | Array, top_db: float | Array | None
) -> Float[Array, "... frames"]:
    db = 10 * jnp.log10(jnp.maximum(as_float(power), floor))
    return db if top_db is None else jnp.maximum(db, db.max(axis=(-2, -1), keepdims=True) - top_db)
