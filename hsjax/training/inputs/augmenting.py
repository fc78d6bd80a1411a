"""What `--augment` means for a system: which changes apply, and whether they are drawn afresh or cached."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
from jaxtyping import Array, PRNGKeyArray

from hsjax.augment import by_name
from hsjax.compat.former_hooks import overrides
from hsjax.data import RecordInfo, Task
from hsjax.training.arrays import PerWindow
from hsjax.training.system import System

_COPIES_FOR_A_SOLVER = 3


@dataclasses.dataclass(frozen=True)
class Augmenter:
    """Changes a batch of padded windows.

    Attributes:
        names: The augmentations that apply.
        probability: Of each.
        sample_rate: The front end's.
        task: The main task, if an augmentation needs its labels.
    """

    names: tuple[str, ...]
    probability: float
    sample_rate: int
    task: Task | None

    @classmethod
    def of(cls, system: System, tasks: Sequence[Task]) -> "Augmenter":
        """Builds the augmenter of a system's `--augment`, without those that would make a label false."""
        chosen = set(system.training.augment) - set(left_out(system, tasks))
        task = tasks[0] if chosen & set(by_name.ADD_DISEASE) else None
        return cls(tuple(sorted(chosen)), system.training.augment_probability, system.front_end.sample_rate, task)

    def is_diseased(self, info: RecordInfo) -> bool:
        """Tells whether a sign of disease may be added to a recording without making its label false."""
        return self.task is not None and info.labels.get(self.task.name) == self.task.positive

    @functools.partial(jax.jit, static_argnums=0)
    def __call__(self, keys: PRNGKeyArray, x: Array, lengths: Array, is_diseased: Array) -> Array:
        chain = functools.partial(
            by_name.apply_chain, names=self.names, probability=self.probability, sample_rate=self.sample_rate
        )
        return jax.vmap(chain)(keys, x, lengths, is_diseased)


def left_out(system: System, tasks: Sequence[Task]) -> dict[str, str]:
    """Returns the chosen augmentations that would make a label false, each with the reason."""
    reasons: dict[str, str] = {}
    if not (tasks and tasks[0].positive):
        reasons |= dict.fromkeys(by_name.ADD_DISEASE, "it is only for the positive class, and the main task has none")
    if system.front_end.has_annotations:
        changing = [name for name in by_name.CHANGE_FRAME_LABELS if name != by_name.MOVES_TIME or not _can_move(system)]
        reasons |= dict.fromkeys(changing, "the labels of its frames would no longer fit")
    return {name: reason for name, reason in reasons.items() if name in system.training.augment}


def _can_move(system: System) -> bool:
    """Tells whether the arrays that were cut on the host can follow the sound in time."""
    arrays = system.declared()
    is_opaque = overrides(system.front_end, "annotate") or arrays.of(PerWindow)
    return not is_opaque and (is_in_step(system) or not arrays.frame_keys)


def is_in_step(system: System) -> bool:
    """Tells whether the front end runs inside the training step."""
    config = system.training
    is_fresh = bool(config.augment) and not config.augmented_copies
    return not system.is_solved and (config.front_end_in_step or is_fresh or system.front_end.is_trained)


def count_copies(system: System) -> int:
    """Returns how many augmented copies of the front end's output are cached. A solver has no step to draw them in."""
    config = system.training
    return config.augmented_copies or _COPIES_FOR_A_SOLVER if config.augment and not is_in_step(system) else 0
