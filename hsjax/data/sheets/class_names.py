"""What the names of users' classes mean."""

import collections
import difflib
import itertools
import re
from collections.abc import Iterable

_HEALTHY = {"normal", "healthy", "absent", "negative", "control", "n", "no", "none", "false", "0", "-1"}
_DISEASE = {"abnormal", "present", "murmur", "positive", "pathological", "yes", "true"}
_ALSO_HEALTHY = {"nad", "wnl", "unremarkable", "gesund", "sain", "sano", "saudável", "normale", "healthy control"}
_GRADES = re.compile(r"\d+|\++|\b[ivx]+\b|\b\w$")
_FILLERS = r"\(.*\)|\[.*\]|\b(is|heart|sounds?|pcg|recording|subject|patient|group|flag|y n|yes no)\b"


def is_healthy(name: str) -> bool:
    """Tells whether a class, or a yes in a column of this heading, means that nothing was found.

    Examples:
        >>> [is_healthy(name) for name in ("Normal", "No murmur", "murmur absent", "not normal", "no idea", "noisy")]
        [True, True, True, False, False, False]
        >>> [is_healthy(name) for name in ("Healthy?", "is_normal", "Status (1=healthy)", "no healthy?", "no sound")]
        [True, True, True, False, False]
    """
    name = name.casefold()
    if (choice := choice_in(name)) and not name.startswith("no "):
        return is_healthy(choice)
    if legend := re.search(r"^(?!no ).*\b1 ?[=:] ?([^\W\d][^,;/)\]\d]*)", name):
        return is_healthy(legend[1].strip())
    core = " ".join(re.sub(_FILLERS, "", re.sub(r"[^\w()\[\]]|_", " ", name)).split())
    is_word = core not in ("n", "no", "none", "false", "0")
    return is_plainly_healthy(name) or (is_word and is_plainly_healthy(core)) or core in _ALSO_HEALTHY


def choice_in(heading: str) -> str:
    """Returns the choice that heads one of REDCap's checkbox columns, such as `AS` in `Diagnosis (choice=AS)`."""
    found = re.search(r"\(choice=(.+)\)$", heading)
    return found[1] if found else ""


def is_plainly_healthy(name: str) -> bool:
    """Tells whether a name in lower case means healthy as it stands, with no remark or further word."""
    negated = re.fullmatch(
        r"(?:no|not|non|without)[ _-]*(?:heart[ _-])?(\w+?)s?|(\w+)[ _-]+(?:absent|free|negative)", name
    )
    return name in _HEALTHY or bool(negated and (negated[1] or negated[2]) in _DISEASE | {"disease", "finding"})


def positive_of(classes: set[str]) -> str:
    """Returns the one class that means disease, or "" if their names do not tell."""
    opposites = {f"no {name}": name for name in classes if f"no {name}" in classes}
    healthy = {name for name in classes if (not is_healthy(opposites[name]) if name in opposites else is_healthy(name))}
    unwell = (classes & _DISEASE) | (opposites.keys() - healthy)
    likely = classes - healthy if len(classes) == 2 and healthy else unwell
    return min(likely) if len(likely) == 1 else ""


def likely_typos(labels: Iterable[str]) -> list[str]:
    """Returns a message per class whose name is one letter away from that of another."""
    messages, counts = [], collections.Counter(labels)
    for (common, many), (rare, few) in itertools.combinations(counts.most_common(100), 2):
        a, b = (re.sub(r"[\s_.-]", "", name) for name in (common, rare))
        shared = sum(block.size for block in difflib.SequenceMatcher(None, a, b).get_matching_blocks())
        is_graded = _GRADES.findall(common) != _GRADES.findall(rare)
        if not is_graded and shared >= 3 and max(len(a), len(b)) - shared <= 1:
            messages.append(f"the class {rare!r} ({few}) may be a typo of {common!r} ({many})")
    return messages
