"""Timing each S1, or each S2, by its cross-correlation with the typical one of the recording."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from hsjax.features.beats import excerpts
from hsjax.features.beats.excerpts import LOWEST_HZ, SAMPLE_RATE, masked_mean, peak_position
from hsjax.signal.checking import checked
from hsjax.signal.normalization import safe_divide, safe_sqrt
from hsjax.signal.numerics import standard_numerics

_RATE, _HIGHEST_HZ = 1000, 300
_REACH = 50  # Samples by which a sound may lie off its rough time.
_TEMPLATE = np.arange(-130, 101)  # It starts early, since the start of S1 follows the R wave most closely.
_SOUND_SECONDS = 0.07  # On either side of the rough time.
_LAG_COST = 0.3  # Of the greatest lag, in units of correlation.
_MOST_MISFIT, _UNLIKE_BELOW, _ALIKE_ABOVE = 1.5, 0.6, 0.85
_product = functools.partial(jnp.matmul, precision="highest")


class Alignment(NamedTuple):
    """When each sound occurs.

    Attributes:
        time: The time at which the typical sound's centre of energy lies, once that sound is laid on this one.
        similarity: The correlation of the two, up to 1.
    """

    time: Float[Array, "... sounds"]
    similarity: Float[Array, "... sounds"]


@checked
@standard_numerics()
@jax.jit
def align_sounds(x: Float[Array, "... sounds time"], is_sound: Bool[Array, "... sounds"]) -> Alignment:
    """Aligns sounds of one kind with their own mean, as Woody's adaptive filter does, by waveform and by envelope.

    The envelope alone is used where the waveforms do not repeat from beat to beat.

    Args:
        x: Excerpts of about half a second from one recording, each with its sound within 50 ms of the middle.
        is_sound: False for the rows that are padding.
    """
    return Alignment(*jnp.vectorize(_align, signature="(n,t),(n)->(n),(n)")(x, is_sound))


def _align(x: Array, is_sound: Array) -> tuple[Array, Array]:
    size = x.shape[-1] * _RATE // SAMPLE_RATE
    gain = excerpts.band_gain(excerpts.frequencies_of(x), LOWEST_HZ, _HIGHEST_HZ)
    analytic = jnp.fft.ifft((jax.vmap(excerpts.spectrum_of)(x) * gain[None])[:, :size])
    analytic = analytic[:, size // 2 + _TEMPLATE[0] - _REACH : size // 2 + _TEMPLATE[-1] + _REACH + 1]
    waveforms, envelopes = (_Matcher(rows, is_sound) for rows in (analytic.real, jnp.abs(analytic)))
    cost = _LAG_COST * jnp.linspace(-1, 1, 2 * _REACH + 1, dtype=x.dtype)[None] ** 2

    by_envelope = jnp.full(len(x), _REACH)
    for _ in range(2):
        envelope_match = envelopes.match(envelopes.mean(by_envelope))
        by_envelope = (envelope_match - cost).argmax(axis=1)
    # Waveforms that are still out of phase would cancel in a mean, so the most typical one is the first template.
    template = waveforms.most_typical(by_envelope)
    for _ in range(3):
        joint_match = waveforms.match(template) + envelope_match
        by_both = (joint_match - cost).argmax(axis=1)
        template = waveforms.mean(by_both)

    # Waveforms do not repeat if matching them pulls the envelopes apart, or if only the envelopes are alike.
    of_waveform, of_envelope = waveforms.similarity(by_both), envelopes.similarity(by_envelope)
    misfit = (1.0001 - envelopes.similarity(by_both)) / (1.0001 - of_envelope)
    repeats = (masked_mean(jnp.log(misfit), is_sound) < math.log(_MOST_MISFIT)) & (
        (masked_mean(of_waveform, is_sound) > _UNLIKE_BELOW) | (masked_mean(of_envelope, is_sound) < _ALIKE_ABOVE)
    )
    match = jnp.where(repeats, joint_match, envelope_match)
    lags = jnp.where(repeats, by_both, envelope_match.argmax(axis=1))
    is_near = jnp.abs(jnp.arange(match.shape[1])[None] - lags[:, None]) <= 1
    exact = jax.vmap(peak_position)(jnp.where(is_near, match, -2))

    offsets = jnp.asarray(_TEMPLATE / _RATE, x.dtype)
    energy = envelopes.mean(lags) ** 2
    energy = jnp.where(jnp.abs(offsets) <= _SOUND_SECONDS, jnp.maximum(energy - 0.05 * energy.max(), 0), 0)
    time = (size // 2 + exact - _REACH) / _RATE + safe_divide((energy * offsets).sum(), energy.sum())
    is_found = is_sound & (lags > 0) & (lags < 2 * _REACH)
    similarity = jnp.where(repeats, of_waveform, of_envelope)
    return jnp.where(is_found, time, jnp.nan), jnp.where(is_found, similarity, jnp.nan)


class _Matcher:
    """Normalised cross-correlations of rows with a template, under a taper. A lag counts from the row's start."""

    def __init__(self, rows: Array, is_sound: Array) -> None:
        self._rows, self._is_sound = rows, is_sound
        self._taper = jnp.asarray(scipy.signal.windows.tukey(len(_TEMPLATE), 0.5), rows.dtype)
        self._norms = safe_sqrt(self._correlate(rows**2, self._taper))

    def match(self, template: Array) -> Array:
        norm = safe_sqrt((template**2 * self._taper).sum())
        return safe_divide(self._correlate(self._rows, template * self._taper), self._norms * norm)

    def mean(self, lags: Array) -> Array:
        return self._aligned(lags).sum(axis=0)

    def most_typical(self, lags: Array) -> Array:
        rows = self._aligned(lags)
        return rows[(_product(rows * self._taper[None], rows.T) ** 2).sum(axis=1).argmax()]

    def similarity(self, lags: Array) -> Array:
        """Returns Pearson's correlation of each aligned row with the mean of them all."""
        rows, weights = self._aligned(lags), self._taper / self._taper.sum()
        rows -= _product(rows, weights)[:, None]
        mean = rows.sum(axis=0)
        spreads = safe_sqrt(_product(rows**2, weights) * _product(mean**2, weights))
        return safe_divide(_product(rows, mean * weights), spreads)

    def _aligned(self, lags: Array) -> Array:
        rows = jax.vmap(lambda row, lag: jax.lax.dynamic_slice(row, (lag,), self._taper.shape))(self._rows, lags)
        rows = safe_divide(rows, jnp.take_along_axis(self._norms, lags[:, None], axis=1))
        return jnp.where(self._is_sound[:, None], rows, 0)

    @staticmethod
    def _correlate(rows: Array, kernel: Array) -> Array:
        padded, size = jnp.pad(kernel, 2 * _REACH), rows.shape[1]
        shifted = jax.vmap(lambda at: jax.lax.dynamic_slice(padded, (at,), (size,)))(jnp.arange(2 * _REACH, -1, -1))
        return _product(rows, shifted.T)
