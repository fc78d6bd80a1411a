"""usage: hsjax evaluate [--checkpoint=RUN_FOLDER] --dataset=NAME --data_dir=DIR [--refit] [--out_dir=DIR]

Scores a finished run on other labelled data, with no training. Without --checkpoint, it scores the shipped model's
murmur probability as a test of every other class against the healthy one, or of --positive_class against the rest.
With --refit, it also fits the run's calibration and thresholds to this data, and cross-validates that. --out_dir is
then a run that predicts with them, and the frozen model's scores are in its folder frozen/.
"""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from typing import Any

from hsjax.analysis import scoring
from hsjax.analysis.model import bundle
from hsjax.cli import flags
from hsjax.cli.predict import EmbeddingsConfig
from hsjax.cli.run_flags import CheckpointConfig
from hsjax.cli.scores import report_scores
from hsjax.compat.stored_runs import is_calibrated
from hsjax.config import option, override
from hsjax.data import DataConfig, Dataset, load_dataset
from hsjax.data.catalog import load_with_classes
from hsjax.data.records import DEVELOPMENT_FOLDS, PATIENT_PREFIX
from hsjax.errors import InputError
from hsjax.evaluation.subjects import Subjects
from hsjax.io.storage import local_path
from hsjax.studies.robustness import refitting
from hsjax.studies.robustness.class_maps import mapping_advice, with_mapped_classes
from hsjax.studies.robustness.transfer import leak_warnings, score_on_other_data
from hsjax.training import Classifier
from hsjax.training.options import require_sensitivity
from hsjax.training.runs.report import score_by
from hsjax.training.runs.store import RunStore
from hsjax.training.splits.protocols import primary_tasks

_NAMING_LABELS = {"targets", "numeric_targets", "label_column", "positive_class", "classes"}

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class EvaluateConfig(EmbeddingsConfig):
    folds: tuple[str, ...] = option(DEVELOPMENT_FOLDS, "The folds to score.")
    out_dir: str = option("", "A new or empty folder for predictions.csv and metrics.json.")
    classes: tuple[str, ...] = option(
        (), "The run's class for each of the data's: N=normal,AS=abnormal. Others are left out."
    )
    task: str = option("", "With --classes: the run's task that they belong to. Empty means its first.")
    refit: bool = option(False, "Refit the calibration and the thresholds to this data.")
    sensitivity: float = option(0.0, "Refit, with each threshold set for this sensitivity. 0: as in the run.", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_sensitivity(self.sensitivity)
        if self.task and not self.classes:
            raise InputError("--task needs --classes; to choose the data's tasks, give --targets")


def main(argv: Sequence[str]) -> int:
    checkpoint, data, config = flags.parse_flags(__doc__, argv, CheckpointConfig(), DataConfig(), EvaluateConfig())
    out, refits = local_path(config.out_dir), bool(config.refit or config.sensitivity)
    if config.out_dir and out.exists() and (out.is_file() or any(out.iterdir())):
        raise InputError(f"{out}: not empty; choose another --out_dir")
    run = loaded = checkpoint.load() if checkpoint.checkpoint or refits or config.classes or config.embeddings else None
    if run:
        run.use_embeddings(config.embeddings)
    if run and refits and config.out_dir and out.resolve().is_relative_to(run.path.resolve()):
        raise InputError(f"{out}: lies in the run, which a refit never changes; choose another --out_dir")
    model, is_shipped = bundle.shipped(), not loaded or loaded.is_shipped
    if loaded and loaded.bundle and is_shipped and not (refits or config.classes):
        run, model = None, loaded.bundle  # A copy of a shipped model is scored just as that is.
    if is_shipped and data.dataset == "circor2022" and set(config.folds) != {"test"}:
        raise InputError("the shipped model was trained on folds 0-4 of circor2022; its model card has fair scores")
    dataset = _load_for_run(run, data, argv) if run else load_dataset(data)
    if run and config.classes:
        dataset = with_mapped_classes(dataset, run.task(config.task or None), config.classes)
    names = {task.name for task in (primary_tasks(dataset.tasks) if run else dataset.tasks[:1])}
    indices = [i for i, info in enumerate(dataset.infos) if info.fold in config.folds and names & set(info.labels)]
    if not indices:
        raise InputError(f"{dataset.name}: no labelled recording belongs to folds {', '.join(config.folds)}")
    if run:
        tables = score_on_other_data(
            run, dataset, indices, by_positive=bool(data.positive_class and not config.classes)
        )
    elif len(primary_tasks(dataset.tasks)) > 1 or dataset.tasks[0].is_numeric:
        raise InputError("the shipped model is scored on one column of classes; give one of --targets, or --checkpoint")
    else:
        tables = [scoring.screen(dataset, indices, model, by_positive=bool(data.positive_class))]
    inherited = RunStore(run.path).warnings() if run else []
    warnings = leak_warnings(loaded, dataset, indices) + (run.embeddings.warnings if run and run.embeddings else [])
    warnings += [f"from the run: {text.removeprefix('from the run: ')}" for text in inherited if text not in warnings]
    refit = refitting.refit_to_site(run, tables, config.sensitivity) if run and refits else None
    for warning in warnings + (refit.warnings if refit else []):
        _log.warning("warning: %s", warning)
    warnings += dataset.warnings  # They were logged when the sheets were read.
    facts = {"dataset": data.dataset, "score_by": score_by(dataset), "warnings": warnings}
    subjects = Subjects.of(dataset)
    if not (run and refit):
        report_scores(tables, facts, config.out_dir, subjects=subjects)
        return 0
    print("The frozen model:")
    report_scores(tables, facts, config.out_dir and str(out / "frozen"), subjects=subjects)
    print("\nAfter the refit, cross-validated on this data:")
    report_scores(refit.tables, facts | {"warnings": warnings + refit.warnings}, config.out_dir, subjects=subjects)
    if config.out_dir:
        refitting.save_refitted(out, run, refit, dataset, indices)
    print(
        f"\nPredict with --checkpoint={config.out_dir}"
        if config.out_dir
        else "\n--out_dir would save the refitted run."
    )
    return 0


def _load_for_run(run: Classifier, data: DataConfig, argv: Sequence[str]) -> Dataset:
    """Loads the data with the run's covariates. For a folder, its targets and --score_by are the defaults too."""
    run.require_subject_tasks()
    stored, typed = run.description["run_options"], flags.names_in(argv)
    is_former = not is_calibrated(run.description) and "classes" not in typed  # Calibration came after release 0.3.
    load = functools.partial(load_with_classes, tasks=run.tasks) if is_former else load_dataset
    wanted: dict[str, Any] = {"covariates": [covariate.name for covariate in run.network.covariates]}
    wanted["missing_codes"] = [*stored.get("missing_codes", []), *data.missing_codes]
    wanted["channels"] = list(data.channels) or run.channels
    if data.dataset == "folder" and "score_by" not in typed:
        wanted["score_by"] = stored.get("score_by", data.score_by)
    targets = {name: stored.get(name, []) for name in ("targets", "numeric_targets")}
    if data.dataset != "folder" or typed & _NAMING_LABELS or not any(targets.values()):
        return load(override(data, wanted))
    try:
        return load(override(data, wanted | targets))
    except InputError as error:
        try:
            dataset = load_dataset(override(data, wanted | {"score_by": data.score_by}))
        except InputError:
            raise error from None
        has_patients = any(info.group.startswith(PATIENT_PREFIX) for info in dataset.infos)
        score_by_flag = " --score_by=recording" * (wanted.get("score_by") == "patient" and not has_patients)
        raise InputError(f"{error}{mapping_advice(run.tasks, dataset.tasks[0], score_by_flag)}") from error
