"""Which channels are averaged, and which one is read of those that differ."""

import numpy as np
import pytest
import scipy.signal
import soundfile

import hsjax
from hsjax.data.recording_input import as_recording, is_collection
from hsjax.io.lab_exports.channels import to_mono

RATE = 4000
TIME = np.arange(6 * RATE) / RATE
NOISES = np.random.default_rng(0).normal(0, 0.05, (4, len(TIME)))


def band(noise, low, high):
    return scipy.signal.sosfilt(scipy.signal.butter(4, (low, high), "bandpass", fs=RATE, output="sos"), noise)


BEATS = 20 * band(NOISES[0], 25, 90) * (TIME % 0.4 < 0.08) + 0.01 * NOISES[0]
MURMUR = band(NOISES[1], 150, 500)
ROOM, HISS = NOISES[2], 0.1 * NOISES[3]
MIXED = ROOM + 0.1 * BEATS
HUM, TRIGGER = 0.3 * np.sin(2 * np.pi * 60 * TIME), 0.9 * (TIME % 1 < 0.05)


def load(tmp_path, channels, **options):
    soundfile.write(tmp_path / "a.wav", np.transpose(channels), RATE, "FLOAT")
    return hsjax.load_audio(tmp_path / "a.wav", **options)[0]


@pytest.mark.parametrize(
    "channels",
    [
        (BEATS + HISS, 0.5 * BEATS + 0.05 * ROOM),
        (BEATS, 0.2 - BEATS),
        (BEATS + HUM, BEATS + HUM + HISS),
        (0 * BEATS, BEATS),
        (BEATS, 0.7 * BEATS + HISS, 0 * BEATS, -BEATS),
    ],
)
def test_one_sound_is_averaged_without_a_word(tmp_path, caplog, channels):
    np.testing.assert_array_equal(load(tmp_path, channels), to_mono(np.column_stack(channels).astype(np.float32)))
    assert not caplog.text


@pytest.mark.parametrize(
    "channels, chosen",
    [
        ((BEATS, ROOM), 1),
        ((BEATS + HUM, ROOM + HUM), 1),
        ((BEATS + MURMUR, BEATS), 1),
        ((BEATS + MURMUR, np.roll(BEATS + MURMUR, 4)), 1),
        ((BEATS, -np.roll(BEATS, 400)), 1),
        ((TRIGGER, 0.01 * BEATS), 2),
        ((TRIGGER + HISS, 0.01 * BEATS), 2),
        ((0.01 * HISS, BEATS), 2),
        ((TIME % 1, TRIGGER, BEATS, ROOM), 3),
    ],
)
def test_of_different_sounds_one_is_read_and_named(tmp_path, caplog, channels, chosen):
    np.testing.assert_array_equal(load(tmp_path, channels), channels[chosen - 1].astype(np.float32))
    assert len(caplog.messages) == 1 and f"read channel {chosen}" in caplog.text and "--channel" in caplog.text


@pytest.mark.parametrize(
    "channel, expected",
    [(2, MIXED), (np.int64(1), BEATS), ("2", MIXED), ("Left", BEATS), ("mean", (BEATS + MIXED) / 2)],
)
def test_the_callers_choice(tmp_path, caplog, channel, expected):
    channels = BEATS, MIXED
    for audio in (
        load(tmp_path, channels, channel=channel),
        as_recording(np.array(channels), RATE, channel=channel).audio,
    ):
        np.testing.assert_allclose(audio, expected, atol=1e-6)
    assert not caplog.text


def test_names(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, t=TIME, **{"Room audio": ROOM, "chest left": BEATS, "chest right (mV)": MURMUR})
    for channel, expected in (None, BEATS), ("room", ROOM), ("Chest right", MURMUR), (1, ROOM):
        np.testing.assert_allclose(hsjax.load_audio(path, channel=channel)[0], expected, atol=1e-6)
    for channel, cause in ("chest", "fits channels 2"), (4, r"no channel 4; it has channels 1 \(Room"), (0, "from 1"):
        with pytest.raises(hsjax.InputError, match=f"a.npz: .*{cause}"):
            hsjax.load_audio(path, channel=channel)


def test_two_lists_are_two_recordings_and_a_list_of_pairs_is_one():
    assert is_collection([BEATS.tolist(), ROOM.tolist()]) and is_collection((BEATS.tolist(), ROOM[:99].tolist()))
    assert not is_collection(np.c_[BEATS, BEATS].tolist()) and not is_collection((BEATS.tolist(), RATE))
