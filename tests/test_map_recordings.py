"""`hsjax.map_recordings`, and the batching beneath it."""

import collections
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import hsjax
from hsjax import InputError, data, parallel, signal, transforms
from hsjax.data.result_shapes import ResultShapes
from tests.array_functions import SOS


def mean(x, length):
    return x.sum() / length


@pytest.fixture
def sounds(rng):
    return [rng.normal(size=n).astype(np.float32) for n in (5000, 300, 4096, 7001, 4097, 8192, 6000, 900)]


def test_fixed_shapes_are_stacked_and_time_axes_are_cut(sounds):
    def function(x, length):
        y = signal.sosfiltfilt(SOS, x, length=length)
        return {"level": mean(y**2, length), "y": y, "frames": transforms.stft(y, n_fft=64, hop_length=48)}

    results = hsjax.map_recordings(function, iter(sounds))
    expected = [scipy.signal.sosfiltfilt(SOS, x) for x in sounds]
    np.testing.assert_allclose(results["level"], [np.mean(y**2) for y in expected], rtol=1e-4)
    for y, frames, own in zip(results["y"], results["frames"], expected, strict=True):
        np.testing.assert_allclose(y, own, atol=1e-4)
        assert frames.shape == (33, 1 + len(own) // 48)


@pytest.mark.parametrize(
    "count, is_a_line",
    [
        (lambda n: 1 + n // 128, True),
        (lambda n: -(-n * 20 // 441) // 40, True),
        (lambda n: 2 * (n // 2), False),
        (lambda n: max(n // 500, 6), False),
    ],
)
def test_shapes_are_learnt_from_a_few_traces(count, is_a_line, rng):
    traced = []

    def function(x, length):
        traced.append(len(x))
        return jax.lax.slice(x, (0,), (count(len(x)),))

    shapes, lengths = ResultShapes(function, 8192), rng.integers(100, 60_000, 400).tolist()
    assert [shapes.at(n) for n in lengths] == [[(count(n),)] for n in lengths]
    assert len(traced) < 50 or not is_a_line


def test_a_bad_recording_is_named_and_loses_no_other(tmp_path, write_sound, caplog):
    good = write_sound(tmp_path / "good.wav").audio
    (tmp_path / "empty.wav").write_bytes(b"")
    given = [
        tmp_path / "empty.wav",
        tmp_path / "good.wav",
        "missing.wav",
        np.full(99, np.nan),
        good[:9],
        good[:0],
        good,
    ]

    def function(x, length):
        return x.max(), length, signal.frame(x, frame_length=16, hop_length=16)

    peaks, lengths, frames = hsjax.map_recordings(function, given)
    np.testing.assert_allclose(peaks, [np.nan, good.max(), *[np.nan] * 4, good.max()], atol=1e-3)
    assert lengths.tolist() == [-1, 6000, -1, -1, -1, -1, 6000]
    assert [None if part is None else len(part) for part in frames] == [None, 375, None, None, None, None, 375]
    causes = "empty.wav", "missing.wav", "recording 3: some samples", "recording 4: cannot cut 9", "recording 5: has no"
    assert [cause in message for cause, message in zip(causes, caplog.messages, strict=True)] == [True] * 5
    for bad, options in (given, {"errors": "raise"}), (given[:1], {}):
        with pytest.raises(InputError, match="empty.wav"):
            hsjax.map_recordings(function, bad, **options)


def test_rates_are_made_one_or_refused(tmp_path, write_sound):
    paths = [tmp_path / "slow.wav", tmp_path / "fast.wav"]
    for path, rate in zip(paths, (2000, 4000), strict=True):
        write_sound(path, sample_rate=rate)
    assert hsjax.map_recordings(lambda x, n: n, [*paths, np.ones(7)], sample_rate=1000).tolist() == [3000, 3000, 7]
    with pytest.raises(InputError, match="fast.wav: its rate is 4000 Hz.*slow.wav is 2000 Hz"):
        hsjax.map_recordings(mean, paths)
    with pytest.raises(InputError, match="give a list"):
        hsjax.map_recordings(mean, paths[0])


def test_a_dataset_a_batch_and_no_recordings():
    dataset = data.load_dataset(data.DataConfig(simulated_subjects=10))
    expected = [recording.audio.mean() for recording in dataset.recordings]
    np.testing.assert_allclose(hsjax.map_recordings(mean, dataset), expected, atol=1e-6)
    assert hsjax.map_recordings(mean, np.arange(6.0).reshape(2, 3)).tolist() == [1, 4]
    assert hsjax.map_recordings(lambda x, n: x[:3], []).shape == (0, 3)


def test_a_second_call_compiles_nothing_but_sees_changed_weights(sounds, compilations):
    weights = [jnp.ones(2000), jnp.full(2000, 3.0)]

    def function(x, length):
        return x[:2000] @ weights[0]

    before = hsjax.map_recordings(function, sounds)
    compilations.clear()
    np.testing.assert_array_equal(hsjax.map_recordings(lambda *row: function(*row), sounds[::-1]), before[::-1])
    assert not compilations
    weights.reverse()
    np.testing.assert_allclose(hsjax.map_recordings(function, sounds), 3 * before, rtol=1e-4)


def test_filters_and_keys_that_differ_only_in_their_values_are_told_apart(sounds):
    for low in 25, 200:
        sos, key = signal.butter(2, sample_rate=2000, low=low), jax.random.key(low)
        (y,) = hsjax.map_recordings(lambda x, n, sos=sos: signal.sosfilt(sos, x), sounds[:1])
        np.testing.assert_allclose(y, scipy.signal.sosfilt(sos, sounds[0]), atol=1e-4)
        (draw,) = hsjax.map_recordings(lambda x, n, key=key: jax.random.uniform(key), sounds[:1])
        assert draw == jax.random.uniform(key)


def test_it_reads_only_a_little_ahead():
    read, batched = [], parallel.BatchedProgram(lambda x: x, cpu_rows=(4,))
    results = batched.map((read.append(at), (np.zeros(8),)) for at in range(5000))
    next(results)
    assert len(read) < 200


def test_a_slow_accelerator_has_at_most_two_batches_in_flight(monkeypatch):
    devices, running, most = [jax.devices()[0]] * 3, collections.Counter(), collections.Counter()
    lock = threading.Lock()
    monkeypatch.setattr(parallel, "device_bytes", lambda: 1 << 30)
    monkeypatch.setattr(jax, "local_devices", lambda: devices)  # Six threads, whose turns all reach one device.

    def run(x):
        device = parallel.current_device()
        with lock:
            running[device] += 1
            most[device] = max(most[device], running[device])
        time.sleep(0.02)
        with lock:
            running[device] -= 1
        return x

    rows = ((at, (np.full(at % 6 + 1, at),)) for at in range(1200))
    assert all(at == result[0] for at, result in parallel.BatchedProgram(run, cpu_rows=(1,)).map(rows))
    assert list(most.values()) == [2]


@pytest.mark.slow
def test_every_device_takes_batches():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
import hsjax
from hsjax.data import mapping
assert hsjax.map_recordings(lambda x, n: x.sum(), [np.ones(n) for n in range(1, 40)]).tolist() == list(range(1, 40))
assert {kind for _, kind in mapping._compiled} >= set(jax.devices())
"""
    subprocess.run([sys.executable, "-c", script], check=True)
