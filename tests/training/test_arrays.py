"""Named arrays are cut, padded, masked and augmented with the sound."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hsjax import InputError, data, training
from hsjax.training.devices import mesh
from hsjax.training.inputs import front_ends, in_step, window_cache
from hsjax.training.inputs.examples import Examples

TASK = data.Task("label", ("a", "b"))


def recording(seconds, rate=4000, name="r", slope=1.0, **columns):
    """Its sound and its channel are both the time."""
    time = np.arange(round(seconds * rate), dtype=np.float32) / rate
    info = data.RecordInfo(name, name, {"label": "a"}, name, "0", columns={"age": 30.0} | columns)
    return data.Recording(info, time, rate, channels={"clock": slope * time})


class Raw(training.FrontEnd):
    sample_rate = 1000

    def arrays(self):
        return {
            "clock": training.PerSample(has_mask=True),
            "clean": training.PerSample(lambda r: -r.audio, is_label=True),
            "times": training.PerFrame(lambda r, times: times, rate=10, has_mask=True),
            "tenths": training.PerFrame(lambda r, times: (10 * times).astype(int), rate=10, is_label=True),
            "age": training.PerRecording(lambda info: info.columns["age"]),
            "twice": training.PerRecording(lambda info: 2 * info.columns["age"], is_label=True),
        }

    def __call__(self, x, length, clock, clock_mask):
        return {"sound": x, "clock": clock, "known": clock_mask}


@dataclasses.dataclass(frozen=True)
class Plain(training.System):
    front_end: training.FrontEnd = Raw(window_seconds=2.0)

    def build_model(self, shapes, n_outputs, rngs):
        raise NotImplementedError


def examples_of(system, recordings, **options):
    windows = front_ends.compute_windows(system.front_end, recordings, **options)
    return Examples(system, [TASK], [r.info for r in recordings], windows)


def test_every_kind_is_cut_at_the_same_times_and_padded_with_a_mask():
    examples = examples_of(Plain(), [recording(3.5), recording(1.25, rate=1000, age=60.0)])
    batch, _ = examples.labelled(np.arange(4))
    inner = np.s_[:, 100:1100]
    np.testing.assert_allclose(batch["sound"][:, 500], [0.5, 1.25, 2.0, 0.5], atol=2e-3)
    np.testing.assert_allclose(batch["clock"][inner], batch["sound"][inner], atol=1e-5)
    np.testing.assert_allclose(batch["clean"][inner], -batch["sound"][inner], atol=1e-5)
    np.testing.assert_allclose(batch["times"][:, 1:11], batch["sound"][:, 150:1100:100], atol=2e-3)
    assert batch["known"].sum(axis=1).tolist() == [2000, 2000, 2000, 1250]
    assert batch["times_mask"].sum(axis=1).tolist() == [20, 20, 20, 12]
    assert batch["tenths"][3].tolist() == [*range(12), *[0] * 8] and batch["tenths"].dtype == np.int32
    assert not batch["clock"][3, 1250:].any() and not batch["times"][3, 12:].any()
    assert batch["age"].tolist() == [30, 30, 30, 60] and batch["twice"].tolist() == [60, 60, 60, 120]
    given = {"sound", "clock", "known", "times", "times_mask", "age"}
    assert (
        set(examples.shapes) == set(examples.inputs(np.arange(4))) == set(Plain().declared().arguments(batch)) == given
    )


def test_prediction_reads_no_label():
    class Labelled(Raw):
        def arrays(self):
            return super().arrays() | {"twice": training.PerRecording(lambda info: 1 / 0, is_label=True)}

    examples = examples_of(Plain(Labelled(window_seconds=2.0)), [recording(2)], labels=False)
    assert set(examples.windows.annotations) == {"times", "times_mask"}


def test_a_gap_or_a_lacking_channel_is_masked_and_does_not_ring():
    gapped, lacking = recording(2), dataclasses.replace(recording(2), channels={})
    gapped.channels["clock"][2000:4000] = np.nan
    batch = examples_of(Plain(), [gapped, lacking]).inputs(np.arange(2))
    assert np.flatnonzero(~batch["known"][0]).tolist() == list(range(500, 1000)) and not batch["known"][1].any()
    np.testing.assert_allclose(batch["clock"][0, 400:1100], (batch["sound"] * batch["known"])[0, 400:1100], atol=1e-4)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (training.PerSample(), r"r: .*'x'.*clock"),
        (training.PerSample(lambda r: r.audio[1:]), r"r: 'x' has shape \(7999,\)"),
        (training.PerFrame(lambda r, times: times[1:], 10), "r: 'x' needs a row for each of 20 times"),
        (training.PerRecording(lambda info: "old"), "r: 'x' must hold numbers"),
        (training.PerRecording(lambda info: info.height_cm), "r: 'x' is not finite"),
        (np.zeros(3), "'x' must be a PerSample"),
    ],
)
def test_a_bad_array_is_named(array, message):
    class Bad(training.FrontEnd):
        sample_rate, arrays = 1000, lambda self: {"x": array}
        __call__ = lambda self, sound, length, **channels: {"sound": sound}

    with pytest.raises(InputError, match=message):
        examples_of(Plain(Bad(window_seconds=2.0)), [recording(2)])


def test_frames_need_a_window_and_are_declared_where_that_is_cut():
    class Misplaced(Plain):
        arrays = lambda self: {"states": training.heart_states()}

    with pytest.raises(InputError, match="set window_seconds"):
        Raw().declared()
    with pytest.raises(InputError, match="declare 'states' in the front end"):
        Misplaced().declared()


def test_the_cache_notices_another_channel_or_column(tmp_path):
    def cached(**changes):
        one = recording(2, rate=1000, **changes)
        dataset = data.Dataset("d", (TASK,), [one.info], [one])
        windows = window_cache.cached_windows(Raw(window_seconds=2.0), dataset, [0], tmp_path)
        return windows.inputs["clock"][0, 1000].item(), windows.annotations["twice"].item()

    assert [cached(), cached(slope=3.0), cached(age=40.0)] == [(1, 60), (3, 60), (1, 80)]


def test_the_former_hooks_add_to_the_declared_arrays():
    class Annotated(Raw):
        def annotate(self, recording, start):
            return super().annotate(recording, start) | {"start": start}

    class Former(Plain):
        def context(self, info):
            return super().context(info) | {"one": np.ones(2)}

    batch, _ = examples_of(Former(Annotated(window_seconds=2.0)), [recording(3.5)]).labelled(np.arange(3))
    assert batch["start"].tolist() == [0, 0.75, 1.5] and batch["tenths"][:, 1].tolist() == [1, 9, 16]
    assert batch["one"].shape == (3, 2) and batch["age"].tolist() == [30] * 3


@pytest.mark.slow
def test_channels_and_frames_follow_a_change_of_heart_rate():
    class Following(training.FrontEnd):
        sample_rate = 2000
        arrays = lambda self: {"state": training.PerSample(), "states": training.heart_states()}
        __call__ = lambda self, x, length, state: {"sound": x}

    heart = data.simulate(0, seconds=6, sample_rate=2000, snr_db=40)
    states = data.segments.states_at(heart.segments, np.arange(12000) / 2000)
    config = training.TrainConfig(augment=("change_heart_rate",), augment_probability=1.0)
    step = in_step.StepFrontEnd(
        Plain(Following(window_seconds=6.0), config), [TASK], mesh.data_mesh(1, jax.devices()[:1])
    )
    rows = {"raw_audio": np.float32([heart.audio, states]), "raw_length": 12000, "raw_is_diseased": False}
    batch = jax.tree.map(lambda x: jnp.stack([x] * 4), rows | {"states": states[20::40]})
    changed = jax.device_get(jax.jit(step.augment)(jax.random.split(jax.random.key(0), 4), batch))
    power = (changed["raw_audio"][:, 0] ** 2).reshape(4, 300, 40).sum(axis=-1)
    in_sounds = lambda labels: (power * np.isin(labels, (1, 3))).sum(axis=1) / power.sum(axis=1)
    assert in_sounds(changed["states"]).min() > 0.95 and in_sounds(batch["states"]).mean() < 0.6
    assert (changed["raw_audio"][:, 1, 20::40] == changed["states"]).mean() > 0.95
