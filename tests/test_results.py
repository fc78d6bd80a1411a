"""Each published run's scores follow from its predictions, and its flags still parse."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from hsjax import evaluation, systems, training
from hsjax.cli import flags
from hsjax.data.records import DIAGNOSIS, MURMUR, VALVE

RESULTS = Path(__file__).parents[1] / "results"
TASKS = {"cinc2016": DIAGNOSIS, "circor2022": MURMUR, "yaseen": VALVE}


@pytest.mark.parametrize(
    "name", sorted(str(path.parent.relative_to(RESULTS)) for path in RESULTS.rglob("predictions.csv"))
)
def test_published_run(name):
    metrics = json.loads((RESULTS / name / "metrics.json").read_text())
    rows, task = (
        list(csv.DictReader((RESULTS / name / "predictions.csv").read_text().splitlines())),
        TASKS[metrics["dataset"]],
    )
    labels, predictions = (
        np.array([task.classes.index(row[column]) for row in rows]) for column in ("label", "prediction")
    )
    probabilities = np.array([[float(row[f"p_{c}"]) for c in task.classes] for row in rows])
    assert evaluation.score(task, labels, predictions, probabilities) == pytest.approx(metrics["pooled"], abs=1e-3)
    assert len({row["id"] for row in rows}) == metrics["n"]
    argv = [f"--flagfile={RESULTS / name / 'flags.txt'}"]
    run, _ = flags.parse_flags("", argv, training.RunConfig(), systems.SYSTEMS[metrics["system"]])
    assert list(run.folds) == metrics["folds"] and run.protocol != "test"
