"""Names as the user spells them. Runs store the names of tasks, classes and columns in lower case."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from hsjax.data import Task
from hsjax.evaluation.predictions import Predictions

Spellings = Mapping[str, str]  # By the name in lower case.

_NAMING_FLAGS = "targets", "numeric_targets", "covariates", "subgroups", "positive_class", "label_column"


def of_run(metrics: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, str]:
    """Returns the spellings in a run's `metrics.json`, given that and its flags, as lists or as texts with commas.

    The flags fill in for a manifest, which is in lower case, and for a run that stored no spellings.
    """
    values = (flags.get(flag) or () for flag in _NAMING_FLAGS)
    names = (name.strip() for value in values for name in (value.split(",") if isinstance(value, str) else value))
    return {name.lower(): name for name in names if name != name.lower()} | metrics.get("spellings", {})


def spelt(name: str, spellings: Spellings) -> str:
    """Returns the user's spelling of a name.

    Examples:
        >>> [spelt(name, {"as": "AS"}) for name in ("as", "no as", "mild")]
        ['AS', 'no AS', 'mild']
    """
    if name.startswith("no ") and name not in spellings:
        return f"no {spelt(name[3:], spellings)}"
    return spellings.get(name, name)


def respelt(table: Predictions, spellings: Spellings) -> Predictions:
    """Returns a table whose task and classes have the user's spelling, for a figure or a report."""
    old = table.task
    classes = tuple(spelt(name, spellings) for name in old.classes)
    task = Task(spelt(old.name, spellings), classes, old.positive and spelt(old.positive, spellings), old.weights)
    return dataclasses.replace(table, task=task, repeats=tuple(respelt(r, spellings) for r in table.repeats))
