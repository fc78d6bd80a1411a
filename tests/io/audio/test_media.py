"""Compressed and containerised files, written here by FFmpeg's encoders."""

import io
import socket
import tracemalloc

import av
import numpy as np
import pytest
import scipy.signal

import hsjax
from hsjax.io import limits
from hsjax.io.audio import ffmpeg
from hsjax.io.finding import find_audio

RATE, SECONDS = 48_000, 4
FORMATS = [
    ("mp3", "libmp3lame"),
    ("adts", "aac"),
    ("flac", "flac"),
    ("webm", "libopus"),
    ("matroska", "flac"),
    ("ogg", "libopus"),
    ("mpegts", "mp2"),
    ("ac3", "ac3"),
    ("au", "pcm_s16be"),
    ("wav", "libmp3lame"),
]
SEEKING_FORMATS = [("mp4", "aac"), ("mov", "pcm_s24le"), ("caf", "alac"), ("aiff", "pcm_s16be"), ("asf", "wmav2")]


class Pipe(io.RawIOBase):
    """An encoder cannot go back in it to state the length."""

    def __init__(self):
        self.content = bytearray()

    def writable(self):
        return True

    def write(self, data):
        self.content += data
        return len(data)


def sweep(rate=RATE):
    time = np.arange(SECONDS * rate) / rate
    return 0.3 * scipy.signal.chirp(time, 80, SECONDS, 400) * (time > 0.5)


def encoded(container, codec, *, piped=False, rate=RATE, samples=None, options=None):
    samples, file = sweep(rate) if samples is None else samples, Pipe() if piped else io.BytesIO()
    with av.open(file, "w", format=container, options=options) as output:
        stream = output.add_stream(codec, rate=rate, layout="mono", options={"b": "64000"})
        frame = av.AudioFrame.from_ndarray(samples[None].astype(np.float32), format="fltp", layout="mono")
        frame.rate, frame.pts = rate, 0
        output.mux([*stream.encode(frame), *stream.encode()])
    return bytes(file.content) if piped else file.getvalue()


def assert_is_sweep(path):
    (audio, _), expected = hsjax.load_audio(path, sample_rate=2000), sweep(2000)
    assert len(audio) / 2000 == pytest.approx(SECONDS, abs=0.1)
    assert scipy.signal.correlate(audio, expected).max() / (expected @ expected) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    "container, codec, piped",
    [(*pair, piped) for pair in FORMATS for piped in (False, True)] + [(*pair, False) for pair in SEEKING_FORMATS],
)
def test_whole_files_are_found_by_content_and_read_whole_with_no_warning(tmp_path, caplog, container, codec, piped):
    (tmp_path / "a.bin").write_bytes(encoded(container, codec, piped=piped))
    assert_is_sweep(*find_audio([tmp_path]))
    assert not caplog.text


@pytest.mark.parametrize(
    "container, codec, piped",
    [(*pair, False) for pair in FORMATS[:6] + SEEKING_FORMATS[:4]] + [(*pair, True) for pair in FORMATS[:6]],
)
def test_a_file_cut_short_gets_a_message(tmp_path, caplog, container, codec, piped):
    content = encoded(container, codec, piped=piped)
    (tmp_path / "cut").write_bytes(content[: len(content) * 6 // 10 + 7])
    try:
        hsjax.load_audio(tmp_path / "cut")
    except hsjax.InputError as error:
        assert "cut: the file is truncated" in str(error)
    else:
        assert (piped or container == "adts") and "may be truncated" in caplog.text


def test_joined_streams_keep_their_time_across_a_change_of_rate(tmp_path):
    (tmp_path / "a.mp3").write_bytes(encoded("mp3", "libmp3lame") + encoded("mp3", "libmp3lame", rate=32_000))
    audio, rate = hsjax.load_audio(tmp_path / "a.mp3")
    assert rate == RATE and len(audio) / rate == pytest.approx(2 * SECONDS, abs=0.2)


def test_a_long_file_is_counted_before_it_is_held(tmp_path, monkeypatch):
    (tmp_path / "a.flac").write_bytes(encoded("flac", "flac", piped=True, samples=np.tile(sweep(), 10)))
    whole, _ = hsjax.load_audio(tmp_path / "a.flac")
    monkeypatch.setattr(ffmpeg, "_VALUES_HELD", 10_000)
    np.testing.assert_array_equal(hsjax.load_audio(tmp_path / "a.flac")[0], whole)
    monkeypatch.setattr(limits, "MAX_SECONDS", 39)
    tracemalloc.start()
    with pytest.raises(hsjax.InputError, match="a.flac: too long"):
        hsjax.load_audio(tmp_path / "a.flac")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e5 + whole.nbytes / 10


@pytest.mark.parametrize(
    "text",
    [
        "#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXT-X-MEDIA-SEQUENCE:0\n#EXTINF:4,\n{target}\n#EXT-X-ENDLIST\n",
        "ffconcat version 1.0\nfile '{target}'\n",
    ],
)
def test_a_playlist_is_never_followed(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "real.mp3").write_bytes(encoded("mp3", "libmp3lame"))
    with socket.create_server(("127.0.0.1", 0)) as server:
        for target in "real.mp3", f"http://127.0.0.1:{server.getsockname()[1]}/a.mp3":
            (tmp_path / "list.mp3").write_text(text.format(target=target))
            with pytest.raises(hsjax.InputError, match="list.mp3: points to other files"):
                hsjax.load_audio(tmp_path / "list.mp3")
            with pytest.raises(hsjax.InputError, match="not readable"):  # Even if it were not recognised first.
                ffmpeg.decode(tmp_path / "list.mp3")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("codec", ["pcm_s16be", "pcm_s16le", "pcm_f32be"])
@pytest.mark.parametrize("length", [0, 8, 0x7F000008, 0xFFFFFFFF])
def test_an_aiff_that_was_written_to_a_pipe(tmp_path, codec, length):
    content = encoded("aiff", codec, piped=True, rate=2000)
    (tmp_path / "a.aiff").write_bytes(content.replace(b"SSND" + bytes(4), b"SSND" + length.to_bytes(4)))
    np.testing.assert_allclose(hsjax.load_audio(tmp_path / "a.aiff")[0], sweep(2000), atol=1e-4)
