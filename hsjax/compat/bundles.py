"""What the murmur models of earlier releases lack, and what stands in for it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hsjax.compat.stored_runs import upgrade_description


def has_switch(description: Mapping[str, Any], name: str) -> bool:
    """Tells whether a model was trained with one of `SWITCHES`. A model that is older than a switch lacks it."""
    return bool(upgrade_description(description)["system_options"].get(name))


def has_one_answer_for_any_classes(description: Mapping[str, Any]) -> bool:
    """Tells whether `one_answer` also holds for more than two classes, as it does from version 2 of a run."""
    return upgrade_description(description)["version"] > 1 and has_switch(description, "one_answer")


def best_fitting_timing(profile: np.ndarray, steps: np.ndarray, spans: Mapping[str, tuple[float, float]]) -> str:
    """Names a murmur's timing for a model of release 0.1, which has no output for it.

    Args:
        profile: The murmur's mean strength along its phase.
        steps: Where in the phase, from 0 to 1, each of those values lies.
        spans: The part of the phase that a murmur of each timing fills.
    """
    relative = profile / (profile.max() + 1e-9)
    misfit = {name: np.abs(relative - ((a <= steps) & (b > steps))).sum() for name, (a, b) in spans.items()}
    return min(misfit, key=lambda name: misfit[name])
