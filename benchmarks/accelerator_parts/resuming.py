"""Stopping a run with SIGTERM and resuming it, beside the same run unbroken."""

import contextlib
import itertools
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import pandas as pd

from accelerator_parts.comparing import Entry, Outputs, verdict
from accelerator_parts.inputs import QUICK_SYSTEM
from hsjax import systems, training
from hsjax.training.loop.network import Network

_RUN = {"simulated_subjects": 24, "epochs": 3, "batch_size": 8}


def check() -> Iterator[Entry]:
    """Both must predict exactly the same. Each run has every local device."""
    with tempfile.TemporaryDirectory() as scratch:
        jax.config.update("jax_compilation_cache_dir", f"{scratch}/compiled")  # Only the first run compiles.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        unbroken, broken = Path(scratch, "unbroken"), Path(scratch, "broken")
        total = _train(unbroken)
        _train(broken, stop_at=total // 2)
        if not 0 < (rest := _train(broken)) < total:
            outcome = {"ok": False, "error": f"after a stop halfway, the run took {rest} of its {total} steps"}
        else:
            outcome = verdict(_predictions(unbroken), _predictions(broken), tolerance=0)
    yield {"kind": "resume", "name": QUICK_SYSTEM} | outcome


def _train(folder: Path, stop_at: int = 0) -> int:
    """Returns how many batches went to the devices."""
    place, batches = Network.place, itertools.count(1)

    def counted(network: Network, batch: Any) -> Any:
        if next(batches) == stop_at:
            signal.raise_signal(signal.SIGTERM)
        return place(network, batch)

    system, run = systems.load_preset(QUICK_SYSTEM, "demo", workdir=folder, cache_dir=folder.parent / "cache", **_RUN)
    with mock.patch.object(Network, "place", counted), contextlib.suppress(*[SystemExit] if stop_at else []):
        training.run_experiment(system, run)
    return next(batches) - 1


def _predictions(folder: Path) -> Outputs:
    return {"probabilities": pd.read_csv(folder / "predictions.csv").filter(regex="^p_").to_numpy()}
