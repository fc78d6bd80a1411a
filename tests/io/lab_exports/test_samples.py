"""Bare samples, WFDB records, and what a folder yields."""

import numpy as np
import pytest
import scipy.io
import soundfile

import hsjax
from hsjax.io.finding import audio_below, find_audio

TIME = np.arange(4000) / 2000
X = np.round(0.5 * np.sin(2 * np.pi * 50 * TIME) * np.sin(np.pi * TIME / 2), 4)
OTHER = np.round(np.cos(7 * TIME), 4)


def lines(*columns, separator=","):
    return "".join(separator.join(f"{value:.4f}" for value in row) + "\n" for row in zip(*columns, strict=True))


def text(content, encoding="utf-8"):
    return lambda path: path.write_bytes(content.encode(encoding))


def matlab(**variables):
    return lambda path: scipy.io.savemat(path, variables)


STATED = {
    "row.mat": matlab(pcg=X, fs=2000),
    "column.mat": matlab(x=X[:, None], Fs=2000.0, age=40, name="Ann"),
    "beside_ecg.mat": matlab(ECG=OTHER, data=X, t=TIME, sample_rate=2000),
    "structure.mat": matlab(record={"PCG": X, "belt": OTHER, "fs": 2000}),
    "old.mat": lambda path: scipy.io.savemat(path, {"y": X, "fs": 2000.0}, format="4"),
    "a.npz": lambda path: np.savez(path, audio=X, sr=2000),
    "comment.txt": text("# Sample rate: 2 kHz\n" + lines(X)),
    "sox.dat": text("; Sample Rate 2000\n; Channels 1\n" + lines(TIME, X, separator="  ")),
    "seconds.csv": text("time,ecg,value\n" + lines(TIME, OTHER, X)),
    "european.csv": text("Zeit (ms);PCG\r\n" + lines(1000 * TIME, X, separator=";").replace(".", ","), "utf-16"),
}
UNSTATED = {
    "bare.mat": matlab(x=X),
    "a.npy": lambda path: np.save(path, X),
    "stereo.npy": lambda path: np.save(path, np.stack([1.5 * X, 0.5 * X])),
    "bare.csv": text(lines(X)),
    "commas.txt": text(lines(X).replace(".", ",")),
    "one_row.csv": text(lines(X).replace("\n", ",")),
    "pandas.csv": text(",0\n" + lines(np.arange(4000), X)),
    "counted.csv": text("n,value\n" + lines(np.arange(4000), X)),
}


@pytest.mark.parametrize("name", STATED | UNSTATED)
def test_the_rate_is_the_files_or_the_callers(tmp_path, name):
    (STATED | UNSTATED)[name](tmp_path / name)
    assert find_audio([tmp_path]) == [tmp_path / name]
    audio, rate = hsjax.load_audio(tmp_path / name, file_rate=777)
    assert rate == (2000 if name in STATED else 777)
    np.testing.assert_allclose(audio, X, atol=1e-6)
    if name in UNSTATED:
        with pytest.raises(hsjax.InputError, match=f"{name}: does not state its sample rate; give --sample_rate"):
            hsjax.load_audio(tmp_path / name, sample_rate=2000)


@pytest.mark.parametrize(
    "name, make, cause",
    [
        ("a.mat", matlab(ecg=OTHER, fs=2000), "cannot tell which is the sound"),
        ("a.mat", matlab(x=X, fs=8000, sr=4000), "several rates"),
        ("a.mat", lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file" + bytes(200)), "truncated or damaged"),
        ("a.npy", lambda path: np.save(path, np.array([print] * 200)), "allow_pickle"),
        ("a.csv", text(lines(X) + "oops\n" + lines(X)), "line 4001: expected 1 numbers"),
        ("a.csv", text(lines(TIME + (TIME > 1), X)), "jumps after 2001 samples"),
        ("a.tsv", text(lines(TIME, TIME + 1, np.arange(4000) % 4, separator="\t")), "start and end"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, name, make, cause):
    make(tmp_path / name)
    with pytest.raises(hsjax.InputError, match=cause):
        hsjax.load_audio(tmp_path / name, file_rate=2000)


def record(folder, name, digital, *, head="1 2000", signals=("16 100 16 0 0 0 0 PCG",), frames=None):
    np.asarray(digital, "<i2").tofile(folder / f"{name}.dat")
    rows = [f"{name} {head} {frames or len(digital)}", *(f"{name}.dat {signal}" for signal in signals)]
    (folder / f"{name}.hea").write_text("\n".join(rows) + "\n")
    return folder / f"{name}.hea"


def test_wfdb_tells_clipping_from_a_gap(tmp_path, caplog):
    digital = np.clip(60_000 * np.sin(2 * np.pi * 20 * TIME), -32768, 32767).astype(int)
    np.testing.assert_allclose(hsjax.load_audio(record(tmp_path, "a", digital))[0], digital / 100, rtol=1e-6)
    assert not caplog.text
    digital = np.where((TIME >= 1) & (TIME < 1.5), -32768, 100 * X)
    assert np.abs(hsjax.load_audio(record(tmp_path, "b", digital))[0]).max() <= 0.5
    assert "0.50 s are marked as missing" in caplog.text


@pytest.mark.parametrize("length", ["0", "0 12:30:00 01/02/2020", " "])
def test_a_wfdb_length_of_zero_is_unknown(tmp_path, length):
    header = record(tmp_path, "a", np.round(100 * X), frames=length)
    header.write_text(f"# made in 2020 by 0 people\n{header.read_text()}")
    audio, rate = hsjax.load_audio(header)
    assert rate == 2000 and audio == pytest.approx(X, abs=0.006)


def test_wfdb_keeps_the_rate_of_several_samples_per_frame(tmp_path):
    digital = np.column_stack([np.zeros(250), np.round(100 * X).reshape(250, 16)])
    signals = "16 100 16 0 0 0 0 ECG", "16x16 100 16 0 0 0 0 PCG"
    audio, rate = hsjax.load_audio(record(tmp_path, "a", digital, head="2 125", signals=signals))
    assert rate == 2000 and audio == pytest.approx(X, abs=0.006)


@pytest.mark.parametrize("layout", [False, True])
def test_wfdb_joins_segments(tmp_path, layout):
    record(tmp_path, "s1", np.round(100 * X[:1500]))
    record(tmp_path, "s2", np.round(1000 * X[1500:]), signals=("16 1000 16 0 0 0 0 PCG",))
    rows = ["s1 1500", "s2 2500"]
    if layout:
        (tmp_path / "plan.hea").write_text("plan 2 2000 0\n~ 0 100 16 0 0 0 0 ECG\n~ 0 100 16 0 0 0 0 PCG\n")
        rows = ["plan 0", *rows, "~ 100"]
    (tmp_path / "all.hea").write_text("\n".join([f"all/{len(rows)} {1 + layout} 2000 {4000 + 100 * layout}", *rows]))
    assert find_audio([tmp_path]) == [tmp_path / "all.hea"]
    audio, rate = hsjax.load_audio(tmp_path / "all.hea")
    assert (rate, len(audio)) == (2000, 4000 + 100 * layout) and audio[:4000] == pytest.approx(X, abs=0.006)


def test_one_line_counts_what_a_folder_passes_over(tmp_path, caplog):
    soundfile.write(tmp_path / "no_extension", X, 2000, format="WAV")
    soundfile.write(tmp_path / "a.wav", X, 2000)
    (tmp_path / "a.tsv").write_text(lines(X))
    (tmp_path / "labels.csv").write_text("file,label\na.wav,normal\n")
    (tmp_path / "notes.txt").write_text("3 patients")
    (tmp_path / "photo.jpg").write_bytes(b"\xff\xd8\xff\xe0" + bytes(999))
    assert find_audio([tmp_path]) == [tmp_path / "a.wav", tmp_path / "no_extension"]
    assert caplog.messages == [f"{tmp_path}: passed over 4, with no recording to read: 1 .tsv, 1 .csv, 1 .txt, 1 .jpg"]


@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_matlab_file_of_cells_is_a_recording_only_with_a_signal(tmp_path, is_compressed):
    sound, states, wrapped = np.sin(np.arange(4000.0)), np.array([[1, "S1"], [90, "S2"]], object), np.empty(1, object)
    wrapped[0] = sound
    contents = {"beside": {"states": states, "pcg": sound}, "states": {"states": states}, "within": {"pcg": wrapped}}
    for name, variables in contents.items():
        scipy.io.savemat(tmp_path / f"{name}.mat", variables, do_compression=is_compressed)
    assert [path.stem for path in audio_below(tmp_path)] == ["beside", "within"]
