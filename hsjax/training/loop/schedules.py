"""Learning-rate schedules, as functions of the epoch."""

import math

from hsjax.training.options import TrainConfig


def learning_rate(config: TrainConfig, epoch: float) -> float:
    """Returns the rate after a fractional number of epochs.

    "step" drops tenfold every `step_epochs`. "sigmoid" falls to a hundredth, fastest at the halfway epoch
    (Han et al. 2023). Both hold their value throughout an epoch.

    Examples:
        >>> learning_rate(TrainConfig(schedule="cosine", epochs=10, learning_rate=1.0), 5.0)
        0.5
    """
    whole = math.floor(epoch)
    factor = {
        "constant": 1.0,
        "cosine": (1 + math.cos(math.pi * epoch / config.epochs)) / 2,
        "step": 0.1 ** (whole // config.step_epochs),
        "sigmoid": 0.01 + 0.99 / (1 + math.exp(13 * (whole / config.epochs - 0.5))),
    }[config.schedule]
    warmup = min(1.0, epoch / config.warmup_epochs) if config.warmup_epochs else 1.0
    return config.learning_rate * factor * warmup
