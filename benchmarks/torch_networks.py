"""PANet and LCACNN in PyTorch, channels-last, on hsjax's own weights."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import steps
import torch
from torch.nn import functional
from torch_transforms import torch_device

from hsjax import models

Weights = Mapping[str, torch.Tensor]
Logits = Callable[[Weights, torch.Tensor], torch.Tensor]


def panet(weights: Weights, image: torch.Tensor) -> torch.Tensor:
    linear = functools.partial(_linear, weights)

    def conv(name: str, x: torch.Tensor, stride: int = 1) -> torch.Tensor:
        kernel = weights[f"{name}.kernel"]
        return functional.conv2d(x, kernel, weights.get(f"{name}.bias"), stride, kernel.shape[-1] // 2)

    def inception(name: str, x: torch.Tensor) -> torch.Tensor:
        small, medium, large = conv(f"{name}.entry", x).chunk(3, dim=1)
        pooled = conv(f"{name}.pooled", functional.max_pool2d(x, 3, 1, 1))
        parts = small, conv(f"{name}.medium", medium.relu()), conv(f"{name}.large", large.relu()), pooled
        return torch.cat(parts, dim=1).relu()

    side = image.shape[-1] // 2
    blocks = image.view(-1, 2, side, 2, side).permute(0, 2, 4, 1, 3).reshape(-1, side, side, 4).permute(0, 3, 1, 2)
    described = _flat(functional.avg_pool2d(blocks, 2))
    shares = linear("attention.allocate", linear("attention.reduce", described) / math.sqrt(described.shape[1])).relu()
    first = conv("conv1", blocks * shares[:, :, None, None]).relu()
    x = torch.cat([functional.avg_pool2d(x, 2) for x in (first, inception("inception1", first))], dim=1)
    x = conv("conv2", inception("inception2", x), 2).relu().permute(0, 2, 3, 1)
    x = x.unflatten(3, (2, -1)).transpose(3, 4).flatten(3).permute(0, 3, 1, 2)
    x = conv("conv3", inception("inception3", x), 2).relu()
    for ghost in "ghosts.0", "ghosts.1":
        x = conv(f"{ghost}.primary", x, 2)
        x = torch.cat([x, *(conv(f"{ghost}.scales.{i}", x) for i in range(3))], dim=1).relu()
    return linear("classifier", _flat(x))


def lcacnn(weights: Weights, image: torch.Tensor, *, noisy: bool = True) -> torch.Tensor:
    """Without `noisy`, there is no dropout and the pooling takes its expectation, as when hsjax is deterministic."""
    linear = functools.partial(_linear, weights)

    def norm(name: str, x: torch.Tensor) -> torch.Tensor:
        mean, variance, scale, bias = (weights[f"{name}.{part}"] for part in ("mean", "var", "scale", "bias"))
        return functional.batch_norm(x, mean, variance, scale, bias, training=True)

    x = image[..., None].permute(0, 3, 1, 2)
    for i in range(models.LCACNNConfig().modules):
        if f"convs.{i}.kernel" in weights:
            x = functional.conv2d(x, weights[f"convs.{i}.kernel"], padding=1)
        else:
            x = functional.conv2d(x, weights[f"convs.{i}.depthwise.kernel"], padding=1, groups=x.shape[1])
            x = functional.conv2d(x, weights[f"convs.{i}.pointwise.kernel"])
        x = norm(f"norms.{i}", x.contiguous(memory_format=torch.channels_last)).relu_()
        peak, mean = functional.max_pool2d(x, 2), functional.avg_pool2d(x, 2)
        takes_peak = torch.rand(*x.shape[:2], 1, 1, device=x.device) < 0.5
        x = torch.where(takes_peak, peak, mean) if noisy else (peak + mean) / 2
        last = x.permute(0, 2, 3, 1)
        hidden = torch.cat([last.mean(2), last.mean(1)], 1) @ weights[f"attentions.{i}.squeeze.kernel"]
        hidden = functional.hardswish(norm(f"attentions.{i}.norm", hidden.flatten(0, 1))).view(hidden.shape)
        rows, columns = hidden.split(list(x.shape[2:]), 1)
        rows, columns = linear(f"attentions.{i}.to_rows", rows), linear(f"attentions.{i}.to_columns", columns)
        x = (last * (rows.sigmoid()[:, :, None] * columns.sigmoid()[:, None])).permute(0, 3, 1, 2)
    return linear("classifier", functional.dropout(_flat(x), models.LCACNNConfig().dropout, noisy))


def _linear(weights: Weights, name: str, x: torch.Tensor) -> torch.Tensor:
    return x @ weights[f"{name}.kernel"] + weights[f"{name}.bias"]


def _flat(x: torch.Tensor) -> torch.Tensor:
    return x.permute(0, 2, 3, 1).flatten(1)


def starting_point(step: steps.Step) -> tuple[Any, np.ndarray, np.ndarray, float]:
    """Returns the arguments with which a `TorchStep` starts where hsjax's step does."""
    image, targets = (np.array(x)[0] for x in (step.batch[0]["image"], step.batch[1]))
    return jax.tree.map(np.array, step.state[0]), image, targets, step.network.system.training.learning_rate


class TorchStep:
    """One step of Adam per call."""

    def __init__(self, logits: Logits, stored: Any, image: np.ndarray, targets: np.ndarray, rate: float) -> None:
        place = functools.partial(torch.tensor, device=torch_device())
        self.logits, self.image, self.targets, self.weights = logits, place(image), place(targets), {}
        for kind, arrays in stored.items():
            for name, value in arrays.items():
                tensor = place(value)
                if tensor.ndim == 4:
                    tensor = tensor.permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)
                self.weights[name] = tensor.requires_grad_(kind == "params")
        self.optimizer = torch.optim.Adam([w for w in self.weights.values() if w.requires_grad], rate)

    def __call__(self) -> float:
        self.optimizer.zero_grad()
        loss = functional.cross_entropy(self.logits(self.weights, self.image), self.targets)
        loss.backward()
        self.optimizer.step()
        return loss.item()
