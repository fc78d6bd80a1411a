"""A finished run for prediction, whose recordings the shipped model screens for faults."""

import functools
import os
from collections.abc import Collection, Sequence

import numpy as np

from hsjax.analysis import Bundle
from hsjax.analysis.analyzer import is_unusable
from hsjax.analysis.model import inference
from hsjax.analysis.model.bundle import RUN_FILE, shipped
from hsjax.analysis.screening.channel_choice import or_clearest
from hsjax.analysis.screening.pops import describe_pops
from hsjax.analysis.screening.predictions import screen_audio
from hsjax.data import RecordInfo, Recording
from hsjax.data.embeddings import Embeddings
from hsjax.data.recording_input import Audio
from hsjax.data.records import MURMUR, OUTCOME
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.lab_exports.channels import ChannelChoice
from hsjax.systems.murmur import MurmurSystem
from hsjax.systems.murmur_bundle import bundle_of, can_analyze
from hsjax.systems.probe import NEEDS_EMBEDDINGS, ProbeSystem
from hsjax.training import Classifier, Decision
from hsjax.training.runs.store import RunStore


class LoadedRun(Classifier):
    """A `Classifier` that warns of pops, and of a recording with no usable heart.

    A `murmur` run gives the answer that its analysis does. The shipped model refers a patient who has no usable
    recording, as Unknown and Abnormal.
    """

    embeddings: Embeddings | None = None

    @functools.cached_property
    def bundle(self) -> Bundle | None:
        """The models of a `murmur` run as `hsjax.analyze` takes them, if it can."""
        if not isinstance(self.network.system, MurmurSystem) or self._other_variants or not can_analyze(self):
            return None
        stored = path if (path := RunStore(self.path).original()).is_file() else path / RUN_FILE
        is_current = stored.exists() and list((bundle := Bundle.load(stored)).weights) == list(self.weights)
        return bundle if is_current else bundle_of(self, list(self.rules))

    @property
    def is_shipped(self) -> bool:
        """Whether it is a model that ships with hsjax, or a copy of that."""
        return self.bundle is not None and self.bundle.is_shipped and not self.refits

    @property
    def follows_analysis(self) -> bool:
        """Whether it predicts as `hsjax.analyze` does, which knows no final model and no `--sensitivity`."""
        is_own = self.final or self.description["run_options"].get("sensitivity")
        return self.bundle is not None and self.bundle.agrees_with_predict and not is_own

    def use_embeddings(self, path: str | os.PathLike[str]) -> None:
        """Reads the embeddings of the recordings to predict. A run that was trained on any needs them, and no other."""
        parts: list[Classifier] = [self, *self._other_variants, *filter(None, [self.final])]
        systems = [part.network.system for part in parts]
        if not (probes := [s for s in systems if isinstance(s, ProbeSystem) and s.reads_embeddings]):
            if path:
                raise InputError(f"{self.path}: was trained without --embeddings, so it cannot use any")
            return
        if len({part.description.get("named_arrays") for part in parts}) > 1:  # One file cannot serve them all.
            self.require_one_variant()
        if not path:
            raise InputError(f"{self.path}: {NEEDS_EMBEDDINGS}")
        table = Embeddings(path, [*(task.name for task in self.tasks), *(c.name for c in self.network.covariates)])
        if table.width != (width := self.network.shapes["features"][0]):
            raise InputError(
                f"{path}: has {table.width} dimensions, and the run was trained on {width}; give the same model's "
                "embeddings" + "".join(f". {warning}" for warning in table.warnings)
            )
        self.embeddings = table
        for probe in probes:
            probe.read_from(table)

    def _read_audio(self, given: Audio, sample_rate: int | None, channel: ChannelChoice) -> Recording:
        if self.embeddings is None:
            return super()._read_audio(given, sample_rate, or_clearest(channel))
        if not isinstance(given, Recording | str | os.PathLike):
            raise InputError(f"{self.embeddings.path}: a row is found by its name, so give paths in place of samples")
        info = given.info if isinstance(given, Recording) else RecordInfo(os.fspath(given))
        return Recording(info, np.zeros(1, np.float32), 2000)

    def _decide(self, recordings: Sequence[Recording]) -> dict[str, Decision]:
        if not self.network.system.front_end.reads_sound:
            return super()._decide(recordings)
        sounds = [inference.to_model_rate(recording.audio, recording.sample_rate) for recording in recordings]
        are_refused = [_warn_of_faults(r.info.name, audio) for r, audio in zip(recordings, sounds, strict=True)]
        decisions = self._decide_as_trained(recordings, sounds)
        if all(are_refused) and self.is_shipped:  # Any other run only warns, and keeps its prediction.
            for task, referral in (MURMUR, "Unknown"), (OUTCOME, "Abnormal"):
                decisions[task.name] = Decision(referral, decisions[task.name].probabilities)
        return decisions

    def _decide_as_trained(self, recordings: Sequence[Recording], sounds: list[np.ndarray]) -> dict[str, Decision]:
        bundle, task = self.bundle, self.tasks[0]
        is_lone_file = len(recordings) == 1 and not recordings[0].info.subject
        # With more than two classes, the run's own rule is made for a whole patient, and an analysis for one file.
        if not (bundle and self.follows_analysis and (len(task.classes) == 2 or is_lone_file)):
            return super()._decide(recordings)
        decisions = super()._decide(recordings) if len(self.tasks) > 1 or len(task.classes) > 2 else {}
        p = float(np.mean([bundle.probability(inference.run_ensemble(bundle, audio).classes) for audio in sounds]))
        shares = decisions[task.name].probabilities if decisions else dict.fromkeys(task.classes, 1.0)
        decision = _with_positive_share(shares, task.positive, p, bundle.present_above)
        if (unknown := _unknown_class(shares, task.positive)) and is_unusable(recordings[0], sounds[0], bundle):
            decision = Decision(unknown, decision.probabilities)
        return decisions | {task.name: decision}


def _with_positive_share(shares: dict[str, float], positive: str | None, p: float, threshold: float) -> Decision:
    """Gives the positive class the analysis's probability, and divides the rest as the network did."""
    rest = {name: share + 1e-12 for name, share in shares.items() if name != positive}
    likeliest = max(rest, key=lambda name: (name != _unknown_class(shares, positive), rest[name]))
    probabilities = {name: (1 - p) * rest[name] / sum(rest.values()) if name in rest else p for name in shares}
    return Decision(positive if p >= threshold else likeliest, probabilities)


def _unknown_class(classes: Collection[str], positive: str | None) -> str | None:
    """Finds a third class that means no verdict. Only an unusable recording gets it."""
    return next(
        (name for name in classes if name.casefold() == "unknown" and name != positive and len(classes) > 2), None
    )


def _warn_of_faults(name: str, audio: np.ndarray) -> bool:
    """Warns of pops and of a recording with no usable heart, and returns whether it is such a recording."""
    screening = screen_audio(audio, shipped())
    if screening.pops:
        notices.warn(name, describe_pops(screening.pops, are_removed=False))
    if screening.refusal:
        notices.warn(name, f"{screening.refusal}, so its prediction may mean nothing")
    return bool(screening.refusal)
