"""Files to arrays and rows, and back: audio, sheets, downloads and atomic writes. It knows nothing of hearts."""

from hsjax.io.audio.loading import load_audio

__all__ = ["load_audio"]
