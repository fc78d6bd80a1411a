"""The embedding as a scikit-learn transformer."""

import functools
import hashlib
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from hsjax.analysis.analyzer import MIN_SECONDS
from hsjax.analysis.model import inference
from hsjax.analysis.model.bundle import MURMUR_MODEL, Bundle, Model, as_bundle
from hsjax.analysis.screening.channel_choice import or_clearest
from hsjax.data import Dataset
from hsjax.data.checks import require_signal
from hsjax.data.recording_input import as_recording
from hsjax.errors import InputError
from hsjax.parallel import spread


class Embedder(TransformerMixin, BaseEstimator):
    """Turns recordings of any lengths into the vectors of `hsjax.embed`, as a step of a scikit-learn `Pipeline`.

    It fits nothing. The last 4,096 vectors of the shipped model or a `Bundle` are kept, so a cross-validation
    computes each only once.

    Args:
        sample_rate: The rate of samples in Hz. A file or a `Recording` states its own.
        model: As for `hsjax.embed`. The default was trained on CirCor.
        channel: As for `analyze`.
    """

    channel: int | str | None = None  # For an embedder that was pickled without one.

    def __init__(
        self, *, sample_rate: int | None = None, model: Model = None, channel: int | str | None = None
    ) -> None:
        self.sample_rate, self.model, self.channel = sample_rate, model, channel

    def fit(self, X: Any, y: Any = None) -> Self:
        """Does nothing."""
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Returns `(recordings, features)`, given a list or a column of what `analyze` takes, or a `Dataset`."""
        bundle, sources = as_bundle(self.model, MURMUR_MODEL), X.recordings if isinstance(X, Dataset) else X
        if isinstance(sources, str) or not hasattr(sources, "__len__"):
            raise InputError(f"give a list of recordings, got {sources!r}")
        if (
            hasattr(sources, "columns") or getattr(sources, "ndim", 0) == 2
        ):  # A table has samples or one column of items.
            table = np.asarray(sources)
            sources = table[:, 0] if table.shape[1] == 1 else table

        def embed(source: Any) -> np.ndarray:
            recording = as_recording(source, self.sample_rate, channel=or_clearest(self.channel))
            require_signal(recording.audio, recording.sample_rate, name=recording.info.name, min_seconds=MIN_SECONDS)
            slot = _slot(bundle, recording.sample_rate, hashlib.sha256(recording.audio.tobytes()).digest())
            if not slot:
                audio = inference.to_model_rate(recording.audio, recording.sample_rate)
                slot.append(inference.run_ensemble(bundle, audio).embedding)
            return slot[0]

        vectors = [call.result() for call in spread(embed, sources)]
        return np.array(vectors, np.float32).reshape(-1, bundle.embedding_size)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Names the columns as `hsjax embed` does."""
        return np.array([f"e{number}" for number in range(as_bundle(self.model, MURMUR_MODEL).embedding_size)], object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


@functools.lru_cache(maxsize=4096)
def _slot(bundle: Bundle, sample_rate: int, digest: bytes) -> list[np.ndarray]:
    """Returns the list in which a recording's vector is cached, which starts empty. The key holds no audio."""
    return []
