import io

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import soundfile

import hsjax
from benchmarks.bursts import SHAPES, burst_heart
from hsjax import cli
from hsjax.analysis.beats.table import doubtful_intervals, recurring_splits
from hsjax.data import simulate
from hsjax.features import beats


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES)))
@pytest.mark.parametrize("split_ms", [0, 45])
def test_bursts_of_known_time_length_pitch_and_split(seed, shape, split_ms):
    audio, truth = burst_heart(seed, shape=shape, split_ms=split_ms, heart_rate=60 + 10 * seed, seconds=6)
    table = hsjax.measure(audio, sample_rate=2000)
    np.testing.assert_allclose(table.interval_ms, truth.interval_ms, atol=2)
    np.testing.assert_allclose(table.s1_onset_s, truth.s1_onset_s, atol=0.012)
    np.testing.assert_allclose(table.s2_split_ms, truth.s2_split_ms, atol=5)
    for name in "s1_duration_ms", "s2_duration_ms":
        assert abs((table[name] - truth[name]).median()) < 10
    np.testing.assert_allclose(table.s1_frequency_hz, truth.s1_frequency_hz, rtol=0.15)
    assert table.murmur_duration_ms.isna().all()


def test_gain_polarity_rate_and_hum_change_only_the_amplitudes():
    audio, _ = burst_heart(0, seconds=6)
    plain = hsjax.measure(audio, sample_rate=2000)
    assert plain.s1_amplitude_db.between(-1.5, 0.5).all()  # S1's envelope peaks at 1.
    hum = 0.1 * np.sin(2 * np.pi * 50 * np.arange(48_000) / 8000)
    other = hsjax.measure(-0.1 * (scipy.signal.resample_poly(audio, 4, 1) + hum), sample_rate=8000)
    np.testing.assert_allclose(other.s1_amplitude_db, plain.s1_amplitude_db - 20, atol=0.3)
    np.testing.assert_allclose(other.interval_ms, plain.interval_ms, atol=1.5)
    assert abs(other.s1_duration_ms.median() - plain.s1_duration_ms.median()) < 4
    assert hsjax.measure(audio.clip(-0.6, 0.6), sample_rate=2000).s1_amplitude_db.isna().all()


def test_a_murmurs_place_pitch_and_level():
    table = hsjax.measure(simulate(0, heart_rate=60, murmur="holosystolic"), per="recording").iloc[0]
    # Systole runs from 120 to 360 ms, and S1's energy is centred near 54 ms.
    assert table.murmur_onset_ms == pytest.approx(66, abs=10) and table.murmur_duration_ms == pytest.approx(240, abs=15)
    assert 100 < table.murmur_frequency_hz < 420 and table.systole_level_db > table.diastole_level_db + 15


def test_levels_are_ratios_of_power():
    time, bounds = np.arange(4096) / 2000, np.array([0.1, 0.2, 0.5, 0.6, 1.2])
    x = np.array([0, 1, 0.1, 1, 0.05, 0])[np.searchsorted(bounds, time)] * np.sin(2 * np.pi * 200 * time)
    np.testing.assert_allclose(beats.phase_levels(x, bounds), [-20, -26], atol=0.5)


def test_no_interval_spans_noise_and_variability_skips_the_gap(rng):
    heart = simulate(1, seconds=14, variability=0.08)
    heart.audio[10_000:18_000] = rng.normal(0, 0.3, 8000)
    table, row = hsjax.measure(heart), hsjax.measure(heart, per="recording").iloc[0]
    onsets = heart.segments[heart.segments[:, 2] == 1, 0]
    known = table.dropna(subset="interval_ms")
    true = 1000 * np.diff(onsets)[np.searchsorted(onsets, known.s1_time_s) - 1]
    assert len(known) >= 8 and not table.s1_time_s.between(5.1, 8.9).any()
    np.testing.assert_allclose(known.interval_ms, true, atol=3)  # The simulator varies each sound's phase.
    is_next = np.diff(known.s1_time_s) < 1.5
    assert row.rmssd_ms == pytest.approx(np.sqrt(np.mean(np.diff(true)[is_next] ** 2)), abs=1.5)
    assert (row.n_intervals, row.sdnn_ms) == (len(true), pytest.approx(true.std(ddof=1), abs=1))


@pytest.mark.slow
def test_intervals_do_not_jump_between_the_templates_of_a_long_recording():
    audio, truth = burst_heart(2, heart_rate=120, seconds=40)
    np.testing.assert_allclose(hsjax.measure(audio, sample_rate=2000).interval_ms, truth.interval_ms, atol=1)


def test_a_pause_counts_only_if_it_is_quiet_and_a_split_only_if_it_recurs():
    intervals, alike = np.array([0.8, 0.8, 1.6, 0.8, 0.8, 1.6, 0.8]), np.ones(7)
    levels = np.array([-30.0, -30, -30, -30, -30, -8, -30])
    assert np.flatnonzero(doubtful_intervals(intervals, alike, levels)).tolist() == [5]
    splits = np.array([0.03, 0.035, 0.04, np.nan, 0.09, np.nan])
    np.testing.assert_equal(recurring_splits(splits), [*splits[:3], np.nan, np.nan, np.nan])


def test_a_list_gives_one_table_and_no_heart_gives_no_beats(rng, caplog):
    sources = [rng.normal(size=8000), np.zeros(8000), simulate(0, seconds=4)]
    assert set(hsjax.measure(sources, sample_rate=2000).file) == {"simulated_0"}
    assert "recording 1: no beat can be measured: the recording is silent" in caplog.text
    rows = hsjax.measure(sources, sample_rate=2000, per="recording")
    assert rows.file.tolist() == [0, 1, "simulated_0"] and rows.n_beats.tolist()[:2] == [0, 0]
    assert rows.loc[:1, "heart_rate_bpm":].isna().all(axis=None) and hsjax.measure([]).empty
    with pytest.raises(hsjax.InputError, match="per must be"):
        hsjax.measure(sources[2], per="file")


@pytest.mark.parametrize("per", ["beat", "recording"])
def test_the_command_prints_the_same_table_and_goes_on_after_a_bad_file(per, tmp_path, write_sound, capsys):
    (tmp_path / "a.wav").write_text("not audio")
    write_sound(tmp_path / "b.wav", seconds=5)
    soundfile.write(tmp_path / "c.wav", np.zeros(4000), 2000)
    assert cli.main(["measure", f"--per={per}", str(tmp_path)]) == 1
    out, err = capsys.readouterr()
    expected = hsjax.measure([tmp_path / "b.wav", tmp_path / "c.wav"], per=per)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, check_dtype=False)
    assert "a.wav" in err and "nan" not in out


def test_the_array_functions_batch_under_strict_numerics():
    x, bounds, is_set = np.zeros((2, 3, 1024), np.float32), np.zeros((2, 3, 6), np.float32), np.ones((2, 3), bool)
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for function, *others in (
            (beats.align_sounds, is_set),
            (beats.measure_beat, bounds, is_set),
            (beats.measure_murmur, bounds[..., :5], bounds[..., :2]),
        ):
            results = jax.tree.leaves(jax.eval_shape(jax.vmap(function), x, *others))
            assert {(y.shape[:2], y.dtype.name) for y in results} == {((2, 3), "float32")}
