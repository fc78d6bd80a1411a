import dataclasses

import numpy as np
import pytest

from hsjax import data
from hsjax.data.records import DIAGNOSIS
from hsjax.studies.segmenter import cross_validate_segmenter


def with_ecg(seed, *, is_labelled):
    heart = data.simulate(seed, seconds=6)
    since = np.arange(len(heart.audio))[:, None] / 2000 - heart.segments[1:][heart.segments[1:, 2] == 1, 0]
    ecg = (np.exp(-((since / 0.012) ** 2)) + 0.3 * np.exp(-(((since - 0.27) / 0.04) ** 2))).sum(axis=1)
    info = dataclasses.replace(heart.info, group=str(seed), fold=str(seed % 2))
    return data.Recording(info, heart.audio, 2000, heart.segments[: None if is_labelled else 0], ecg.astype("float32"))


@pytest.mark.slow
def test_the_ecg_gives_the_labels_only_if_no_recording_has_states():
    for n_labelled, n, labels in (0, 4, "ecg"), (2, 2, "segments"):
        recordings = [with_ecg(seed, is_labelled=seed < n_labelled) for seed in range(4)]
        dataset = data.Dataset("hearts", (DIAGNOSIS,), [r.info for r in recordings], recordings)
        _, metrics, _ = cross_validate_segmenter(dataset, context=1)
        assert (metrics["n"], metrics["labels"]) == (n, labels) and metrics["pooled"]["f1"] > 0.9
