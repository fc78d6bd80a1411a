"""The `hsjax` command and the body of the experiment scripts."""

from hsjax.cli.app import experiment, main

__all__ = ["experiment", "main"]
