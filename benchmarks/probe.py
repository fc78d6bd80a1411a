"""usage: python benchmarks/probe.py --dataset=NAME --data_dir=DIR [--protocol=paper] [--out_dir=DIR]

Scores a linear classifier on `hsjax.embed`. Each split chooses the classifier on its own training part.
"""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
import shallow
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

import hsjax
from hsjax import data
from hsjax.cli import flags
from hsjax.cli.process import run_command


def fit(x: np.ndarray, labels: np.ndarray, task: data.Task) -> Any:
    candidates = [
        LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
        *(LogisticRegression(C=strength, class_weight="balanced", max_iter=2000) for strength in (0.01, 1)),
    ]
    pipeline = Pipeline([("scaler", StandardScaler()), ("classifier", candidates[0])])
    # Unshuffled parts keep neighbouring clips together.
    return GridSearchCV(pipeline, {"classifier": candidates}, scoring="balanced_accuracy", cv=4).fit(x, labels)


def main() -> int:
    source, config = flags.parse_flags(__doc__, sys.argv[1:], data.DataConfig(), shallow.ShallowConfig())
    shallow.score(source, config, lambda one: hsjax.embed(jnp.asarray(one.audio), sample_rate=one.sample_rate), fit)
    return 0


if __name__ == "__main__":
    raise SystemExit(run_command(main))
