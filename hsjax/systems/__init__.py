"""A file per paper: its options, front end, model, optimiser and decision rule."""

from hsjax.systems.baseline import BaselineSystem
from hsjax.systems.cnn_vit import CNNViTSystem
from hsjax.systems.covariates import CovariatesSystem
from hsjax.systems.feature_cnn import FeatureCNNSystem
from hsjax.systems.findings import FindingsSystem
from hsjax.systems.lcacnn import LCACNNSystem
from hsjax.systems.mcheart import MCHeartSystem
from hsjax.systems.murmur import MurmurSystem
from hsjax.systems.panet import PANetSystem
from hsjax.systems.probe import ProbeSystem
from hsjax.systems.registry import SYSTEMS, load_classifier, load_preset

__all__ = [
    "SYSTEMS",
    "BaselineSystem",
    "CNNViTSystem",
    "CovariatesSystem",
    "FeatureCNNSystem",
    "FindingsSystem",
    "LCACNNSystem",
    "MCHeartSystem",
    "MurmurSystem",
    "PANetSystem",
    "ProbeSystem",
    "load_classifier",
    "load_preset",
]
