"""What a researcher's own system may do: pretrain, log terms, start from a part, and be edited."""

import csv
import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from hsjax import InputError, data, systems, training
from hsjax.training.runs.plan import make_plan
from hsjax.training.runs.stored_models import StoredModels

pytestmark = pytest.mark.slow
DATASET = data.load_dataset(data.DataConfig(simulated_subjects=36))
CONFIG = training.TrainConfig(epochs=2, batch_size=8, learning_rate=0.05)
SCALE = 1.0


class Spread(training.FrontEnd):
    sample_rate = 2000

    def __call__(self, x, length):
        return {"spread": jnp.log(jnp.array([jnp.abs(x).mean(), x.std(), jnp.abs(jnp.diff(x)).mean()])) + 3}


class Net(nnx.Module):
    def __init__(self, n_outputs, rngs, *, last="head"):
        self.encoder = nnx.Linear(3, 4, rngs=rngs)
        setattr(self, last, nnx.Linear(4, n_outputs, rngs=rngs))

    def __call__(self, spread, *, rngs=None):
        return SCALE * self.head(self.encoder(spread))


@dataclasses.dataclass(frozen=True)
class Labelled(training.System):
    front_end: Spread = Spread(window_seconds=6.0)

    def build_model(self, shapes, n_outputs, rngs):
        return Net(n_outputs, rngs)


@dataclasses.dataclass(frozen=True)
class Unlabelled(Labelled):
    name = "unlabelled"

    def choose_tasks(self, dataset):
        return []

    def build_model(self, shapes, n_outputs, rngs):
        return Net(3, rngs, last="decoder")

    def loss(self, model, batch, rngs):
        error = ((model.decoder(model.encoder(batch.inputs["spread"])) - batch.inputs["spread"]) ** 2).mean()
        return error + 7, {"error": error}

    def validation_loss(self, model, batch, rngs):
        return batch.inputs["spread"].mean(), {"size": len(batch.targets)}


def train(system, workdir, dataset=DATASET, **options):
    return training.run_experiment(
        system, training.RunConfig(workdir=str(workdir), **{"folds": ("0",)} | options), dataset
    )


@pytest.fixture(scope="module")
def pretrained(tmp_path_factory):
    train(Unlabelled(training=CONFIG), folder := tmp_path_factory.mktemp("pretrained"))
    return folder


def test_a_run_without_a_task_logs_its_terms_and_validates_with_its_own_loss(pretrained):
    for row in (rows := list(csv.DictReader((pretrained / "history.csv").read_text().splitlines()))):
        assert float(row["train_loss"]) == pytest.approx(float(row["train_error"]) + 7)
        assert float(row["validation_size"]) == 8 and row["validation_loss"] == rows[0]["validation_loss"]
    assert len(rows) == 2 and not (pretrained / "predictions.csv").exists()
    with pytest.raises(InputError, match="has no task; fine-tune it"):
        systems.load_classifier(pretrained, system=Unlabelled).predict(DATASET.recordings[0])


def test_a_part_of_another_system_is_taken_and_its_recordings_are_recorded(pretrained, tmp_path):
    frozen, start = Labelled(training=dataclasses.replace(CONFIG, learning_rate=0.0)), {"init_from": str(pretrained)}
    with pytest.raises(InputError, match="differs at decoder.bias.*--init_only=encoder$"):
        train(frozen, tmp_path / "whole", **start)
    with pytest.raises(InputError, match="has no part 'head', only decoder, encoder"):
        train(frozen, tmp_path / "head", init_only=("head",), **start)
    train(frozen, tmp_path / "part", init_only=("encoder",), training_share=0.2, **start)
    source, result = StoredModels(pretrained), StoredModels(tmp_path / "part")
    np.testing.assert_array_equal(*(run.weights["0"]["params"]["encoder.kernel"] for run in (source, result)))
    assert result.trained_on == source.trained_on and len(source.trained_on["0"]) == 24


def test_a_start_that_was_pretrained_on_the_scored_recordings_is_refused(pretrained, tmp_path):
    infos = [dataclasses.replace(i, fold={"0": "1", "1": "0"}.get(i.fold, i.fold)) for i in DATASET.infos]
    with pytest.raises(InputError, match="was trained on recordings that this run would score"):
        train(Labelled(), tmp_path, dataclasses.replace(DATASET, infos=infos), init_from=str(pretrained))


def test_another_network_is_not_called_damaged(pretrained):
    class Other(Unlabelled):
        build_model = lambda self, shapes, n_outputs, rngs: Net(3, rngs)

    with pytest.raises(InputError, match="holds another network.*decoder.bias is .3,. there and absent here"):
        systems.load_classifier(pretrained, system=Other)


def test_each_seed_is_scored_as_it_would_be_alone(tmp_path):
    together, alone = (train(Labelled(training=CONFIG), tmp_path / str(n), seeds=n) for n in (2, 1))
    first, second = (seed["diagnosis"] for seed in together["per_seed"])
    assert first == pytest.approx(alone["pooled"], nan_ok=True) and first != second and "per_seed" not in alone


def test_an_edit_is_noticed_once_a_model_is_trained(tmp_path, monkeypatch, caplog):
    system, edit = Labelled(training=CONFIG), lambda value: monkeypatch.setitem(globals(), "SCALE", value)
    edit(np.nan)
    with pytest.raises(InputError, match="not finite"):
        train(system, tmp_path)
    edit(1.0)
    assert not train(system, tmp_path)["warnings"] and not train(system, tmp_path)["warnings"]
    edit(2.0)
    with pytest.raises(InputError, match="trained by other code"):
        train(system, tmp_path)
    assert train(system, tmp_path, allow_edits=True)["warnings"] == ["the system's code was edited after the run began"]
    systems.load_classifier(tmp_path, system=Labelled)
    assert "may predict otherwise" in caplog.text


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            {"encoder.kernal": np.zeros((3, 4))},
            "'encoder.kernal', which is no variable; the nearest are encoder.kernel",
        ),
        ({"encoder.bias": np.zeros(1)}, r"'encoder.bias' the shape \(1,\), not \(4,\)"),
    ],
)
def test_starting_weights_must_fit_a_variable(tmp_path, given, message):
    class Started(Labelled):
        initial_weights = lambda self, tasks, fold: given

    with pytest.raises(InputError, match=message):
        train(Started(), tmp_path)


def test_unlabelled_recordings_train_if_asked_but_never_those_of_the_held_out_fold(tmp_path):
    class Semi(Labelled):
        uses_unlabelled = True

    infos = [dataclasses.replace(info, labels={}) if at >= 24 else info for at, info in enumerate(DATASET.infos)]
    run, dataset = training.RunConfig(workdir=str(tmp_path)), dataclasses.replace(DATASET, infos=infos)
    plain, semi = (make_plan(system, run, dataset).splits[0] for system in (Labelled(), Semi()))
    assert set(semi.train) - set(plain.train) == {at for at in range(24, 36) if infos[at].fold in "1234"} != set()
    assert (semi.held_out == plain.held_out).all() and (semi.validation == plain.validation).all()
