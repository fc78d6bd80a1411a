"""Reading the run folders and bundles of earlier releases, so that they predict and resume as they did."""

from collections.abc import Mapping
from typing import Any

from hsjax.config import OptionsT, flatten, override

# A run's description carries this. Releases 0.1 and 0.2 wrote version 1. Version 2 came with release 0.3: it turned
# the SWITCHES on, and added regression and covariates. Version 3 calibrates the probabilities.
RUN_VERSION = 3
_LAST_UNCALIBRATED = 2
# Improvements to the murmur system that were flags in 0.2. They still parse, unlisted, and a run keeps its values.
SWITCHES = "describes", "remove_hum", "weigh_windows", "one_answer"


def upgrade_description(description: Mapping[str, Any]) -> dict[str, Any]:
    """Fills in the entries of a run's description that its release did not write."""
    filled = {"version": 1, "covariates": [], **description}
    if filled["version"] == 1 and description["system"] == "murmur":
        filled["system_options"] = dict.fromkeys(SWITCHES, False) | description["system_options"]
    return filled


def upgrade_model_metadata(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Fills in the metadata of a fold's finished model. Seeds came with 0.2, and the record of recordings with 0.3."""
    return {"further_seeds": [], "trained_on": [], "calibration": {}, **upgrade_description(metadata)}


def upgrade_state_metadata(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Fills in the metadata of a training state. Release 0.1 saved only between epochs, so it has no step losses."""
    return {"losses": [], **metadata}


def stored_ancestors(description: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Returns the runs that a run started from. Release 0.2 recorded only that there was one."""
    unknown = [{"system_options": {}, "is_recorded": False}] if "initial_weights" in description else []
    return list(description.get("ancestors", unknown))


def with_stored_version(description: Mapping[str, Any], stored: Mapping[str, Any] | None) -> dict[str, Any]:
    """Keeps a run that began without calibration so, since all of its folds must be alike."""
    return {**description, **({"version": _LAST_UNCALIBRATED} if stored and not is_calibrated(stored) else {})}


def is_calibrated(description: Mapping[str, Any]) -> bool:
    """Tells whether a run calibrates its probabilities."""
    return description["version"] > _LAST_UNCALIBRATED


def with_stored_switches(system: OptionsT, description: Mapping[str, Any]) -> OptionsT:
    """Turns off the switches that a run of 0.1 or 0.2 began without, so that its command still resumes it."""
    stored = description["system_options"] if description["version"] == 1 else {}
    return override(system, {name: False for name in SWITCHES if name in flatten(system) and stored.get(name) is False})


def without_default_switches(options: Mapping[str, Any]) -> dict[str, Any]:
    """Leaves out the switches that are on, since a flag file needs only those that are off."""
    return {name: value for name, value in options.items() if name not in SWITCHES or value is not True}


def with_stored_data_identity(description: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Gives a new description the data's hash and the order of classes that a stored run of the same data has.

    Releases differ in both. If the tasks differ in more than that order, the description stays as it is.
    """
    new, old = ([(task["name"], set(task["classes"])) for task in run["tasks"]] for run in (description, stored))
    return {**description, **{key: stored[key] for key in ("data_fingerprint", "tasks") if new == old}}


def has_guarded_splits(description: Mapping[str, Any]) -> bool:
    """Tells whether a run began with 0.3 or later. The splits of 0.1 and 0.2 could leak or lose a class.

    A run keeps the splits that it began with.
    """
    return "inherited_folds" in description


def trial_flags_overrode_the_user(description: Mapping[str, Any] | None) -> bool:
    """Tells whether a stored trial began with 0.2, where the default `--trial_flags` won over the command line."""
    return description is not None and description["version"] == 1
