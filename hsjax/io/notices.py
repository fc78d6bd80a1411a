"""Messages for the user: progress, and warnings about one recording, which a caller can collect for its result."""

import contextlib
import contextvars
import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

import tqdm

T = TypeVar("T")

_SECONDS_PER_LINE = 10

_log = logging.getLogger(__name__)
_kept: contextvars.ContextVar[list[str]] = contextvars.ContextVar("kept")
_is_logging = contextvars.ContextVar("is_logging", default=True)


def warn(name: object, message: str) -> None:
    """Logs a message under the recording's name."""
    if _is_logging.get():
        _log.warning("%s: %s", name, message)
    _kept.get([]).append(message)


@contextlib.contextmanager
def keeping() -> Iterator[list[str]]:
    """Yields a list that collects this thread's warnings."""
    token = _kept.set([])
    try:
        yield _kept.get()
    finally:
        _kept.reset(token)


@contextlib.contextmanager
def unlogged() -> Iterator[None]:
    """Keeps this thread's messages out of the log, for a study of thousands of recordings."""
    token = _is_logging.set(False)
    try:
        yield
    finally:
        _is_logging.reset(token)


@contextlib.contextmanager
def root_logger_kept() -> Iterator[None]:
    """Keeps absl from giving the root logger a handler, as it does on its first message if there is none."""
    stand_in = None if logging.root.handlers else logging.lastResort
    if stand_in:
        logging.root.addHandler(stand_in)
    try:
        yield
    finally:
        if stand_in:
            logging.root.removeHandler(stand_in)


def show_progress(results: Iterable[T], *, name: str, total: int | None, unit: str, delay: float = 0) -> Iterator[T]:
    """Counts results on standard error: in a bar on a terminal, and otherwise in a line every ten seconds.

    Nothing shows for the first `delay` seconds.
    """
    if sys.stderr.isatty() or total == 1:
        yield from tqdm.tqdm(results, desc=name, total=total, unit=unit, delay=delay, disable=None)
        return
    start, due, of_total = time.monotonic(), delay or _SECONDS_PER_LINE, "" if total is None else f" of {total}"
    if not delay:
        print(f"{name}: 0{of_total} {unit}s", file=sys.stderr)
    for done, result in enumerate(results, start=1):
        yield result
        if (seconds := time.monotonic() - start) >= due or (done == total and seconds >= delay):
            print(f"{name}: {done}{of_total} {unit}s, in {seconds:.0f} s", file=sys.stderr)
            due = seconds + _SECONDS_PER_LINE
