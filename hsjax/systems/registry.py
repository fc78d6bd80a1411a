"""The systems by name, their presets, and their finished runs."""

import importlib
import logging
import os
import sys
from typing import Any

from hsjax.analysis.model.bundle import model_path
from hsjax.config import flatten, override
from hsjax.errors import InputError
from hsjax.flags import parse_flags
from hsjax.presets import preset_flag
from hsjax.systems.baseline import BaselineSystem
from hsjax.systems.cnn_vit import CNNViTSystem
from hsjax.systems.covariates import CovariatesSystem
from hsjax.systems.feature_cnn import FeatureCNNSystem
from hsjax.systems.findings import FindingsSystem
from hsjax.systems.lcacnn import LCACNNSystem
from hsjax.systems.loaded_run import LoadedRun
from hsjax.systems.mcheart import MCHeartSystem
from hsjax.systems.murmur import MurmurSystem
from hsjax.systems.panet import PANetSystem
from hsjax.systems.probe import ProbeSystem
from hsjax.training import RunConfig, System

_PAPERS = PANetSystem(), CNNViTSystem(), MCHeartSystem(), LCACNNSystem(), FeatureCNNSystem()
_OTHERS = MurmurSystem(), FindingsSystem(), ProbeSystem(), BaselineSystem(), CovariatesSystem()
SYSTEMS: dict[str, System] = {system.name: system for system in (*_PAPERS, *_OTHERS)}

NamedSystem = str | System | type[System]

_log = logging.getLogger(__name__)


def find_system(system: NamedSystem) -> System:
    """Returns a system with its default options, given its name, its class, or `module:Class`.

    The module is imported from the current folder or from anywhere that Python looks, which runs its code.
    """
    found: Any = (SYSTEMS.get(system) or _imported(system)) if isinstance(system, str) else system
    if isinstance(found, type) and issubclass(found, System):
        try:
            found = found()  # type: ignore[call-arg]
        except TypeError as error:
            raise InputError(f"{system}: it needs a build_model, and a default for its front_end ({error})") from error
    if not isinstance(found, System):
        raise InputError(f"{system}: not a subclass of hsjax.training.System")
    return found


def load_preset(system: NamedSystem, preset: str, **options: Any) -> tuple[System, RunConfig]:
    """Returns the two arguments of `training.run_experiment`, as `hsjax train SYSTEM --preset=PRESET` would make them.

    Args:
        system: Its name, or a subclass of one that has presets.
        preset: Such as `demo`, `cpu`, `paper` or `robust`.
        **options: Further flags by name, such as `epochs=3` or `data_dir="data/cinc2016"`.

    Examples:
        >>> system, run = load_preset("panet", "demo", epochs=3, folds=[0, 1])
        >>> system.training.epochs, run.folds
        (3, ('0', '1'))
    """
    found = find_system(system)
    run, found = parse_flags("", [preset_flag(found.name, preset)], RunConfig(), found)
    of_run = {name: _as_flag(value, flatten(run)[name]) for name, value in options.items() if name in flatten(run)}
    of_system = {name: value for name, value in options.items() if name not in of_run}
    return override(found, of_system), override(run, of_run)


def load_classifier(
    path: str | os.PathLike[str], *, system: NamedSystem | None = None, embeddings: str | os.PathLike[str] = ""
) -> LoadedRun:
    """Opens a run folder, one fold of it, a tuning or a `murmur.npz`, for prediction. It is a `training.Classifier`.

    Args:
        path: What to open, or a shipped model's name: `findings` or `murmur`. No code is ever run from there.
        system: For a run of your own system: its class, or `module:Class`.
        embeddings: For a probe of another model's embeddings: a file with those of the recordings to predict.
    """
    found = find_system(system) if system else None
    run = LoadedRun(path, {found.name: found}) if found else LoadedRun(model_path(path), SYSTEMS)
    if embeddings:
        run.use_embeddings(embeddings)
        for warning in run.embeddings.warnings if run.embeddings else ():
            _log.warning("warning: %s", warning)
    return run


def _as_flag(value: Any, current: Any) -> Any:
    """Converts a Python value to an option's type: a path to text, and text with commas to a list."""
    if isinstance(current, list):
        return value.split(",") if isinstance(value, str) else [str(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _imported(name: str) -> Any:
    module, _, attribute = name.rpartition(":")
    if not module or not attribute:
        raise InputError(f"{name!r} must be a system: {', '.join(SYSTEMS)}, or your own as module:Class")
    folder, file = os.path.split(module) if module.endswith(".py") else ("", module)
    if (home := os.path.abspath(folder)) not in sys.path:  # An installed command does not look there by itself.
        sys.path.append(home)
    try:
        importlib.invalidate_caches()
        return getattr(importlib.import_module(file.removesuffix(".py")), attribute)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{name}: cannot be imported ({error})") from error
