"""A data set's folds as a cross-validator for scikit-learn."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_Pair = tuple[np.ndarray, np.ndarray]


class Folds(list[_Pair]):
    """Pairs of indices into a data set, to train on and to score. As `cv=`, they also fit an `X` of just `rows`."""

    @property
    def rows(self) -> np.ndarray:
        """The indices of the recordings that the pairs use, in order."""
        return np.unique(np.concatenate([indices for pair in self for indices in pair]))

    def split(self, X: Any = None, y: Any = None, groups: Any = None) -> Iterator[_Pair]:
        """Yields each pair as indices into `X`, which has a row for every recording or for each of `rows`."""
        rows = self.rows
        if X is None or (X.shape[0] if hasattr(X, "shape") else len(X)) != len(rows):
            return iter(self)
        return ((np.searchsorted(rows, train), np.searchsorted(rows, held)) for train, held in self)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Returns the number of pairs."""
        return len(self)
