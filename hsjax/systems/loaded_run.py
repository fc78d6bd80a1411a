"""A finished run whose predictions the murmur model looks over."""

import functools
from collections.abc import Sequence

import numpy as np

from hsjax.analysis import Bundle, analyze, inference
from hsjax.analysis.analyzer import has_heartbeat
from hsjax.analysis.bundle import SHIPPED
from hsjax.data import Recording
from hsjax.io import notices
from hsjax.systems.murmur import MurmurSystem
from hsjax.systems.murmur_bundle import bundle_of, can_analyze
from hsjax.training import Classifier, Decision


class LoadedRun(Classifier):
    """Warns of a recording without a heartbeat. A `murmur` run gives the answer that its analysis does."""

    @functools.cached_property
    def bundle(self) -> Bundle | None:
        """The models of a `murmur` run as `hsjax.analyze` takes them, if it can."""
        if not isinstance(self.network.system, MurmurSystem) or self._other_variants or not can_analyze(self):
            return None
        stored = self.path if self.path.is_file() else self.path / SHIPPED.name
        is_current = stored.exists() and list((bundle := Bundle.load(stored)).weights) == list(self.weights)
        return bundle if is_current else bundle_of(self, list(self.rules))

    def _decide(self, recordings: Sequence[Recording]) -> dict[str, Decision]:
        sounds = [inference.to_model_rate(recording.audio, recording.sample_rate) for recording in recordings]
        for recording, audio in zip(recordings, sounds, strict=True):
            if not has_heartbeat(audio):
                notices.warn(recording.info.name, "no heartbeat was heard, so its prediction means nothing")
        bundle, task = self.bundle, self.tasks[0]
        is_lone_file = len(recordings) == 1 and not recordings[0].info.subject
        # With more than two classes, the run's own rule is made for a whole patient, and an analysis for one file.
        if not (bundle and bundle.agrees_with_predict and (len(task.classes) == 2 or is_lone_file)):
            return super()._decide(recordings)
        decisions = super()._decide(recordings) if len(self.tasks) > 1 or len(task.classes) > 2 else {}
        p = float(np.mean([bundle.probability(inference.run_ensemble(bundle, audio).classes) for audio in sounds]))
        shares = decisions[task.name].probabilities if decisions else dict.fromkeys(task.classes, 1.0)
        rest = {name: share + 1e-12 for name, share in shares.items() if name != task.positive}
        unknown = next((name for name in rest if name.casefold() == "unknown" and len(rest) > 1), None)
        prediction = task.positive if p >= bundle.present_above else max(rest, key=lambda n: (n != unknown, rest[n]))
        if unknown and _is_unknown(recordings[0], bundle):
            prediction = unknown
        probabilities = {name: (1 - p) * rest[name] / sum(rest.values()) if name in rest else p for name in shares}
        return decisions | {task.name: Decision(prediction, probabilities)}


def _is_unknown(recording: Recording, bundle: Bundle) -> bool:
    with notices.unlogged():
        return analyze(recording, model=bundle).murmur == "unknown"
