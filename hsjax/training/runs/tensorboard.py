"""TensorBoard logs."""

import contextlib
import functools
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from hsjax.errors import MissingPackage, require

_log = logging.getLogger(__name__)
_asking = threading.Lock()  # Folds start side by side, and only one should warn.


@functools.cache
def _has_writer() -> bool:
    try:
        require("tensorboardX", "writing TensorBoard logs")  # Slow to import, and prediction does not need it.
    except MissingPackage as error:
        _log.warning("warning: %s. Training goes on without them.", error)
        return False
    return True


@contextlib.contextmanager
def scalar_log(folder: Path, *, first_epoch: int) -> Iterator[Callable[[Mapping[str, float]], None]]:
    """Yields a function that logs an epoch's row. TensorBoard forgets what an interrupted run logged from there on.

    tensorboardX's `SummaryWriter` works in a thread, which hangs the run if the disk fills.
    """
    with _asking:
        has_writer = _has_writer()
    if not has_writer:
        yield lambda row: None
        return

    from tensorboardX import event_file_writer, summary
    from tensorboardX.proto import event_pb2

    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(event_file_writer.EventsWriter(str(folder / "events"))) as writer:

        def write(step: int, **content: object) -> None:
            writer.write_event(event_pb2.Event(wall_time=time.time(), step=step, **content))

        def log(row: Mapping[str, float]) -> None:
            for name in row.keys() - {"epoch"}:
                if math.isfinite(row[name]):  # A regression has no AUROC.
                    write(int(row["epoch"]), summary=summary.scalar(name, row[name]))
            writer.flush()

        write(first_epoch, session_log=event_pb2.SessionLog(status=event_pb2.SessionLog.START))
        yield log
