"""The Lightning data, module, loop and metrics that every run shares."""

from torchotfs.harness.data import TrialData
from torchotfs.harness.experiment import Experiment
from torchotfs.harness.metrics import Quantity
from torchotfs.harness.module import PredictorModule
from torchotfs.harness.probes import Probe

__all__ = ["Experiment", "PredictorModule", "Probe", "Quantity", "TrialData"]
