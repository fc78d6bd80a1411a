"""The metadata that a caller gives with a recording. What a run reads of it never goes missing silently."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from hsjax.data import RecordInfo
from hsjax.errors import InputError
from hsjax.io import notices
from hsjax.training.loop.network import Network

Covariates = Mapping[str, Any]


def rows_of(given: Any, count: int) -> list[Covariates | None]:
    """Splits a DataFrame or a list of covariates by subject."""
    rows = [None] * count if given is None else given.to_dict("records") if hasattr(given, "columns") else given
    if isinstance(rows, Mapping) or len(rows) != count:
        raise InputError(f"give the covariates of {count} subjects, as a list of mappings or a DataFrame")
    return list(rows)


def with_metadata(network: Network, info: RecordInfo, given: Covariates | None) -> RecordInfo:
    """Adds the given covariates to a recording's metadata, and checks all that the network reads of it."""
    names = [covariate.name for covariate in network.covariates]
    if given is not None:
        if not names:
            raise InputError("the run was trained without covariates, so it cannot use any")
        columns = {**info.columns, **{str(name).casefold(): value for name, value in dict(given).items()}}
        if absent := [name for name in names if name not in columns]:
            raise InputError(f"{info.name}: the covariates lack {absent[0]!r}")
        info = dataclasses.replace(info, columns=columns)
    elif names and not (info.subject or info.columns):
        raise InputError(f"{info.name}: the run needs the covariates {', '.join(names)}, and none were given")
    for covariate in network.covariates:
        if np.isnan(covariate.encode(info)).any():
            notices.warn(info.name, f"has no value for {covariate.name!r}, so the training mean stands in")
    # A sheet of files to predict gives only these fields, and `System.context` reads the others.
    is_bare = dataclasses.replace(info, subject="", group="", fold="", columns={}) == RecordInfo(info.name)
    if is_bare and (context := network.system.context(info)):
        notices.warn(
            info.name,
            f"came without metadata, so the model's {', '.join(context)} input is blank, which can change the "
            "prediction; use hsjax challenge, or pass a Recording with its info",
        )
    return info
