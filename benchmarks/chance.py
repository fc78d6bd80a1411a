"""usage: python benchmarks/chance.py --data_dir=DIR [--source=b] [--shuffles=N]

Shows how far from 0.5 a cross-validated AUROC strays within one source of CinC 2016, when there is nothing to learn.
A logistic regression reads the images of PANet's `cpu` preset, with true labels and with labels shuffled among groups.
"""

import dataclasses
import sys

import numpy as np
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from hsjax import data, systems, training
from hsjax.cli import flags
from hsjax.cli.process import run_command
from hsjax.config import Options, option
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.errors import InputError
from hsjax.training.inputs.front_ends import compute_windows


@dataclasses.dataclass(frozen=True)
class ChanceConfig(Options):
    source: str = option("b", "The subset of CinC 2016.")
    shuffles: int = option(1000, "Times that the labels are shuffled.", low=2)


def shuffled(labels: np.ndarray, groups: np.ndarray, folds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each group takes the label of a random group of its fold, so the folds stay stratified."""
    _, firsts, group_of = np.unique(groups, return_index=True, return_inverse=True)
    dealt = labels[firsts]
    for fold in np.unique(folds):
        dealt[folds[firsts] == fold] = rng.permutation(dealt[folds[firsts] == fold])
    return dealt[group_of]


def main() -> int:
    argv = flags.expand_presets("panet", ["--preset=cpu", *sys.argv[1:]])
    config, run, system = flags.parse_flags(__doc__, argv, ChanceConfig(), training.RunConfig(), systems.PANetSystem())
    dataset = data.load_dataset(run.data)
    infos = {i: x for i, x in enumerate(dataset.infos) if x.source == config.source and x.fold in DEVELOPMENT_FOLDS}
    if not infos:
        raise InputError(f"{dataset.name}: folds 0-4 have no source named {config.source!r}")
    windows = compute_windows(system.front_end, (dataset.recordings[index] for index in infos))
    images = np.stack([windows.inputs["image"][windows.owners == n].mean(axis=0).ravel() for n in range(len(infos))])
    labels = np.array([info.labels[dataset.tasks[0].name] == "abnormal" for info in infos.values()])
    groups, folds = np.array([(info.group, info.fold) for info in infos.values()]).T
    parts = []
    for train, held_out in LeaveOneGroupOut().split(images, groups=folds):
        reduce = make_pipeline(StandardScaler(), PCA(min(16, len(train)), random_state=0)).fit(images[train])
        parts.append((train, held_out, reduce.transform(images)))

    def auroc(y: np.ndarray) -> float:
        scores = np.zeros(len(y))
        for train, held_out, x in parts:
            model = LogisticRegression(class_weight="balanced", max_iter=500).fit(x[train], y[train])
            scores[held_out] = model.decision_function(x[held_out])
        return roc_auc_score(y, scores)

    rng = np.random.default_rng(run.seed)
    low, high = np.percentile(
        [auroc(shuffled(labels, groups, folds, rng)) for _ in range(config.shuffles)], [2.5, 97.5]
    )
    print(f"{len(labels)} records in {len(set(groups))} groups, of which {len(set(groups[labels]))} are abnormal")
    print(f"AUROC with the true labels: {auroc(labels):.2f}; with shuffled ones, 95% lie in [{low:.2f}, {high:.2f}]")
    return 0


if __name__ == "__main__":
    raise SystemExit(run_command(main))
