"""Running a generator in a process of its own, so that it has its own JAX settings and frees the device afterwards."""

import contextlib
import gc
import importlib
import multiprocessing
import os
from collections.abc import Iterator, Mapping
from multiprocessing.connection import Connection
from typing import Any
from unittest import mock


class Crashed(Exception):
    """The process ended before its generator did."""


@contextlib.contextmanager
def apart(generator: str, *arguments: Any, environment: Mapping[str, str]) -> Iterator[Iterator[Any]]:
    """Starts `module.function` of this folder at once, and gives what it yields. Leaving the block ends the process."""
    context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(writer, generator, arguments))
    with writer, mock.patch.dict(os.environ, environment):
        process.start()

    def received() -> Iterator[Any]:
        with contextlib.suppress(EOFError):
            while True:
                yield reader.recv()
        process.join()
        if process.exitcode:
            raise Crashed(f"the process of {generator} ended with status {process.exitcode}")

    with reader:
        try:
            yield received()
        finally:
            process.kill()
            process.join()


def _send(writer: Connection, generator: str, arguments: tuple[Any, ...]) -> None:
    gc.set_threshold(100_000)  # Tracing makes millions of objects that stay, and each full collection visits them all.
    module, _, function = generator.partition(".")
    for item in getattr(importlib.import_module(f"{__package__}.{module}"), function)(*arguments):
        writer.send(item)
