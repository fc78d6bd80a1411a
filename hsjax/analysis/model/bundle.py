"""A trained murmur ensemble in one file: NumPy arrays and versioned JSON, never code."""

import dataclasses
import functools
import hashlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from hsjax.compat import bundles as compat
from hsjax.config import flatten, override
from hsjax.data.records import MURMUR
from hsjax.errors import InputError
from hsjax.io.versioned import member_names, read_ensemble, write_ensemble

if TYPE_CHECKING:
    from hsjax.models import MurmurNetConfig

PRESENT_ABOVE = 1 / 3  # A missed murmur is taken to cost two false alarms.
_FACTS = "description", "rules", "calibration"
ShippedName = Literal["murmur", "findings"]
MURMUR_MODEL: ShippedName = "murmur"
FINDINGS_MODEL: ShippedName = "findings"
# The models that ship, each named after the system that trained it.
SHIPPED_MODELS = {name: Path(__file__).parents[1] / f"{name}.npz" for name in (MURMUR_MODEL, FINDINGS_MODEL)}
SHIPPED, RUN_FILE = SHIPPED_MODELS[FINDINGS_MODEL], "murmur.npz"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Bundle:
    """The models of a `findings` or `murmur` run. To `jit`, it is a constant.

    Attributes:
        description: What the run's checkpoints say about it.
        weights: Each model's trained arrays, by path.
        rules: Each fold's decision rules for a patient, by task.
        calibration: The intercept and slope that turn one recording's log-odds into those of a murmur.
    """

    description: dict[str, Any]
    weights: dict[str, dict[str, np.ndarray]]
    rules: dict[str, dict[str, Any]]
    calibration: tuple[float, float] = (0.0, 1.0)

    @property
    def model_config(self) -> "MurmurNetConfig":
        """The network's options."""
        return network_config(self.description["system_options"], self.has_findings)

    @property
    def has_findings(self) -> bool:
        """Whether it is a model of the `findings` system, and not of the `murmur` one."""
        return self.description["system"] == FINDINGS_MODEL

    def has_option(self, name: str) -> bool:
        """Tells whether the run has one of the murmur system's improvements, which an older run may lack."""
        return compat.has_switch(self.description, name)

    @property
    def task(self) -> dict[str, Any]:
        """The `name`, `classes` and `positive` class of the run's main task."""
        return dict(self.description["tasks"][0])

    @property
    def embedding_size(self) -> int:
        """The length of what `embed` returns."""
        return sum(len(arrays["head.kernel"]) for arrays in self.weights.values())

    @functools.cached_property
    def digest(self) -> str:
        """The SHA-256 of the weights, in hexadecimal."""
        content = b"".join(arrays[path].tobytes() for arrays in self.weights.values() for path in sorted(arrays))
        return hashlib.sha256(content).hexdigest()

    @property
    def name(self) -> ShippedName:
        """The system that trained it, after which a shipped model is named."""
        return FINDINGS_MODEL if self.has_findings else MURMUR_MODEL

    @property
    def is_shipped(self) -> bool:
        """Whether it has the weights and decision rules of a model that ships with hsjax, as any copy of that has."""
        return self.digest == shipped(self.name).digest and self.rules == shipped(self.name).rules

    @property
    def agrees_with_predict(self) -> bool:
        """Whether `hsjax predict` gives a file the probability and the decision of its analysis.

        A findings model's analysis is free to differ, by cutting out pops and by counting a murmur in one part.
        """
        if self.has_findings:
            return False
        return self.has_one_answer or compat.has_one_answer_for_any_classes(self.description)

    @property
    def has_one_answer(self) -> bool:
        """Whether an analysis gives the run's own probability and decision, with no calibration on top."""
        is_binary = len(self.task["classes"]) == 2 and bool(self.task["positive"])
        return is_binary and self.has_option("one_answer")

    @property
    def present_above(self) -> float:
        """The probability from which a murmur is `present`."""
        if not self.has_one_answer:
            return PRESENT_ABOVE
        cut = np.mean([rules[self.task["name"]].get("thresholds", [0.5])[0] for rules in self.rules.values()])
        return float(cut if self.task["positive"] == self.task["classes"][1] else 1 - cut)

    def probability(self, classes: Any) -> Any:
        """Returns the calibrated probability of a murmur, from class probabilities in a NumPy or JAX array's last axis.

        It compares the positive class with the healthy ones. CirCor's `Unknown`, which means noise, is left out.
        """
        names, positive, xp = list(self.task["classes"]), self.task["positive"], classes.__array_namespace__()
        if not positive:
            raise InputError(f"the model has no class that means disease, among {', '.join(names)}")
        healthy = ["Absent"] if tuple(names) == MURMUR.classes else [name for name in names if name != positive]
        shares = {name: classes[..., at] + 1e-9 for at, name in enumerate(names)}
        intercept, slope = self.calibration
        log_odds = intercept + slope * xp.log(shares[positive] / sum(shares[name] for name in healthy))
        return xp.exp(-xp.logaddexp(0, -log_odds))

    def member(self, fold: str) -> "Bundle":
        """Keeps the model, or with several seeds the models, trained without the given fold."""
        weights = {name: self.weights[name] for name in member_names(fold, self.description)}
        return dataclasses.replace(self, weights=weights, rules={fold: self.rules[fold]})

    def save(self, path: Path) -> None:
        """Writes an `.npz` file. A findings model's weights are stored in half precision."""
        weights = jax.tree.map(lambda x: x.astype(np.float16), self.weights) if self.has_findings else self.weights
        write_ensemble(path, {name: getattr(self, name) for name in _FACTS}, weights)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Bundle":
        """Reads what `save` wrote, given that file or the folder of its run."""
        path = Path(path).expanduser()
        if path.is_dir() and not (path / RUN_FILE).exists():
            raise InputError(
                f"{path}: not a finished run of the murmur or findings system; for the others, use hsjax predict"
            )
        path = path / RUN_FILE if path.is_dir() else path
        (description, rules, calibration), weights = read_ensemble(path, *_FACTS)
        return cls(description, weights, rules, tuple(calibration))


def network_config(options: dict[str, Any], has_findings: bool = False) -> "MurmurNetConfig":
    """Picks the network's options from those of its system."""
    from hsjax.models import FindingsNetConfig, MurmurNetConfig  # It imports Flax, which is slow.

    config = FindingsNetConfig() if has_findings else MurmurNetConfig()
    return override(config, {name: options[name] for name in flatten(config) if name in options})


def shipped(name: ShippedName = FINDINGS_MODEL) -> Bundle:
    """Returns a model that ships with hsjax."""
    return _load_once(SHIPPED_MODELS[name])


_load_once = functools.cache(Bundle.load)


def model_path(model: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """Returns the file of a shipped model, given its name. Any other path stays as it is, as does one that exists."""
    return SHIPPED_MODELS[model] if model in SHIPPED_MODELS and not os.path.exists(model) else model


Model = Bundle | str | os.PathLike[str] | None


def as_bundle(model: Model, default: ShippedName = FINDINGS_MODEL) -> Bundle:
    """Returns the model as a `Bundle`, given that, its path or a shipped one's name. None or "" means `default`."""
    if isinstance(model, Bundle):
        return model
    path = model_path(model) if model else SHIPPED_MODELS[default]
    return _load_once(Path(path)) if path in SHIPPED_MODELS.values() else Bundle.load(path)
