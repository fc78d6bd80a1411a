"""The paths that modules had up to release 0.3. Imports and pickles that name them still work."""

import importlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# The modules of each subfolder that once lay in the folder above it.
_MOVED_DOWN = {
    "analysis.model": "bundle cycles functions inference states windows",
    "analysis.report": "cycle_picture picture",
    "analysis.screening": "channel_choice pops refusals usable",
    "data.copies": "landmarks",
    "data.datasets": "builder cinc2016 circor2022 circor_files fold_tables published_study simulated yaseen",
    "data.sheets": "class_names columns describing labelling manifest pairing patients study subfolders",
    "io.audio": "ffmpeg",
    "io.cache": "sources",
    "io.lab_exports": "channels columns edf samples text_headers text_table wfdb_records",
    "nn._cpu": "windows winograd",
    "studies.comparison": "matched_runs sweep tuning",
    "studies.robustness": "conditions noise stress transfer unmatched",
    "training.devices": "cluster cpu jobs mesh",
    "training.inputs": "augmenting covariates examples front_ends in_step scales window_cache",
    "training.loop": "fitting linear network scoring trainer",
    "training.runs": "checkpoints description plan pretrained report store",
    "training.splits": "leaks leaky_windows protocols",
}
# Modules that were renamed or merged, and where their contents are now.
_RENAMED = {
    "analysis.beat_table": "analysis.beats.table",
    "analysis.descriptions": "analysis.beats.murmurs",
    "analysis.ecg": "analysis.screening.refusals",
    "analysis.fast_hearts": "analysis.screening.refusals",
    "analysis.hearing": "analysis.screening.predictions",
    "analysis.neighbours": "analysis.beats.table",
    "analysis.network_segmenter": "analysis.model.states",
    "analysis.partial_murmurs": "analysis.beats.murmurs",
    "analysis.report.cycle_axes": "analysis.report.page",
    "analysis.slow_hearts": "analysis.screening.predictions",
    "analysis.variability": "analysis.measurements",
    "cli.attention": "cli.explain",
    "cli.compilation_cache": "io.cache.programs",
    "cli.progress": "cli.process",
    "cli.run_data": "cli.run_flags",
    "cli.variants": "cli.sweep",
    "data.cinc_annotations": "data.datasets.cinc2016",
    "data.column_values": "data.sheets.values",
    "data.content": "data.identity",
    "data.file_index": "data.sheets.pairing",
    "data.folder_hashes": "compat.fingerprints",
    "data.given": "data.recording_input",
    "data.label_cells": "data.sheets.values",
    "data.overlap": "data.copies.matching",
    "data.recognition": "data.copies.landmarks",
    "data.sheet_finding": "data.sheets.labelling",
    "data.simulated_study": "data.datasets.simulated",
    "data.subgroups": "data.records",
    "evaluation.curves": "evaluation.study_plots",
    "evaluation.figures": "evaluation.plots",
    "evaluation.stored": "evaluation.score_files",
    "evaluation.thresholds": "evaluation.calibration",
    "features.beats.whole": "features.beats.beat",
    "io.aiff": "io.audio.uncompressed",
    "io.channel_names": "io.lab_exports.channels",
    "io.clocks": "io.lab_exports.columns",
    "io.decoders": "io.audio.loading",
    "io.downloads": "io.cache.sources",
    "io.endings": "io.audio.ffmpeg",
    "io.likeness": "io.lab_exports.channels",
    "io.patching": "io.audio.uncompressed",
    "io.polyphase": "io.audio.loading",
    "io.riff": "io.audio.uncompressed",
    "io.sample_arrays": "io.lab_exports.array_exports",
    "io.sample_text": "io.lab_exports.text_exports",
    "io.traces": "io.cache.programs",
    "io.variables": "io.lab_exports.array_files",
    "io.workbooks": "io.tables",
    "nn.cpu_convolution": "nn._cpu.convolution",
    "nn.dropout": "nn._cpu.layers",
    "nn.ghost": "nn.blocks",
    "nn.inception": "nn.blocks",
    "nn.lcnn": "nn.blocks",
    "nn.normalization": "nn._cpu.layers",
    "signal.batching": "signal.platforms",
    "signal.staging": "signal.platforms",
    "studies.comparison_rows": "studies.comparison.rows",
    "studies.comparison_text": "studies.comparison.text",
    "studies.rejections": "studies.robustness.stress",
    "studies.tallies": "studies.robustness.stress",
    "systems.mcheart_decision": "systems.mcheart",
    "systems.murmur_decision": "systems.murmur",
    "systems.other_sounds": "training.inputs.front_ends",
    "training.metadata": "training.classifier",
    "training.mounts": "io.storage",
    "training.rules": "training.objectives",
    "training.schedules": "training.loop.fitting",
    "training.source_weights": "training.inputs.examples",
    "training.tensorboard": "training.runs.store",
    "training.unused": "training.runs.plan",
    "training.waveforms": "training.inputs.front_ends",
}
# Folders that took the name of a module, or that no longer import it.
_FOLDERS = {
    "analysis.report": "analysis.report.page",
    "data.sheets": "data.sheets.reading",
    "io.audio": "io.audio.loading",
    "io.cache": "io.cache.size_limit",
    "studies.comparison": "studies.comparison.comparing",
}

NEW_PATHS = {
    f"hsjax.{folder.partition('.')[0]}.{name}": f"hsjax.{folder}.{name}"
    for folder, names in _MOVED_DOWN.items()
    for name in names.split()
} | {f"hsjax.{old}": f"hsjax.{new}" for old, new in _RENAMED.items()}


class _OldPathImporter:
    """Imports an old path as the very module that now has its contents."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(name, self) if name in NEW_PATHS else None  # type: ignore[arg-type]

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(NEW_PATHS[module.__name__])


def keep_old_paths() -> None:
    """Makes the old paths importable. Python tries this importer last."""
    sys.meta_path.append(_OldPathImporter())


def keep_module_names(folder: str) -> Callable[[str], Any]:
    """Returns a `__getattr__` for a folder, which finds the classes and functions of the module that it replaced."""
    home = f"hsjax.{_FOLDERS[folder.removeprefix('hsjax.')]}"

    def find(name: str) -> Any:
        # `from folder import module` asks here first, and must not start importing another module.
        if name.startswith("_") or importlib.util.find_spec(f"{folder}.{name}"):
            raise AttributeError(f"module {folder!r} has no attribute {name!r}")
        return getattr(importlib.import_module(home), name)

    return find
