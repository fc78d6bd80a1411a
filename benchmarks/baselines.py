"""usage: python benchmarks/baselines.py --dataset=NAME --data_dir=DIR [--protocol=NAME] [--out_dir=DIR]

Scores percentiles of a 24-band log-mel spectrogram, with a logistic regression, or on CinC with gradient boosting.
"""

import sys
from typing import Any

import librosa
import numpy as np
import shallow
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from hsjax import data
from hsjax.cli import flags
from hsjax.cli.process import run_command
from hsjax.io.audio import change_rate

RATE, PERCENTILES = 2000, (5, 25, 50, 75, 95)


def describe(recording: data.Recording) -> np.ndarray:
    x = change_rate(recording.audio, recording.sample_rate, RATE)
    power = librosa.feature.melspectrogram(y=(x - x.mean()) / x.std(), sr=RATE, n_fft=128, hop_length=32, n_mels=24)
    return np.percentile(np.log(power + 1e-10), PERCENTILES, axis=1).ravel()


class BalancedTrees:
    """Divides calibrated probabilities by the classes' sizes, so that the likeliest class is the best one for MAcc."""

    def __init__(self, x: np.ndarray, labels: np.ndarray) -> None:
        trees = HistGradientBoostingClassifier(learning_rate=0.05, max_depth=4, max_features=0.3, random_state=0)
        self.model = CalibratedClassifierCV(trees, cv=StratifiedKFold(5, shuffle=True, random_state=0)).fit(x, labels)
        self.sizes = np.bincount(labels)

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        weighted = self.model.predict_proba(x) / self.sizes
        return weighted / weighted.sum(axis=1, keepdims=True)


def fit(x: np.ndarray, labels: np.ndarray, task: data.Task) -> Any:
    if len(task.classes) == 2:
        return BalancedTrees(x, labels)
    weights = dict(enumerate(task.weights)) if task.weights else None
    return make_pipeline(StandardScaler(), LogisticRegression(max_iter=2000, class_weight=weights)).fit(x, labels)


def main() -> int:
    source, config = flags.parse_flags(__doc__, sys.argv[1:], data.DataConfig(), shallow.ShallowConfig())
    shallow.score(source, config, describe, fit)
    return 0


if __name__ == "__main__":
    raise SystemExit(run_command(main))
