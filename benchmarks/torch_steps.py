"""PANet's and LCACNN's training steps in PyTorch, channels-last, beside hsjax's own, from the same weights."""

import functools
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import peers
import steps
import torch
from measuring import elapsed, on_accelerator
from torch_networks import Logits, TorchStep, lcacnn, panet, starting_point

from hsjax import systems, training


class _NoiselessLCACNN(systems.LCACNNSystem):
    """The two libraries draw different noise, so their losses can agree only without it."""

    def loss(self, model: Any, batch: training.Batch, rngs: Any) -> jax.Array:
        model.set_attributes(deterministic=True)
        return batch.task_loss(model(**batch.inputs))


def rows(audio: np.ndarray) -> Iterator[Sequence[str]]:
    """Checks that both libraries take the same first steps of Adam, by their losses, and times a step.

    hsjax's trainer tunes the process's allocator, which helps PyTorch too. So on a CPU, PyTorch also runs in its own
    process.
    """
    if on_accelerator():  # The two libraries would round their factors differently.
        jax.config.update("jax_default_matmul_precision", "highest")
        torch.backends.cudnn.allow_tf32 = False
    large = systems.PANetSystem(training=training.TrainConfig(batch_size=16, learning_rate=1e-5))
    small = training.TrainConfig(batch_size=64)
    cases: list[tuple[str, training.System, Logits, training.System, Logits]] = [
        ("PANet", large, panet, large, panet),
        ("LCACNN", systems.LCACNNSystem(training=small), lcacnn, _NoiselessLCACNN(training=small), _noiseless_lcacnn),
    ]
    for name, system, logits, checked_system, checked_logits in cases:
        ours = steps.Step(system, audio)
        checked = ours if checked_system is system else steps.Step(checked_system, audio)
        start, reference = starting_point(ours), TorchStep(checked_logits, *starting_point(checked))
        first_call = elapsed(ours)
        if checked is not ours:
            checked()
        first_loss = reference()
        own, expected = np.array([(float(checked()), reference()) for _ in range(3)]).T
        difference = np.abs(own - expected).max() / np.abs(expected - first_loss).max()
        row = functools.partial(
            peers.row, f"{name} training step", ours=ours, first_call=first_call, difference=difference, tolerance=0.02
        )
        if not on_accelerator():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _set_up_peer, (logits, *start)) as apart:
                *cells, _, agreement = row("PyTorch", theirs=_warmed(lambda: apart.submit(_step_peer).result()))
            yield *cells, "", agreement
        peer = "PyTorch" if on_accelerator() else "PyTorch, keeping freed memory"
        yield row(peer, theirs=_warmed(TorchStep(logits, *start)))


def _warmed(step: Callable[[], float]) -> Callable[[], float]:
    step(), step()
    return step


_peer: list[TorchStep] = []  # Filled only in the peer's process.
_noiseless_lcacnn = functools.partial(lcacnn, noisy=False)


def _set_up_peer(*arguments: Any) -> None:
    _peer.append(TorchStep(*arguments))


def _step_peer() -> float:
    return _peer[0]()
