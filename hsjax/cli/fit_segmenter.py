"""usage: hsjax fit_segmenter --dataset=NAME --data_dir=... --workdir=DIR

Cross-validates the segmenter on a data set's labelled states, or without those on its ECG, then fits it on
folds 0-4. Writes segmenter.json, metrics.json, counts.csv and subjects.csv. hsjax compare takes the folder.
"""

import dataclasses
from collections.abc import Sequence

from hsjax.analysis.fitted_segmenter import save_segmenter
from hsjax.cli import flags
from hsjax.config import Options, option
from hsjax.data import DataConfig, load_dataset
from hsjax.errors import InputError
from hsjax.evaluation.formatting import with_interval
from hsjax.evaluation.sound_counts import SoundCounts, subgroups_by_recording
from hsjax.io.storage import local_path, write_text
from hsjax.io.text import format_csv
from hsjax.io.versioned import write_json
from hsjax.segmentation.decoding import default_segmenter
from hsjax.studies.segmenter import cross_validate_segmenter


@dataclasses.dataclass(frozen=True)
class FitConfig(Options):
    workdir: str = option("runs/segmenter", "A new or empty folder for the results.")
    context: int = option(4, "Frames on either side that the emissions see. Springer et al. use 0.", low=0, high=25)


def main(argv: Sequence[str]) -> int:
    data, config = flags.parse_flags(__doc__, argv, DataConfig(), FitConfig())
    workdir = local_path(config.workdir)
    if workdir.is_file() or any(workdir.glob("[!.]*")):
        raise InputError(f"{workdir}: not empty; choose another --workdir")
    # The shipped segmenter was fitted on CirCor, so only other data can judge it.
    shipped = None if data.dataset == "circor2022" else default_segmenter()
    dataset = load_dataset(data)
    segmenter, metrics, table = cross_validate_segmenter(dataset, context=config.context, baseline=shipped)
    save_segmenter(workdir / "segmenter.json", segmenter)
    infos = {info.name: info for info in dataset.infos}
    scored = SoundCounts.from_records([infos[row[0]] for row in table[1:]], [row[2:5] for row in table[1:]])
    write_text(workdir / "counts.csv", format_csv(table))
    write_text(workdir / "subjects.csv", subgroups_by_recording(dataset).to_csv([scored]))
    write_json(workdir / "metrics.json", metrics)
    print(f"{metrics['n']} recordings of {data.dataset}: F1 at 60 ms, out of fold, {with_interval(metrics, 'f1')}")
    if shipped:
        print(f"the shipped segmenter: {with_interval(metrics['baseline'], 'f1')}")
    for source, scores in metrics.get("per_source", {}).items():
        theirs = f"; shipped, {with_interval(metrics['baseline']['per_source'][source], 'f1')}" if shipped else ""
        print(f"source {source}, {scores['n']} recordings: {with_interval(scores, 'f1')}{theirs}")
    return 0
