"""The fixed, stratified, grouped folds that ship with the package."""

import csv
import functools
import importlib.resources


@functools.cache
def fold_table(dataset: str) -> dict[str, tuple[str, str]]:
    """Returns the group and fold of each record of `cinc2016`, or of each patient of `circor2022`."""
    text = importlib.resources.files("hsjax.data").joinpath("folds", f"{dataset}-folds.csv").read_text()
    _, *rows = csv.reader(text.splitlines())
    return {subject: (group, fold) for subject, group, fold in rows}
