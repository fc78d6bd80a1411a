"""A baseline with no pretraining and no segmentation: percentiles of each band of a log-mel spectrogram."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from hsjax import signal, training, transforms
from hsjax.config import option
from hsjax.models.linear import LinearModel
from hsjax.systems.linear_system import Expansion, LinearSystem
from hsjax.training.system import Inputs, Shapes

_PERCENTILES = 5, 25, 50, 75, 95
_N_FFT, _HOP_LENGTH = 128, 32


@dataclasses.dataclass(frozen=True)
class BaselineFrontEnd(training.FrontEnd):
    """Takes five percentiles over time of each band, in frames of 64 ms."""

    sample_rate = 2000

    n_mels: int = option(24, "Bands of the mel spectrogram.", low=1, high=32)

    def __call__(self, x: Array, length: Array) -> Inputs:
        x = signal.standardize(x, length=length)
        power = transforms.mel_spectrogram(
            x, sample_rate=self.sample_rate, n_fft=_N_FFT, hop_length=_HOP_LENGTH, n_mels=self.n_mels
        )
        last = length // _HOP_LENGTH
        ranked = jnp.sort(jnp.where(jnp.arange(power.shape[-1]) <= last, jnp.log(power + 1e-10), jnp.inf))
        below, share = jnp.divmod(last * jnp.array(_PERCENTILES), 100)
        low, high = ranked[:, below], ranked[:, jnp.minimum(below + 1, last)]
        return {"features": (low + (high - low) * share / 100).T.ravel()}


@dataclasses.dataclass(frozen=True)
class BaselineSystem(LinearSystem):
    """A model of five percentiles over time of each log-mel band, which is fitted as `ProbeSystem` is.

    For each task, cross-validation within the training folds chooses between a linear model and a Gaussian kernel.
    """

    name = "baseline"

    front_end: BaselineFrontEnd = BaselineFrontEnd()
    random_features: int = option(
        1024, "Random Fourier features, which offer a Gaussian kernel. 0 keeps the model linear.", low=0
    )

    def build_model(self, shapes: Shapes, n_outputs: int, rngs: nnx.Rngs) -> nnx.Module:
        return LinearModel(shapes["features"][0], n_outputs, n_random=self.random_features)

    def expand(self, x: np.ndarray, data: training.TrainingSet) -> Expansion:
        if not (count := self.random_features):
            return super().expand(x, data)
        rng, size = np.random.default_rng(0), x.shape[1]
        # The kernel is exp(-|a - b|² / size), scikit-learn's default. It and the linear part have the same variance.
        directions, phases = rng.normal(0, np.sqrt(2 / size), (size, count)), rng.uniform(0, 2 * np.pi, count)
        scalings = [np.repeat([np.sqrt(1 / size), scale], [size, count]) for scale in (0, np.sqrt(2 / count))]
        projection = np.vstack([directions, phases]).astype(np.float32)
        features = np.hstack([x, np.cos(x @ projection[:-1] + projection[-1])])
        return Expansion(features, scalings, {"projection": projection})
