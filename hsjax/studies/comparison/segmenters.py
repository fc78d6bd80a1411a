"""Comparing segmenters: aligning their counts of heart sounds, and the rows and sections of their report."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from hsjax.data.records import STATES
from hsjax.errors import InputError
from hsjax.evaluation.formatting import markdown_table
from hsjax.evaluation.sound_counts import COUNTS, METRICS, SoundCounts
from hsjax.evaluation.sound_files import StoredSounds
from hsjax.studies.comparison import matched_runs, text
from hsjax.studies.comparison.matched_runs import MatchedRuns
from hsjax.studies.comparison.rows import Row, difference_rows, score_rows, subgroup_rows, with_holm

Tables = Mapping[str, SoundCounts]  # By run.


def match_segmenters(runs: Mapping[str, StoredSounds]) -> tuple[MatchedRuns, dict[str, SoundCounts]]:
    """Aligns the runs' counts. Runs on other recordings, or with other labelled sounds, are refused.

    Returns:
        What is known of the runs, with the sources as one more subgroup, and their tables.
    """
    groups, tables = matched_runs.merged_groups(runs.values()), {name: run.tables[0] for name, run in runs.items()}
    shared = set.intersection(*(set(table.ids) for table in tables.values()))
    # A recording with no labelled sound changes no score, and not every command lists it.
    tables = {
        name: table.select(np.array([id_ in shared for id_ in table.ids]) | table.counts.any(axis=1))
        for name, table in tables.items()
    }
    first, reference = next(iter(tables.items()))
    reference = dataclasses.replace(reference, groups=np.array([groups[id_] for id_ in reference.ids]))
    for name, table in tables.items():
        matched_runs.require_match(runs, name, first, matched_runs.mismatch(table, reference, name, first))
        tables[name] = matched_runs.line_up(table, reference)
        if "protocol" not in runs[name].metrics:
            tables[name] = dataclasses.replace(tables[name], folds=np.full(len(table.ids), ""))
    if not reference.labels.any():
        raise InputError(f"{first}: no recording has a labelled sound, so there is nothing to score")
    warnings = [*matched_runs.run_warnings(runs, groups), *matched_runs.fold_warnings(tables)]
    if not any(run.subjects.groups for run in runs.values()):
        warnings.append(
            "no run says which recordings are of one patient, so each counts as independent, and the intervals and "
            "p-values may be too small; give a table a column named group, or run the folder's command again"
        )
    matched = matched_runs.describe_runs(runs, {}, warnings)
    sources = {id_: s for run in [*runs.values()][::-1] for id_, s in run.subjects.sources.items() if s}
    if len(set(sources.values())) > 1:
        subjects = dataclasses.replace(matched.subjects, subgroups={"source": sources, **matched.subjects.subgroups})
        matched = dataclasses.replace(matched, subjects=subjects)
    return matched, tables


def comparison_rows(runs: MatchedRuns, tables: Tables, metric: str, against_first: bool) -> list[Row]:
    """Scores and compares the runs. `metric` is tested, or F1 if that is empty."""
    if metric and metric not in METRICS:
        raise InputError(f"metric: segmenters have no {metric!r}; choose from {', '.join(METRICS)}")
    estimates = {run: table.estimate() for run, table in tables.items()}
    return with_holm(
        [
            *score_rows(STATES.name, estimates, METRICS),
            *difference_rows(STATES.name, estimates, list(dict.fromkeys([metric or "f1", *METRICS])), against_first),
            *subgroup_rows(STATES.name, tables, runs.subjects),
        ]
    )


def scores(runs: MatchedRuns, tables: Tables, rows: Sequence[Row]) -> list[str]:
    """Formats the scores, and the paired differences."""
    table, overall = next(iter(tables.values())), [row for row in rows if not row.subgroup]
    scope = (
        f"Scores of {table.labels.sum():,} labelled S1 and S2 sounds in {len(table.ids)} {runs.unit} of "
        f"{len(set(table.groups))} patients or groups, with 95% intervals."
    )
    return [f"## {STATES.name}", *text.score_tables(scope, runs, tables, overall, METRICS, 0)]


def worst_errors(tables: Tables) -> list[str]:
    """Lists each run's recordings with the most false and missed sounds."""
    lines = [["Run", "Id", *map(str.capitalize, COUNTS)]]
    for run, table in tables.items():
        errors = table.counts[:, 1:].sum(axis=1)
        worst = [row for row in np.argsort(-errors, kind="stable")[: text.WORST] if errors[row]]
        lines += [[run, table.ids[row], *map(str, table.counts[row])] for row in worst]
    return ["### Worst errors", markdown_table(lines) if lines[1:] else "There are none."]
