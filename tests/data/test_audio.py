import numpy as np
import pytest
import soundfile

import hsjax


@pytest.mark.parametrize("name, subtype", [("a.wav", "PCM_16"), ("a b é.WAV", "FLOAT"), ("a.flac", "PCM_24")])
def test_reads_mono_float32_and_resamples(tmp_path, name, subtype):
    def tone(rate):
        return 0.25 * np.sin(2 * np.pi * 50 * np.arange(rate) / rate) + 0.1

    soundfile.write(tmp_path / name, np.column_stack([1.5 * tone(8000), 0.5 * tone(8000)]), 8000, subtype)
    audio, rate = hsjax.load_audio(tmp_path / name)
    assert (audio.dtype, rate) == (np.float32, 8000)
    np.testing.assert_allclose(audio, tone(8000), atol=1e-4)
    audio, rate = hsjax.load_audio(tmp_path / name, sample_rate=2000)
    assert (audio.dtype, rate) == (np.float32, 2000)
    np.testing.assert_allclose(audio, tone(2000), atol=5e-3)


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "directory"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("words"), "not readable as audio"),
        (lambda path: soundfile.write(path, np.zeros(0), 2000), "no samples"),
        (lambda path: soundfile.write(path, [0.0, np.nan], 2000, "FLOAT"), "not finite"),
    ],
)
def test_bad_file_is_named_with_its_cause(tmp_path, make, cause):
    make(tmp_path / "bad.wav")
    with pytest.raises(hsjax.InputError, match=f"bad.wav: .*{cause}"):
        hsjax.load_audio(tmp_path / "bad.wav")
