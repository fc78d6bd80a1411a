"""How each front end is laid out for an accelerator: its calls, and the steps that must follow one another.

Nothing is timed. The calls come from the trainer's own batching, and the steps from the traced programs.
"""

import collections
import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.extend

import hsjax
from hsjax import parallel, systems, training
from hsjax.io.finding import find_audio
from hsjax.training.inputs import front_ends

HEADER = "Front end", "Calls on a CPU", "Their steps", "Calls on an accelerator", "Their steps", "Fewer steps"
PRESETS = ("panet", "cnn_vit", "mcheart", "lcacnn", "feature_cnn", "murmur", "probe", "baseline")
_RECORDINGS, _ASSUMED_BYTES = 1000, 16 << 30


def rows(folder: Path) -> Iterator[Sequence[str]]:
    """Counts for each `paper` preset, on 1,000 recordings. Without an accelerator, it assumes one of 16 GB."""
    paths = itertools.islice(itertools.cycle(find_audio([str(folder)])), _RECORDINGS)
    seconds = [len(audio) / rate for audio, rate in map(hsjax.load_audio, paths)]
    for name in PRESETS:
        front_end = systems.load_preset(name, "paper")[0].front_end
        spans = (
            span for own in seconds for span in front_ends.window_spans(front_end, round(own * front_end.sample_rate))
        )
        sizes = [front_ends.padded_size(front_end, span.stop - span.start) for span in spans]
        steps = {size: _steps_of(front_end, size) for size in set(sizes)}
        layouts = [_calls(front_end, sizes, memory) for memory in (None, parallel.device_bytes() or _ASSUMED_BYTES)]
        totals = [(calls.total(), sum(steps[size] * n for size, n in calls.items())) for calls in layouts]
        yield name, *(f"{count:,}" for pair in totals for count in pair), f"{totals[0][1] / totals[1][1]:.0f}×"


def _calls(front_end: training.FrontEnd, sizes: Sequence[int], memory: int | None) -> collections.Counter[int]:
    """Counts the calls of each padded size."""
    with mock.patch.object(parallel, "device_bytes", lambda: memory):
        most_rows = functools.cache(functools.partial(front_ends.rows_per_call, front_end))
        firsts = parallel.spread_in_batches(lambda batch: [batch[0], *[0] * (len(batch) - 1)], sizes, int, most_rows)
        return collections.Counter(size for size in firsts if size)


def _steps_of(front_end: training.FrontEnd, size: int) -> int:
    program = jax.make_jaxpr(lambda x, n: front_ends.transform(front_end, x, n, None))(*front_ends.pad([], 2, size))
    return 1 + _turns(program.jaxpr)


def _turns(jaxpr: Any) -> int:
    """Counts the turns of the loops in the accelerators' form. A loop whose length depends on the data counts once."""
    total = 0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        parts = list(jax.extend.core.jaxprs_in_params(params))
        if name == "by_platform":
            parts = [jax.make_jaxpr(params["default"])(*(value.aval for value in equation.invars)).jaxpr]
        elif params.get("branches_platforms"):
            parts = parts[-1:]
        inner = (max if name == "cond" else sum)([0, *map(_turns, parts)])
        if name == "scan":
            unrolled = params["length"] if params["unroll"] is True else params["unroll"] or params["length"]
            total += params["length"] * inner or (params["length"] // unrolled if unrolled < params["length"] else 0)
        else:
            total += max(inner, 1) if name == "while" else inner
    return total
