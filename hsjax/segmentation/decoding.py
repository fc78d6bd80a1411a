"""From a waveform to its states."""

import functools
import importlib.resources
import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hsjax.segmentation.durations import log_durations
from hsjax.segmentation.emissions import Segmenter, log_emissions
from hsjax.segmentation.envelopes import FRAME_RATE, envelopes, frame_count
from hsjax.segmentation.rhythm import candidate_rhythms
from hsjax.segmentation.viterbi import best_path
from hsjax.signal.arguments import Length
from hsjax.signal.checking import checked_finite
from hsjax.signal.padding import lengths_of
from hsjax.signal.plain_calls import bucketed

NONE, S1, SYSTOLE, S2, DIASTOLE = range(5)


class Segmentation(NamedTuple):
    """A decoded recording.

    Attributes:
        states: At `FRAME_RATE`: 1 S1, 2 systole, 3 S2, 4 diastole; 0 in padding and throughout a silent recording.
        heart_rate: Beats per minute, from the decoded S1 onsets, or from the best rhythm if there is no whole cycle.
            0 for silence.
    """

    states: Int[Array, "... frames"]
    heart_rate: Float[Array, "..."]


@functools.cache
def default_segmenter() -> Segmenter:
    """Returns the parameters that ship with hsjax, fitted on folds 0-4 of CirCor."""
    stored = json.loads(importlib.resources.files("hsjax.segmentation").joinpath("segmenter.json").read_text())
    return Segmenter(*(np.array(stored[name], np.float32) for name in Segmenter._fields))  # type: ignore[arg-type]


@checked_finite()
@bucketed(sizes=frame_count)
@functools.partial(jax.jit, static_argnames="sample_rate")
def segment(
    x: Float[Array, "... time"], *, sample_rate: int, length: Length = None, segmenter: Segmenter | None = None
) -> Segmentation:
    """Labels S1, systole, S2 and diastole, at 30 to 200 beats per minute.

    It does not judge quality, so noise gets states too. A clip shorter than two cycles is decoded under a few ordinary
    rates, so its states are in order but its rate is a guess.

    Args:
        x: Waveforms, of any gain and polarity.
        sample_rate: Their rate in Hz.
        length: True lengths, if `x` is padded.
        segmenter: Fitted parameters. Defaults to the shipped ones.
    """

    def one(signal: Array, samples: Array) -> Segmentation:
        return decode(segmenter or default_segmenter(), *envelopes(signal, sample_rate=sample_rate, length=samples))

    for _ in x.shape[:-1]:
        one = jax.vmap(one)
    return one(x, lengths_of(x, length)[..., 0])


def decode(segmenter: Segmenter, curves: Float[Array, "4 frames"], n_frames: int | Array) -> Segmentation:
    """Decodes one recording's `envelopes` under each candidate rhythm, and keeps the likeliest path."""
    emissions = log_emissions(segmenter, curves, n_frames)
    cycles, intervals = candidate_rhythms(curves[0], n_frames)
    path, best, _ = best_path(emissions, log_durations(cycles, intervals), n_frames)
    audible = curves[1].max() > 1e-6
    states = jnp.where(audible, path + 1, NONE)

    onsets = s1_onsets(states)
    span = len(onsets) - 1 - onsets[::-1].argmax() - onsets.argmax()
    cycle = jnp.where(onsets.sum() > 1, span / jnp.maximum(onsets.sum() - 1, 1) / FRAME_RATE, cycles[best])
    return Segmentation(states, jnp.where(audible, 60 / cycle, 0))


def s1_onsets(states: Int[Array, " frames"]) -> Array:
    """Marks the frames where diastole turns into S1."""
    return (states == S1) & (jnp.append(NONE, states[:-1]) == DIASTOLE)


def cycle_bounds(states: Int[Array, " frames"], *, max_cycles: int) -> tuple[Array, Array, Array]:
    """Returns the start and length in frames of each whole cycle, padded to `max_cycles`, and their number."""
    onsets = s1_onsets(states)
    (starts,) = jnp.nonzero(onsets, size=max_cycles + 1, fill_value=0)
    count = jnp.clip(onsets.sum() - 1, 0, max_cycles)
    return starts[:-1], jnp.where(jnp.arange(max_cycles) < count, jnp.diff(starts), 0), count
