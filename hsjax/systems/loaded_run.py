"""A finished run whose predictions the murmur model looks over."""

import functools
from collections.abc import Sequence

import numpy as np

from hsjax.analysis import Bundle, inference
from hsjax.analysis.analyzer import has_heartbeat
from hsjax.data import Recording
from hsjax.io import notices
from hsjax.systems.murmur import MurmurSystem
from hsjax.systems.murmur_bundle import bundle_of
from hsjax.training import Classifier, Decision


class LoadedRun(Classifier):
    """Warns of a recording without a heartbeat. A `murmur` run with `one_answer` decides as its analysis does."""

    @functools.cached_property
    def bundle(self) -> Bundle | None:
        """The models of a `murmur` run, uncalibrated."""
        return bundle_of(self, list(self.rules)) if isinstance(self.network.system, MurmurSystem) else None

    def _decide(self, recordings: Sequence[Recording]) -> dict[str, Decision]:
        sounds = [inference.to_model_rate(recording.audio, recording.sample_rate) for recording in recordings]
        for recording, audio in zip(recordings, sounds, strict=True):
            if not has_heartbeat(audio):
                notices.warn(recording.info.name, "no heartbeat was heard, so its prediction means nothing")
        bundle, task = self.bundle, self.network.tasks[0]
        if not (bundle and bundle.has_one_answer):
            return super()._decide(recordings)
        p = float(np.mean([bundle.probability(inference.run_ensemble(bundle, audio).classes) for audio in sounds]))
        (prediction,) = (name for name in task.classes if (name == task.positive) == (p >= bundle.present_above))
        decision = Decision(prediction, {name: p if name == task.positive else 1 - p for name in task.classes})
        return (super()._decide(recordings) if len(self.network.tasks) > 1 else {}) | {task.name: decision}
