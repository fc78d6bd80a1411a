import csv
import dataclasses
import functools
import json
import os
import pickle
import runpy
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest

from hsjax import InputError, __version__, cli, data, systems, training
from hsjax.cli import flags
from hsjax.config import override
from hsjax.training.experiment import run_experiments
from hsjax.training.inputs import window_cache
from hsjax.training.runs import checkpoints
from hsjax.training.splits.protocols import make_splits
from tests.training.disks import full_disk

SCRIPT = Path(__file__).with_name("toy.py")
TOY = runpy.run_path(str(SCRIPT))["TOY"]
ON_LOOPBACK = {"JAX_NUM_CPU_DEVICES": "2", "LOOPBACK": "1"}
DATASET = data.load_dataset(data.DataConfig())


def run(workdir, system=TOY, dataset=DATASET, **options):
    return training.run_experiment(
        system, training.RunConfig(workdir=str(workdir), **{"folds": ("0",)} | options), dataset
    )


def start(*arguments, cwd=None, **environment):
    command = [sys.executable, SCRIPT, *arguments]
    return subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=400)


def run_script(workdir, *extra, **environment):
    return start(f"--workdir={workdir}", "--folds=0", "--checkpoint_seconds=0", *extra, **environment)


def interrupt(workdir, *, after):
    """Stops a run as Ctrl-C would, once the given epoch is saved."""
    save = checkpoints.save

    def save_or_stop(folder, *content):
        if folder.name == str(after + 1):
            raise KeyboardInterrupt
        save(folder, *content)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints, "save", save_or_stop)
        run(workdir, checkpoint_seconds=0)


def flip_bits(checkpoint):
    for path in checkpoint.glob("arrays/**/d/*"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)


def rows(workdir):
    return list(csv.DictReader((workdir / "predictions.csv").read_text().splitlines()))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("finished")
    run(workdir)
    return workdir


def test_run_folder_is_complete_and_consistent(finished):
    for name in "flags.txt", "learning_curves.png", "roc.png", "confusion.png":
        assert (finished / name).stat().st_size
    assert [row["epoch"] for row in csv.DictReader((finished / "history.csv").read_text().splitlines())] == [*"123456"]
    assert list((finished / "tensorboard/fold_0").glob("events.*"))
    metrics, table = json.loads((finished / "metrics.json").read_text()), rows(finished)
    assert list(table[0]) == ["id", "fold", "label", "prediction", "p_normal", "p_abnormal"]
    assert [row["id"] for row in table] == [info.name for info in DATASET.infos if info.fold == "0"]
    assert metrics["pooled"]["accuracy"] == np.mean([row["label"] == row["prediction"] for row in table])
    assert metrics["pooled"]["auroc"] > 0.85
    assert str(finished) not in (finished / "flags.txt").read_text()


def test_a_run_records_the_version_and_goes_on_under_another(finished, tmp_path):
    def version(name):
        return json.loads((workdir / name).read_text())["hsjax_version"]

    workdir = shutil.copytree(finished, tmp_path / "run")
    assert {version(name) for name in ("run.json", "metrics.json", "fold_0/model/metadata.json")} == {__version__}
    for name in "run.json", "metrics.json":
        (workdir / name).write_text((workdir / name).read_text().replace(f'"{__version__}"', '"0.3.9"'))
    (workdir / "fold_0/predictions.json").unlink()
    run(workdir)
    assert rows(workdir) == rows(finished) and (version("run.json"), version("metrics.json")) == ("0.3.9", __version__)


def test_the_folder_alone_reproduces_its_predictions(finished, tmp_path):
    classifier = training.Classifier(shutil.copytree(finished / "fold_0", tmp_path / "moved"), {"toy": TOY})
    for row in rows(finished)[:4]:
        decision = classifier.predict(DATASET.recordings[int(row["id"][1:])])["diagnosis"]
        assert decision.prediction == row["prediction"]
        assert decision.probabilities["abnormal"] == pytest.approx(float(row["p_abnormal"]), abs=1e-5)


@pytest.mark.slow
def test_held_out_records_do_not_influence_the_model(finished, tmp_path):
    def spoil(recording):
        info = dataclasses.replace(recording.info, labels={"diagnosis": "normal"})
        return dataclasses.replace(recording, info=info, audio=recording.audio * 0.01)

    recordings = [spoil(r) if r.info.fold in ("0", "test") else r for r in DATASET.recordings]
    run(tmp_path, dataset=data.Dataset("simulated", DATASET.tasks, [r.info for r in recordings], recordings, "spoiled"))
    ours, theirs = (training.Classifier(path, {"toy": TOY}) for path in (finished, tmp_path))
    jax.tree.map(np.testing.assert_array_equal, ours.weights, theirs.weights)
    assert ours.rules == theirs.rules


@pytest.mark.slow
@pytest.mark.newest_python
def test_a_killed_run_resumes_to_the_same_result(finished, tmp_path, caplog):
    cache = f"--cache_dir={tmp_path / '.cache'}"
    assert run_script(tmp_path, cache, DIE_IN="cache").returncode == 9
    assert list(tmp_path.glob(".cache/front_ends/.*.partial/*"))
    second = run_script(tmp_path, cache, DIE_IN="4")
    assert second.returncode == 9 and "the front end took" in second.stderr
    with caplog.at_level("INFO"):
        run(tmp_path)
    assert "resumes after epoch 3" in caplog.text
    assert rows(tmp_path) == rows(finished)


def probabilities(workdir):
    return [float(row["p_normal"]) for row in rows(workdir)]


@pytest.mark.slow
def test_eight_devices_resume_from_one_and_give_its_result(finished, tmp_path):
    (split, *_) = make_splits(DATASET, training.RunConfig(), TOY.paper_split)
    assert len(split.train) % 16 and len(split.held_out) % 16  # The last batches are ragged.
    interrupt(tmp_path, after=2)
    result = run_script(tmp_path, JAX_NUM_CPU_DEVICES="8", HSJAX_CACHE=str(tmp_path / "cache"))
    assert result.returncode == 0 and "resumes after epoch 2" in result.stderr, result.stderr
    assert "the front end took" in result.stderr and "on 8 devices (cpu)" in result.stderr
    np.testing.assert_allclose(probabilities(tmp_path), probabilities(finished), atol=1e-3)


def on_two_hosts(launch, *settings):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    cluster = [f"--coordinator={address}", "--num_processes=2"]
    environment = ON_LOOPBACK | {"JAX_COORDINATOR_BIND_ADDRESS": address}
    with ThreadPoolExecutor() as pool:
        hosts = [
            pool.submit(launch, *cluster, f"--process_id={i}", **environment | own) for i, own in enumerate(settings)
        ]
    return [host.result() for host in hosts]


def run_on_two_hosts(workdir, *extra, **second_environment):
    return on_two_hosts(functools.partial(run_script, workdir, *extra), {}, second_environment)


@pytest.mark.slow
def test_a_host_with_a_stale_view_follows_the_first(finished, tmp_path):
    """The second host works in another folder, where it sees nothing that the first has or writes, and what is gone."""
    fresh, stale = tmp_path / "fresh", tmp_path / "stale"
    interrupt(fresh / "resumed", after=5)
    for place in fresh / "done", stale / "resumed", stale / "tuned":
        shutil.copytree(finished, place)
    for place in fresh, stale:
        (place / "list").write_text("only --epochs=1 --init_from=done")
    (fresh / "flags").write_text("--epochs=1")
    (stale / "flags").write_text("--epochs=2")
    (fresh / "data.flags").write_text("--dataset=simulated")
    (stale / "data.flags").write_text("--dataset=folder\n--data_dir=absent")
    before = sorted(stale.rglob("*"))
    commands = [
        ["train", "toy", "--workdir=done"],
        ["train", "toy", "--workdir=resumed"],
        ["train", "toy", "--workdir=refused", "--flagfile=flags"],
        ["train", "toy", "--workdir=refused", "--flagfile=data.flags"],
        ["tune", "toy", "--workdir=tuned", "--variants=list", "--trial_flags="],
    ]
    launch = functools.partial(start, "--folds=0", COMMANDS=json.dumps(commands))
    for host in on_two_hosts(launch, {"cwd": fresh}, {"cwd": stale}):
        assert host.stdout.endswith("[0, 0, 1, 1, 0]\n") and "resumes after epoch 5" in host.stderr, host.stderr
        assert "the same flags and data, but epochs is 2, not 1" in host.stderr and "absent" in host.stderr
    np.testing.assert_allclose(probabilities(fresh / "resumed"), probabilities(finished), atol=1e-3)
    assert len(rows(fresh / "tuned")) == len(rows(finished)) and not (fresh / "refused").exists()
    assert sorted(stale.rglob("*")) == before


@pytest.mark.slow
def test_every_host_says_why_the_first_refused_the_folder(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    first, second = run_on_two_hosts(tmp_path)
    for host in first, second:
        assert host.returncode == 1 and "neither empty nor a run folder" in host.stderr, host.stderr
        assert "Traceback" not in host.stderr
    assert "process 0 stopped" in second.stderr


@pytest.mark.slow
@pytest.mark.newest_python
def test_two_hosts_save_on_sigterm_and_resume_to_the_result_of_one(finished, tmp_path):
    for host in run_on_two_hosts(tmp_path, "--checkpoint_seconds=999", TERMINATE_IN="3"):
        assert host.returncode == 143 and "its state is saved" in host.stderr, host.stderr
    for host in run_on_two_hosts(tmp_path):
        assert host.returncode == 0 and "resumes after epoch" in host.stderr, host.stderr
    np.testing.assert_allclose(probabilities(tmp_path), probabilities(finished), atol=1e-3)
    # Four devices wrote this model, and one reads it.
    decision = training.Classifier(tmp_path, {"toy": TOY}).predict(DATASET.recordings[0])["diagnosis"]
    assert decision.probabilities["normal"] == pytest.approx(probabilities(tmp_path)[0], abs=1e-5)


@pytest.mark.slow
def test_folds_side_by_side_stopped_and_resumed_equal_folds_in_turn(finished, tmp_path, caplog):
    folds = "0", "1", "2"
    run(tmp_path / "turn", folds=folds, jobs=1)
    stopped = run_script(tmp_path / "side", "--folds=0,1,2", "--checkpoint_seconds=999", TERMINATE_IN="11")
    assert stopped.returncode == 143 and "Traceback" not in stopped.stderr, stopped.stderr
    assert list(tmp_path.glob("side/fold_*/checkpoints/*.*"))  # Within an epoch.
    with caplog.at_level("INFO"):
        run(tmp_path / "side", folds=folds)
    assert "resumes after epoch" in caplog.text
    assert rows(tmp_path / "side") == rows(tmp_path / "turn")
    assert [row for row in rows(tmp_path / "side") if row["fold"] == "0"] == rows(finished)
    side, turn = (checkpoints.read_metadata(tmp_path / name / "fold_0/model")["history"] for name in ("side", "turn"))
    assert [row["train_loss"] for row in side] == [row["train_loss"] for row in turn]


@pytest.mark.slow
def test_folds_on_their_own_devices_give_the_result_of_one_and_resume_exactly(finished, tmp_path):
    result = run_script(tmp_path, "--folds=0,1", JAX_NUM_CPU_DEVICES="4")
    assert result.returncode == 0 and "2 at a time" in result.stderr, result.stderr
    np.testing.assert_allclose(probabilities(tmp_path)[: len(rows(finished))], probabilities(finished), atol=1e-3)
    unbroken = training.Classifier(tmp_path, {"toy": TOY}).weights
    shutil.rmtree(tmp_path / "fold_1")
    result = run_script(tmp_path, "--folds=0,1", JAX_NUM_CPU_DEVICES="4")
    jax.tree.map(np.testing.assert_array_equal, training.Classifier(tmp_path, {"toy": TOY}).weights, unbroken)
    assert "models to train: 1, 1 at a time, on 2 of the 4 devices" in result.stderr


@pytest.mark.slow
def test_seeds_make_an_ensemble_whose_first_member_is_the_plain_run(finished, tmp_path):
    metrics = run(tmp_path, seeds=3)
    ensemble, plain = (training.Classifier(path, {"toy": TOY}) for path in (tmp_path, finished))
    assert (
        list(ensemble.weights) == ["0", "0 Seed 1", "0 Seed 2"] and len(metrics["training"]["0"]["further_seeds"]) == 2
    )
    jax.tree.map(np.testing.assert_array_equal, ensemble.weights["0"], plain.weights["0"])
    examples = ensemble.examples([DATASET.recordings[0]])
    each = [ensemble.network.predict(weights, examples, [0]) for weights in ensemble.weights.values()]
    expected = ensemble.calibrations["0"]["diagnosis"].map(np.mean(each, axis=0))[0, 0]
    assert len({one[0, 0] for one in each}) == 3 and probabilities(tmp_path)[0] == pytest.approx(expected, abs=1e-5)
    decision = ensemble.predict(DATASET.recordings[0])["diagnosis"]
    assert decision.probabilities["normal"] == pytest.approx(expected, abs=1e-6)
    assert sorted(path.name for path in (tmp_path / "fold_0").iterdir()) == ["model", "predictions.json"]


@pytest.mark.slow
def test_one_variants_error_stops_no_other(finished, tmp_path):
    systems = {"bad": override(TOY, {"learning_rate": 1e38}), "good": TOY}
    runs = {name: training.RunConfig(workdir=str(tmp_path / name), folds=("0",)) for name in systems}
    results = run_experiments({name: (systems[name], runs[name]) for name in systems}, DATASET)
    assert "bad, fold 0: the training loss" in str(results["bad"]) and rows(tmp_path / "good") == rows(finished)


@pytest.mark.slow
def test_windows_are_balanced_leak_and_say_so(tmp_path, caplog):
    kept = [r for n, r in enumerate(DATASET.recordings) if r.info.labels["diagnosis"] == "normal" or n % 4 == 1]
    dataset = data.Dataset("simulated", DATASET.tasks, [r.info for r in kept], kept, "unbalanced")
    run(tmp_path, dataset=dataset, protocol="windows")
    windows, (split,) = training.Classifier(tmp_path, {"toy": TOY}).splits(dataset)
    labels = [info.labels["diagnosis"] for info in windows.infos]
    assert "leaks on purpose" in caplog.text and labels.count("normal") == labels.count("abnormal")
    assert [row["id"] for row in rows(tmp_path)] == [windows.infos[index].name for index in split.held_out]
    assert {windows.infos[i].group for i in split.held_out} & {windows.infos[i].group for i in split.train}
    for window in windows.recordings:
        name, start = window.info.name.split("@")
        whole = DATASET.recordings[int(name[1:])]
        assert whole.info.fold != "test" and start in ("0", "2")
        np.testing.assert_array_equal(window.audio, whole.audio[2000 * int(start) :][:8000])


@pytest.mark.slow
def test_init_from_keeps_all_but_an_output_layer_of_other_classes(finished, tmp_path):
    def params(workdir):
        return training.Classifier(workdir, {"toy": TOY}).weights["0"]["params"]

    frozen = override(TOY, {"learning_rate": 0.0, "epochs": 1})
    run(tmp_path / "same", frozen, init_from=str(finished))
    assert f"--init_from={finished}\n" in (tmp_path / "same/flags.txt").read_text()
    jax.tree.map(np.testing.assert_array_equal, params(tmp_path / "same"), params(finished))
    swapped = dataclasses.replace(DATASET, tasks=(data.Task("diagnosis", ("abnormal", "normal")),))
    run(tmp_path / "other", frozen, swapped, init_from=str(finished))
    changed = {name for name, value in params(tmp_path / "other").items() if (value != params(finished)[name]).any()}
    assert changed == {"out.kernel", "out.bias"}
    with pytest.raises(InputError, match="init_from was [0-9a-f]+, now none"):
        run(tmp_path / "same", frozen)
    for options in {"folds": ("1",)}, {"protocol": "paper"}, {"seed": 1}:
        with pytest.raises(InputError, match="trained on recordings that this run would score"):
            run(tmp_path / "leak", init_from=str(finished), **options)


@pytest.mark.slow
def test_other_sounds_reach_training_and_are_known_by_their_samples(tmp_path, write_sound):
    @dataclasses.dataclass(frozen=True)
    class Mixing(type(TOY)):
        uses_other_sounds = True

        def augment(self, key, inputs, targets):
            return {"bands": inputs["other_bands"]}, targets

    for seed in range(3):
        write_sound(tmp_path / "sounds" / f"{seed}.wav", seed, seconds=0.9)
    mixing, options = Mixing(TOY.front_end, TOY.training), {"other_sounds": str(tmp_path / "sounds")}
    run(tmp_path / "run", mixing, **options)
    losses = [float(row["train_loss"]) for row in csv.DictReader((tmp_path / "run/history.csv").read_text().split())]
    assert f"--other_sounds={tmp_path / 'sounds'}\n" in (tmp_path / "run/flags.txt").read_text()
    assert min(losses) > 0.6 and str(tmp_path) not in (tmp_path / "run/run.json").read_text()
    write_sound(tmp_path / "sounds/0.wav", 9)
    for system, changes, cause in [
        (mixing, options, "other_sounds was"),
        (mixing, {"other_sounds": str(tmp_path / "run")}, "must be a folder with audio"),
        (TOY, options, "makes no use of"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(tmp_path / "run", system, **changes)


@pytest.mark.slow
def test_weights_by_source_take_away_what_the_source_alone_earns(tmp_path):
    """The two sources differ in gain, which the toy hears. Within each, the labels are arbitrary."""

    def relabelled(number, recording):
        is_loud, is_usual = number % 2 == 0, number // 2 % 7 != 0
        labels = {"diagnosis": "abnormal" if is_loud == is_usual else "normal"}
        info = dataclasses.replace(recording.info, labels=labels, source=str(is_loud))
        return dataclasses.replace(recording, info=info, audio=DATASET.recordings[0].audio * (1 if is_loud else 0.01))

    recordings = [relabelled(*pair) for pair in enumerate(DATASET.recordings)]
    dataset = data.Dataset("simulated", DATASET.tasks, [r.info for r in recordings], recordings, "by gain")
    spreads = {}
    for weights in "balanced", "by_source":
        run(tmp_path / weights, override(TOY, {"class_weights": weights, "keep": "last"}), dataset)
        spreads[weights] = np.ptp(probabilities(tmp_path / weights))
    assert spreads["by_source"] < 0.2 < 0.5 < spreads["balanced"]


@pytest.mark.slow
def test_bfloat16_and_accumulation_still_learn(finished, tmp_path):
    metrics = run(tmp_path, override(TOY, {"precision": "bfloat16", "micro_batch_size": 8}))
    assert metrics["pooled"]["auroc"] > 0.85 and probabilities(tmp_path) != probabilities(finished)


@pytest.mark.slow
def test_a_damaged_checkpoint_costs_only_its_epochs(finished, tmp_path, caplog):
    interrupt(tmp_path, after=4)
    flip_bits(tmp_path / "fold_0/checkpoints/4")
    with caplog.at_level("INFO"):
        run(tmp_path)
    assert "4: the checkpoint is damaged" in caplog.text and "resumes after epoch 3" in caplog.text
    assert rows(tmp_path) == rows(finished)


@pytest.mark.slow
def test_a_full_disk_is_reported_and_loses_nothing(finished, tmp_path):
    interrupt(tmp_path, after=2)
    with full_disk(1000), pytest.raises(InputError, match=r"checkpoints/3: could not be written \(.*too large"):
        run(tmp_path, checkpoint_seconds=0)
    assert sorted(path.name for path in (tmp_path / "fold_0/checkpoints").iterdir()) == ["1", "2"]
    with full_disk(100), pytest.raises(InputError, match="front_ends/.*could not be written"):
        window_cache.cached_windows(TOY.front_end, DATASET, range(9), tmp_path)
    run(tmp_path)
    assert rows(tmp_path) == rows(finished)


def test_a_run_folder_of_format_1_still_opens():
    stored = Path(__file__).with_name("stored_run")
    classifier, (row, *_) = systems.load_classifier(stored), rows(stored)
    decision = classifier.predict(DATASET.recordings[int(row["id"][1:])])["diagnosis"]
    assert decision.probabilities["abnormal"] == pytest.approx(float(row["p_abnormal"]), abs=1e-3)
    _, system = flags.parse_flags(
        "", [f"--flagfile={stored / 'flags.txt'}"], training.RunConfig(), systems.PANetSystem()
    )
    assert system == classifier.network.system


@pytest.mark.slow
def test_a_run_folder_of_format_1_resumes_and_trains_what_it_did(tmp_path):
    stored, again = Path(__file__).with_name("stored_run"), tmp_path / "run"
    shutil.copytree(stored, again, ignore=shutil.ignore_patterns("fold_0"))
    # Simulated samples differ in their last bits between machines, so this one's hash stands in, in that format.
    hashed = {"data_fingerprint": data.load_dataset(data.DataConfig(simulated_subjects=60)).fingerprint}
    (again / "run.json").write_text(json.dumps(json.loads((stored / "run.json").read_text()) | hashed))
    assert cli.main(["train", "panet", f"--flagfile={stored / 'flags.txt'}", f"--workdir={again}"]) == 0
    np.testing.assert_allclose(probabilities(again), probabilities(stored), atol=0.02)


@pytest.mark.slow
def test_users_text_forms_no_path_formula_or_mathematics(tmp_path):
    sources, task = {"quiet": "x/../../$\\frac$"}, data.Task("diagnosis", ("=a", "$^$"), "$^$")

    def renamed(info):
        labels = {task.name: task.classes[info.labels[task.name] == "abnormal"]}
        return dataclasses.replace(info, labels=labels, source=sources.get(info.source, "other"))

    dataset = dataclasses.replace(DATASET, tasks=(task,), infos=[renamed(info) for info in DATASET.infos])
    config = training.RunConfig(workdir=str(tmp_path / "run"), protocol="cross_source", folds=(sources["quiet"],))
    training.run_experiment(TOY, config, dataset)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert {row["label"] for row in rows(tmp_path / "run")} == {"'=a", "$^$"}
    assert list(training.Classifier(tmp_path / "run", {"toy": TOY}).weights) == [sources["quiet"]]


def test_loading_unpickles_nothing(finished):
    loaded = []
    sys.addaudithook(lambda event, details: loaded.append(details) if event == "pickle.find_class" else None)
    training.Classifier(finished, {"toy": TOY})
    assert not loaded
    pickle.loads(pickle.dumps(Path))
    assert loaded  # The hook would have noticed.


def test_another_config_other_data_or_a_second_run_is_refused(finished):
    before = (finished / "metrics.json").read_bytes()
    with pytest.raises(InputError, match="epochs was 6, now 7"):
        run(finished, override(TOY, {"epochs": 7}))
    with pytest.raises(InputError, match="data_fingerprint"):
        run(finished, dataset=dataclasses.replace(DATASET, recordings=DATASET.recordings[::-1]))
    with filelock.FileLock(finished / ".lock"), pytest.raises(InputError, match="another run"):
        run(finished)
    assert (finished / "metrics.json").read_bytes() == before


@pytest.mark.slow
def test_an_edited_data_set_does_not_meet_its_originals_cache(finished, tmp_path):
    infos, recordings = DATASET.infos[::-1], DATASET.recordings[::-1]
    assert (
        run(tmp_path, dataset=dataclasses.replace(DATASET, infos=infos, recordings=recordings))["pooled"]["auroc"]
        > 0.85
    )


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "metrics.json").write_text("mine")
    with pytest.raises(InputError, match="neither empty nor a run folder"):
        run(tmp_path)


@pytest.mark.slow
def test_a_non_finite_loss_stops_the_run(tmp_path):
    with pytest.raises(InputError, match="training loss in epoch 1 is not finite"):
        run(tmp_path, override(TOY, {"learning_rate": 1e38}))
    assert not (tmp_path / "fold_0/model").exists()


def test_damaged_and_later_checkpoints_are_explained(finished, tmp_path):
    model = shutil.copytree(finished / "fold_0/model", tmp_path / "model")
    checkpoints.write_json(model / "metadata.json", checkpoints.read_metadata(model) | {"sha256": "0"})
    with pytest.raises(InputError, match="fail their checksum"):
        training.Classifier(tmp_path, {"toy": TOY})
    shutil.rmtree(model / "arrays")
    with pytest.raises(InputError, match="checkpoint is damaged"):
        training.Classifier(tmp_path, {"toy": TOY})
    (model / "metadata.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="needs a later hsjax"):
        training.Classifier(tmp_path, {"toy": TOY})
