"""usage: python benchmarks/network_states.py --dataset=cinc2016|circor2022 --data_dir=DIR [--out_dir=DIR]

Scores the shipped network's S1 and S2 against a data set's labelled states, by source, and says where errors come from.
A recording that the model was trained on is scored by the one ensemble member that was not.
hsjax compare takes the folder, so that another segmenter can be set beside the shipped one.
"""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal
import tqdm
from measuring import print_table

import hsjax
from hsjax import data
from hsjax.analysis.analyzer import segment_audio
from hsjax.analysis.model.bundle import Bundle, as_bundle
from hsjax.cli import flags
from hsjax.cli.process import run_command
from hsjax.config import Options, option
from hsjax.data.records import DEVELOPMENT_FOLDS
from hsjax.evaluation import match_sounds, sound_metrics
from hsjax.evaluation.formatting import number, with_interval
from hsjax.evaluation.sound_counts import COUNTS, SoundCounts, summarize_counts, write_sound_scores
from hsjax.io import notices
from hsjax.io.storage import local_path, remove, write_text
from hsjax.io.versioned import write_json
from hsjax.systems.shipped_data import shipped_fold

_SWAPPED_STATES = np.array([0, 3, 4, 1, 2])
_HEADER = "Source", "Recordings", "segment", "At 100 ms", "analyze", "Usable", "Swapped", "Power above 200 Hz"


@dataclasses.dataclass(frozen=True)
class StatesConfig(Options):
    out_dir: str = option("runs/network_states", "Folder for counts.csv, subjects.csv and metrics.json.")
    checkpoint: str = option("", "A shipped model's name, or a run. Empty means the default model.")
    overloaded_source: str = option("a", "A source to score again as an overloaded recorder would record it.")


def overload(recording: data.Recording) -> data.Recording:
    """Clips the sound hard, and then removes the low frequencies, which leaves a spike at each zero crossing."""
    x, info = recording.audio - recording.audio.mean(), recording.info
    high_pass = scipy.signal.butter(2, 100, "highpass", fs=recording.sample_rate, output="sos")
    audio = scipy.signal.sosfilt(high_pass, x.clip(-0.5 * x.std(), 0.5 * x.std())).astype(np.float32)
    return data.Recording(dataclasses.replace(info, source=f"{info.source}, overloaded"), audio, recording.sample_rate)


def examine(recording: data.Recording, labelled: np.ndarray, model: Bundle) -> dict[str, Any]:
    with notices.unlogged():
        states = segment_audio(recording.audio, recording.sample_rate, model)
        analysis = hsjax.analyze(recording, model=model)
    swapped = np.column_stack([states[:, :2], _SWAPPED_STATES[states[:, 2].astype(int)]])
    counts = {
        "": match_sounds(states, labelled),
        "loose_": match_sounds(states, labelled, tolerance=0.1),
        "analyze_": match_sounds(analysis.segments, labelled),
    }
    hertz, power = scipy.signal.welch(analysis.audio, 2000)
    return {
        "id": recording.info.name,
        "fold": recording.info.fold,
        "source": recording.info.source,
        **{prefix + name: n for prefix, row in counts.items() for name, n in zip(COUNTS, row, strict=True)},
        "usable": analysis.usable_s / analysis.duration_s,
        "swapped": int(match_sounds(swapped, labelled)[0] > counts[""][0]),
        "high_power": float(power[hertz > 200].sum() / power[hertz > 20].sum()),
    }


def main() -> int:
    source, config = flags.parse_flags(__doc__, sys.argv[1:], data.DataConfig(), StatesConfig())
    rows, infos, model, dataset = [], [], as_bundle(config.checkpoint), data.load_dataset(source)
    members, is_held_out = {fold: model.member(fold) for fold in model.rules}, False
    for recording in tqdm.tqdm(dataset.recordings, unit="rec", disable=None):
        if recording.info.fold in DEVELOPMENT_FOLDS and recording.segments[:, 2].any():
            if fold := shipped_fold(recording.info, model.name):
                if fold not in members:
                    raise hsjax.InputError(f"{config.checkpoint}: has no model that held out fold {fold}")
                info, is_held_out = dataclasses.replace(recording.info, fold=fold), True
                recording = dataclasses.replace(recording, info=info)
            copies = [overload(recording)] if recording.info.source == config.overloaded_source else []
            for each in recording, *copies:
                rows.append(examine(each, recording.segments, members[fold] if fold else model))
                infos.append(each.info)
    if not rows:
        raise hsjax.InputError(f"{source.data_dir}: no recording has labelled states; CinC's are in annotations/")
    facts = {"hsjax_version": hsjax.__version__, "system": model.name} | ({"protocol": "cv"} if is_held_out else {})
    report(pd.DataFrame(rows).round(4), infos, local_path(config.out_dir), dataset, facts)
    return 0


def report(
    table: pd.DataFrame, infos: list[data.RecordInfo], out_dir: Path, dataset: data.Dataset, facts: dict[str, Any]
) -> None:
    per_source = {}
    for name, part in table.groupby("source"):
        counts = {prefix: part[[prefix + n for n in COUNTS]].to_numpy() for prefix in ("", "loose_", "analyze_")}
        per_source[name] = summarize_counts(counts[""], [infos[row] for row in part.index]) | {
            "f1_at_100_ms": sound_metrics(counts["loose_"])["f1"],
            "analyze_f1": sound_metrics(counts["analyze_"])["f1"],
            "usable": part["usable"].mean(),
            "swapped": part["swapped"].mean(),
            "high_power": part["high_power"].median(),
        }
    is_copy = table["id"].duplicated()
    real = table[~is_copy]
    scored = SoundCounts.from_records([infos[row] for row in real.index], real[list(COUNTS)].to_numpy())
    facts = facts | {"dataset": dataset.name, "folds": sorted(set(real["fold"]))}
    metrics = facts | write_sound_scores(out_dir, scored, dataset=dataset) | {"per_source": per_source}
    write_text(out_dir / "counts.csv", real.to_csv(index=False))  # With its further columns.
    if is_copy.any():
        write_text(out_dir / "overloaded.csv", table[is_copy].to_csv(index=False))
    else:
        remove(out_dir / "overloaded.csv")
    write_json(out_dir / "metrics.json", metrics)
    print_table(_HEADER, (_row(name, scores) for name, scores in per_source.items()))


def _row(name: str, scores: dict[str, Any]) -> list[str]:
    f1s = with_interval(scores, "f1"), number(scores["f1_at_100_ms"]), number(scores["analyze_f1"])
    return [name, f"{scores['n']:,}", *f1s, *(f"{scores[key]:.1%}" for key in ("usable", "swapped", "high_power"))]


if __name__ == "__main__":
    raise SystemExit(run_command(main))
