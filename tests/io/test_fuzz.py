"""Damaged files give samples or an InputError, within a cap on time and memory. It runs itself as a script."""

import io
import logging
import os
import resource
import subprocess
import sys
import warnings
from pathlib import Path

import edfio
import numpy as np
import pytest
import scipy.io
import soundfile

from hsjax import InputError
from hsjax.data.sheets.columns import ColumnConfig
from hsjax.data.sheets.layout import SheetQuery
from hsjax.data.sheets.reading import read_file
from hsjax.io.audio.loading import decode
from hsjax.io.finding import audio_below
from hsjax.io.lab_exports.channels import select

ROUNDS = 80
EXTREMES = b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", bytes(4), b"9999999999", b"-1", b"\n", b",", b'"', b"1e999"


def originals():
    x = np.sin(np.arange(600) / 3) / 2
    files = {}
    for name, options in {"a.wav": {}, "b.wav": {"format": "RF64"}, "a.flac": {}, "a.ogg": {}, "a.mp3": {}}.items():
        content = io.BytesIO()
        soundfile.write(content, x, 8000, **{"format": name[2:]} | options)
        files[name] = content.getvalue()
    edfio.Edf([edfio.EdfSignal(x, 300, label="PCG")], annotations=[]).write(content := io.BytesIO())
    files["a.edf"] = content.getvalue()
    rows = "".join(f"{n / 8000}\t{v:.2f}\t{v * v:.2f}\t#* a\n" for n, v in enumerate(x[:150]))
    files["b.txt"] = 2 * f"Interval=\t0.125 ms\nChannelTitle=\tA\tB\n{rows}".encode()
    scipy.io.savemat(content := io.BytesIO(), {"s": {"x": x[:100].astype("f4"), "unit": "V"}, "fs": 8000})
    files["a.mat"] = content.getvalue()
    np.save(content := io.BytesIO(), x)
    return files | {
        "a.npy": content.getvalue(),
        "a.txt": ("# fs=8000\ntime (s),pcg\n" + "".join(f"{n / 8000},{v:.3f}\n" for n, v in enumerate(x))).encode(),
        "r.hea": b"r 2 100 100\nr.dat 16 200 16 0 0 0 0 ECG\nr.dat 16x4 200 16 0 0 0 0 PCG\n",
        "sheet.csv": b"title\nfile,normal,murmur,Patient No,fold\na.wav,0,1,P1,1\nb.wav,0,1,,\nc.wav,1,0,P2,5\n",
    }


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(len(content) + 1, rng.choice([64, 10**6]))))
        piece = [rng.bytes(1), EXTREMES[rng.integers(len(EXTREMES))], b""][rng.integers(3)]
        content[at : at + [len(piece), 0, 1, 10**6][rng.choice(4, p=[0.6, 0.15, 0.15, 0.1])]] = piece
    return bytes(content)


def fuzz(folder):
    """It calls the decoders directly, beneath the net that `load_audio` holds for their surprises."""
    rng, outcomes = np.random.default_rng(0), set()
    (folder / "r.dat").write_bytes(rng.bytes(1000))
    for name, content in originals().items():
        for _ in range(ROUNDS):
            (folder / name).write_bytes(damaged(content, rng))
            try:
                audio_below(folder)
                if name == "sheet.csv":
                    read_file(folder / name, SheetQuery(ColumnConfig(), lambda cell: cell.endswith(".wav")))
                else:
                    select(folder / name, decode(folder / name, 8000))
                outcomes.add((name, "read"))
            except InputError as error:
                assert name in str(error)
                outcomes.add((name, "refused"))
        (folder / name).unlink()
    assert len(outcomes) == 2 * len(originals()), outcomes


@pytest.mark.slow
def test_damaged_files_raise_nothing_but_input_errors(tmp_path):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # Its threads' buffers would count against the cap.
    result = subprocess.run([sys.executable, "-P", __file__, tmp_path], env=environment, capture_output=True, text=True)
    assert result.returncode == 0 and "Traceback" not in result.stderr, result.stderr[-3000:]


if __name__ == "__main__":
    logging.disable()
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (200, 200))
    fuzz(Path(sys.argv[1]))
