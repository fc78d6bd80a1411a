"""What identifies a run: its system, options, tasks and data. Every checkpoint carries it, and it holds no path."""

import dataclasses
import hashlib
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from hsjax import __version__
from hsjax.compat.stored_runs import RUN_VERSION
from hsjax.config import flatten, override
from hsjax.data import Dataset, Task
from hsjax.errors import InputError
from hsjax.training.arrays import PerFrame, PerSample
from hsjax.training.inputs.covariates import Covariate
from hsjax.training.inputs.window_cache import digests_for
from hsjax.training.options import RunConfig
from hsjax.training.runs.edits import code_of
from hsjax.training.system import System

Description = dict[str, Any]

_log = logging.getLogger(__name__)


def describe(system: System, run: RunConfig, dataset: Dataset, covariates: Sequence[Covariate]) -> Description:
    """Returns the description of a new run."""
    code = code_of(system)
    return ({"code": code} if code else {}) | {
        "version": RUN_VERSION,
        "hsjax_version": __version__,  # For the reader only. It is no part of the run's `identity`.
        "system": system.name,
        "system_class": class_name(system),
        "system_options": flatten(system, changeable=False),
        "run_options": flatten(run, changeable=False),
        "tasks": [dataclasses.asdict(task) for task in system.choose_tasks(dataset)],
        "covariates": [dataclasses.asdict(covariate) for covariate in covariates],
        "data_fingerprint": dataset.identity,
        "audio_fingerprint": audio_fingerprint(dataset),
    }


def audio_fingerprint(dataset: Dataset) -> str:
    """Hashes the recordings alone, whatever their labels, folds and order."""
    return hashlib.sha256(" ".join(sorted(dataset.digests)).encode()).hexdigest()[:20]


def arrays_fingerprint(system: System, dataset: Dataset, used: Sequence[int]) -> dict[str, str]:
    """Hashes the named arrays that the data's fingerprint may not cover, if the system has any."""
    arrays, digest = system.declared(), hashlib.sha256()
    has_more_of_recordings = bool(arrays.of(PerSample)) or bool(arrays.of(PerFrame))
    if has_more_of_recordings:
        digest.update(" ".join(digests_for(system.front_end, dataset, used).values()).encode())
    for index in used if arrays.facts else ():
        digest.update(b"".join(value.tobytes() for value in arrays.of_recording(dataset.infos[index]).values()))
    return {"named_arrays": digest.hexdigest()[:20]} if has_more_of_recordings or arrays.facts else {}


def class_name(system: System) -> str:
    """Names a system's class as the commands take it. It is only ever shown, and never imported."""
    return f"{type(system).__module__}:{type(system).__qualname__}"


def stored_system(description: Description, systems: Mapping[str, System]) -> System:
    """Gives the stored options to the system of the stored name. It imports nothing: the caller must supply it."""
    name, trained_as = description["system"], description.get("system_class", "")
    advice = f"name its class, as in --system={trained_as or 'module:Class'}"
    if name not in systems:
        raise InputError(f"holds the system {name!r}, not one of {', '.join(systems)}; {advice}")
    if trained_as and not trained_as.startswith("hsjax.") and class_name(systems[name]).startswith("hsjax."):
        _log.warning("warning: the run was trained by a subclass of %s, which may predict otherwise; %s", name, advice)
    return override(systems[name], description["system_options"])


def stored_tasks(description: Description) -> tuple[Task, ...]:
    """Rebuilds the tasks."""
    return tuple(Task(**_with_tuples(task)) for task in description["tasks"])


def stored_covariates(description: Description) -> tuple[Covariate, ...]:
    """Rebuilds the covariates."""
    return tuple(Covariate(**_with_tuples(covariate)) for covariate in description["covariates"])


def differences(stored: Description, wanted: Description, defaults: Mapping[str, Any]) -> list[str]:
    """Lists what another run has otherwise. `defaults` stands in for options that are newer than the stored one."""
    old, new = {**defaults, **identity(stored)}, identity(wanted)
    old = {"named_arrays": new.get("named_arrays")} | old  # Release 0.3 and before stored no such hash.
    names = ["system"] if old["system"] != new["system"] else [name for name in new if old[name] != new[name]]
    return [f"{name} was {old[name]}, now {new[name]}" for name in names]


def identity(description: Description) -> dict[str, Any]:
    """Returns, by name, all that two descriptions of the same run have in common."""
    options = description["system_options"] | description["run_options"]
    options |= {"init_from": description.get("initial_weights", "none")}
    options |= {"other_sounds": description.get("other_sounds", "none")}
    options |= {name: description[name] for name in ["named_arrays"] if name in description}
    return {"system": description["system"], **options, "data_fingerprint": description["data_fingerprint"]}


def _with_tuples(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
