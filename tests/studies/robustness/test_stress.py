import dataclasses

import numpy as np
import pytest
import scipy.signal
import soundfile

from hsjax import InputError, data
from hsjax.analysis.model import bundle
from hsjax.studies.robustness import conditions, stress


def test_beats_are_set_where_they_are_asked_for(rng):
    intervals = conditions.irregular_intervals(rng, "alternating", 6)
    x = conditions.set_in_rhythm(rng, data.simulate(0), intervals)
    peaks, _ = scipy.signal.find_peaks(np.abs(x), height=0.3 * np.abs(x).max(), distance=240)
    assert np.diff(peaks[::2]) / 2000 == pytest.approx([0.5, 1.1] * 3, abs=0.03)


@pytest.mark.slow
def test_the_study_counts_each_condition(tmp_path, rng):
    simulated = data.load_dataset(data.DataConfig(simulated_task="murmur"))
    infos = [data.RecordInfo(f"{n}", labels={"murmur": ("Absent", "Present")[n % 2]}, fold="0") for n in range(4)]
    infos = [dataclasses.replace(info, audible=n % 2 == 1) for n, info in enumerate(infos)]
    sounds = [data.simulate(n, seconds=12, murmur="ejection" if n % 2 else None) for n in range(4)]
    recordings = [dataclasses.replace(sound, info=info) for sound, info in zip(sounds, infos, strict=True)]
    rows = stress.stress_study(bundle.shipped(), dataclasses.replace(simulated, infos=infos, recordings=recordings))
    counts = {(row["condition"], row["outcome"]): (row["count"], row["n"]) for row in rows}
    assert counts["mains buzz", "present turns absent"] == counts["beside silence", "present turns unknown"] == (0, 2)
    assert counts["dropped beats", "rate and rhythm right"] == counts["170-200 bpm", "rate and rhythm right"] == (2, 2)
    assert counts["five pops", "present turns absent"] == counts["30 s of 100 s", "present turns absent"] == (0, 2)
    assert counts["sped up to 220-600 bpm", "a wrong rate"] == (0, 2)

    with pytest.raises(InputError, match="not a folder with audio"):
        stress.rejection_study(bundle.shipped(), tmp_path)
    for name, x in ("noise", rng.uniform(-1, 1, 8000)), ("heart", sounds[0].audio):
        soundfile.write(tmp_path / f"{name}.wav", x, 2000)
    assert [row["share"] for row in stress.rejection_study(bundle.shipped(), tmp_path)[:2]] == [0.5, 0.5]

    # Only the last three lie in a scored fold. One of them is noise, and each has a heart sound where its ECG belongs.
    infos = [infos[0], *(dataclasses.replace(info, fold="1") for info in infos[1:])]
    recordings = [dataclasses.replace(r, info=info, ecg=r.audio) for r, info in zip(sounds, infos, strict=True)]
    recordings[1] = dataclasses.replace(recordings[1], audio=rng.normal(size=8000))
    dataset = dataclasses.replace(simulated, infos=infos, recordings=recordings)
    rows = stress.unknown_study(bundle.shipped(), dataset, was_trained_on=True)
    rows += stress.ecg_study(bundle.shipped(), dataset)
    assert [(row["count"], row["n"]) for row in rows] == [(1, 3), (1, 2), (3, 3), (3, 3)]
