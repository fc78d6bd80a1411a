"""The Linen example's table holds each recording's embedding without its padding, and the probe learns from it."""

import json
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from hsjax import data, transforms


@pytest.mark.slow
def test_the_table_is_the_unpadded_encoders_and_tells_a_murmur(tmp_path, capsys):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples/linen_encoder.py"))
    source = data.DataConfig(simulated_subjects=36)
    script["main"](source, tmp_path, folds=("0",))
    assert json.loads((tmp_path / "linen_encoder/metrics.json").read_text())["pooled"]["auroc"] > 0.8
    assert "linen_encoder" in capsys.readouterr().out

    @jax.jit
    def unpadded(x):
        bands = transforms.band_contrast(x, sample_rate=2000).T
        return script["Encoder"]().apply(script["VARIABLES"], bands, np.ones((len(bands), 1), bool))

    recording, table = data.load_dataset(source).recordings[5], pd.read_csv(tmp_path / "embeddings.csv", index_col=0)
    np.testing.assert_allclose(table.loc[recording.info.name], unpadded(recording.audio), atol=1e-3)
