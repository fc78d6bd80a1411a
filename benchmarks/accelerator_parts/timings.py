"""The transforms and the training steps, timed against the device's own limits and against PyTorch."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import steps
from measuring import Program, elapsed, on_accelerator, warm_times

from accelerator_parts.comparing import Entry, describe, verdict
from accelerator_parts.inputs import BANK, FRAMES, QUICK_SYSTEM, TRANSFORMS, recordings
from hsjax import transforms
from hsjax.parallel import count_cores

_COMPARED_ROWS = 8
_Timer = Callable[[Callable[[], Any]], float]


def measure(quick: bool) -> Iterator[Entry]:
    """Nothing else runs while a call is timed. `quick` times one `demo` step instead of every `paper` step."""

    def timer(call: Callable[[], Any]) -> float:
        elapsed(call)
        return warm_times(call, rounds=1 if quick else 3)[0]

    x = np.ones(1 << (28 if on_accelerator() else 26), np.float32)  # Far larger than any cache.
    seconds = timer(_InPlace(x))
    bandwidth = 2 * x.nbytes / seconds
    yield {"kind": "limit", "name": "memory bandwidth", "ok": True, "seconds": seconds, "gb_per_s": bandwidth / 1e9}
    seconds = timer(product := steps.matrix_product())
    rate = steps.count_flops(product) / seconds
    yield {"kind": "limit", "name": "matrix rate", "ok": True, "seconds": seconds, "tflop_per_s": rate / 1e12}
    del x, product

    for name, transform in TRANSFORMS.items():
        rows = transform.rows if on_accelerator() else 8 if quick else 64
        yield _entry("transform", name, functools.partial(_transform, name, rows, bandwidth, timer))

    preset, names = ("demo", [QUICK_SYSTEM]) if quick else ("paper", steps.NETWORKS)
    with ThreadPoolExecutor(count_cores()) as pool:
        compiled = {name: pool.submit(_compiled_step, name, preset) for name in names}
    for name in names:
        yield _entry(f"{preset} step", name, functools.partial(_step, compiled.pop(name).result, preset, rate, timer))


class _InPlace(Program):
    """Reads and writes every element once. A CPU would spend longer on a new array's pages than on its values."""

    def __init__(self, x: np.ndarray) -> None:
        super().__init__(jax.jit(lambda x: x + 1, donate_argnums=0), x)

    def __call__(self) -> Any:
        self.arguments = (super().__call__(),)
        return self.arguments


def _entry(kind: str, name: str, work: Callable[[], Entry]) -> Entry:
    try:
        return {"kind": kind, "name": name, "ok": True} | work()
    except Exception as error:
        return {"kind": kind, "name": name, "ok": False, "error": describe(error)}


def _transform(name: str, rows: int, bandwidth: float, timer: _Timer) -> Entry:
    transform = TRANSFORMS[name]
    x = recordings(rows, transform.samples)
    ours = Program(jax.jit(functools.partial(transform.function, **transform.options)), x)
    seconds, result = timer(ours), np.asarray(ours())

    def in_pytorch() -> Entry:
        import torch
        import torch_transforms

        place = functools.partial(torch.as_tensor, device=torch_transforms.torch_device())
        options: dict[str, Any] = transform.options
        if name == "mel_spectrogram":
            options = FRAMES | {"bank": place(transforms.mel_filter_bank(**BANK), dtype=torch.float32)}
        theirs = functools.partial(getattr(torch_transforms, name), place(x), **options)
        expected = theirs()[-_COMPARED_ROWS:].cpu().numpy()
        agreement = verdict({"": expected}, {"": result[-_COMPARED_ROWS:]}, transform.tolerance)
        return agreement | {"pytorch_seconds": timer(lambda: torch_transforms.finished(theirs()))}

    share = (x.nbytes + result.nbytes) / seconds / bandwidth
    return {"examples": rows, "seconds": seconds, "share_of_bandwidth": share} | _beside(seconds, in_pytorch)


def _compiled_step(name: str, preset: str) -> tuple[steps.Step, float]:
    """It does not run the step, since several at once might not fit into the device's memory."""
    step = steps.preset_step(name, preset, recordings(64))
    flops = steps.count_flops(step)
    step.function = step.trace().lower().compile()
    return step, flops


def _step(compiled: Callable[[], tuple[steps.Step, float]], preset: str, rate: float, timer: _Timer) -> Entry:
    step, flops = compiled()
    name, seconds = step.network.system.name, timer(step)
    if not np.isfinite(step()):
        return {"ok": False, "error": "the loss is not finite"}

    def in_pytorch() -> Entry:
        import torch
        import torch_networks

        # As JAX does by default, it may pick kernels by timing them, and multiply in TF32 on a GPU.
        torch.backends.cudnn.benchmark = True
        torch.set_float32_matmul_precision("high" if on_accelerator() else "highest")
        theirs = torch_networks.TorchStep(getattr(torch_networks, name), *torch_networks.starting_point(step))
        return {"pytorch_seconds": timer(theirs)}

    entry = {"examples": step.network.pass_size, "seconds": seconds, "share_of_matrix_rate": flops / seconds / rate}
    return entry | (_beside(seconds, in_pytorch) if preset == "paper" and name in ("panet", "lcacnn") else {})


def _beside(seconds: float, in_pytorch: Callable[[], Entry]) -> Entry:
    """A PyTorch that is missing or broken says nothing against hsjax, so it fails no check."""
    if not importlib.util.find_spec("torch"):
        return {"pytorch": "not installed"}
    try:
        from torch_transforms import torch_device

        if on_accelerator() and torch_device() == "cpu":
            return {"pytorch": "cannot use this device"}
        entry = in_pytorch()
    except Exception as error:
        return {"pytorch": describe(error)}
    return entry | {"speed_over_pytorch": entry["pytorch_seconds"] / seconds}
