"""The report on a study's groups, and the words for its measures."""

import math
from typing import Any

import pandas as pd

from hsjax.evaluation.formatting import markdown_table, markdown_text, p_text
from hsjax.studies.groups.differences import FEWEST_PATIENTS

_WORDS = {"ms": "(ms)", "db": "(dB)", "hz": "(Hz)", "bpm": "(bpm)", "percent": "(%)", "pnn50": "pNN50", "nn": "NN"}
_WORDS |= {word: word.upper() for word in ("s1", "s2", "s3", "s4", "sdnn", "rmssd")}
METHODS = (
    "The patient is the unit. A recording's value is the median over its beats, and a patient's is the median over "
    "their recordings. Groups are compared by Welch's and by Student's two-sided t-test, and the larger p-value and "
    "the wider interval are reported. The intervals and the p-values are corrected "
    "by Bonferroni's method for all measures and pairs of groups of one column, and not for the number of columns. "
    f"A measure is tested where both groups have it for {FEWEST_PATIENTS} patients or more, and it is not constant. "
    "No difference is adjusted for age, heart rate or device."
)


def title_of_measure(measure: str) -> str:
    """Returns a measure's name with its unit.

    Examples:
        >>> title_of_measure("s1_to_s2_ms"), title_of_measure("heart_rate_bpm")
        ('S1 to S2 (ms)', 'Heart rate (bpm)')
    """
    text = " ".join(_WORDS.get(word, word) for word in measure.split("_"))
    return text if measure.startswith("pnn50") else text[0].upper() + text[1:]


def difference_text(row: Any) -> str:
    """Formats a difference with its corrected interval."""
    return f"{row.difference:.1f} [{row.low_corrected:.1f}, {row.high_corrected:.1f}]".replace("-", "−")


def column_report(column: str, counts: pd.DataFrame, groups: pd.DataFrame, differences: pd.DataFrame) -> list[str]:
    """Returns the paragraphs on one column, given its rows of each table."""
    flow = [["Group", "Patients", "Measured", "Not measured"]]
    flow += [[str(row.group), *map(str, row[-3:])] for row in counts.itertuples()]
    paragraphs = [f"## {markdown_text(column)}", markdown_table(flow)]
    means = [["Mean (SD); patients", *groups["group"].unique()]]
    for measure, rows in groups.groupby("measure", sort=False):
        if rows["n"].any():
            means.append([title_of_measure(measure), *map(_mean_text, rows.itertuples())])
    paragraphs += [markdown_table(means)] * (len(means) > 1)
    for (group, versus), rows in differences.groupby(["group", "versus"], sort=False):
        lines = [[f"{group} minus {versus}", "Difference [corrected 95% interval]", "p", "Corrected p"]]
        lines += [
            [title_of_measure(row.measure), difference_text(row), p_text(row.p_value), p_text(row.p_corrected)]
            for row in rows.itertuples()
        ]
        paragraphs.append(markdown_table(lines))
    return [*paragraphs, f"Number of tests: {len(differences)}."]


def _mean_text(row: Any) -> str:
    spread = "" if math.isnan(row.sd) else f" ({row.sd:.1f})"
    return f"{row.mean:.1f}{spread}; {row.n}" if row.n else ""
