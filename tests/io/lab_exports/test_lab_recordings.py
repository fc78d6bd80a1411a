"""The recordings of ../shared/data/lab_faults/README.md, and the choice of a channel by each command."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

import hsjax
from hsjax import cli, data

# The file, any --channel, its seconds, its murmur, its heart rate, and the channel that the warning must name.
ROWS = [
    ("chest_and_room.wav", None, 8, "present", 114, "1 (left)"),
    ("two_sites.csv", "AV", 8, "absent", 104, None),
    ("two_sites.csv", 2, 8, "present", 85.5, None),
    ("sound_and_trigger.wav", None, 8, "present", 85.5, "1 (left)"),
    ("ecg_and_pcg.edf", None, 8, "present", 85.5, "2 (PCG)"),
    ("labchart.mat", None, 8, "present", 78.6, "2 (PCG)"),
    ("labchart.txt", None, 5, "present", 83.5, "2 (PCG)"),
    ("acqknowledge.txt", None, 8, "present", 85.5, None),
    ("opensignals.txt", None, 8, None, 85.5, None),
    ("audacity_alternate.txt", None, 8, None, 85.5, None),
    ("minutes.csv", None, 8, "present", 85.5, None),
    ("wall_clock.csv", None, 5, "present", 83.5, None),
]


@pytest.mark.parametrize("name, channel, seconds, murmur, bpm, named", ROWS)
def test_each_file_gives_its_right_answer(shared_data, name, channel, seconds, murmur, bpm, named):
    result = hsjax.analyze(shared_data / "lab_faults" / name, channel=channel)
    assert (result.duration_s, result.murmur) == (seconds, murmur or result.murmur)
    assert result.heart_rate_bpm == pytest.approx(bpm, abs=2)
    choices = [warning for warning in result.warnings if "--channel" in warning]
    assert [f"read channel {named}" in choice for choice in choices] == [True] * bool(named)


@pytest.mark.parametrize(
    "name, cause", [("audacity_db.txt", "linear scale"), ("header_against_clock.csv", "4000 Hz, but .* gives 2000 Hz")]
)
def test_a_misleading_file_is_refused(shared_data, name, cause):
    with pytest.raises(hsjax.InputError, match=f"{name}: .*{cause}"):
        hsjax.analyze(shared_data / "lab_faults" / name)


def test_a_murmur_at_one_of_two_sites_is_not_lost(shared_data):
    result = hsjax.analyze(shared_data / "lab_faults" / "two_sites.csv")
    expected = "read channel 2 (MV)" if result.murmur == "present" else "a murmur sounds in channel 2 (MV)"
    assert expected in " ".join(result.warnings)


@pytest.fixture
def chest(tmp_path, rng):
    """Writes it alone, and as the quietest of three channels."""
    recording = data.simulate(0, seconds=4, murmur="holosystolic")
    x, time = 0.01 * recording.audio, np.arange(len(recording.audio)) / recording.sample_rate
    for folder, channels in ("mono", [x]), ("three", [rng.normal(0, 0.2, len(x)), 0.9 * (time % 1 < 0.05), x]):
        (tmp_path / folder).mkdir()
        soundfile.write(tmp_path / folder / "1_AV.wav", np.transpose(channels), recording.sample_rate, "FLOAT")
    return tmp_path


@pytest.mark.parametrize(
    "command",
    ["analyze", "embed", "segment", *(pytest.param(name, marks=pytest.mark.slow) for name in ("measure", "predict"))],
)
def test_commands_take_the_heart_or_the_given_channel(chest, capsys, command):
    def run(folder, *flags):
        own = {"analyze": ["--json"], "segment": [f"--out_dir={chest}", "--overwrite"]}.get(command, [])
        assert cli.main([command, *own, *flags, str(chest / folder / "1_AV.wav")]) == 0
        output, errors = capsys.readouterr()
        if command == "analyze":
            return json.loads(output) | {"file": "", "warnings": ""}, errors
        return (chest / "1_AV.tsv").read_text() if command == "segment" else output.replace(
            str(chest / folder), ""
        ), errors

    (alone, _), (chosen, warning), (given, silence) = run("mono"), run("three"), run("three", "--channel=3")
    assert alone == chosen == given != run("three", "--channel=1")[0]
    assert "read channel 3 and not channels 1, 2, as it has the clearest heart" in warning
    assert "--channel" not in silence


def test_a_loaded_run_takes_the_same_channel_in_python(chest):
    run = hsjax.systems.load_classifier(Path(__file__).parents[2] / "training/stored_run")
    alone = run.predict(chest / "mono/1_AV.wav")
    assert alone == run.predict(chest / "three/1_AV.wav") != run.predict(chest / "three/1_AV.wav", channel=1)


def test_an_ecg_without_a_name_loses_to_a_heart(shared_data):
    (ecg, rate), (heart, _) = (
        hsjax.load_audio(shared_data / "lab_faults" / name) for name in ("ecg_lead.wav", "minutes.csv")
    )
    result = hsjax.analyze(np.stack([ecg, 0.01 * heart]), sample_rate=rate)
    assert result.murmur == "present" and "read channel 2 (right) and not channel 1 (left), as it" in result.warnings[0]


def test_two_lists_are_two_recordings():
    hearts = [data.simulate(0, seconds=4, heart_rate=bpm, variability=0) for bpm in (60, 100)]
    results = hsjax.analyze([heart.audio.tolist() for heart in hearts], sample_rate=hearts[0].sample_rate)
    assert [result.heart_rate_bpm for result in results] == pytest.approx([60, 100], abs=2)
