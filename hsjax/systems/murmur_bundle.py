"""Turning a murmur or findings run into the one file that `hsjax.analyze` reads."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from hsjax.analysis import Bundle, scoring
from hsjax.analysis.model.bundle import RUN_FILE
from hsjax.data import Dataset
from hsjax.io.storage import write_text
from hsjax.io.text import format_csv
from hsjax.io.versioned import member_names, read_json, write_json
from hsjax.training.classifier import Classifier
from hsjax.training.runs.store import RunStore
from hsjax.training.system import System

_RUN_FACTS = ("system", "system_options", "run_options", "tasks", "data_fingerprint", "shapes", "version")

_log = logging.getLogger(__name__)


def can_analyze(classifier: Classifier) -> bool:
    """Tells whether `hsjax.analyze` can use a murmur run.

    An analysis gives the probability of one positive class, reads nothing but audio, and has a fixed front end.
    """
    network, front_end = classifier.network, classifier.network.system.front_end
    return bool(network.tasks[0].positive) and not (network.covariates or front_end.whiten or front_end.is_trained)


def bundle_of(classifier: Classifier, folds: Sequence[str]) -> Bundle:
    """Returns the models of the given folds, uncalibrated."""
    names = [name for fold in folds for name in member_names(fold, classifier.description)]
    description = {name: classifier.description[name] for name in _RUN_FACTS}
    weights = {name: classifier.weights[name]["params"] for name in names}
    bundle = Bundle(description, weights, {fold: classifier.rules[fold] for fold in folds})
    if bundle.has_findings:  # It is scored as its file will hold it.
        return dataclasses.replace(bundle, weights=jax.tree.map(lambda x: np.float32(np.float16(x)), weights))
    return bundle


def write_bundle(workdir: Path, system: System, dataset: Dataset) -> None:
    """Analyses each scored recording with the model that was not trained on it, and calibrates the ensemble.

    Writes `murmur.npz`, `recordings.csv` and `analysis.json`. The scores use a calibration from the other folds.
    """
    classifier = Classifier(workdir, {system.name: system})
    if not can_analyze(classifier):
        needs = "a positive class, and no --covariates, --whiten or --trained_bands"
        _log.info("note: hsjax analyze cannot use this run, as it needs %s", needs)
        return
    folds = [name for name in classifier.rules if RunStore(workdir).fold(name).is_scored]
    summary, out = workdir / "analysis.json", workdir / RUN_FILE
    if out.exists() and summary.exists() and list(read_json(summary)["per_fold"]) == sorted(folds):
        return
    bundle = bundle_of(classifier, folds)
    members = {name: bundle.member(name) for name in folds}
    dataset, every_split = classifier.splits(dataset)
    splits = [split for split in every_split if split.name in members]
    findings = scoring.examine(dataset, {int(i): (s.name, members[s.name]) for s in splits for i in s.held_out})
    if not bundle.has_one_answer:
        calibration = scoring.fit_murmur_calibration([finding for finding in findings if finding.fold != "test"])
        bundle, findings = dataclasses.replace(bundle, calibration=calibration), scoring.cross_calibrate(findings)
    rows = [[field.name for field in dataclasses.fields(scoring.Finding)], *map(dataclasses.astuple, findings)]
    write_text(workdir / "recordings.csv", format_csv(rows))
    bundle.save(out)
    write_json(summary, scoring.summarize(findings, bundle.present_above))
