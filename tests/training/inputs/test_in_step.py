"""Front ends inside the training step, augmented copies, and batches for accelerators."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hsjax import InputError, augment, data, parallel, systems, training, transforms
from hsjax.augment import by_name
from hsjax.config import override
from hsjax.data.records import DIAGNOSIS, MURMUR
from hsjax.signal import bucket_size
from hsjax.training.devices import mesh
from hsjax.training.inputs import front_ends
from hsjax.training.inputs.examples import Examples
from hsjax.training.inputs.front_ends import Waveforms
from hsjax.training.inputs.in_step import AUDIO, LENGTH
from hsjax.training.inputs.window_cache import training_windows
from hsjax.training.loop.fitting import Fit
from hsjax.training.loop.network import Network
from hsjax.training.runs.plan import unused_option_warnings
from tests.training.toy import TOY, Bands

DATASET = data.load_dataset(data.DataConfig())
BRIEF = override(TOY, {"epochs": 2, "mixup_alpha": 0.4, "micro_batch_size": 8, "keep": "last"})


def train(workdir, **options):
    run = training.RunConfig(workdir=str(workdir), folds=("0",), checkpoint_seconds=0)
    training.run_experiment(override(BRIEF, options), run, DATASET)
    return training.Classifier(workdir, {"toy": TOY})


def scores(run):
    return run.predictions()["p_abnormal"].to_numpy()


@pytest.mark.slow
def test_without_augmentation_the_step_gives_the_cached_result(tmp_path):
    cached, in_step = train(tmp_path / "a"), train(tmp_path / "b", front_end_in_step=True)
    np.testing.assert_allclose(scores(in_step), scores(cached), atol=1e-4)
    assert np.abs(scores(train(tmp_path / "c", augment=["clip_distortion"])) - scores(cached)).max() > 1e-2


@pytest.mark.slow
def test_a_front_end_trains_resumes_exactly_and_predicts_with_its_own_weights(tmp_path, monkeypatch):
    options, epoch = {"trained_bands": 2, "augment": ["clip_distortion"]}, Fit._train_epoch
    run = train(tmp_path / "whole", **options)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Fit, "_train_epoch", lambda fit, state, n, *rest: epoch(fit, state, 1 // (2 - n), *rest))
        train(tmp_path / "resumed", **options)
    assert (tmp_path / "resumed/fold_0/checkpoints/1").is_dir()
    np.testing.assert_array_equal(scores(train(tmp_path / "resumed", **options)), scores(run))

    model, start = run.model(), run.network.system.front_end.initial_layer()
    assert np.abs(model.layer.edges() / start.edges() - 1).max() > 0.02
    recording = DATASET.recordings[[info.name for info in DATASET.infos].index(run.predictions()["id"][0])]
    logits = jax.jit(lambda x: model(**run.front_end(x, sample_rate=recording.sample_rate)))(recording.audio)
    column = run.task().classes.index("abnormal")
    (calibration,) = run.calibrations["0"].values()
    assert calibration.map(np.mean(jax.nn.softmax(logits), axis=0)[None])[0, column] == pytest.approx(
        scores(run)[0], abs=1e-4
    )
    assert run.predict_proba(recording)[column] == pytest.approx(scores(run)[0], abs=1e-4)


@dataclasses.dataclass(frozen=True)
class MeanBands(Bands):
    """Unlike `Bands`, it ignores its padding."""

    def __call__(self, x, length):
        power = transforms.mel_spectrogram(x, sample_rate=2000, n_fft=64, hop_length=64, n_mels=8)
        return {"bands": jnp.log(power.sum(axis=-1) / length)}


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """Returns a system that takes whole recordings, and examples of which two are far longer than the others."""
    system = dataclasses.replace(override(TOY, {"batch_size": 4}), front_end=MeanBands(trained_bands=2))
    lengths = [3000 + 90 * number for number in range(12)]
    lengths[1], lengths[6] = 12000, 9000
    recordings = [dataclasses.replace(r, audio=r.audio[:n]) for r, n in zip(DATASET.recordings, lengths, strict=False)]
    dataset = data.Dataset("simulated", DATASET.tasks, [r.info for r in recordings], recordings, "uneven")
    windows = training_windows(system, dataset, range(12), tmp_path_factory.mktemp("cache"))
    return system, Examples(system, dataset.tasks, dataset.infos, windows)


def test_a_batch_is_padded_to_its_own_longest_window_on_every_host(uneven, monkeypatch):
    system, examples = uneven

    def epoch():
        return [inputs for inputs, _ in examples.epoch(np.arange(12), system.training, seed=[0])]

    whole = epoch()
    sizes = [inputs[AUDIO].shape[-1] for inputs in whole]
    assert sizes == [bucket_size(int(inputs[LENGTH].max())) for inputs in whole] and set(sizes) == {4096, 16384}
    monkeypatch.setattr(jax, "process_count", lambda: 4)
    for host in range(4):
        monkeypatch.setattr(jax, "process_index", lambda host=host: host)
        for own, inputs in zip(epoch(), whole, strict=True):
            np.testing.assert_array_equal(own[AUDIO], inputs[AUDIO][:, host : host + 1])


@pytest.mark.slow
def test_less_padding_changes_neither_a_step_nor_a_prediction(uneven, monkeypatch):
    (system, examples), key, indices = uneven, jax.random.key(0), np.arange(12)
    network, read, sizes = Network(system, DATASET.tasks, examples.shapes), Waveforms.read, []

    def results(least_size):
        def padded(waveforms, rows, size):
            sizes.append(size)
            return read(waveforms, rows, max(size, least_size))

        monkeypatch.setattr(Waveforms, "read", padded)
        state, losses = network.initialize(key), []
        state[0]["stats"] |= mesh.replicate(system.fit_statistics(examples.lazy_inputs(indices)), network.mesh)
        for batch in examples.epoch(indices, system.training, seed=[0]):
            *state, loss = network.update(*state, network.place(batch), np.ones(2), 0.03, key, 0)
            losses.append(loss)
        return state[0], losses, network.predict(state[0], examples, indices)

    weights, losses, outputs = results(0)
    assert sizes[-3:] == [4096, 4096, 16384]  # Prediction puts the two long ones together.
    monkeypatch.setattr(Examples, "prediction_order", lambda _, rows: np.arange(len(rows)))
    expected = results(16384)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-4), (weights, losses, outputs), expected)
    assert np.ptp(outputs[:, 0]) > 0.05


def test_training_draws_from_every_cached_copy_and_prediction_from_none(tmp_path):
    system = override(TOY, {"augment": ["clip_distortion"], "augment_probability": 1.0, "augmented_copies": 2})
    system, indices = override(system, {"max_windows": 1, "batch_size": 60}), np.arange(4)
    windows = training_windows(system, DATASET, indices, tmp_path)
    versions = np.stack([own["bands"] for own in (windows.inputs, *windows.copies)])
    examples = Examples(system, DATASET.tasks, DATASET.infos, windows)
    ((inputs, _),) = examples.epoch(indices, system.training, seed=[0])
    matches = (inputs["bands"][0][:, None, None] == versions).all(axis=-1)
    assert matches.any(axis=(1, 2)).all() and matches.any(axis=(0, 2)).all() and len(np.unique(versions[:, 0, 0])) == 3
    np.testing.assert_array_equal(examples.inputs(indices)["bands"], versions[0])
    np.testing.assert_array_equal(examples.mean_inputs([[0], [1]])["bands"], versions[:, :2].reshape(6, -1))


def test_every_waveform_augmentation_has_a_name():
    of_images_and_scenes = {"Scene", "restage", "cutout", "frequency_feature_mask", "mixup", "spec_augment"}
    assert set(by_name.NAMES) - {"random_equalize"} == set(augment.__all__) - of_images_and_scenes
    with pytest.raises(InputError, match="add_speech.*got 'speech'"):
        training.TrainConfig(augment=("speech",))


@pytest.mark.slow
def test_a_murmur_is_added_only_where_the_label_allows_and_padding_stays_empty():
    x = np.pad(data.simulate(0, seconds=3).audio, (0, 1000))

    @jax.jit
    def change(is_diseased):
        options = {"probability": 1.0, "sample_rate": 2000}
        chains = ("add_murmur", "add_extra_sound"), ("change_heart_rate",)
        return [by_name.apply_chain(jax.random.key(0), x, 6000, is_diseased, names=n, **options) for n in chains]

    (healthy, retimed), (diseased, _) = change(False), change(True)
    np.testing.assert_array_equal(healthy, x)
    assert np.std(diseased - x) > 0.05 * x.std() and np.std(retimed - x) > 0.5 * x.std()
    assert not diseased[6000:].any() and not retimed[6000:].any() and retimed[5900:6000].all()


@pytest.mark.parametrize(
    "name, task, chosen",
    [("murmur", MURMUR, "change_heart_rate"), ("panet", dataclasses.replace(DIAGNOSIS, positive=""), "add_murmur")],
)
def test_an_augmentation_that_would_falsify_a_label_gets_a_warning(name, task, chosen):
    system = override(systems.SYSTEMS[name], {"augment": [chosen, "muffle"]})
    (warning,) = unused_option_warnings(system, training.RunConfig(), [task])
    assert warning.startswith(f"--augment={chosen} has no effect")


def test_an_accelerator_gets_batches_by_length_that_fit_its_memory(monkeypatch, rng):
    front_end = override(TOY.front_end, {"window_seconds": 0.0})
    sounds = [rng.normal(size=n).astype(np.float32) for n in rng.choice([3000, 4000, 7000], 70)]
    recordings = [data.Recording(data.RecordInfo(str(i)), x, 2000) for i, x in enumerate(sounds)]
    one_by_one, run, shapes = front_ends.compute_windows(front_end, recordings), front_ends._run, []
    needs = run.lower(front_end, np.zeros((8, 4096), np.float32), np.zeros(8, np.int32)).compile().memory_analysis()
    memory = 40 * (needs.temp_size_in_bytes + needs.argument_size_in_bytes) / 8 / 0.3  # For 40 short recordings.

    def counted(front_end, x, lengths):
        shapes.append(x.shape)
        return run(front_end, x, lengths)

    counted.lower = run.lower
    monkeypatch.setattr(parallel, "device_bytes", lambda: memory)
    monkeypatch.setattr(front_ends, "_run", counted)
    batched = front_ends.compute_windows(front_end, recordings)
    assert {(32, 4096), (16, 8192)} <= set(shapes) and len(shapes) == 4 and max(a * b for a, b in shapes) == 32 * 4096
    np.testing.assert_array_equal(batched.owners, range(70))
    np.testing.assert_allclose(batched.inputs["bands"], one_by_one.inputs["bands"], atol=1e-4)


def test_a_rare_size_does_not_hold_up_the_stream(monkeypatch):
    monkeypatch.setattr(parallel, "_SAMPLES_AHEAD", 20)
    sizes = iter([7, *[1] * 1000])
    results = parallel.spread_in_batches(list, sizes, lambda size: size, lambda size: 2)
    assert next(results) == 7 and len(list(sizes)) > 800
