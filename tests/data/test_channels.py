import dataclasses
import hashlib
import pickle

import edfio
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal
import soundfile
import wfdb

from hsjax import InputError
from hsjax.data import DataConfig, Dataset, RecordInfo, Recording, load_dataset, simulate
from hsjax.data.checks import load_recording
from hsjax.data.identity import entries_of
from hsjax.data.recording_input import as_recording, is_collection

RATE, SECONDS = 1000, 4
TIME = np.arange(RATE * SECONDS) / RATE
SOUNDS = [np.random.default_rng(n).uniform(-0.5, 0.5, len(TIME)).astype(np.float32) for n in range(6)]
LABELS = ["normal", "murmur"] * 3


def wave(rate=RATE, hertz=3.0):
    return (0.8 * np.sin(2 * np.pi * hertz * np.arange(round(rate * SECONDS)) / rate)).astype(np.float32)


ECGS = [wave(hertz=n + 1) for n in range(6)]


def made(audio=SOUNDS, **options):
    return Dataset.from_arrays(audio, LABELS, sample_rate=RATE, patients=range(6), **options)


def write_wfdb(folder, signals, per_frame):
    count, samples = len(signals), [x.astype(float) for x in signals.values()]
    wfdb.wrsamp(
        "r", RATE // per_frame[0], ["mV"] * count, list(signals), e_p_signal=samples, samps_per_frame=per_frame,
        fmt=["16"] * count, adc_gain=[10_000] * count, baseline=[0] * count, write_dir=str(folder),
    )  # fmt: skip
    return folder / "r.hea"


def as_wfdb(folder):
    return write_wfdb(folder, {"Mic": SOUNDS[0], "Flow": wave(50)}, [20, 1])


def as_edf(folder):
    signals = [edfio.EdfSignal(wave(62.5), 62.5, label="Flow"), edfio.EdfSignal(SOUNDS[0], RATE, label="Mic")]
    edfio.Edf(signals).write(folder / "r.edf")
    return folder / "r.edf"


def as_matlab(folder):
    above_nyquist = wave(4000, hertz=1100)
    variables = {"flow": wave(4000) + above_nyquist, "flow_fs": 4000, "mic": SOUNDS[0], "mic_fs": RATE}
    scipy.io.savemat(folder / "r.mat", variables)
    return folder / "r.mat"


def as_text(folder):
    sparse = np.where(np.arange(len(TIME)) % 4 == 2, wave(), np.nan)
    pd.DataFrame({"time (s)": TIME, "Flow": sparse, "Mic": SOUNDS[0]}).to_csv(folder / "r.csv", index=False)
    return folder / "r.csv"


@pytest.mark.parametrize("write", [as_wfdb, as_edf, as_matlab, as_text])
def test_a_channel_of_another_rate_lies_on_the_time_axis_of_the_sound(tmp_path, write, caplog):
    recording = load_recording(write(tmp_path), min_seconds=1, channels=["Resp=Flow"])
    assert list(recording.channels) == ["resp"] and recording.channel("RESP").dtype == np.float32
    np.testing.assert_allclose(recording.audio, SOUNDS[0], atol=1e-4)
    np.testing.assert_allclose(recording.channel("resp")[100:-100], wave()[100:-100], atol=3e-3)
    assert not caplog.records


def test_a_rate_that_is_not_whole_causes_no_drift(tmp_path):
    variables = {"pcg": np.tile(SOUNDS[0], 5), "pcg_fs": 1000.4, "ecg": np.tile(wave(500), 5), "ecg_fs": 500.2}
    scipy.io.savemat(tmp_path / "r.mat", variables)
    ecg = as_recording(tmp_path / "r.mat", channels="ecg").channel("ecg")
    np.testing.assert_allclose(ecg[-3000:-20], wave()[-3000:-20], atol=1e-3)


def test_invalid_samples_stay_invalid(tmp_path):
    ecg = wave(250)
    ecg[250:500] = ecg[700] = np.nan
    path = write_wfdb(tmp_path, {"PCG": SOUNDS[0], "ECG": ecg}, [4, 1])
    read = as_recording(path, channels="ECG").channel("ecg")
    assert np.flatnonzero(np.isnan(read)).tolist() == [*range(997, 2000), *range(2797, 2804)]


def test_a_wav_file_takes_its_channels_from_its_header(tmp_path):
    soundfile.write(tmp_path / "a.wav", SOUNDS[0], RATE)
    np.round(1000 * wave()).astype("<i2").tofile(tmp_path / "a.dat")
    (tmp_path / "a.hea").write_text("a 2 1000 4000\na.wav 16+44 1 16 0 0 0 0 PCG\na.dat 16 1000 16 0 0 0 0 ECG\n")
    recording = as_recording(tmp_path / "a.wav", channels="ecg")
    np.testing.assert_array_equal(recording.audio, as_recording(tmp_path / "a.wav").audio)
    np.testing.assert_allclose(recording.channel("ecg"), wave(), atol=1e-3)
    with pytest.raises(InputError, match=r"takes channel 1 \(PCG\), which leaves none"):
        as_recording(tmp_path / "a.wav", channels="ecg=1")


def test_a_folder_leaves_out_a_file_without_the_channel(tmp_path, caplog):
    for n, label in enumerate(LABELS):
        (tmp_path / label).mkdir(exist_ok=True)
        samples = np.column_stack([ECGS[n], SOUNDS[n]]) if n else SOUNDS[n]
        soundfile.write(tmp_path / label / f"{n}.wav", samples, RATE, "FLOAT")
    config = DataConfig("folder", str(tmp_path), channels="ecg=1")
    dataset = pickle.loads(pickle.dumps(load_dataset(config)))
    assert [entry.file for entry in dataset.left_out] == ["normal/0.wav"] and "0.wav: --channels takes" in caplog.text
    assert dataset.channels == ("ecg",) and "channels: ecg" in repr(dataset)
    np.testing.assert_array_equal([dataset.recordings[0].channel(n) for n in ("sound", "ecg")], [SOUNDS[1], ECGS[1]])
    with pytest.raises(InputError, match=r"no usable recording; .*1\.wav: has no channel 'Flow'; it has channels 1"):
        load_dataset(dataclasses.replace(config, channels="Flow"))


def test_every_way_to_give_arrays_makes_one_data_set():
    pairs = list(zip(ECGS, SOUNDS, strict=True))
    frame = pd.DataFrame({"audio": SOUNDS, "Lead": ECGS, "label": LABELS, "patient": range(6)})
    dataset = made(channels={"ECG": ECGS})
    others = [
        made([{"II": ecg, "mic": sound} for ecg, sound in pairs], channels="ecg=II"),
        made([pd.DataFrame({"ECG": ecg, "mic": sound}) for ecg, sound in pairs], channels=["ECG"]),
        made(np.array(pairs), channels={"ecg": 1}),
        Dataset.from_frame(frame, sample_rate=RATE, channels="ecg=Lead"),
        Dataset.from_frame(dataset.to_frame(audio=True).assign(patient=range(6)), channels="ecg"),
    ]
    assert {other.identity for other in others} == {dataset.identity}
    np.testing.assert_array_equal(dataset.recordings[3].channel("ecg"), ECGS[3])
    edited = dataset.select(slice(1, None)).relabel("y").join(made([2 * x for x in SOUNDS], channels={"ecg": ECGS}))
    assert edited.channels == ("ecg",) and np.array_equal(edited.recordings[0].channel("ecg"), ECGS[1])


def test_a_dict_for_prediction_may_use_the_names_of_the_run():
    given = {"ecg": ECGS[0], "sound": SOUNDS[0]}
    recording = as_recording(given, RATE, channels=["ecg=2"])
    np.testing.assert_array_equal([recording.audio, recording.channel("ecg")], [SOUNDS[0], ECGS[0]])
    assert is_collection([given]) and not is_collection(given)


def test_only_the_identity_of_a_recording_with_channels_changes():
    plain, first, second = made(), made(channels={"ecg": ECGS}), made(channels={"ecg": ECGS[::-1]})
    before = f"{RATE} {hashlib.sha256(SOUNDS[0].tobytes()).hexdigest()}"
    assert plain.digests[0] == hashlib.sha256(before.encode()).hexdigest()[:32]
    assert len({d.identity for d in (plain, first, second)}) == len({d.digests for d in (plain, first, second)}) == 3
    assert {entries_of(d.recordings)[0].audio_digest() for d in (first, second)} == {plain.digests[0]}
    with pytest.raises(InputError, match="are one recording"):
        plain.join(test=first)

    fields = [
        dataclasses.replace(plain, recordings=[dataclasses.replace(r, ecg=ecg) for r in plain.recordings])
        for ecg in ECGS[:2]
    ]
    assert {dataset.identity for dataset in fields} == {plain.identity}


def test_batches_cut_the_channels_with_the_sound():
    waves = [ecg[: 1500 * (1 + n % 2)] for n, ecg in enumerate(ECGS)]
    copies = [np.where(np.arange(len(x)) // 100 == 12, np.nan, -x) for x in waves]
    (batch,) = made(waves, channels={"ecg": copies}).batches(6, seconds=2, sample_rate=500)
    ecg, mask = batch["channels"]["ecg"], batch["channel_masks"]["ecg"]
    assert (mask.sum(axis=1) == batch["length"] - 50).all() and not ecg[~mask].any()
    assert np.quantile(np.abs(ecg + batch["audio"])[mask], 0.98) < 3e-3
    assert "channels" not in next(made().batches(6, seconds=2, sample_rate=500))


def test_an_old_pickle_and_an_ecg_of_another_length():
    recording = Recording(RecordInfo("a"), SOUNDS[0], RATE, ecg=ECGS[0][:-5])
    del vars(recording)["channels"]
    recording = pickle.loads(pickle.dumps(recording))
    assert recording.has_channel("ECG") and not recording.has_channel("resp")
    np.testing.assert_array_equal(recording.channel("ecg"), [*ECGS[0][:-5], *[np.nan] * 5])


def test_the_simulated_r_peaks_begin_s1():
    recording = simulate(3)
    peaks = scipy.signal.find_peaks(recording.channel("ecg"), height=0.7, distance=400)[0] / recording.sample_rate
    onsets = recording.segments[recording.segments[:, 2] == 1, 0]
    np.testing.assert_allclose(peaks, onsets[onsets > 0], atol=0.005)
    plain, with_ecg = (load_dataset(DataConfig(simulated_subjects=2, channels=names)) for names in ("", "ECG"))
    assert with_ecg.channels == ("ecg",) and with_ecg.identity == plain.identity


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: made(channels={"ecg": [x[:-1] for x in ECGS]}), "row 0: the channel 'ecg' has 3999 samples"),
        (lambda: made(channels={"ecg": [(x, 500) for x in ECGS]}), "at 500 Hz, and the sound 4000 at 1000 Hz"),
        (lambda: made(channels={"ecg": ECGS[1:]}), "'ecg' needs one array for each of the 6"),
        (lambda: made(channels={"ecg": [np.nan * x for x in ECGS]}), "'ecg' holds no valid sample"),
        (lambda: made(channels={"ecg": [np.array([x, x]) for x in ECGS]}), "give one signal"),
        (lambda: made(channels=ECGS), "give channels as names"),
        (lambda: made(channels="ecg"), "row 0: has no channel 'ecg'"),
        (lambda: made(np.stack([ECGS, SOUNDS], 1), channels="ecg=1", channel=1), "leaves none to read as the sound"),
        (lambda: simulate(2).channel("resp"), "simulated_2: has no channel 'resp'; it has sound, ecg"),
        (lambda: Recording(RecordInfo("a"), TIME, 1, channels={"x": [1]}).channel("x"), "'x' has the shape"),
        (lambda: as_recording(made().recordings[0], channels="ecg"), "has no channel 'ecg'"),
        (lambda: DataConfig("folder", channels="2"), "must each have a name"),
        (lambda: DataConfig("folder", channels="ecg=1,ECG=2"), "'ecg' twice"),
        (lambda: DataConfig("folder", channels="sound=1"), "choose the sound with --channel"),
        (lambda: DataConfig("cinc2016", channels="resp"), "has only the channel ecg"),
        (lambda: DataConfig("circor2022", channels="ecg"), "has no channel beside"),
    ],
)  # fmt: skip
def test_bad_channels_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
