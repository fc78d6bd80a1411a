"""What every command shares: logging, the compilation cache, and errors without tracebacks."""

import io
import logging
import os
import sys
from collections.abc import Callable, Iterable
from typing import TypeVar

import tqdm

from hsjax.errors import InputError

T = TypeVar("T")

_BROKEN_PIPE = 141  # As a shell reports SIGPIPE.


class _AboveProgressBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.tqdm.write(self.format(record), file=sys.stderr)


def run_command(command: Callable[[], int]) -> int:
    """Runs a command and returns its exit status."""
    from hsjax.io.cache.programs import cache_compilations  # It imports JAX, which --version does not need.

    if isinstance(sys.stdout, io.TextIOWrapper):  # A file's name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    log, handler = logging.getLogger("hsjax"), _AboveProgressBars()
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    logging.getLogger("absl").setLevel(logging.CRITICAL)  # Orbax logs a traceback for each error that it also raises.
    try:
        cache_compilations()
        status = command()
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # The reader has had enough, as `head` does. Python would flush once more on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (InputError, OSError) as error:
        report(error)
        return 1
    except KeyboardInterrupt:
        print("interrupted; the same command resumes a training run", file=sys.stderr)
        return 130


def report(error: Exception) -> None:
    """Prints an error on standard error."""
    print(f"error: {error}", file=sys.stderr)


def for_each(items: Iterable[T], action: Callable[[T], object]) -> int:
    """Acts on every item, reporting bad ones and going on. Returns 1 if there were any."""
    status = 0
    for item in items:
        try:
            action(item)
        except InputError as error:
            report(error)
            status = 1
    return status
