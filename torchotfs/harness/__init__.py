"""The Lightning data, module, metrics and reports that every run shares."""

from torchotfs.harness.data import TrialData
from torchotfs.harness.module import PredictorModule

__all__ = ["PredictorModule", "TrialData"]
