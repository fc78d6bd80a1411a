"""How loud each finding is made, so that it stands out from the noise in its bands."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsjax.augment.draws import RandomDraws
from hsjax.augment.findings import sounds
from hsjax.augment.findings.beats import STEP
from hsjax.augment.findings.murmurs import Murmurs
from hsjax.transforms.contrast import SAMPLE_RATE
from hsjax.transforms.fine_contrast import BANDWIDTHS, CENTRES, HOP


def between_beats(power: Array, positions: Array) -> Array:
    """Returns each band's usual power in the labelled diastoles."""
    is_quiet = (positions[:: HOP // STEP] >= 4)[:, None] + 1e-4
    return 1.7 * jnp.exp((is_quiet * jnp.log(power + 1e-14)).sum(axis=0) / is_quiet.sum())


def in_bands(at_centres: Array, everywhere: Array) -> Array:
    """Returns the power in each band of a noise whose whole power is 1, given its spectrum."""
    return at_centres * BANDWIDTHS / (everywhere.mean(axis=-1, keepdims=True) * SAMPLE_RATE / 2)


def sound_peaks(draws: RandomDraws, brief: sounds.Sounds, background: Array) -> Array:
    """Returns the peaks of the four brief findings: those drawn, or at least 15 dB above the noise at their pitch."""
    noise = jnp.exp(jnp.interp(brief.pitch[sounds.FOUND], CENTRES, jnp.log(background)))
    return jnp.maximum(brief.peak[sounds.FOUND], jnp.sqrt(noise) * 10 ** (draws.uniform(15, 22, 4) / 20))


def murmur_levels(
    draws: RandomDraws, murmurs: Murmurs, background: Array, hertz: np.ndarray, is_continuous: Array
) -> Array:
    """Returns each murmur's greatest RMS: from 3 dB above the noise in its bands to as loud as the heart sounds."""
    at_centres = murmurs.spectra(CENTRES)
    shape, over_noise = at_centres[:, 2:], in_bands(at_centres, murmurs.spectra(hertz))[:, 2:] / background[2:]
    faintest = draws.uniform(3, 7, 2) - 10 * jnp.log10((shape * over_noise).sum(axis=1) / shape.sum(axis=1))
    faintest = jnp.maximum(faintest, -42)
    decibels = faintest + jnp.maximum(np.array([-2, -5]) - faintest, 4) * draws.uniform(size=2) ** np.array([1, 1.4])
    return 10 ** (jnp.where(is_continuous, jnp.maximum(decibels[0], faintest[0] + 8), decibels) / 20)
