"""Running many analyses, and counting their outcomes, for the stress study."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from hsjax.io import notices
from hsjax.parallel import spread

Row = dict[str, Any]
T = TypeVar("T")


def each(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Calls the function on every item, in threads, and keeps its warnings out of the log."""

    def quietly(item: Any) -> T:
        with notices.unlogged():
            return function(item)

    return [call.result() for call in spread(quietly, items)]


def row(condition: str, outcome: str, hits: Sequence[bool] | np.ndarray) -> Row:
    """Counts how often the outcome occurred."""
    count, n = int(np.sum(hits)), len(hits)
    return {"condition": condition, "outcome": outcome, "count": count, "n": n, "share": count / n if n else None}
