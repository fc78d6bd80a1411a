"""Every row of ../shared/data/faults/README.md."""

import json
import shutil

import numpy as np
import pytest
import soundfile

import hsjax
from hsjax import cli, data
from hsjax.io.finding import find_audio

SECONDS = {
    "circor_50054_MV_piped.mp3": 22,
    "vbr_pipe_lead.mp3": 8.5,
    "circor_33151_TV_2to12s.wav": 10,
    **dict.fromkeys(
        [
            "src.wav",
            "vbr_pipe.mp3",
            "vbr_tagged.mp3",
            "latin_tag.m4a",
            "browser.webm",
            "browser_webm.wav",
            "adts.aac",
            "alac.caf",
            "ima4.caf",
            "nb.amr",
            "video.mp4",
            "video.mov",
            "aac.3gp",
            "pcm.caf",
            "pipe.flac",
            "sizes_are_file_size.wav",
            "multirate.hea",
            "pcg.mat",
            "arduino.csv",
        ],
        8,
    ),
}
SHEETS = [
    *(f"{name}.csv" for name in ("folds_1_to_5", "one_hot", "other_headings", "patient_no", "per_patient")),
    *("plus_minus.csv", "split.csv", "wide.csv", "merged_cells.xlsx"),
]


@pytest.fixture
def faults(shared_data):
    return shared_data / "faults"


def test_a_folder_yields_every_recording_with_its_length_and_its_murmur(faults, capsys):
    assert cli.main(["analyze", "--json", "--sample_rate=4000", str(faults)]) == 0
    output, errors = capsys.readouterr()
    results = {row["file"].rpartition("/")[2]: row for row in map(json.loads, output.splitlines())}
    assert set(results) == {*SECONDS, "24160_PV.wav"} and "truncated" not in errors
    for name, seconds in SECONDS.items():
        assert results[name]["duration_s"] == pytest.approx(seconds, abs=0.06), name
        assert results[name]["murmur"] == "present" or name == "nb.amr", name


def test_samples_without_a_rate_ask_for_one(faults, capsys):
    assert cli.main(["analyze", str(faults / "arduino.csv")]) == 1
    assert "give --sample_rate" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["multirate.hea", "pcg.mat", "pipe.flac", "sizes_are_file_size.wav", "pcm.caf"])
def test_lossless_files_equal_their_source(faults, name):
    (audio, rate), (source, _) = hsjax.load_audio(faults / name), hsjax.load_audio(faults / "src.wav")
    assert rate == 4000 and np.corrcoef(audio, source)[0, 1] > 0.9999


def test_a_tagged_mp3_equals_one_whole_read(faults):
    expected, _ = soundfile.read(faults / "vbr_tagged.mp3", dtype="float32")
    np.testing.assert_allclose(hsjax.load_audio(faults / "vbr_tagged.mp3")[0], expected, atol=1e-4)


def test_a_clipped_record_equals_its_wav(faults):
    (header, _), (wave, _) = (hsjax.load_audio(faults / f"24160_PV.{suffix}") for suffix in ("hea", "wav"))
    np.testing.assert_array_equal(header, 32768 * wave)
    assert faults / "24160_PV.hea" not in find_audio([faults])


@pytest.fixture
def study(faults, tmp_path):
    for name in (f"P{patient:02d}_{site}.wav" for patient in range(1, 11) for site in ("AV", "MV")):
        shutil.copy(faults / "src.wav", tmp_path / name)
    return lambda sheet: data.load_dataset(
        data.DataConfig("folder", str(tmp_path), labels=str(faults / "sheets" / sheet))
    )


@pytest.mark.parametrize("sheet", SHEETS)
def test_each_sheet_gives_the_clean_ones_labels_and_patients(study, sheet):
    clean, dataset = study("clean.csv"), study(sheet)
    assert [(i.name, i.labels, i.group) for i in dataset.infos] == [(i.name, i.labels, i.group) for i in clean.infos]
    assert dataset.tasks == clean.tasks and len({(info.group, info.fold) for info in dataset.infos}) == 10
    tested = {info.group for info in dataset.infos if info.fold == "test"}
    assert tested == ({"patient p09", "patient p10"} if sheet == "split.csv" else set())
    assert {info.fold for info in dataset.infos} - {"test"} == set("01234")


def test_a_typo_is_named(study, caplog):
    study("typo.csv")
    assert "'murmer' (1) may be a typo of 'murmur'" in caplog.text
