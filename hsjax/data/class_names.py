"""What the names of users' classes mean."""

import collections
import difflib
import itertools
import re
from collections.abc import Iterable

_HEALTHY = {"normal", "healthy", "absent", "negative", "control", "n", "no", "none", "false", "0", "-1"}
_DISEASE = {"abnormal", "present", "murmur", "positive", "pathological", "yes", "true"}


def is_healthy(name: str) -> bool:
    """Tells whether a class means that nothing was found.

    Examples:
        >>> [is_healthy(name) for name in ("Normal", "No murmur", "murmur absent", "not normal", "no idea", "noisy")]
        [True, True, True, False, False, False]
    """
    name = name.casefold()
    negated = re.fullmatch(
        r"(?:no|not|non|without)[ _-]*(?:heart[ _-])?(\w+?)s?|(\w+)[ _-]+(?:absent|free|negative)", name
    )
    return name in _HEALTHY or bool(negated and (negated[1] or negated[2]) in _DISEASE | {"disease", "finding"})


def positive_of(classes: set[str]) -> str:
    """Returns the one class that means disease, or "" if their names do not tell."""
    healthy = {name for name in classes if is_healthy(name) or name.removeprefix("no ") in classes - {name}}
    likely = classes - healthy if len(classes) == 2 and healthy else classes & _DISEASE
    return min(likely) if len(likely) == 1 else ""


def likely_typos(labels: Iterable[str]) -> list[str]:
    """Returns a message per class that is one slip of the finger away from another."""
    messages, counts = [], collections.Counter(labels)
    for (common, many), (rare, few) in itertools.combinations(counts.most_common(100), 2):
        a, b = (re.sub(r"[\s_.-]", "", name) for name in (common, rare))
        shared = sum(block.size for block in difflib.SequenceMatcher(None, a, b).get_matching_blocks())
        is_graded = re.findall(r"\d+|\b[ivx]+\b|\b\w$", common) != re.findall(r"\d+|\b[ivx]+\b|\b\w$", rare)
        if not is_graded and shared >= 3 and max(len(a), len(b)) - shared <= 1:
            messages.append(f"the class {rare!r} ({few}) may be a typo of {common!r} ({many})")
    return messages
