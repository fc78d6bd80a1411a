"""Laboratory files, in the layouts that their vendors describe."""

import json

import edfio
import h5py
import numpy as np
import pytest
import scipy.io

import hsjax
from hsjax.io.finding import find_audio
from hsjax.io.lab_exports.text_headers import stated_rates

N = 4000
TIME = np.arange(N) / 2000
X = np.round(np.random.default_rng(0).normal(0, 0.2, N), 3)
ECG = np.round(np.cos(7 * TIME), 3)
STAMPS = [f"{'23:59:59' if t < 1 else '00:00:00'}.{n // 2 % 1000:03d}" for n, t in enumerate(TIME)]
REMARKS = ["cough, twice. Loud" * (n % 1500 == 700) for n in range(N)]


def rows(*columns, separator="\t", end="\n"):
    cell = lambda value: value if isinstance(value, str) else f"{value:.9g}"
    return "".join(separator.join(map(cell, row)) + end for row in zip(*columns, strict=True))


def labchart(part=slice(None), interval="0.0005 s", extra=()):
    return (
        f"Interval=\t{interval}\nExcelDateTime=\t4.5352e+04\t01/03/2024 10:00:00.25\nTimeFormat=\tStartOfBlock\n"
        "DateFormat=\t\nChannelTitle=\tECG\tHeart sound\nRange=\t10.000 mV\t2.000 V\nUnitName=\t*\t*\n"
    ) + rows(TIME[: len(X[part])], ECG[part], X[part], *extra)


def acqknowledge(heading, counts, *columns, separator="\t"):
    opening = (
        "C:\\a.acq\nRecording on: 2025-02-21 11:05:38.634\n0.5 msec/sample\n2 channels\nECG\nmV\nMicrophone\nVolts\n"
    )
    return (
        opening
        + rows(*zip(heading, counts, strict=True), separator=separator)
        + rows(*columns, separator=separator, end=separator + "\n")
    )


def audacity(order, body, count=N):
    opening = f"a.txt   2 channels (stereo)\n{order}\nSample Rate: 2000 Hz. Sample values on linear scale.\n"
    return f"{opening}Length processed: {count} samples {count / 2000:.5f} seconds.\n\n\n{body}"


DEVICE = {"sensor": ["ECG", "RAW"], "column": ["nSeq", "DI", "A1", "A2"], "label": ["A1", "A2"], "sampling rate": 2000}
TEXTS = {
    "labchart": labchart(extra=[[f"#* {remark}" * bool(remark) for remark in REMARKS]]),
    "labchart with decimal commas": labchart(interval="500 µs").replace(".", ","),
    "labchart in blocks": labchart(slice(1500)) + labchart(slice(1500, None)),
    "acqknowledge": acqknowledge(["CH1", "CH2"], [N, N], ECG, X),
    "acqknowledge with minutes": acqknowledge(
        ["min", "CH1", "CH2"], ["", "4000 samples", "4000 samples"], TIME / 60, ECG, X, separator=","
    ),
    "acqknowledge with decimal commas": acqknowledge(
        ["milliSec", "CH1", "CH2"], ["", N, N], 1e3 * TIME, ECG, X
    ).replace(".", ","),
    "opensignals": f"# OpenSignals Text File Format. Version 1\n# {json.dumps({'00:07': DEVICE})}\n# EndOfHeader\n"
    + rows(np.arange(N) % 16, 0 * X, ECG, X, end="\t\n"),
    "audacity on one line": audacity("Left channel then Right channel on same line.", rows(TIME, X, TIME, X)),
    "audacity alternating": audacity(
        "Left and right channels on alternate lines.", rows(np.arange(N).repeat(2), X.repeat(2))
    ),
    "audacity in turn": audacity(
        "Left channel first then right channel.", f"Left Channel.\n\n{rows(X)}\n\nRight Channel.\n\n{rows(X)}"
    ),
    "audacity in rows": audacity(
        "One row per channel.", f"Left Channel.\n\n{rows(X, end=',')}\n\nRight Channel.\n\n{rows(X, end=',')}"
    ),
    "units below the names": "Time;Signal\n(ms);(mV)\n" + rows(1e3 * TIME, X, separator=";"),
    "a missing time": "t (min),x\n" + rows(["NaN", *TIME[1:50] / 60, "", *TIME[51:] / 60], X, separator=","),
    "under a title": "fs=2000\nNo ECG was taken\n" + rows(X),
    "hours": "t [h],x\n" + rows(TIME / 3600, X, separator=","),
    "microseconds": "timeUs,x\n" + rows(1e6 * TIME, X, separator=","),
    "clock past midnight": "stamp,x\n" + rows(STAMPS, X, separator=","),
    "dates and whole seconds": "fs: 2000\nwhen,x\n" + rows([f"2024-01-01 {s[:8]}" for s in STAMPS], X, separator=","),
    "remarks": "Sample rate,2000\nnote,x\n" + rows([f'"{remark}"' for remark in REMARKS], X, separator=","),
    "markers": "fs=2000\nx,marker,n\n" + rows(X, 1 * (TIME > 1), np.arange(N), separator=","),
    "quoted decimal commas": "t (s),x\n"
    + rows(*([f'"{v:g}"'.replace(".", ",") for v in c] for c in (TIME, X)), separator=","),
    "a slower channel": "time,belt,pcg\n"
    + rows(TIME, [v if n % 8 == 0 else "" for n, v in enumerate(ECG)], X, separator=","),
    "a column of the rate": "x,fs\n" + rows(X, np.full(N, 2000), separator=","),
    "its length": "Rate: 2000 samples/s\nSamples: 4000\nDuration: 2 s\nBuffer: 256 samples\n"
    + rows(X)
    + "End of data\n",
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_exports(tmp_path, caplog, name):
    (tmp_path / "a.txt").write_text(TEXTS[name], encoding="cp1252", newline="\r\n")
    assert find_audio([tmp_path]) == [tmp_path / "a.txt"]
    audio, rate = hsjax.load_audio(tmp_path / "a.txt")
    assert rate == 2000 and np.array_equal(audio, X.astype(np.float32))
    assert ("joined end to end at 0.8 s" in caplog.text) == ("blocks" in name)


@pytest.mark.parametrize(
    "line, rate",
    [
        ("fs=4000,16 bit", 4000), ("fs=4000,8,1", 4000), ("fs = 2.000000e+03", 2000), ("Fs: 4E3 Hz", 4000),
        ("Sample rate: 44,100 Hz", 44100), ("Sample rate: 44,1 kHz", 44100), ("Sampling frequency 4.000 Hz", 4000),
        ("sample_rate_hz=4 000", 4000), ("Sampling rate (kHz);2,000", 2000), ("SampleRate: 500.000", 500),
        ("fs=4000 keep", 4000), ("Sample rate in Hz: 1000", 1000), ("Abtastrate: 2000,0 Hz", 2000), ("2 kS/s", 2000),
        ("Sampling interval (ms): 0,25", 4000), ("Delta_X\t5.0E-4", 2000), ("fs=4k", 4000), ("fs=2000,00", 2000),
        ("Sample rate: 192,000 Hz", None), ("fs=1/4000", None), ("Heart rate: 120", None), ("offs=200", None),
        ("Sample rate: unknown, gain 200", None), ("fs,250,500", None), ("Baud rate: 9600", None),
        ("Rate: 120", None), ("2000 samples/s, 16 bit", 2000), ("Rate: 2 kHz", 2000),
    ],
)  # fmt: skip
def test_a_rate_is_read_whole_or_not_at_all(line, rate):
    assert stated_rates(f"# {line}") == ({rate} if rate else set())


DECIBELS = 20 * np.log10(np.abs(X) + 1e-4)
REFUSED = {
    "4000 Hz, but its time column gives 2000 Hz": "fs=4000\ntime,x\n" + rows(TIME, X, separator=","),
    "1000 Hz, but its time column gives 2000 Hz": "fs=1000\n" + rows(X, STAMPS),
    "500 Hz, but its time column": labchart(interval="2 ms"),
    "states 8000 samples, but it holds 4000": acqknowledge(["CH1", "CH2"], [2 * N, 2 * N], ECG, X),
    "states 5000 samples": audacity("Left and right channels on alternate lines.", rows(X.repeat(2)), 5000),
    "a duration of 8 s, but it holds 2 s": "fs=2000\nDuration: 8.0 s\n" + rows(X),
    "jumps after 2000 samples": "fs=2000\ntime\tx\n" + rows(TIME % 1, X),
    "decibels": "fs=2000\n" + rows(DECIBELS),
    "linear scale": "fs=2000\nlevel (dB)\n" + rows(90 + DECIBELS),
    "line 3002: expected a number, and not 'lost'": "time\tx\n" + rows(TIME, [*X[:3000], "lost", *X[3001:]]),
    "missing; the first is number 3001": "time\tx\n" + rows(TIME, [*X[:3000], "", *X[3001:]]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_text_that_would_mislead_is_refused(tmp_path, cause):
    (tmp_path / "a.txt").write_text(REFUSED[cause])
    with pytest.raises(hsjax.InputError, match=f"a.txt.*{cause}"):
        hsjax.load_audio(tmp_path / "a.txt")


def test_a_damaged_first_row_is_named_and_does_not_hide_the_headings(tmp_path, caplog):
    (tmp_path / "a.txt").write_text("Time (min)\tx\n" + rows(["#VALUE!", "?", *TIME[2:] / 60], X))
    assert hsjax.load_audio(tmp_path / "a.txt")[1] == 2000
    assert "a.txt: line 2 holds a damaged row" in caplog.text


@pytest.mark.parametrize("cell", ["#DIV/0!", "#NAME?", "0.1O3", "?"])
def test_a_damaged_sample_is_never_dropped_in_silence(tmp_path, caplog, cell):
    (path := tmp_path / "a.txt").write_text("# fs=2000\npcg\n" + rows([cell, *X]))
    assert len(hsjax.load_audio(path)[0]) == N and "line 3 holds a damaged row" in caplog.text
    path.write_text("# fs=2000\npcg\n" + rows([*X[:500], cell, *X[500:]]))
    with pytest.raises(hsjax.InputError, match="a.txt, line 503"):
        hsjax.load_audio(path)
    path.write_text("# fs=2000\n" + " ".join(map(str, [*X[:500], cell, *X[500:]])))
    with pytest.raises(hsjax.InputError, match="a.txt"):
        hsjax.load_audio(path)


def test_a_spreadsheets_mark_for_missing_reads_as_nan_does(tmp_path):
    def outcome(cell):
        (tmp_path / "a.txt").write_text("# fs=2000\n" + rows([*X[:500], cell, *X[500:]]))
        try:
            return hsjax.load_audio(tmp_path / "a.txt")[0].tolist()
        except hsjax.InputError as error:
            return str(error)

    assert outcome("#N/A") == outcome("nan") != outcome("# a remark")


def test_a_sheet_with_numbers_is_no_recording(tmp_path):
    (tmp_path / "labels.csv").write_text("file\tsound\n" + rows([f"{n}.wav" for n in range(N)], X))
    (tmp_path / "files.csv").write_text("file\tfs\tage\n" + rows(["a.wav"] * N, np.full(N, 2000), X))
    (tmp_path / "beats.csv").write_text("file\ts1_time_s\tinterval_ms\n" + rows(["a.wav"] * N, 2000 * TIME, X))
    assert find_audio([tmp_path]) == [tmp_path]


def save_v73(path, variables):
    """Writes as MATLAB does: HDF5 after a header, with each array transposed and text as 16-bit codes."""

    def put(group, name, value):
        if isinstance(value, dict):
            for key in value:
                put(group.require_group(name), key, value[key])
            return
        values = np.asarray(value)
        if values.dtype == object:
            for n, cell in enumerate(values):
                put(cells := group.file.require_group("#refs#"), f"{name}{n}", cell)
            group[name] = np.array([[cells[f"{name}{n}"].ref] for n in range(len(values))], h5py.ref_dtype)
        elif values.dtype.kind == "U":
            texts = np.char.ljust(np.atleast_1d(values), values.itemsize // 4)
            group[name] = np.array([list(map(ord, text)) for text in texts], np.uint16).T
        else:
            group[name] = np.atleast_2d(values).T
        group[name].attrs["MATLAB_class"] = np.bytes_({"O": "cell", "U": "char"}.get(values.dtype.kind, "double"))

    with h5py.File(path, "w", userblock_size=512) as file:
        put(file, "/", variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


LABCHART = {
    "data": np.round(1000 * np.concatenate([ECG[:1500:4], X[:1500], X[1500:]]) - 7).astype(np.int16),
    "datastart": [[1, -1], [376, 1876]],
    "dataend": [[375, -1], [1875, 4375]],
    "samplerate": [[500, 0], [2000, 2000]],
    "scaleoffset": np.full((2, 2), 7),
    "scaleunits": np.full((2, 2), 1e-3),
    "titles": ["ECG", "Channel 2"],
}
VARIABLES = {
    "labchart": LABCHART,
    "labchart with one channel": {
        "data": X,
        "datastart": [1, 2001],
        "dataend": [2000, N],
        "samplerate": [2000, 2000],
        "titles": "Mic",
    },
    "older labchart": {"data_block1": [ECG, X], "ticktimes_block1": TIME, "titles_block1": ["ECG", "Mic"]},
    "acqknowledge": {
        "data": np.c_[ECG, X],
        "labels": ["ECG100C", "DA100C"],
        "units": ["mV", "V"],
        "isi": 0.5,
        "isi_units": "ms",
    },
    "names in cells": {"data": [X, ECG], "channels": np.array(["mic", "EKG"], object), "Fs": 2000},
    "a rate each": {"ecg": ECG[::4], "fs_ecg": 500, "pcg": X, "fs_pcg": 2000},
    "a structure each": {"ecg": {"data": ECG[::4], "fs": 500}, "mic": {"data": X, "fs": 2000}},
    "beside its spectrogram": {"mel": np.outer(ECG[:20], X[:200]), "x": X, "dt": 0.0005},
}


@pytest.mark.parametrize("version", ["4", "7", "7.3"])
@pytest.mark.parametrize("name", VARIABLES)
def test_matlab_exports(tmp_path, name, version):
    if version == "7.3":
        save_v73(tmp_path / "a.mat", VARIABLES[name])
    else:
        is_old = version == "4" and "labchart" in name
        scipy.io.savemat(
            tmp_path / "a.mat", VARIABLES[name], format="4" if is_old else "5", do_compression=version == "7"
        )
    assert find_audio([tmp_path]) == [tmp_path / "a.mat"]
    audio, rate = hsjax.load_audio(tmp_path / "a.mat")
    assert rate == 2000 and np.allclose(audio, X, atol=1e-6)


def test_labchart_that_claims_more_than_it_holds(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", LABCHART | {"dataend": [[375, -1], [1875, 9000]]})
    with pytest.raises(hsjax.InputError, match="a.mat: .*do not fit its 4375 samples"):
        hsjax.load_audio(tmp_path / "a.mat")


def test_a_damaged_matlab_type_is_refused_before_it_can_crash_scipy(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"pcg": X})
    path.write_bytes(path.read_bytes().replace(b"pcg\0\x09\0", b"pcg\0\xff\xff"))
    with pytest.raises(hsjax.InputError, match="a.mat: .*of no known type"):
        hsjax.load_audio(path)


def test_hdf5_takes_its_rate_from_an_attribute_and_opens_no_other_file(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["pcg"] = ECG
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["visit/mic"], file["pcg"] = X, h5py.ExternalLink("other.h5", "pcg")
        file["visit/mic"].attrs["sample_rate"] = 2000
    audio, rate = hsjax.load_audio(tmp_path / "a.h5")
    assert rate == 2000 and np.allclose(audio, X)


@pytest.fixture(params=["Edf", "Bdf"])
def edf(request, tmp_path):
    signal = getattr(edfio, f"{request.param}Signal")
    signals = [signal(ECG[::4], 500, label="ECG II"), signal(X, 2000, label="Mic"), signal(X[:2], 1, label="HR")]
    getattr(edfio, request.param)(signals, annotations=[edfio.EdfAnnotation(1, None, "cough")]).write(
        tmp_path / "a.rec"
    )
    return tmp_path / "a.rec"


def test_edf_channels_keep_their_own_rates(edf):
    assert find_audio([edf.parent]) == [edf]
    for channel, expected, rate in (None, X, 2000), ("ecg", ECG[::4], 500), (2, X, 2000):
        audio, own_rate = hsjax.load_audio(edf, channel=channel)
        assert own_rate == rate and np.allclose(audio, expected, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_edf_headers_against_the_length(edf, caplog):
    content = edf.read_bytes()
    edf.write_bytes(content[:236] + b"-1      " + content[244:] + b"spare")
    assert len(hsjax.load_audio(edf)[0]) == N
    edf.write_bytes(content[:192] + content[192:].replace(b"DF+C", b"DF+D", 1).replace(b"+1\x14\x14", b"+9\x14\x14"))
    assert len(hsjax.load_audio(edf)[0]) == N and "recorded with pauses" in caplog.text
    for damaged in content[:-10], content[:236] + b"99999999" + content[244:], content[:252] + b"9999" + content[256:]:
        edf.write_bytes(damaged)
        with pytest.raises(hsjax.InputError, match="a.rec: the file is truncated"):
            hsjax.load_audio(edf)
