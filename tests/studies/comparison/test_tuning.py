import csv
import dataclasses
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from hsjax import InputError, cli, data, studies, systems, training
from hsjax.config import override
from hsjax.studies.comparison.tuning import Trial, choose

TOY = runpy.run_path(str(Path(__file__).parents[2] / "training" / "toy.py"))["TOY"]


def read(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def tune(tmp_path, monkeypatch):
    monkeypatch.setitem(systems.SYSTEMS, "toy", TOY)

    def run(variants, *flags):
        (tmp_path / "list").write_text(variants)
        return cli.main(["tune", "toy", f"--variants={tmp_path / 'list'}", f"--workdir={tmp_path / 'out'}", *flags])

    return run


def test_each_fold_takes_its_own_best_auroc_then_loss_then_the_first():
    rows = [("0", "a", 0.8, 0.1), ("0", "b", 0.9, 0.5), ("1", "a", 1.0, 0.3), ("1", "b", 1 - 1e-15, 0.2)]
    rows += [("2", "a", 0.7, 0.3), ("2", "b", 0.7, 0.3), ("2", "c", 0.6, 0.1)]
    assert choose([Trial(*row) for row in rows]) == {"0": "b", "1": "b", "2": "a"}
    with pytest.raises(InputError, match="fold 3: its validation records are of one class"):
        choose([Trial("3", "a", np.nan, 0.1)])


@pytest.mark.slow
def test_only_the_winner_is_scored_and_it_equals_a_plain_run(tune, tmp_path, capsys):
    variants, out = "untrained --learning_rate=0\ntrained\n", tmp_path / "out"
    assert tune(variants, "--folds=0,1") == 0
    assert "fold 0 chose trained\nfold 1 chose trained\n" in capsys.readouterr().out
    assert [(row["fold"], row["variant"], row["chosen"]) for row in read(out / "trials.csv")] == [
        (fold, *rest) for fold in "01" for rest in (("untrained", "0"), ("trained", "1"))
    ]
    assert {path.parent.parent for path in out.rglob("predictions.json")} == {out / "chosen/trained"}
    assert "--validation_fraction=0.2\n" in (out / "trials/trained/flags.txt").read_text()
    assert cli.main(["train", "toy", "--folds=0,1", f"--workdir={tmp_path / 'plain'}"]) == 0
    assert read(out / "predictions.csv") == read(tmp_path / "plain/predictions.csv")

    assert tune(variants, "--folds=1") == 0
    assert json.loads((out / "metrics.json").read_text())["chosen"] == {"1": "trained"}
    assert {row["fold"] for row in read(out / "predictions.csv")} == {"1"}


@pytest.mark.slow
def test_every_task_is_pooled_from_each_folds_own_winner(tune, tmp_path, monkeypatch):
    dataset, second = data.load_dataset(data.DataConfig()), data.Task("second", ("normal", "abnormal"), "abnormal")
    infos = [dataclasses.replace(i, labels={**i.labels, "second": i.labels["diagnosis"]}) for i in dataset.infos]
    dataset = dataclasses.replace(dataset, tasks=(*dataset.tasks, second), infos=infos)
    monkeypatch.setattr("hsjax.cli.tune.load_data", lambda *_: dataset)
    monkeypatch.setattr("hsjax.studies.comparison.tuning.choose", lambda _: {"0": "long", "1": "short"})
    assert tune("long\nshort --epochs=1\n", "--folds=0,1", "--trial_flags=") == 0
    out = tmp_path / "out"
    winners = [row for name in ("long", "short") for row in read(out / "trials" / name / "predictions_second.csv")]
    assert read(out / "predictions_second.csv") == winners and {row["fold"] for row in winners} == {"0", "1"}
    accuracy = np.mean([row["label"] == row["prediction"] for row in winners])
    assert json.loads((out / "metrics.json").read_text())["second"]["pooled"]["accuracy"] == pytest.approx(accuracy)
    folders, recording = (out, out / "trials/long/fold_0", out / "trials/short/fold_1"), dataset.recordings[0]
    whole, *each = (training.Classifier(path, {"toy": TOY}).predict_proba(recording) for path in folders)
    assert whole == pytest.approx(np.mean(each, axis=0)) and each[0] != pytest.approx(each[1])


@pytest.mark.slow
def test_held_out_labels_do_not_reach_the_choice(tmp_path):
    dataset, swap = data.load_dataset(data.DataConfig()), {"normal": "abnormal", "abnormal": "normal"}
    infos = [
        dataclasses.replace(info, labels={k: swap[v] for k, v in info.labels.items()}) if info.fold == "0" else info
        for info in dataset.infos
    ]
    run = training.RunConfig(folds=("0",), seeds=2)
    variants = {"untrained": (override(TOY, {"learning_rate": 0.0}), run), "trained": (TOY, run)}
    true = studies.tune(variants, variants, tmp_path / "true", dataset)
    swapped = studies.tune(variants, variants, tmp_path / "swapped", dataclasses.replace(dataset, infos=infos))
    assert (swapped.trials, swapped.chosen) == (true.trials, {"0": "trained"})
    assert swapped.predictions.score()["auroc"] == pytest.approx(1 - true.predictions.score()["auroc"])
    seeds = read(tmp_path / "true/trials/trained/history.csv")
    kept = [min(float(row["validation_loss"]) for row in half) for half in (seeds[:6], seeds[6:])]
    assert true.trials[1].validation_loss == pytest.approx(np.mean(kept), rel=1e-4)
    assert not (tmp_path / "true/chosen").exists()


@pytest.mark.parametrize(
    "variants, flags, message",
    [
        ("a\nb --seed=1", [], "variant b: seed differs, but all must hold out the same records"),
        ("a\nb --fold_seed=1", [], "variant b: fold_seed differs"),
        ("a\nb", ["--trial_flags=--repeats=2"], "variant a: a tuning takes neither repeats"),
        ("a\nb --simulated_subjects=60", [], "variant b: simulated_subjects differs"),
        ("a\nb --max_windows=2", ["--protocol=windows"], "variant b: max_windows differs"),
        ("a\nb", ["--trial_flags=--protocol=paper"], "variant a: protocol differs"),
        ("a\nb --validate_on=fold", [], "variant b: validate_on differs, but all must validate on the same records"),
        ("a\nb", ["--trial_flags=--epochs=none"], "--trial_flags: "),
        ("a\nb", ["--trial_flags='"], "--trial_flags: No closing quotation"),
    ],
)
def test_variants_that_cannot_be_compared_are_refused_before_training(tune, tmp_path, capsys, variants, flags, message):
    assert tune(variants, *flags) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_another_runs_scores_are_not_replaced(tune, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/metrics.json").write_text("mine")
    assert tune("a") == 1
    assert "neither empty nor a folder of hsjax tune" in capsys.readouterr().err
    assert (tmp_path / "out/metrics.json").read_text() == "mine"


def test_no_choice_is_made_while_a_variant_fails(tune, tmp_path, capsys):
    assert tune("wild --learning_rate=1e30", "--folds=0") == 1
    assert "variant wild: " in capsys.readouterr().err and not (tmp_path / "out/metrics.json").exists()


@pytest.mark.slow
def test_one_class_in_validation_stops_it_at_once_and_the_advice_works(tune, tmp_path, capsys):
    assert tune("a --epochs=1", "--folds=0", "--validation_fraction=0.01", "--simulated_subjects=60") == 1
    assert "the trials have --validation_fraction=0.01" in capsys.readouterr().err and not (tmp_path / "out").exists()
    assert tune("a --epochs=1", "--folds=0", "--validation_fraction=0.3", "--simulated_subjects=60") == 0
    assert "--validation_fraction=0.3\n" in (tmp_path / "out/trials/a/flags.txt").read_text()
