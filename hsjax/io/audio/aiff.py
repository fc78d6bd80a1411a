"""AIFF files that were written to a pipe, and so state no length. FFmpeg refuses them."""

import os
import struct
from pathlib import Path

import numpy as np

from hsjax.io.audio.length_repair import PatchedFile, is_placeholder

_SOX_PLACEHOLDER = 0x7F000000
_OFFSET_FIELDS = 8  # They open the chunk of samples.


def decode(path: Path) -> tuple[np.ndarray, int] | None:
    """Returns None for a file that does state its length."""
    with PatchedFile(path) as file:
        size, form_size = os.fstat(file.fileno()).st_size, int.from_bytes(file.read(12)[4:8])
        while len(chunk := file.read(8)) == 8 and chunk[:4] != b"SSND":
            file.seek(int.from_bytes(chunk[4:]) + chunk[7] % 2, os.SEEK_CUR)
        stated, start = int.from_bytes(chunk[4:]), file.tell()
        is_unset = stated <= _OFFSET_FIELDS or abs(stated - _SOX_PLACEHOLDER) < 1 << 12 or is_placeholder(stated)
        if len(chunk) < 8 or not is_unset or form_size + 8 == size or not start < size < 1 << 32:
            return None
        file.patch(4, struct.pack(">I", size - 8))
        file.patch(start - 4, struct.pack(">I", size - start))
        return file.decode()
