"""Waveform to S1, systole, S2 and diastole, by a duration-dependent hidden Markov model."""

from hsjax.segmentation.decoding import Segmentation, segment
from hsjax.segmentation.durations import log_durations
from hsjax.segmentation.ecg import ecg_landmarks, states_from_ecg
from hsjax.segmentation.emissions import Segmenter, fit_segmenter, observations
from hsjax.segmentation.envelopes import FRAME_RATE, envelopes
from hsjax.segmentation.posteriors import decode_posteriors
from hsjax.segmentation.rhythm import candidate_rhythms
from hsjax.segmentation.viterbi import viterbi

__all__ = [
    "FRAME_RATE",
    "Segmentation",
    "Segmenter",
    "candidate_rhythms",
    "decode_posteriors",
    "ecg_landmarks",
    "envelopes",
    "fit_segmenter",
    "log_durations",
    "observations",
    "segment",
    "states_from_ecg",
    "viterbi",
]
