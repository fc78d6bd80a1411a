"""DFTs whose size is a traced length, by Bluestein's algorithm: a convolution of any size that is large enough."""

import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, Complex, Float, Int

from hsjax.signal.arguments import Length
from hsjax.signal.padding import lengths_of, zero_padding


def chirp(k: Int[Array, " time"], n: Array, capacity: int) -> Complex[Array, "... time"]:
    """Returns `exp(iπk² / n)`, for `k` and `n` up to `capacity`."""
    # k² mod 2n, a few bits at a time, so that nothing overflows 32 bits.
    bits = min(7, 30 - (capacity - 1).bit_length())
    k, modulus = k.astype(jnp.uint32), (2 * n).astype(jnp.uint32)
    square = jnp.zeros_like(k)
    for shift in reversed(range(0, capacity.bit_length(), bits)):
        square = (square * (1 << bits) + k * (k >> shift & (1 << bits) - 1)) % modulus
    angle = jnp.pi * (square / n)
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def bin_numbers(x: Array, length: Length) -> Int[Array, "... time"]:
    """Returns the frequency of each bin of a full DFT of the true length, in cycles per that length."""
    return jnp.minimum(k := jnp.arange(x.shape[-1]), lengths_of(x, length) - k)


def filter_circularly(
    x: Float[Array, "... time"], gains: Float[Array, "... time"], length: Length
) -> Float[Array, "... time"]:
    """Multiplies the DFT of the first `length` samples by the real `gains` at its `bin_numbers`."""
    time, n = x.shape[-1], jnp.maximum(lengths_of(x, length), 1)
    size, turns = scipy.fft.next_fast_len(2 * time - 1), chirp(jnp.arange(time), n, time)
    gap = jnp.zeros((*turns.shape[:-1], size - 2 * time + 1))
    kernel = jnp.fft.fft(jnp.concatenate([turns, gap, turns[..., :0:-1]], axis=-1))

    def convolve(signal: Array, kernel: Array) -> Array:
        return jnp.fft.ifft(jnp.fft.fft(zero_padding(signal, length), size) * kernel)[..., :time]

    spectrum = convolve(x * turns.conj(), kernel)
    return zero_padding((turns * convolve(gains * spectrum, kernel.conj())).real / n, length)
