"""A folder of simulated recordings, laid out as a user's study would be."""

import io
from pathlib import Path

import numpy as np
import soundfile

from hsjax.data.simulator import simulate
from hsjax.errors import InputError
from hsjax.io.storage import atomic
from hsjax.io.text import format_csv

_SITES = "AV", "MV"
_MURMURS = "holosystolic", "ejection", "late_systolic", "early_diastolic"
_SNR_OF_SOURCE = {"quiet": 30.0, "ward": 22.0}
_RATE, _SECONDS = 4000, 6.0


def write_simulated_study(folder: Path, *, n_patients: int, seed: int = 0) -> int:
    """Writes WAV files, `labels.csv`, and the `<patient>.txt` files that `hsjax challenge` reads.

    Returns the number of recordings. The folder must be new, empty, or hold only this same study.
    """
    files, rows = {}, [["file", "label", "patient", "source"]]
    rng = np.random.default_rng(seed)
    for number in range(n_patients):
        patient, (pair, has_murmur) = f"sim{number + 1:03d}", divmod(number, 2)
        source, heart_rate = list(_SNR_OF_SOURCE)[pair // len(_MURMURS) % 2], rng.uniform(55, 110)
        lines = [f"{patient} {len(_SITES)} {_RATE}"]
        for site in _SITES:
            recording = simulate(
                int(rng.integers(2**31)),
                seconds=_SECONDS,
                sample_rate=_RATE,
                heart_rate=heart_rate,
                murmur=_MURMURS[pair % len(_MURMURS)] if has_murmur else None,
                murmur_level=rng.uniform(0.1, 0.25),
                snr_db=_SNR_OF_SOURCE[source],
            )
            name, content = f"{patient}_{site}.wav", io.BytesIO()
            soundfile.write(content, recording.audio, _RATE, format="WAV")
            files[name] = content.getvalue()
            rows.append([name, "murmur" if has_murmur else "normal", patient, source])
            lines.append(f"{site} {name}")
        files[f"{patient}.txt"] = "".join(f"{line}\n" for line in lines).encode()
    files["labels.csv"] = format_csv(rows).encode()

    if folder.is_file() or any(not p.is_file() or p.read_bytes() != files.get(p.name) for p in folder.glob("[!.]*")):
        raise InputError(f"{folder}: holds other files; choose a new or empty folder")
    for name, data in files.items():
        with atomic(folder / name) as scratch:
            scratch.write_bytes(data)
    return len(rows) - 1
