"""The options that all systems share."""

import dataclasses
from typing import Literal

from hsjax.augment.by_name import NAMES
from hsjax.config import Options, option
from hsjax.data import DataConfig
from hsjax.errors import InputError

BY_FOLDS = "cv", "final"  # The protocols that hold out each of the five folds.


@dataclasses.dataclass(frozen=True)
class TrainConfig(Options):
    """How one model is fitted."""

    epochs: int = option(10, "Passes over the training recordings; each draws one window of each.", low=1)
    batch_size: int = option(32, "Examples per update.", low=1)
    micro_batch_size: int = option(0, "Examples per gradient pass, accumulated over a batch. 0: the batch.", low=0)
    precision: Literal["float32", "bfloat16"] = option(
        "float32", "Of the layers' arithmetic in training. Weights, loss and prediction are always float32."
    )
    learning_rate: float = option(1e-3, "Peak learning rate.", low=0)
    schedule: Literal["constant", "cosine", "step", "sigmoid"] = option("cosine", "How the learning rate falls.")
    warmup_epochs: float = option(0.0, "Length of a linear rise from zero.", low=0)
    step_epochs: int = option(2, "Epochs between the tenfold drops of the step schedule.", low=1)
    weight_decay: float = option(0.0, "Decoupled decay of the kernels.", low=0)
    clip_norm: float = option(0.0, "Largest global norm of the gradient. 0: no clipping.", low=0)
    class_weights: Literal["balanced", "none", "by_source"] = option(
        "balanced", "Weight classes by inverse frequency: overall, not at all, or within each source."
    )
    positive_weight: float = option(1.0, "Further weight of the abnormal class, where a task has one.", low=0)
    label_smoothing: float = option(0.0, "Share of each target that is spread evenly over the classes.", low=0, high=1)
    mixup_alpha: float = option(0.0, "Mixup's α. 0 turns it off.", low=0)
    secondary_weight: float = option(0.2, "Weight in the loss of a secondary task, such as CirCor's outcome.", low=0)
    keep: Literal["last", "best_loss", "best_score"] = option("last", "Which epoch is kept, judged on validation.")
    patience: int = option(0, "Stop at the first validation this many epochs after the kept one. 0: never.", low=0)
    validate_every: int = option(1, "Epochs between validations. The last epoch is always validated.", low=1)
    decision: Literal["argmax", "threshold"] = option("argmax", "Take the likeliest class, or fit a threshold.")
    threshold_data: Literal["validation", "training"] = option(
        "validation", "Fit thresholds on the validation split, or on all of the training folds."
    )
    example_megabytes: int = option(
        0, "Memory that one example needs in training. If given, a batch too large for the devices is split.", low=0
    )
    front_end_in_step: bool = option(False, "Send waveforms to the devices, and run the front end inside each step.")
    augment: tuple[str, ...] = option(
        (), "Changes to the waveform before the front end, named as in hsjax.augment, such as add_speech,muffle."
    )
    augment_probability: float = option(0.3, "The chance of each of those changes.", low=0, high=1)
    augmented_copies: int = option(
        0, "Cache this many augmented copies of each window. 0 draws a fresh one inside each step.", low=0
    )
    source_exponent: float = option(
        1.0, "With class_weights=by_source, a source weighs its size to this power. 0: all alike.", low=0, high=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if unknown := [name for name in self.augment if name not in NAMES]:
            raise InputError(f"augment must name some of {', '.join(NAMES)}, got {unknown[0]!r}")
        if self.batch_size % self.pass_size:
            raise InputError(f"micro_batch_size {self.micro_batch_size} must divide batch_size {self.batch_size}")

    @property
    def pass_size(self) -> int:
        """Examples that go through the network at once, if memory allows."""
        return self.micro_batch_size or self.batch_size


@dataclasses.dataclass(frozen=True)
class ClusterConfig(Options):
    """How this process finds the others."""

    distributed: bool = option(False, "Join the hosts of a TPU slice, or of a Slurm or MPI job.", changeable=True)
    coordinator: str = option("", "Elsewhere: the HOST:PORT where process 0 listens.", changeable=True)
    num_processes: int = option(1, "With --coordinator: how many processes train.", low=1, changeable=True)
    process_id: int = option(0, "With --coordinator: this one's number, from 0.", low=0, changeable=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.process_id >= self.num_processes or (self.num_processes > 1 and not self.coordinator):
            raise InputError("several processes need --coordinator, and each a --process_id below --num_processes")


@dataclasses.dataclass(frozen=True)
class RunConfig(Options):
    """What a system is trained and scored on, and where the results go."""

    data: DataConfig = DataConfig()
    cluster: ClusterConfig = ClusterConfig()
    workdir: str = option("", "The run folder. Empty means runs/<system>_<dataset>_<protocol>.", changeable=True)
    protocol: Literal["cv", "paper", "cross_source", "test", "windows", "final"] = option(
        "cv", "How the data is split. `final` is `cv`, and then one model on all five folds, which predicts."
    )
    folds: tuple[str, ...] = option((), "The folds or sources to hold out in turn. Empty means all.", changeable=True)
    seed: int = option(0, "Seed of the splits, the initial weights and all training noise.", low=0, high=2**31 - 1)
    validation_fraction: float = option(
        0.1, "Share of the training groups set aside for validation.", low=0.01, high=0.5
    )
    checkpoint_seconds: float = option(
        30.0, "Least time between checkpoints, which fall at epoch ends.", changeable=True
    )
    validation_only: bool = option(
        False, "Train and validate, but score no held-out fold: for tuning.", changeable=True
    )
    seeds: int = option(1, "Models per fold, from different starts. Their probabilities are averaged.", low=1)
    jobs: int = option(0, "Most models that train side by side. 0 fills the cores or devices.", low=0, changeable=True)
    init_from: str = option("", "A finished run, whose weights replace the random start.", changeable=True)
    other_sounds: str = option(
        "", "A folder of unlabelled sounds, for a system that mixes them into its training.", changeable=True
    )
    validate_on: Literal["groups", "fold"] = option(
        "groups", "Validate on a sample of the training groups, or on the whole fold after the held-out one."
    )
    fold_seed: int = option(0, "Which split of the patients into folds. 0 is the usual one.", low=0, high=2**31 - 1)
    repeats: int = option(
        1, "Cross-validate on this many splits, from --fold_seed upwards.", low=1, high=1000, changeable=True
    )
    sensitivity: float = option(
        0.0, "Set each threshold for this sensitivity, on predictions held out from training. 0: do not.", low=0
    )
    training_share: float = option(1.0, "Train on this share of each fold's training patients.", low=0.001, high=1)
    init_only: tuple[str, ...] = option(
        (), "The parts of the network that start from --init_from, such as encoder, or ours=theirs. Empty: all."
    )
    allow_edits: bool = option(False, "Resume although your system's code was edited.", changeable=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.validate_on == "fold" and self.protocol not in BY_FOLDS:
            raise InputError(f"--validate_on=fold needs --protocol=cv or final, got {self.protocol}")
        if (self.fold_seed or self.repeats > 1) and self.protocol not in BY_FOLDS:
            advice = "; its random split follows --seed" * (self.protocol in ("paper", "windows"))
            raise InputError(
                f"--fold_seed and --repeats need --protocol=cv or final, as {self.protocol} holds out none of the "
                f"five folds{advice}"
            )
        require_sensitivity(self.sensitivity)


def require_sensitivity(sensitivity: float) -> None:
    """Refuses one that no threshold can promise, or a percentage."""
    if sensitivity >= 1:
        raise InputError(f"sensitivity must be a share below 1, such as 0.9, got {sensitivity:g}")
