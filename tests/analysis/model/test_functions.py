"""The shipped model as pure functions, held to what `analyze` gives."""

import csv
import functools

import jax
import numpy as np
import pytest

import hsjax
from hsjax import cli, data
from hsjax.analysis.model import bundle, windows

RATE = 4000
SECONDS, MURMURS = (1.3, 8, 14.5), ("holosystolic", None, "ejection")


@pytest.fixture(scope="module")
def batch():
    """Its padding is NaN, which must not be read."""
    x, lengths = np.full((3, 15 * RATE), np.nan, np.float32), (RATE * np.array(SECONDS)).astype(int)
    for row, (seconds, murmur) in enumerate(zip(SECONDS, MURMURS, strict=True)):
        heart = data.simulate(row, seconds=seconds, sample_rate=RATE, murmur=murmur, murmur_level=0.01)
        x[row, : lengths[row]] = 1e-6 * (heart.audio + 0.5)
    return x, lengths


def everything(x, length):
    functions = hsjax.murmur_probability, hsjax.embed, hsjax.frame_probabilities
    return [function(x, sample_rate=RATE, length=length) for function in functions]


@pytest.mark.slow
def test_an_exported_padded_batch_gives_what_analyze_does(batch):
    x, lengths = batch
    exported = jax.export.export(jax.jit(jax.vmap(lambda x, n: jax.tree.leaves(everything(x, n)))))(x, lengths)
    traced = exported.call(x, lengths)
    for ours, eager in zip(traced, jax.tree.leaves(everything(x, lengths)), strict=True):
        np.testing.assert_allclose(ours, eager, atol=5e-3)
    probabilities, embeddings, states, murmur, _ = traced
    assert embeddings.shape == (3, bundle.shipped("murmur").embedding_size) and states.shape == (3, 750, 5)
    for row, result in enumerate(hsjax.analyze([x[row, :n] for row, n in enumerate(lengths)], sample_rate=RATE)):
        count = len(result.murmur_frames)
        assert probabilities[row] == pytest.approx(result.murmur_probability, abs=2e-3)
        np.testing.assert_allclose(murmur[row], np.pad(result.murmur_frames, (0, 750 - count)), atol=5e-3)
        np.testing.assert_allclose(states[row].sum(axis=1), np.arange(750) < count, atol=1e-5)
    spoilt = exported.call(x, lengths + [1, 0, 0])
    assert np.isnan(spoilt[0]).tolist() == [True, False, False]


@pytest.mark.slow
def test_the_gradient_is_the_slope_and_is_finite_at_silence():
    x = data.simulate(0, seconds=3, murmur="ejection", murmur_level=0.01).audio
    model = bundle.shipped().member("0")

    def log_odds(x, model):
        return jax.scipy.special.logit(hsjax.murmur_probability(x, sample_rate=2000, length=5000, model=model))

    run = jax.jit(jax.value_and_grad(log_odds))
    gradient = run(x, model)[1]
    step = 0.02 * gradient / (gradient @ gradient)
    assert run(x + step, model)[0] - run(x - step, model)[0] == pytest.approx(0.04, rel=0.1)
    assert not gradient[5000:].any() and np.isfinite(run(0 * x, model)[1]).all()


def test_traced_windows_are_the_hosts():
    starts, fades = jax.jit(jax.vmap(functools.partial(windows.traced_spans, capacity=1800)))(np.arange(1, 1801))
    for total, (traced, weights) in enumerate(zip(*jax.device_get((starts, fades)), strict=True), start=1):
        spans = windows.spans(total)
        assert traced[weights[:, 0] > 0].tolist() == [start for start, _, _ in spans]
        assert weights[0][weights[0] > 0].tolist() == spans[0][2].tolist()


def test_bad_input_is_named(batch):
    with pytest.raises(hsjax.InputError, match="not finite"):
        hsjax.embed(batch[0], sample_rate=RATE)
    with pytest.raises(hsjax.InputError, match="use hsjax.murmur_probability"):
        jax.jit(functools.partial(hsjax.analyze, sample_rate=RATE))(batch[0][1])
    assert hsjax.embed(batch[0][:0], sample_rate=RATE).shape == (0, bundle.shipped("murmur").embedding_size)


def test_embed_command_writes_the_functions_values(tmp_path, write_sound, capsys):
    write_sound(tmp_path / "a.wav")
    (tmp_path / "b.wav").write_bytes(b"")
    assert cli.main(["embed", str(tmp_path)]) == 1
    header, (name, *values) = csv.reader(capsys.readouterr().out.splitlines())
    assert (name, len(header)) == (str(tmp_path / "a.wav"), 1 + len(values))
    np.testing.assert_allclose(
        np.array(values, float), hsjax.embed(hsjax.load_audio(name)[0], sample_rate=2000), atol=1e-5
    )
