"""What sheets say about recordings that have no label yet: their patients and their covariates."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

from hsjax.data.catalog import DataConfig
from hsjax.data.records import PATIENT_PREFIX, RecordInfo
from hsjax.data.sheets.columns import NO_COLUMN
from hsjax.data.sheets.labelling import NO_PATIENTS, locate, units_of
from hsjax.data.sheets.layout import SheetQuery
from hsjax.data.sheets.pairing import Pairing, files_first, subjects_of
from hsjax.data.sheets.reading import read_details, require_columns
from hsjax.data.sheets.study import Study, make_study, read_values
from hsjax.errors import InputError


def describe_files(files: Sequence[Path], config: DataConfig) -> dict[Path, RecordInfo]:
    """Returns each unlabelled file's patient and covariates. A file that the sheets do not cover is left out.

    Args:
        files: The recordings. They are not opened.
        config: `covariates` names the `columns` to fill. With `score_by="patient"`, `subject` is the patient's ID, and
            otherwise the file. Both come from the sheets `labels` and `metadata`, or from `patient_pattern`.
    """
    study = make_study((), (), config.covariates, (), config.score_by, config.missing_codes)
    if not files or not (study.covariates or study.by_patient):
        return {file: RecordInfo(str(file), str(file), group=str(file)) for file in files}
    places = {file: Path(os.path.abspath(file)) for file in files}
    distinct = list(dict.fromkeys(places.values()))
    common = Path(os.path.commonpath([path.parent for path in distinct]))
    sheets = [
        locate(Path(name).expanduser(), Path(config.data_dir or common), common.parent)
        for name in (config.labels, config.metadata)
        if name
    ]
    homes = [Path(os.path.abspath(home)) for home in (config.data_dir, *(str(s.parent) for s in sheets)) if home]
    # One patient's folder may be all that is given, and then its name is what tells the patient.
    are_numbered = all(path.stem.isdecimal() and path.parent == common for path in distinct)
    roots = (
        [home for home in homes if common.is_relative_to(home)][:1] + [common] * (not are_numbered) + [common.parent]
    )
    infos: dict[Path, RecordInfo] = {}
    for root in dict.fromkeys(roots):
        if infos := _describe(Pairing(root, distinct, config.patient_pattern), sheets, config, study):
            break
    return {
        file: dataclasses.replace(
            info, name=str(file), subject=info.subject or str(file), group=info.group or str(file)
        )
        for file, place in places.items()
        if (info := infos.get(place))
    }


def _describe(pairing: Pairing, paths: Sequence[Path], config: DataConfig, study: Study) -> dict[Path, RecordInfo]:
    columns = dataclasses.replace(config.columns, source_column=NO_COLUMN, fold_column=NO_COLUMN)
    query = SheetQuery(columns, pairing.index.find, study, has_partner=True)
    sheets = [sheet for path in paths for sheet in read_details(path, query, config.encoding)]
    require_columns(study, sheets, " The model reads it, so give a sheet that has it as --metadata.")
    if study.by_patient and not config.patient_pattern and not any(row.patient for s in sheets for row in s.rows):
        raise InputError(NO_PATIENTS)
    for sheet in files_first(sheets):
        pairing.join(sheet)
    pairing.add_patients(pairing.files)
    rows = {
        file: row
        for file, row in pairing.rows.items()
        if (row.patient or not study.by_patient) and {cell.name for cell in row.cells} == set(study.covariates)
    }
    values = read_values(
        [row.cells for row in rows.values()], units_of(rows, pairing.root, study), study, must_vary=False
    )
    subjects = subjects_of(rows) if study.by_patient else {}
    return {
        file: RecordInfo(
            "", subjects.get(file, ""), group=row.patient and PATIENT_PREFIX + row.patient, columns=covariates
        )
        for (file, row), covariates in zip(rows.items(), values.columns, strict=True)
    }
