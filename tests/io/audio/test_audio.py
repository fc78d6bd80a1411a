import struct

import av
import numpy as np
import pytest
import scipy.signal
import soundfile
import wfdb

import hsjax
from hsjax.io.audio.loading import change_rate
from hsjax.io.finding import find_audio


def tone(rate, seconds=2):
    time = np.arange(seconds * rate) / rate
    return 0.25 * np.sin(2 * np.pi * 50 * time) * np.sin(np.pi * time / seconds) ** 2


def write_m4a(path, samples, rate):
    with av.open(str(path), "w", format="ipod") as container:
        stream = container.add_stream("aac", rate=rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None].astype(np.float32), format="fltp", layout="mono")
        frame.rate, frame.pts = rate, 0
        container.mux([*stream.encode(frame), *stream.encode()])


def write_wfdb(path, names):
    signals = np.column_stack([tone(2000) if name in ("PCG", "mic") else np.cos(np.arange(4000)) for name in names])
    wfdb.wrsamp(path.stem, 2000, ["mV"] * len(names), names, signals, fmt=["16"] * len(names), write_dir=path.parent)


def assert_is_tone(path, tolerance=2e-3):
    audio, rate = hsjax.load_audio(path, sample_rate=2000)
    assert (audio.dtype, rate) == (np.float32, 2000)
    np.testing.assert_allclose(audio, tone(2000), atol=tolerance)


@pytest.mark.parametrize(
    "name, rate, options, tolerance",
    [
        ("a.wav", 333, {"subtype": "PCM_U8"}, 0.015),
        ("a b.WAV", 13742, {"subtype": "PCM_16"}, 2e-3),
        ("심음 é.wav", 192_000, {"subtype": "PCM_24", "format": "WAVEX"}, 2e-3),
        ("a.wav", 8000, {"subtype": "PCM_32", "format": "RF64"}, 2e-3),
        ("a.wav", 8000, {"subtype": "DOUBLE"}, 2e-3),
        ("named_wrongly.mp3", 8000, {"subtype": "FLOAT", "format": "WAV"}, 2e-3),
        ("a.flac", 44100, {}, 2e-3),
        ("a.ogg", 44100, {}, 0.02),
        ("a.mp3", 44100, {}, 0.02),
    ],
)
def test_every_format_gives_the_same_sound(tmp_path, name, rate, options, tolerance):
    soundfile.write(tmp_path / name, tone(rate), rate, **options)
    assert hsjax.load_audio(tmp_path / name)[1] == rate
    assert_is_tone(tmp_path / name, tolerance)


def test_m4a(tmp_path):
    write_m4a(tmp_path / "a.M4A", tone(44100), 44100)
    assert_is_tone(*find_audio([tmp_path]), 0.02)


@pytest.mark.parametrize("gains", [(1.5, 0.5), (1, 0), (0, 1), (1, -1), (1, 0.001, 1)])
def test_dead_and_inverted_channels_take_nothing_away(tmp_path, gains):
    soundfile.write(tmp_path / "a.wav", np.outer(tone(2000), gains), 2000, "FLOAT")
    assert_is_tone(tmp_path / "a.wav")


def test_an_offset_survives_resampling_without_ringing(tmp_path):
    soundfile.write(tmp_path / "a.wav", tone(8000) + 0.5, 8000)
    np.testing.assert_allclose(hsjax.load_audio(tmp_path / "a.wav", sample_rate=2000)[0], tone(2000) + 0.5, atol=2e-3)


def riff(*, riff_size=None, data_size=None, before=b"", after=b""):
    samples = (tone(2000) * 32768).astype("<i2").tobytes()
    body = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 1, 2000, 4000, 2, 16) + before
    body += b"data" + struct.pack("<I", len(samples) if data_size is None else data_size) + samples + after
    return b"RIFF" + struct.pack("<I", len(body) if riff_size is None else riff_size) + body


@pytest.mark.parametrize(
    "options",
    [
        {"riff_size": 36, "data_size": 0},
        {"riff_size": 0, "data_size": 0},
        {"riff_size": 0xFFFFFFFF, "data_size": 0xFFFFFFFF},
        {"riff_size": 0x7FFFF024, "data_size": 0x7FFFF000},
        {"riff_size": 2036, "data_size": 2000},
        {"data_size": 90_000},
        {"riff_size": 8044, "data_size": 8044},
        {"riff_size": 8080, "data_size": 8036},
        {"before": b"junk\x03\0\0\0odd\0", "after": b"LIST\x0c\0\0\0INFOISFT\0\0\0\0"},
    ],
)
def test_wrong_lengths_and_extra_chunks(tmp_path, options):
    (tmp_path / "a.wav").write_bytes(riff(**options))
    assert_is_tone(tmp_path / "a.wav")


@pytest.mark.parametrize("names", [["ECG", "PCG"], ["II", "mic"]])
def test_wfdb_gives_the_pcg_by_any_of_its_names(tmp_path, names):
    write_wfdb(tmp_path / "r", names)
    assert find_audio([tmp_path]) == [tmp_path / "r.hea"]
    for name in "r", "r.hea", "r.dat":
        assert_is_tone(tmp_path / name)


def test_wfdb_faults(tmp_path):
    write_wfdb(tmp_path / "ecg", ["ECG"])
    with pytest.raises(hsjax.InputError, match="ecg.hea: no channel is named PCG"):
        hsjax.load_audio(tmp_path / "ecg.hea")
    write_wfdb(tmp_path / "r", ["PCG"])
    (tmp_path / "r.dat").write_bytes(bytes(100))
    with pytest.raises(hsjax.InputError, match="r.hea: .*truncated"):
        hsjax.load_audio(tmp_path / "r.hea")
    (tmp_path / "r.dat").unlink()
    with pytest.raises(hsjax.InputError, match="r.hea: its signal file r.dat is missing"):
        hsjax.load_audio(tmp_path / "r.hea")


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3", "m4a"])
def test_a_truncated_file_is_refused(tmp_path, rng, suffix):
    path = tmp_path / f"cut.{suffix}"
    (write_m4a if suffix == "m4a" else soundfile.write)(path, rng.uniform(-0.3, 0.3, 64_000), 16_000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    with pytest.raises(hsjax.InputError, match=f"cut.{suffix}: the file is truncated"):
        hsjax.load_audio(path)


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "directory"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("words"), "not readable as audio"),
        (lambda path: path.write_bytes(riff()[:30]), "truncated"),
        (lambda path: path.write_bytes(riff(riff_size=40_000_036, data_size=40_000_000)), "too long.*2 hours"),
        (lambda path: soundfile.write(path, np.zeros(9), 5), "rate of 5 Hz"),
        (lambda path: soundfile.write(path, np.zeros(0), 2000), "no samples"),
        (lambda path: soundfile.write(path, [0.0, np.nan], 2000, "FLOAT"), "not finite"),
    ],
)
def test_bad_file_is_named_with_its_cause(tmp_path, make, cause):
    make(tmp_path / "bad.wav")
    with pytest.raises(hsjax.InputError, match=f"bad.wav: .*{cause}"):
        hsjax.load_audio(tmp_path / "bad.wav")


def test_a_folder_yields_each_recording_once(tmp_path):
    for name in "a.wav", "a.hea", "a.tsv", "._a.wav", "sub/b.FLAC", "__MACOSX/c.wav":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert find_audio([tmp_path, tmp_path / "a.wav"]) == [tmp_path / "a.wav", tmp_path / "sub/b.FLAC"]


def test_recordings_from_other_devices(shared_data):
    durations = {path.name: hsjax.load_audio(path) for path in find_audio([shared_data / "recordings"])}
    durations = {name: len(audio) / rate for name, (audio, rate) in durations.items()}
    assert len(durations) == 9
    for name, seconds in ("S1S2_Apex.m4a", 30.72), ("pypcg_8bit_333hz.wav", 60), ("float32_stereo_single_S2.wav", 0.49):
        assert durations[name] == pytest.approx(seconds, abs=0.05)


def test_a_physionet_header_reads_as_its_wav(shared_data):
    header = next((shared_data / "sample").rglob("*_AV.hea"))
    np.testing.assert_allclose(
        *(x / np.abs(x).max() for x, _ in map(hsjax.load_audio, (header, header.with_suffix(".wav")))), atol=1e-6
    )


@pytest.mark.parametrize("up, down", [(2000, 4000), (2000, 44100), (2000, 333), (4000, 1000), (2, 3)])
@pytest.mark.parametrize("size", [1, 7, 5001])
def test_resampling_equals_scipys(rng, up, down, size):
    x = rng.normal(3, size=size).astype(np.float32)
    expected = scipy.signal.resample_poly(x, up, down, padtype="mean")
    np.testing.assert_allclose(change_rate(x, down, up), expected, rtol=0, atol=2e-6, strict=True)
