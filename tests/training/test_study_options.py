"""Repeats, the final model, thresholds and refits, through the system that reads no sound and so is quick."""

import dataclasses
import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hsjax import InputError, data, studies, systems, training
from hsjax.config import override
from hsjax.evaluation import plots
from hsjax.studies.robustness import refitting
from hsjax.studies.robustness.transfer import leak_warnings, score_on_other_data
from hsjax.training.runs.plan import make_plan, unused_option_warnings

SYSTEM = systems.CovariatesSystem()


def site(seed, shift=0.0, n=200):
    """15% are ill, and their marker is higher by two standard deviations."""
    rng = np.random.default_rng(seed)
    is_ill = rng.permutation(n) < 0.15 * n
    marker = rng.normal(size=n) + 2 * is_ill + shift
    audio = rng.normal(size=(n, 2000))
    return data.Dataset.from_arrays(
        audio, {"AS": is_ill * 1}, sample_rate=2000, patients=range(n), covariates={"marker": marker}
    )


def train(folder, dataset, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plots, "save", lambda *_: None)
        return training.run_experiment(SYSTEM, training.RunConfig(workdir=str(folder), **options), dataset)


def table(folder):
    return pd.read_csv(folder / "predictions.csv").set_index("id").sort_index()


@pytest.fixture(scope="module")
def study():
    return dataclasses.replace(site(0), warnings=("999 looks like a code",))


@pytest.fixture(scope="module")
def frozen(study, tmp_path_factory):
    train(folder := tmp_path_factory.mktemp("frozen"), study, protocol="final", sensitivity=0.9)
    return folder


def test_probabilities_have_the_prevalence_and_decisions_the_sensitivity(frozen):
    rows = table(frozen)
    assert rows["p_as"].mean() == pytest.approx(0.15, abs=0.015)
    assert (rows["prediction"] == "as")[rows["label"] == "as"].mean() == pytest.approx(0.9, abs=0.07)


def test_a_comparison_has_the_sheets_spelling_and_warnings(frozen):
    comparison = studies.compare({"a": frozen, "b": frozen})
    assert "a, b: 999 looks like a code" in comparison.warnings and "| AS: no AS " in comparison.markdown
    assert comparison.figures["roc_as.svg"].axes[0].get_title() == "AS" and set(comparison.table.task) == {"as"}


def test_other_codes_for_missing_are_another_run(study, frozen):
    with pytest.raises(InputError, match=r"missing_codes was \[\], now \['999'\]"):
        train(frozen, study, protocol="final", sensitivity=0.9, data=data.DataConfig(missing_codes=("999",)))


def test_a_scored_patients_label_does_not_change_their_prediction(study, frozen, tmp_path):
    infos = [dataclasses.replace(i, labels={"as": "as"}) if i.fold == "0" else i for i in study.infos]
    train(tmp_path, dataclasses.replace(study, infos=infos), folds=("0",), sensitivity=0.9)
    changed, columns = table(tmp_path), ["prediction", "p_as"]
    pd.testing.assert_frame_equal(changed[columns], table(frozen).loc[changed.index, columns])


def test_a_repeat_adds_to_the_folder_and_is_the_run_of_its_fold_seed(study, tmp_path):
    train(tmp_path / "a", study)
    first, metrics = table(tmp_path / "a"), train(tmp_path / "a", study, repeats=2)
    train(tmp_path / "b", study, fold_seed=1)
    pd.testing.assert_frame_equal(table(tmp_path / "a"), first)
    other = table(tmp_path / "b")
    assert metrics["fold_seeds"] == [0, 1] and (other["fold"] != first["fold"]).mean() > 0.6
    assert set(other[other["label"] == "as"].groupby("fold").size()) == {6}
    for name in "01234":
        repeated, alone = (tmp_path / run / f"fold_{name}/predictions.json" for run in ("a/splits/1", "b"))
        assert repeated.read_text() == alone.read_text()
    assert "--repeats=2" in (tmp_path / "a/flags.txt").read_text()


def test_a_new_split_leaves_the_test_fold_and_warns_of_given_folds(study, tmp_path):
    infos = [dataclasses.replace(i, fold="test") if n < 20 else i for n, i in enumerate(study.infos)]
    given = dataclasses.replace(study, infos=infos, has_own_folds=True)
    plan = make_plan(SYSTEM, training.RunConfig(workdir=str(tmp_path), fold_seed=3, repeats=2), given)
    for split in *plan.splits, *plan.repeats[4].splits:
        assert sorted([*split.train, *split.validation, *split.held_out]) == list(range(20, 200))
    assert "replace the folds that came with the data" in plan.warnings[0]
    with pytest.raises(InputError, match="need --protocol=cv or final"):
        training.RunConfig(protocol="paper", repeats=2)
    (warning,) = unused_option_warnings(SYSTEM, training.RunConfig(sensitivity=0.9), [data.Task("size")])
    assert warning.startswith("--sensitivity has no effect")


def test_shares_are_nested_and_stratified(study, tmp_path):
    runs = (training.RunConfig(workdir=str(tmp_path), training_share=share) for share in (0.25, 0.5, 1.0))
    quarter, half, whole = (make_plan(SYSTEM, run, study).splits[0] for run in runs)
    assert set(quarter.train) < set(half.train) < set(whole.train) and list(quarter.held_out) == list(whole.held_out)
    n_ill = sum(study.infos[index].labels["as"] == "as" for index in quarter.train)
    assert len(quarter.train) == 36 and n_ill in (5, 6)


def test_a_run_that_began_without_calibration_goes_on_without(study, tmp_path):
    train(tmp_path, study, folds=("0",), validation_only=True)
    record = json.loads((tmp_path / "run.json").read_text())
    options = {
        k: v for k, v in record["run_options"].items() if k not in ("fold_seed", "sensitivity", "training_share")
    }
    (tmp_path / "run.json").write_text(json.dumps(record | {"version": 2, "run_options": options}))
    assert train(tmp_path, study, folds=("1",))["training"]["1"]["calibration"] == {}
    assert table(tmp_path)["p_as"].mean() > 0.22


def test_the_final_model_predicts_and_a_refit_undoes_a_sites_shift(frozen, tmp_path):
    run, other, everyone = systems.load_classifier(frozen), site(1, shift=-1.5, n=100), range(100)
    (before,) = score_on_other_data(run, other, everyone)
    threshold = run.final.calibrations["final"]["as"].threshold
    assert list(before.predictions) == list(before.probabilities[:, 1] >= threshold)
    assert len(run.trained_on["final"]) == 200 and before.score()["sensitivity"] < 0.65
    refit = refitting.refit_to_site(run, [before])
    assert refit.tables[0].score()["sensitivity"] >= 0.8 and "as few as 15" in refit.warnings[0]
    refitting.save_refitted(tmp_path, run, refit, other, everyone)
    (after,) = score_on_other_data(refitted := systems.load_classifier(tmp_path), other, everyone)
    assert after.score()["sensitivity"] >= 0.9 and after.probabilities[:, 1].mean() == pytest.approx(0.15, abs=0.02)
    assert "trained on 100 of these" in leak_warnings(refitted, other, everyone)[0]


@pytest.mark.slow
def test_a_network_is_calibrated_repeated_and_frozen(tmp_path, monkeypatch):
    """The murmurs are so faint that the class weights would matter."""
    monkeypatch.setattr(plots, "save", lambda *_: None)
    toy, is_ill = runpy.run_path(str(Path(__file__).with_name("toy.py")))["TOY"], np.arange(120) % 20 < 3
    audio = [
        data.simulate(n, seconds=4, murmur="ejection" if ill else None, murmur_level=0.03).audio
        for n, ill in enumerate(is_ill)
    ]
    dataset = data.Dataset.from_arrays(audio, {"AS": is_ill * 1}, sample_rate=2000, patients=range(120))
    run = training.RunConfig(workdir=str(tmp_path), protocol="final", repeats=2)
    metrics = training.run_experiment(override(toy, {"keep": "last", "epochs": 3}), run, dataset)
    assert table(tmp_path)["p_as"].mean() == pytest.approx(0.15, abs=0.03) and metrics["fold_seeds"] == [0, 1]
    assert not list(tmp_path.glob("splits/*/fold_*/*/"))
    frozen = training.Classifier(tmp_path, {"toy": toy})
    assert len(frozen.trained_on["final"]) == 120 and list(frozen.final.rules["final"]["as"]) == ["thresholds"]
    assert frozen.predict_proba(dataset)[:, 1].mean() == pytest.approx(0.15, abs=0.04)
