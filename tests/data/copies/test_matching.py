"""Copies are known by their audio."""

import io

import numpy as np
import pytest
import soundfile

from hsjax import data
from hsjax.data.copies import landmarks
from hsjax.data.copies.landmarks import marks_of
from hsjax.data.copies.matching import copies_in, matching_marks
from hsjax.io.audio.loading import change_rate
from hsjax.studies.robustness.transfer import leak_warnings

HEARTS = [data.simulate(seed, seconds=8, heart_rate=75) for seed in range(12)]


def sound(audio, rate=2000, name=""):
    return data.Recording(data.RecordInfo(name), np.asarray(audio, np.float32), rate)


def as_mp3(audio, rate):
    file = io.BytesIO()
    soundfile.write(file, 0.5 * change_rate(audio, rate, 8000), 8000, format="MP3")
    return sound(*soundfile.read(io.BytesIO(file.getvalue())))


def marks(recordings):
    return marks_of(recordings, range(len(recordings)))


CHANGES = {
    "without its segments": sound,
    "encoded": lambda x: as_mp3(x, 2000),
    "inverted, quieter and resampled": lambda x: sound(-0.2 * change_rate(x, 2000, 11025), 11025),
    "cut": lambda x: sound(x[1501:13000]),
    "faster": lambda x: sound(x, 2100),
    "slower": lambda x: sound(x, 1900),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_copy_matches_its_own_heart_and_no_other_of_that_rate(change):
    copies = [CHANGES[change](heart.audio) for heart in HEARTS[:4]]
    assert matching_marks(marks(copies), marks(HEARTS)) == {(n, n) for n in range(4)}


def test_a_clip_without_landmarks_matches_by_its_samples():
    clips = [sound(heart.audio[:1000]) for heart in (*HEARTS[:3], HEARTS[0])]
    assert matching_marks(marks(clips)) == {(0, 3), (3, 0)}


def test_the_audit_finds_equal_clips_of_few_peaks_too():
    clips = [sound(heart.audio[:1000]) for heart in (*HEARTS[:3], HEARTS[0])]
    assert copies_in(clips) == [(0, 3, 0.5, 1)] and copies_in([]) == []


def test_waveforms_confirm_an_excerpt_that_is_too_short_for_a_mark():
    first, second = HEARTS[0].audio[:9000], HEARTS[0].audio[5000:]
    assert copies_in([sound(first), HEARTS[1], sound(second)], any_speed=False) == [(0, 2, 2, 1)]
    assert not matching_marks(marks([sound(first), sound(second)]))


def test_stored_marks_stay_readable_and_come_from_the_cache(tmp_path, monkeypatch):
    clicks = np.zeros(1500)
    clicks[[300, 700, 1200]] = 1, -0.1, 0.5
    expected = marks_of([sound(clicks, 1000)], [0], tmp_path)
    # Gaps of 300, 400 and 500 ms in two bytes each, and levels of 127, -87 and 115.
    assert expected[0].endswith(":LAF/kAGp9AFz")
    monkeypatch.setattr(landmarks, "_ENCODED", {})
    monkeypatch.setattr(landmarks, "_band_and_peaks", None)
    assert marks_of([sound(clicks, 1000)], [0], tmp_path) == expected


@pytest.mark.parametrize("speed", [0.85, 0.95, 1.1])
def test_the_audit_finds_a_copy_at_another_speed(speed):
    (found,) = copies_in([*HEARTS[:4], sound(HEARTS[2].audio, round(2000 * speed))])
    assert found == pytest.approx((2, 4, 8, speed), rel=0.005)


def test_circor_is_known_under_any_name(shared_data):
    paths = sorted((shared_data / "sample").glob("circor*/**/*_AV.wav"))[:2]
    first, second = (data.load_audio(path) for path in paths)
    recordings = [sound(HEARTS[0].audio, name=paths[0].name), sound(*first, "a.wav"), as_mp3(*second), HEARTS[1]]
    dataset = data.Dataset("clinic", (), [recording.info for recording in recordings], recordings)
    by_audio, by_name = leak_warnings(None, dataset, range(4))
    assert "2 of the scored recordings have CirCor's audio, such as a.wav" in by_audio
    assert "1 of the scored recordings are named as CirCor's" in by_name
    assert not leak_warnings(None, dataset, [3])


def test_two_beats_of_a_like_heart_are_no_copy_at_another_speed_but_two_of_the_same_are():
    """The first two agree to a correlation of 0.97 over 1.7 s, if one plays 1% faster."""
    options = {"seconds": 6, "sample_rate": 4000, "snr_db": 22}
    first = data.simulate(1444535966, heart_rate=102.786986, **options)
    like = data.simulate(1043865368, heart_rate=104.373414, murmur="early_diastolic", murmur_level=0.1906, **options)
    assert copies_in([first, like]) == []
    (found,) = copies_in([sound(first.audio[:16000], 4000), sound(first.audio[6000:], 4040)])
    assert found == pytest.approx((0, 1, 2.5, 1.01), rel=0.005)
