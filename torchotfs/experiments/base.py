"""Where programs written against release 0.1 find ``Experiment``, and what they may override."""

from torchotfs.harness.experiment import Experiment, Finished, Table, with_metrics

__all__ = ["Experiment", "Finished", "Table", "with_metrics"]
