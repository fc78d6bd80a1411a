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
    "io.audio": "decoders aiff riff ffmpeg polyphase",
    "io.lab_exports": (
        "channels channel_names clocks edf wfdb_records samples sample_arrays sample_text "
        "text_headers text_table variables"
    ),
    "io.tables": "workbooks",
    "io.cache": "downloads sources traces",
    "data.datasets": (
        "builder cinc2016 cinc_annotations circor2022 circor_files yaseen fold_tables simulated "
        "simulated_study published_study"
    ),
    "data.sheets": (
        "class_names column_values columns describing file_index label_cells labelling pairing "
        "patients study subfolders manifest"
    ),
    "data.copies": "landmarks overlap recognition",
    "analysis.model": "bundle inference windows states functions embedder network_segmenter slow_hearts cycles",
    "analysis.screening": "bands ecg fast_hearts refusals usable pops partial_murmurs channel_choice",
    "analysis.beats": "neighbours variability measurements",
    "analysis.report": "picture cycle_picture",
    "training.inputs": (
        "augmenting examples front_ends in_step waveforms window_cache covariates scales metadata source_weights"
    ),
    "training.loop": "fitting network linear schedules scoring trainer",
    "training.runs": "checkpoints description store report tensorboard mounts plan pretrained",
    "training.splits": "protocols leaks leaky_windows",
    "training.devices": "cluster cpu jobs mesh",
    "studies.comparison": "matched_runs sweep tuning",
    "studies.robustness": "conditions noise rejections stress tallies transfer unmatched",
    "nn._cpu": "winograd",
}
# Modules that were renamed or merged, and where their contents are now.
_RENAMED = {
    "io.patching": "io.audio.length_repair",
    "io.endings": "io.audio.truncation",
    "io.likeness": "io.lab_exports.channel_similarity",
    "io.columns": "io.lab_exports.named_signals",
    "data.sheet_finding": "data.sheets.finding",
    "analysis.hearing": "analysis.screening.predictions",
    "analysis.beat_table": "analysis.beats.table",
    "training.unused": "training.runs.unused_options",
    "studies.comparison_rows": "studies.comparison.rows",
    "studies.comparison_text": "studies.comparison.text",
    "nn.cpu_convolution": "nn._cpu.convolution",
    "data.given": "data.recording_input",
    "signal.staging": "signal.fusion_barriers",
}
# Folders that took the name of a module, or that no longer import it.
_FOLDERS = {
    "io.audio": "io.audio.loading",
    "io.tables": "io.tables.reading",
    "io.cache": "io.cache.size_limit",
    "data.sheets": "data.sheets.reading",
    "analysis.beats": "analysis.beats.rhythm",
    "studies.comparison": "studies.comparison.comparing",
    "analysis.report": "analysis.report.page",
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
