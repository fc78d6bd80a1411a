"""A folder of simulated recordings, laid out as a user's study would be."""

import io
from pathlib import Path

import numpy as np

from hsjax.data.simulator import simulate
from hsjax.errors import InputError, require
from hsjax.io.storage import atomic
from hsjax.io.text import format_csv

_SITES = "AV", "MV"
_MURMURS = "holosystolic", "ejection", "late_systolic", "early_diastolic"
_FINDINGS = {
    "Systolic": ("holosystolic", "ejection", "late_systolic"),
    "Diastolic": ("early_diastolic",),
    "Regurgitation": ("holosystolic", "late_systolic", "early_diastolic"),
}
_SNR_OF_SOURCE = {"quiet": 30.0, "ward": 22.0}
_RATE, _SECONDS = 4000, 6.0


def write_simulated_study(folder: Path, *, n_patients: int, seed: int = 0, murmur_gain: float = 1.0) -> int:
    """Writes WAV files, `labels.csv`, `patients.csv`, and the `<patient>.txt` files that `hsjax challenge` reads.

    Returns the number of recordings. The folder must be new, empty, or hold only this same study.
    """
    soundfile = require("soundfile", "writing WAV files")
    files, rows = {}, [["file", "label", "patient", "source", *_FINDINGS, "Heart_rate"]]
    people = [["patient", "Age", "Sex"]]
    rng, details = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    for number in range(n_patients):
        patient, (pair, has_murmur) = f"sim{number + 1:03d}", divmod(number, 2)
        source, heart_rate = list(_SNR_OF_SOURCE)[pair // len(_MURMURS) % 2], rng.uniform(55, 110)
        murmur = _MURMURS[pair % len(_MURMURS)] if has_murmur else None
        findings = [*(str(int(murmur in murmurs)) for murmurs in _FINDINGS.values()), f"{heart_rate:.0f}"]
        age, sex = details.integers(20, 76) + 10 * has_murmur, details.choice(["female", "male"])
        people.append([patient, str(age), str(sex)])
        lines = [f"{patient} {len(_SITES)} {_RATE}"]
        for site in _SITES:
            recording = simulate(
                int(rng.integers(2**31)),
                seconds=_SECONDS,
                sample_rate=_RATE,
                heart_rate=heart_rate,
                murmur=murmur,
                murmur_level=murmur_gain * rng.uniform(0.1, 0.25),
                snr_db=_SNR_OF_SOURCE[source],
            )
            name, content = f"{patient}_{site}.wav", io.BytesIO()
            soundfile.write(content, recording.audio, _RATE, format="WAV")
            files[name] = content.getvalue()
            rows.append([name, "murmur" if has_murmur else "normal", patient, source, *findings])
            lines.append(f"{site} {name}")
        files[f"{patient}.txt"] = "".join(f"{line}\n" for line in lines).encode()
    files["labels.csv"], files["patients.csv"] = format_csv(rows).encode(), format_csv(people).encode()

    same = {*files.items(), ("labels.csv", format_csv(row[:4] for row in rows).encode())}  # Also as first released.
    if folder.is_file() or any(not p.is_file() or (p.name, p.read_bytes()) not in same for p in folder.glob("[!.]*")):
        raise InputError(f"{folder}: holds other files; choose a new or empty folder")
    for name, data in files.items():
        with atomic(folder / name) as scratch:
            scratch.write_bytes(data)
    return len(rows) - 1
