"""usage: hsjax challenge [--checkpoint=RUN_FOLDER] DATA OUT

Writes OUT/<patient>.csv, in the format of the PhysioNet Challenge 2022, for each DATA/<patient>.txt.
Without --checkpoint it uses the shipped model. It reads no label and no .tsv file.
A patient with no usable recording is referred: Unknown and Abnormal.
"""

from collections.abc import Sequence
from pathlib import Path

import tqdm

from hsjax.cli import flags
from hsjax.cli.process import for_each
from hsjax.cli.run_flags import CheckpointConfig
from hsjax.data import RecordInfo, Recording
from hsjax.data.datasets.circor_files import find_patients, read_patient
from hsjax.data.records import MURMUR, OUTCOME, LazyRecordings
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.io.storage import local_path, write_text
from hsjax.studies.robustness.transfer import warn_of_leaks
from hsjax.training import Classifier, Decision

_REFERRAL = {
    MURMUR.name: Decision("Unknown", {"Present": 0.0, "Unknown": 1.0, "Absent": 0.0}),
    OUTCOME.name: Decision("Abnormal", {"Abnormal": 0.5, "Normal": 0.5}),
}


def main(argv: Sequence[str]) -> int:
    paths, (config, reading) = flags.parse(__doc__, argv, CheckpointConfig(), flags.ChannelConfig())
    if len(paths) != 2:
        raise InputError("give the folders DATA and OUT; see --help")
    patients, out = find_patients(Path(paths[0])), local_path(paths[1])
    if not patients:
        raise InputError(f"{paths[0]}: holds no <patient>.txt file")
    classifier = config.load()
    if MURMUR not in classifier.network.tasks:
        raise InputError(f"{config.checkpoint}: not trained on the challenge's tasks; use --dataset=circor2022")
    usable: list[Path] = []
    progress = tqdm.tqdm(patients, unit="patient", disable=None)
    status = max([_answer(classifier, path, out, reading, usable) for path in progress])

    def read_again(index: int) -> Recording:
        with notices.unlogged():
            return reading.load(usable[index], min_seconds=classifier.min_seconds)

    warn_of_leaks(classifier, LazyRecordings(read_again, range(len(usable))))
    return status


def _answer(
    classifier: Classifier, description: Path, out: Path, reading: flags.ChannelConfig, usable: list[Path]
) -> int:
    listed: dict[Path, RecordInfo] = {}
    recordings = []

    def load(path: Path) -> None:
        recordings.append(reading.load(path, min_seconds=classifier.min_seconds, info=listed[path]))
        usable.append(path)

    status = for_each([description], lambda path: listed.update(read_patient(path, labels=False)))
    status |= for_each(listed, load)
    decisions = classifier.predict(*recordings) if recordings else _REFERRAL
    if OUTCOME.name not in decisions:  # Older releases of CirCor have no outcomes to train on.
        healthy = decisions[MURMUR.name].probabilities["Absent"]
        prediction = "Normal" if decisions[MURMUR.name].prediction == "Absent" else "Abnormal"
        decisions[OUTCOME.name] = Decision(prediction, {"Abnormal": 1 - healthy, "Normal": healthy})
    columns = [
        (name, str(int(decisions[task.name].prediction == name)), f"{decisions[task.name].probabilities[name]:.7g}")
        for task in (MURMUR, OUTCOME)
        for name in task.classes
    ]
    lines = [f"#{description.stem}", *(",".join(row) for row in zip(*columns, strict=True))]
    write_text(out / f"{description.stem}.csv", "\n".join(lines) + "\n")
    return status
