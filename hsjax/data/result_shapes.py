"""The shapes that a function's results have for a recording of any length.

Tracing the function at each length would take longer than running it. But frames, new rates and wavelet bands all
number `floor(a * length + b)`, so a length is traced only while the lines that fit the earlier traces disagree on it.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from hsjax.errors import InputError
from hsjax.signal.padding import bucket_size

Shape = tuple[int, ...]

_STEEPEST, _ALMOST_ONE = 1 << 40, 1 - Fraction(1, 1 << 24)


class ResultShapes:
    """Learns the shapes of `function(x, length)`, starting from a padded `size` that the function accepts.

    Attributes:
        leaves: The results' shapes and types at that size.
        tree: How they are nested.
        varies: Whether each one's shape follows the length.
    """

    def __init__(self, function: Callable[..., Any], size: int) -> None:
        self.function, self._traced = function, dict[int, list[Shape]]()
        self.leaves, self.tree = jax.tree.flatten(self._evaluate(size))
        self._lines = [[_Lines() for _ in leaf.shape] for leaf in self.leaves]
        longer = self._trace(2 * size)
        self.varies = [own != other for own, other in zip(self._trace(size), longer, strict=True)]
        for length in (size + 1, size + size // 3, 2 * size - 3) if any(self.varies) else ():
            self._trace(length)  # Odd lengths show up a count that follows no line.

    def at(self, length: int) -> list[Shape]:
        """Returns each result's shape."""
        if not any(self.varies):
            if self._trace(bucket_size(length)) != (shapes := [leaf.shape for leaf in self.leaves]):
                raise InputError("the shape of the function's result changes at this length, and not at others")
            return shapes
        if length not in self._traced and min(self._traced) < length < max(self._traced):
            guesses: list[Any] = [tuple(lines.at(length) for lines in axes) for axes in self._lines]
            if not any(None in guess for guess in guesses):
                return guesses
        return self._trace(length)

    def _evaluate(self, length: int) -> Any:
        arguments = jax.ShapeDtypeStruct((length,), np.float32), jax.ShapeDtypeStruct((), np.int32)
        return jax.eval_shape(lambda x, n: self.function(x, n), *arguments)

    def _trace(self, length: int) -> list[Shape]:
        if length not in self._traced:
            self._traced[length] = [leaf.shape for leaf in jax.tree.leaves(self._evaluate(length))]
            for axes, shape in zip(self._lines, self._traced[length], strict=True):
                for lines, count in zip(axes, shape, strict=True):
                    lines.keep(length, count)
        return self._traced[length]


class _Lines:
    """The pairs `(a, b)` that fit every count so far. They fill a convex polygon, which is empty if no line fits."""

    def __init__(self) -> None:
        self._corners = [
            (Fraction(a * _STEEPEST), Fraction(b * _STEEPEST)) for a, b in ((0, -1), (1, -1), (1, 1), (0, 1))
        ]
        self._whole: list[tuple[int, int, int]] = []

    def keep(self, length: int, count: int) -> None:
        self._clip(lambda a, b: a * length + b - count)
        self._clip(lambda a, b: count + _ALMOST_ONE - a * length - b)
        scales = ((a, b, math.lcm(a.denominator, b.denominator)) for a, b in self._corners)
        self._whole = [(int(a * scale), int(b * scale), scale) for a, b, scale in scales]  # Integers are quicker.

    def at(self, length: int) -> int | None:
        counts = {(a * length + b) // scale for a, b, scale in self._whole}
        return counts.pop() if len(counts) == 1 else None

    def _clip(self, slack: Callable[[Fraction, Fraction], Fraction]) -> None:
        kept = []
        for start, end in zip(self._corners, self._corners[1:] + self._corners[:1], strict=True):
            before, after = slack(*start), slack(*end)
            if before >= 0:
                kept.append(start)
            if before * after < 0:
                share = before / (before - after)
                kept.append((start[0] + share * (end[0] - start[0]), start[1] + share * (end[1] - start[1])))
        self._corners = kept
