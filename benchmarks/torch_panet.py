"""PANet's training step in PyTorch, channels-last, beside hsjax's own, from the same weights."""

import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import peers
import steps
import torch
from measuring import elapsed
from torch.nn import functional

from hsjax import systems, training

BATCH, LEARNING_RATE, TARGET = 16, 1e-5, 1.5


def logits(weights: Mapping[str, torch.Tensor], image: torch.Tensor) -> torch.Tensor:
    def linear(name: str, x: torch.Tensor) -> torch.Tensor:
        return x @ weights[f"{name}.kernel"] + weights[f"{name}.bias"]

    def conv(name: str, x: torch.Tensor, stride: int = 1) -> torch.Tensor:
        kernel = weights[f"{name}.kernel"]
        return functional.conv2d(x, kernel, weights.get(f"{name}.bias"), stride, kernel.shape[-1] // 2)

    def inception(name: str, x: torch.Tensor) -> torch.Tensor:
        small, medium, large = conv(f"{name}.entry", x).chunk(3, dim=1)
        pooled = conv(f"{name}.pooled", functional.max_pool2d(x, 3, 1, 1))
        parts = small, conv(f"{name}.medium", medium.relu()), conv(f"{name}.large", large.relu()), pooled
        return torch.cat(parts, dim=1).relu()

    def flat(x: torch.Tensor) -> torch.Tensor:
        return x.permute(0, 2, 3, 1).flatten(1)

    side = image.shape[-1] // 2
    blocks = image.view(-1, 2, side, 2, side).permute(0, 2, 4, 1, 3).reshape(-1, side, side, 4).permute(0, 3, 1, 2)
    described = flat(functional.avg_pool2d(blocks, 2))
    shares = linear("attention.allocate", linear("attention.reduce", described) / math.sqrt(described.shape[1])).relu()
    first = conv("conv1", blocks * shares[:, :, None, None]).relu()
    x = torch.cat([functional.avg_pool2d(x, 2) for x in (first, inception("inception1", first))], dim=1)
    x = conv("conv2", inception("inception2", x), 2).relu().permute(0, 2, 3, 1)
    x = x.unflatten(3, (2, -1)).transpose(3, 4).flatten(3).permute(0, 3, 1, 2)
    x = conv("conv3", inception("inception3", x), 2).relu()
    for ghost in "ghosts.0", "ghosts.1":
        x = conv(f"{ghost}.primary", x, 2)
        x = torch.cat([x, *(conv(f"{ghost}.scales.{i}", x) for i in range(3))], dim=1).relu()
    return linear("classifier", flat(x))


def compare(audio: np.ndarray) -> Sequence[str]:
    """Checks that both take the same first three steps of Adam, by their losses, and times a step."""
    system = systems.PANetSystem(training=training.TrainConfig(batch_size=BATCH, learning_rate=LEARNING_RATE))
    step = steps.Step(system, audio)
    weights = {}
    for name, value in jax.device_get(step.state[0]["params"]).items():
        tensor = torch.tensor(value)
        if tensor.ndim == 4:
            tensor = tensor.permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)
        weights[name] = tensor.requires_grad_()
    optimizer = torch.optim.Adam(weights.values(), LEARNING_RATE)
    image, targets = (torch.tensor(np.asarray(x)[0]) for x in (step.batch[0]["image"], step.batch[1]))

    def theirs() -> float:
        optimizer.zero_grad()
        loss = functional.cross_entropy(logits(weights, image), targets)
        loss.backward()
        optimizer.step()
        return loss.item()

    first_call, start = elapsed(step), theirs()
    ours, expected = np.array([(float(step()), theirs()) for _ in range(3)]).T
    difference = np.abs(ours - expected).max() / np.abs(expected - start).max()
    return peers.row("PANet training step", "PyTorch", step, theirs, TARGET, first_call, difference, 0.02)
