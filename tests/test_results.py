"""Each published run's scores follow from its predictions, and its flags still parse."""

import csv
import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hsjax import evaluation, systems, training
from hsjax.analysis import scoring
from hsjax.analysis.model import bundle
from hsjax.cli import flags
from hsjax.config import flatten
from hsjax.data.records import DIAGNOSIS, MURMUR, VALVE, Task
from hsjax.studies.comparison.sweep import read_variants
from hsjax.studies.comparison.tuning import Trial, choose

RESULTS = Path(__file__).parents[1] / "results"


def parse(system, *argv):
    return flags.parse_flags("", flags.expand_presets(system, argv), training.RunConfig(), systems.SYSTEMS[system])


def metrics_of(name):
    return json.loads((RESULTS / name / "metrics.json").read_text())


@pytest.mark.parametrize(
    "name", sorted(str(path.parent.relative_to(RESULTS)) for path in RESULTS.rglob("predictions.csv"))
)
def test_published_run(name):
    metrics = metrics_of(name)
    rows = list(csv.DictReader((RESULTS / name / "predictions.csv").read_text().splitlines()))
    (task,) = (task for task in (DIAGNOSIS, MURMUR, VALVE, Task("height")) if list(task.classes) == metrics["classes"])
    read = float if task.is_numeric else task.classes.index
    labels, predictions = (np.array([read(row[column]) for row in rows]) for column in ("label", "prediction"))
    probabilities = np.array([[float(row[f"p_{c}"]) for c in task.classes] for row in rows])
    assert evaluation.score(task, labels, predictions, probabilities) == pytest.approx(metrics["pooled"], abs=1e-3)
    assert len({row["id"] for row in rows}) == metrics["n"]
    assert "test" not in metrics["folds"]
    assert "outcome" not in metrics or (RESULTS / name / "predictions_outcome.csv").exists()
    if (unmatched := RESULTS / name / "unmatched.csv").exists():
        assert pd.read_csv(unmatched).accuracy[0] == pytest.approx(metrics["pooled"]["accuracy"])
    # The shipped model and a tuning have no flags of their own, and an example's system is in its file.
    if "system" in metrics and "chosen" not in metrics and not name.startswith("examples"):
        run, _ = parse(metrics["system"], f"--flagfile={RESULTS / name / 'flags.txt'}")
        assert list(run.folds) == metrics["folds"]


@pytest.mark.parametrize("name", sorted(path.parent.name for path in RESULTS.glob("*/trials.csv")))
def test_a_published_tuning_scores_the_listed_variant_that_won_each_fold(name):
    metrics = metrics_of(name)
    rows = csv.DictReader((RESULTS / name / "trials.csv").read_text().splitlines())
    trials = [Trial(r["fold"], r["variant"], float(r["validation_auroc"]), float(r["validation_loss"])) for r in rows]
    assert choose(trials) == metrics["chosen"]
    assert list(metrics["chosen"]) == metrics["folds"]
    subject, _ = name.split(f"_{metrics['dataset']}_")  # A system, or one branch of it.
    listed = read_variants(flags.preset_file(f"{subject}_choices.sweep"))
    for variant in {trial.variant for trial in trials}:
        _, published = parse(metrics["system"], f"--flagfile={RESULTS / name / 'trials' / variant / 'flags.txt'}")
        assert published == parse(metrics["system"], "--preset=cpu", *listed[variant])[1]


@pytest.mark.parametrize("page", ["README.md", "docs/results.md"])
@pytest.mark.parametrize(
    ("paper", "run", "protocol", "measure"),
    [
        ("PANet", "panet_cinc2016", "windows", "accuracy"),
        ("GADF CNN-ViT", "cnn_vit_yaseen", "paper", "accuracy"),
        ("MCHeart", "mcheart_circor2022", "paper", "weighted_accuracy"),
        ("LCACNN", "lcacnn_cinc2016", "paper", "macc"),
        ("Feature CNN", "feature_cnn_cinc2016", "paper", "macc"),
    ],
)
def test_the_headline_table_quotes_the_tunings(page, paper, run, protocol, measure):
    lines = (RESULTS.parent / page).read_text(encoding="utf-8").splitlines()
    row = next(line for line in lines if line.startswith(f"| {paper} |"))
    published, grouped = metrics_of(f"{run}_{protocol}_tuned"), metrics_of(f"{run}_cv_tuned")
    headline = grouped["headline"]
    expected = [published["pooled"][measure], *(grouped["pooled"][name] for name in dict.fromkeys([measure, headline]))]
    expected.append(metrics_of(f"baseline_{grouped['dataset']}_cv")["pooled"][headline])
    unseen = ("cross_source_tuned", "cross_source_robust") if "cinc" in run else ("unseen", "unseen_robust")
    expected += [metrics_of(f"{grouped['system']}_cinc2016_{name}")["mean_over_sources"]["auroc"] for name in unseen]
    assert re.findall(r"0\.\d+", row)[1:] == [f"{figure:.3f}" for figure in expected]  # The first is the paper's.


@pytest.mark.parametrize("name", ["panet", "lcacnn", "feature_cnn"])
def test_a_robust_preset_is_its_published_run_and_the_best_of_its_candidates(name):
    variants = read_variants(flags.preset_file(f"{name}_transfer.sweep"))
    scores = pd.DataFrame(
        {v: pd.DataFrame(metrics_of(f"{name}_transfer/{v}")["per_source"]).loc["auroc"].astype(float) for v in variants}
    )
    best = scores.mean().idxmax()
    assert {scores.drop(source).mean().idxmax() for source in scores.index} == {best}  # As the pages say.
    for folder in f"{name}_transfer/{best}", f"{name}_cinc2016_cross_source_robust":
        assert parse(name, f"--flagfile={RESULTS / folder / 'flags.txt'}")[1] == parse(name, "--preset=robust")[1]


def test_the_full_size_panet_is_the_version_that_validated_best():
    trials = []
    for path in RESULTS.glob("panet_cinc2016_paper*/flags.txt"):
        folder, options = path.parent, flatten(parse("panet", f"--flagfile={path}")[1])
        if (options["image_size"], options["width"]) == (256, 64):
            facts = json.loads((folder / "metrics.json").read_text())["training"]["0"]
            assert facts["kept_epoch"] < facts["epochs"] == options["epochs"]  # It ran on past its best epoch.
            trials.append(Trial("0", folder.name, facts["validation_auroc"], facts["validation_loss"]))
    assert len(trials) == 4 and choose(trials) == {"0": "panet_cinc2016_paper"}


@pytest.mark.parametrize("model", bundle.SHIPPED_MODELS)
def test_a_shipped_model_is_the_published_run_of_its_preset(model):
    folder, shipped = RESULTS / f"{model}_circor2022_cv", bundle.shipped(model)
    _, system = parse(model, "--preset=cpu")
    # With three classes, one_answer changes what predict prints for a file, and neither weights nor scores.
    assert (shipped.description["system_options"] | {"one_answer": True}).items() <= flatten(system).items()
    metrics = json.loads((folder / "metrics.json").read_text())
    assert shipped.rules == {fold: facts["rules"] for fold, facts in metrics["training"].items()}
    kinds = {field.name: field.type for field in dataclasses.fields(scoring.Finding)}
    rows = csv.DictReader((folder / "recordings.csv").read_text().splitlines())
    findings = [scoring.Finding(**{name: kinds[name](cell) for name, cell in row.items()}) for row in rows]
    published = json.loads((folder / "analysis.json").read_text())["pooled"]
    assert scoring.summarize(findings)["pooled"] == pytest.approx(published, abs=1e-3)


def test_the_segmenters_scores_follow_from_their_counts():
    def f1(rows, prefix=""):
        found, false, missed = (rows[prefix + name].sum() for name in ("found", "false", "missed"))
        return f"{2 * found / (2 * found + false + missed):.3f}"

    page = (RESULTS.parent / "docs/results.md").read_text(encoding="utf-8")
    network, hsmm, circor = (
        pd.read_csv(RESULTS / f"segmenter_{name}/counts.csv")
        for name in ("network_cinc2016", "cinc2016_cv", "circor2022_cv")
    )
    assert f"the HSMM scores {f1(circor)} [" in page
    for source, rows in hsmm.groupby(hsmm.id.str[0]):
        quoted = re.findall(r"(0\.\d+) \[", re.search(rf"\| CinC {source} \|.*", page)[0])
        assert quoted == [f1(network[network.source == source]), f1(rows, "baseline_"), f1(rows)]


def test_the_tables_of_the_measurements_errors_follow_from_the_beats(monkeypatch):
    monkeypatch.syspath_prepend(RESULTS.parent / "benchmarks")
    import ecg_errors
    import simulation_errors

    page = (RESULTS.parent / "docs/measuring.md").read_text(encoding="utf-8")
    ecg, simulation = (pd.read_csv(RESULTS / f"beat_errors/{name}.csv") for name in ("ecg", "simulation"))
    for _, rows in ecg_errors.table(ecg), *simulation_errors.tables(simulation):
        assert rows and all(f"| {' | '.join(row)} |" in page for row in rows)
