"""usage: hsjax tune SYSTEM --variants=FILE [--only=NAME,...] [--trial_flags=FLAGS] [FLAGS of hsjax train]

Chooses a variant for each fold by validation AUROC, and scores only that one on the fold's held-out records.
Writes trials.csv, metrics.json and each task's predictions in --workdir. FILE is as for hsjax sweep.
"""

import dataclasses
import shlex
from collections.abc import Sequence
from pathlib import Path

from hsjax.cli import flags
from hsjax.cli.scores import print_scores
from hsjax.cli.train import named_system
from hsjax.cli.variants import SweepConfig, parse_variants
from hsjax.config import option
from hsjax.errors import InputError
from hsjax.io.storage import local_path, write_text
from hsjax.io.text import format_csv
from hsjax.io.versioned import write_json
from hsjax.studies.tuning import Trial, tune
from hsjax.training import RunConfig, cluster
from hsjax.training.report import write_scores


@dataclasses.dataclass(frozen=True)
class TuneConfig(SweepConfig):
    trial_flags: str = option(
        "--seeds=1 --validation_fraction=0.2",
        "Flags for the trials alone. If empty, the winning trial is scored, and is not trained again.",
    )


def main(argv: Sequence[str]) -> int:
    system = named_system(__doc__, argv)
    common = flags.expand_presets(system.name, argv[1:])
    config, run, system = flags.parse_flags(__doc__, common, TuneConfig(), RunConfig(), system)
    variants = parse_variants(config, system, run)
    try:
        trials = parse_variants(config, system, run, shlex.split(config.trial_flags))
    except (InputError, ValueError) as error:
        raise InputError(f"--trial_flags: {error}") from error
    _, first = next(iter(variants.values()))
    workdir = local_path(run.workdir or f"runs/{Path(config.variants).stem}_{first.protocol}_tuned")
    result = tune(variants, trials, workdir)
    if cluster.is_writer():
        rows = [[*dataclasses.astuple(t), int(result.chosen[t.fold] == t.variant)] for t in result.trials]
        header = [*(field.name for field in dataclasses.fields(Trial)), "chosen"]
        write_text(workdir / "trials.csv", format_csv([header, *rows]))
        print(f"{system.name} on {first.data.dataset} data, protocol {first.protocol}: {workdir}")
        print(*(f"fold {fold} chose {name}" for fold, name in result.chosen.items()), sep="\n")
        facts = {"system": system.name, "dataset": first.data.dataset, "protocol": first.protocol}
        scores = write_scores(workdir, [result.predictions, *result.other_predictions])
        metrics = {**facts, "chosen": result.chosen, "folds": sorted(result.chosen), **scores}
        write_json(workdir / "metrics.json", metrics)
        print_scores(metrics)
    return 0
