"""usage: python benchmarks/probe.py --dataset=NAME --data_dir=DIR [--protocol=paper] [--out_dir=DIR]

Scores a logistic regression on `hsjax.embed`.
"""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
import shallow
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hsjax
from hsjax import data
from hsjax.cli import flags
from hsjax.cli.process import run_command


def fit(x: np.ndarray, labels: np.ndarray, groups: np.ndarray, task: data.Task) -> Any:
    return make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced", max_iter=2000)).fit(x, labels)


def main() -> int:
    source, config = flags.parse_flags(__doc__, sys.argv[1:], data.DataConfig(), shallow.ShallowConfig())
    shallow.score(source, config, lambda one: hsjax.embed(jnp.asarray(one.audio), sample_rate=one.sample_rate), fit)
    return 0


if __name__ == "__main__":
    raise SystemExit(run_command(main))
