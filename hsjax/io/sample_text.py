"""Samples as text: a row of numbers per line, under any lines of words."""

import io
import re
from pathlib import Path

import numpy as np

from hsjax.errors import InputError
from hsjax.io.text import text_of_start

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_STATED_RATE = re.compile(
    r"\b(?:fs|sr|sampl(?:e|ing)[ _-]*(?:rate|freq(?:uency)?))\b"
    r"\W*?(?:\(?(k?)hz\)?\W*?)?(\d+(?:\.\d+)?)(?![\d,]\d)\s*(k?)",
    re.IGNORECASE,
)
_MOST_OPENING_LINES = 60


def read_columns(path: Path, *, size: int = -1) -> tuple[list[str], np.ndarray, float | None]:
    """Returns the columns' names, their values and any rate that the opening states. `size` limits the bytes read."""
    with open(path, "rb") as file:
        content = file.read(size)
    text = io.StringIO(
        (text_of_start(content) or "").replace('"', "").replace("−", "-").rstrip("\x1a"), newline=None
    ).read()
    if len(content) == size:
        text = text.rpartition("\n")[0] if text.count("\n") > 1 else text.rstrip("-+.eE")  # The cut may halve a number.
    lines = text.split("\n", _MOST_OPENING_LINES)[:_MOST_OPENING_LINES]
    first = next(
        (n for n, line in enumerate(lines) if re.fullmatch(r"(?![,;])[-+.,;eE\d\s]*\d[-+.,;eE\d\s]*", line[:200])), None
    )
    if first is None:
        raise InputError(f"{path}: not readable as audio, nor as a column of samples")
    opening, body = [line for line in lines[:first] if line.strip()], text.split("\n", first)[-1]
    body = re.sub("[,;]", " ", body.replace(",", ".") if _has_decimal_commas(body[:100_000]) else body)
    try:
        values = np.loadtxt(io.StringIO(body), ndmin=2)
    except ValueError as error:
        width = len(body.split("\n", 1)[0].split())
        rows = enumerate((line.partition("#")[0].split() for line in body.split("\n")), start=first + 1)
        wrong = (n for n, row in rows if row and (len(row) != width or not all(re.fullmatch(_NUMBER, x) for x in row)))
        raise InputError(f"{path}, line {next(wrong, first + 1)}: expected {width} numbers, as above it") from error
    values = values.T if len(values) == 1 else values
    heading = opening[-1].strip("#%; \t") if opening else ""
    names = [
        name.strip() for name in (re.split("[,;\t]", heading) if re.search("[,;\t]", heading) else heading.split())
    ]
    if len(names) == values.shape[1] > 1 and re.fullmatch(_NUMBER, names[0]):
        raise InputError(f"{path}, line {first}: expected {len(names)} numbers, or as many headings")
    stated = _STATED_RATE.search("\n".join(opening))
    rate = float(stated[2]) * (1000 if stated[1] or stated[3] else 1) if stated else None
    return names if len(names) == values.shape[1] else [""] * values.shape[1], values, rate


def _has_decimal_commas(body: str) -> bool:
    """Beside another separator a comma is a decimal mark. Alone, it is one if whole numbers are not so written."""
    if "." in body or "," not in body:
        return False
    if re.search(r"\d *[;\t] *[-+]?\d|\d +[-+]?\d", body):
        return True
    return not re.search(r",.*,|,\s*[-+]", body) and bool(re.search(r"(?<!\d)-0,|,0\d", body))
