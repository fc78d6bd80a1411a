"""Each published run's scores follow from its predictions, and its flags still parse."""

import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from hsjax import evaluation, systems, training
from hsjax.analysis import bundle, scoring
from hsjax.cli import flags
from hsjax.config import flatten
from hsjax.data.records import DIAGNOSIS, MURMUR, VALVE
from hsjax.studies.sweep import read_variants
from hsjax.studies.tuning import Trial, choose

RESULTS = Path(__file__).parents[1] / "results"


def parse(system, *argv):
    return flags.parse_flags("", flags.expand_presets(system, argv), training.RunConfig(), systems.SYSTEMS[system])


@pytest.mark.parametrize(
    "name", sorted(str(path.parent.relative_to(RESULTS)) for path in RESULTS.rglob("predictions.csv"))
)
def test_published_run(name):
    metrics = json.loads((RESULTS / name / "metrics.json").read_text())
    rows = list(csv.DictReader((RESULTS / name / "predictions.csv").read_text().splitlines()))
    (task,) = (task for task in (DIAGNOSIS, MURMUR, VALVE) if list(task.classes) == metrics["classes"])
    labels, predictions = (
        np.array([task.classes.index(row[column]) for row in rows]) for column in ("label", "prediction")
    )
    probabilities = np.array([[float(row[f"p_{c}"]) for c in task.classes] for row in rows])
    assert evaluation.score(task, labels, predictions, probabilities) == pytest.approx(metrics["pooled"], abs=1e-3)
    assert len({row["id"] for row in rows}) == metrics["n"]
    assert "test" not in metrics["folds"]
    if "system" in metrics and "chosen" not in metrics:  # The shipped model and a tuning have no flags of their own.
        run, _ = parse(metrics["system"], f"--flagfile={RESULTS / name / 'flags.txt'}")
        assert list(run.folds) == metrics["folds"]


@pytest.mark.parametrize("name", sorted(path.parent.name for path in RESULTS.glob("*/trials.csv")))
def test_a_published_tuning_scores_the_listed_variant_that_won_each_fold(name):
    metrics = json.loads((RESULTS / name / "metrics.json").read_text())
    rows = csv.DictReader((RESULTS / name / "trials.csv").read_text().splitlines())
    trials = [Trial(r["fold"], r["variant"], float(r["validation_auroc"]), float(r["validation_loss"])) for r in rows]
    assert choose(trials) == metrics["chosen"]
    assert list(metrics["chosen"]) == metrics["folds"]
    subject, _ = name.split(f"_{metrics['dataset']}_")  # A system, or one branch of it.
    listed = read_variants(flags.preset_file(f"{subject}_choices.sweep"))
    for variant in {trial.variant for trial in trials}:
        _, published = parse(metrics["system"], f"--flagfile={RESULTS / name / 'trials' / variant / 'flags.txt'}")
        assert published == parse(metrics["system"], "--preset=cpu", *listed[variant])[1]


def test_the_full_size_panet_is_the_version_that_validated_best():
    trials = []
    for folder in RESULTS.glob("panet_cinc2016_paper*"):
        _, system = parse("panet", f"--flagfile={folder / 'flags.txt'}")
        options = flatten(system)
        if (options["image_size"], options["width"]) == (256, 64):
            facts = json.loads((folder / "metrics.json").read_text())["training"]["0"]
            assert facts["kept_epoch"] < facts["epochs"] == options["epochs"]  # It ran on past its best epoch.
            trials.append(Trial("0", folder.name, facts["validation_auroc"], facts["validation_loss"]))
    assert len(trials) == 4 and choose(trials) == {"0": "panet_cinc2016_paper"}


def test_the_shipped_model_is_the_published_run_of_its_preset():
    folder, shipped = RESULTS / "murmur_circor2022_cv", bundle.shipped()
    _, system = parse("murmur", "--preset=cpu")
    assert shipped.description["system_options"].items() <= flatten(system).items()
    metrics = json.loads((folder / "metrics.json").read_text())
    assert shipped.rules == {fold: facts["rules"] for fold, facts in metrics["training"].items()}
    kinds = {field.name: field.type for field in dataclasses.fields(scoring.Finding)}
    rows = csv.DictReader((folder / "recordings.csv").read_text().splitlines())
    findings = [scoring.Finding(**{name: kinds[name](cell) for name, cell in row.items()}) for row in rows]
    published = json.loads((folder / "analysis.json").read_text())["pooled"]
    assert scoring.summarize(findings)["pooled"] == pytest.approx(published, abs=1e-3)
