"""How a user's sheets spell the names that a data set holds in lower case."""

import collections
from collections.abc import Iterable, Sequence

from hsjax.data.sheets.cells import Cell, value_of
from hsjax.data.sheets.study import Values


def find_spellings(values: Values, cells: Iterable[Sequence[Cell]], label_texts: Iterable[str] = ()) -> dict[str, str]:
    """Returns the spelling of each column, class and category that has another than its own name, by that name.

    Args:
        values: What was read.
        cells: What it was read from, by recording. Of several spellings of a value, the commonest counts.
        label_texts: The headings, cells or folders that gave the one label, whose own cells are in lower case.
    """
    flat = [cell for row in cells for cell in row]
    read = {value for row in (*values.labels, *values.columns) for value in row.values() if isinstance(value, str)}
    read |= {value.removeprefix("no ") for value in read}
    counts = collections.Counter([*(cell.text for cell in flat if cell.name), *label_texts])
    found = {value_of(text): text.rstrip(".") for text in sorted(counts, key=lambda text: (counts[text], text))}
    spellings = {name: text for name, text in found.items() if name in read}
    for name, heading in dict.fromkeys((cell.name, cell.heading) for cell in flat if cell.name):
        spellings[heading.lower()] = heading
        spellings.setdefault(name, heading)  # A flag may have left out a part of it, such as a unit.
    return {name: text for name, text in sorted(spellings.items()) if text != name}
