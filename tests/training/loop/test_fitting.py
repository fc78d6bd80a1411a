import optax
import pytest
import scipy.special

from hsjax import training
from hsjax.training.loop.fitting import kept_epoch, learning_rate


def test_schedules_follow_the_papers():
    sigmoid = training.TrainConfig(schedule="sigmoid", epochs=100)
    for epoch in 0, 37, 50, 99:
        assert learning_rate(sigmoid, epoch + 0.5) == pytest.approx(
            1e-5 + 99e-5 * scipy.special.expit(13 * (50 - epoch) / 100)
        )
    step = training.TrainConfig(schedule="step", epochs=5)
    assert [learning_rate(step, epoch) for epoch in (0, 1.9, 2, 4.5)] == pytest.approx([1e-3, 1e-3, 1e-4, 1e-5])


def test_the_cosine_and_its_warm_up_match_optax():
    config = training.TrainConfig(epochs=8, warmup_epochs=2.0)
    cosine, warm_up = optax.cosine_decay_schedule(1e-3, 8), optax.linear_schedule(0.0, 1.0, 2)
    for epoch in 0.25, 1.5, 2.5, 6.75:
        assert learning_rate(config, epoch) == pytest.approx(float(cosine(epoch) * warm_up(epoch)), rel=1e-5)


@pytest.mark.parametrize("keep, epoch", [("last", 4), ("best_loss", 1), ("best_score", 3)])
def test_kept_epoch(keep, epoch):
    history = [
        {"epoch": e, "validation_loss": loss, "validation_score": s}
        for e, loss, s in [(1, 0.1, 0.7), (2, 0.3, 0.9), (3, 0.2, 0.9)]
    ]
    assert kept_epoch(training.TrainConfig(keep=keep), [*history, {"epoch": 4}]) == epoch
