"""Wavelet filters, designed by factoring Daubechies' polynomial (Daubechies 1992, chapters 6 and 8).

Names, order and alignment are those of PyWavelets.
"""

import functools
import math
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from hsjax.errors import InputError

# A symlet is a Daubechies filter with some zeros reflected outside the unit circle. The conventional choice follows
# no single rule, so it is listed: bit k stands for the k-th root of `_roots`.
_SYMLET_REFLECTIONS = {
    2: 0b0, 3: 0b0, 4: 0b10, 5: 0b1, 6: 0b101, 7: 0b1, 8: 0b1010, 9: 0b110, 10: 0b10101, 11: 0b110,
    12: 0b10101, 13: 0b11100, 14: 0b101100, 15: 0b11100, 16: 0b1011001,
    17: 0b10001110, 18: 0b101001101, 19: 0b1110100, 20: 0b101100101,
}  # fmt: skip
_SPLINES = ("1.1", "1.3", "1.5", "2.2", "2.4", "2.6", "2.8", "3.1", "3.3", "3.5", "3.7", "3.9")
# The other biorthogonal pairs: zeros at the Nyquist frequency for synthesis and analysis, and the synthesis root.
_NEAR_ORTHOGONAL = {"4.4": (4, 4, 0), "5.5": (6, 4, 0), "6.8": (6, 8, 1)}

WAVELETS = (
    "haar",
    *(f"db{order}" for order in range(1, 39)),
    *(f"sym{order}" for order in _SYMLET_REFLECTIONS),
    *(family + orders for family in ("bior", "rbio") for orders in (*_SPLINES, *_NEAR_ORTHOGONAL)),
)


class FilterBank(NamedTuple):
    """Analysis and synthesis filters of one even length."""

    dec_lo: np.ndarray
    dec_hi: np.ndarray
    rec_lo: np.ndarray
    rec_hi: np.ndarray


@functools.cache
def wavelet_filters(name: str) -> FilterBank:
    """Designs `haar`, `db1`-`db38`, `sym2`-`sym20`, or a `bior` or `rbio` pair such as `rbio3.9`."""
    if name not in WAVELETS:
        raise InputError(f"unknown wavelet {name!r}; choose from {', '.join(WAVELETS)}")
    family, orders, _ = re.split(r"([\d.]+)", name.replace("haar", "db1"))
    if family in ("db", "sym"):
        synthesis = _orthogonal(int(orders), _SYMLET_REFLECTIONS[int(orders)] if family == "sym" else 0)
        analysis = synthesis[::-1]
    else:
        analysis, synthesis = _biorthogonal(orders)
        if family == "rbio":
            analysis, synthesis = synthesis[::-1], analysis[::-1]
    signs = (-1.0) ** np.arange(len(analysis))
    return FilterBank(analysis, -signs * synthesis, synthesis, signs * analysis)


def _roots(order: int) -> list[complex]:
    """Returns the zeros inside the unit circle, one of each conjugate pair, by rising angle."""
    coefficients = [math.comb(order - 1 + k, k) for k in reversed(range(order))]

    def polish(y: complex) -> complex:
        # At high orders the polynomial cancels beyond float64, so Newton's residual is evaluated exactly.
        for _ in range(3):
            a, b, real, imag = Fraction(y.real), Fraction(y.imag), Fraction(0), Fraction(0)
            for coefficient in coefficients:
                real, imag = real * a - imag * b + coefficient, real * b + imag * a
            y -= complex(real, imag) / complex(np.polyval(np.polyder(np.array(coefficients, float)), y))
        return y

    scaled = np.array(coefficients, float) / 4.0 ** np.arange(order)[::-1]
    ys = [polish(complex(y)) for y in np.roots(scaled) / 4 if y.imag >= 0]
    zeros = [min(np.roots([1, 4 * y - 2, 1]), key=abs) for y in ys]
    return sorted(zeros, key=lambda z: abs(np.angle(z)))


def _lowpass(nyquist_zeros: int, roots: Sequence[complex]) -> np.ndarray:
    """Multiplies the factors on the unit circle, where they cannot cancel as coefficients would."""
    zeros = [-1] * nyquist_zeros + [z for r in roots for z in ((r, np.conj(r)) if abs(r.imag) > 1e-9 else (r,))]
    delay = np.exp(-2j * np.pi * np.arange(len(zeros) + 1) / (len(zeros) + 1))
    taps = np.fft.ifft(np.prod([1 - zero * delay for zero in zeros], axis=0)).real
    return taps * np.sqrt(2) / taps.sum()


def _orthogonal(order: int, reflections: int) -> np.ndarray:
    return _lowpass(order, [1 / root if reflections >> k & 1 else root for k, root in enumerate(_roots(order))])


def _biorthogonal(orders: str) -> tuple[np.ndarray, np.ndarray]:
    synthesis_zeros, analysis_zeros, chosen = _NEAR_ORTHOGONAL.get(orders, (int(orders[0]), int(orders[2]), -1))
    roots = list(enumerate(_roots((synthesis_zeros + analysis_zeros) // 2)))
    analysis = _lowpass(analysis_zeros, [z for k, root in roots if k != chosen for z in (root, 1 / root)])
    synthesis = _lowpass(synthesis_zeros, [z for k, root in roots if k == chosen for z in (root, 1 / root)])
    size = (max(len(analysis), len(synthesis)) + 1) // 2 * 2
    spare_a, spare_s = size - len(analysis), size - len(synthesis)
    return np.pad(analysis, ((spare_a + 1) // 2, spare_a // 2)), np.pad(synthesis, (spare_s // 2, (spare_s + 1) // 2))
