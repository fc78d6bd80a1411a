"""The embedding as a scikit-learn transformer."""

import functools
import hashlib
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import check_array

from hsjax.analysis.analyzer import MIN_SECONDS
from hsjax.analysis.model import inference
from hsjax.analysis.model.bundle import MURMUR_MODEL, Bundle, Model, as_bundle
from hsjax.analysis.screening.channel_choice import or_clearest
from hsjax.data import Dataset
from hsjax.data.checks import require_signal
from hsjax.data.recording_input import as_recording
from hsjax.errors import InputError
from hsjax.parallel import attempt_each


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
        """Learns nothing. It checks an array of samples, and records its width, which `transform` need not keep to."""
        self.__dict__.pop("n_features_in_", None)
        if (table := _as_array(X)) is not None and table.ndim == 2:
            self.n_features_in_ = table.shape[1]
        if table is not None and table.dtype != object:
            _check_samples(table)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Returns `(recordings, features)`, given a list or a column of what `analyze` takes, or a `Dataset`."""
        bundle, sources = as_bundle(self.model, MURMUR_MODEL), X.recordings if isinstance(X, Dataset) else X
        if (table := _as_array(sources)) is not None:
            if table.size and table.dtype != object:
                _check_samples(table)
            sources = table[:, 0] if table.shape[1:] == (1,) else table
        if isinstance(sources, str) or not hasattr(sources, "__len__"):
            raise InputError(f"give a list of recordings, got {sources!r}")

        def embed(source: Any) -> np.ndarray:
            recording = as_recording(source, self.sample_rate, channel=or_clearest(self.channel))
            require_signal(recording.audio, recording.sample_rate, name=recording.info.name, min_seconds=MIN_SECONDS)
            slot = _slot(bundle, recording.sample_rate, hashlib.sha256(recording.audio.tobytes()).digest())
            if not slot:
                audio = inference.to_model_rate(recording.audio, recording.sample_rate)
                slot.append(inference.run_ensemble(bundle, audio).embedding)
            return slot[0]

        vectors = list(attempt_each(embed, sources))
        for error in (vector for vector in vectors if isinstance(vector, InputError)):
            raise error
        return np.array(vectors, np.float32).reshape(-1, bundle.embedding_size)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Names the columns as `hsjax embed` does."""
        return np.array([f"e{number}" for number in range(as_bundle(self.model, MURMUR_MODEL).embedding_size)], object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def _as_array(X: Any) -> np.ndarray | None:
    """Returns an array or a table as samples with a row per recording, or as a column of objects. A list gives None."""
    if scipy.sparse.issparse(X):
        raise InputError("Embedder: a sparse matrix cannot hold recordings; give a dense array or a list")
    if not hasattr(X, "__array__") or not (array := np.asarray(X)).ndim:
        return None
    if array.dtype.kind in "OSU":
        return array.astype(object if array.shape[1:] in ((), (1,)) else np.float32)
    if array.ndim == 1 and array.size:
        raise InputError(
            f"Embedder: got one row of {array.size} numbers. Reshape your data to (recordings, time), or give a list"
        )
    return array


def _check_samples(samples: np.ndarray) -> None:
    try:
        check_array(samples, allow_nd=True, input_name="X")
    except ValueError as error:
        raise InputError(f"Embedder: {error}") from error


@functools.lru_cache(maxsize=4096)
def _slot(bundle: Bundle, sample_rate: int, digest: bytes) -> list[np.ndarray]:
    """Returns the list in which a recording's vector is cached, which starts empty. The key holds no audio."""
    return []
