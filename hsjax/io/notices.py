"""Warnings about one recording. They are logged, and a caller can collect them for its result."""

import contextlib
import contextvars
import logging
from collections.abc import Iterator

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
