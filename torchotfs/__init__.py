"""Differentiable Zak-OTFS links in PyTorch."""

import importlib as _importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    "AR",
    "AWGN",
    "CDL",
    "EPA",
    "ESPRIT",
    "ETU",
    "EVA",
    "LMMSE",
    "QAM",
    "RRC",
    "VEH_A",
    "Belief",
    "Demodulator",
    "Drive",
    "EffectiveChannel",
    "Gaussian",
    "GaussianSinc",
    "Grid",
    "Hold",
    "InverseZakTransform",
    "JointPathFit",
    "LSTMPredictor",
    "Layout",
    "Link",
    "MatchedNoise",
    "MimoLink",
    "Modulator",
    "NRCode",
    "PathFit",
    "Paths",
    "PilotEstimator",
    "PointPilot",
    "PrecodedLink",
    "Profile",
    "Response",
    "Sinc",
    "Taps",
    "TimeChannel",
    "Tracker",
    "TransformerPredictor",
    "TwistedConvolution",
    "UMa",
    "ZakTransform",
    "best_training_frames",
    "between_arrays",
    "l_shape",
    "load_drive",
    "load_paths",
    "load_predictor",
    "load_profile",
    "load_response",
    "load_taps",
    "noise_var_for_tpnr",
    "path_bound",
    "paths_from_sionna",
    "predict_response",
    "save_taps",
    "signature_bound",
    "synchronise",
]

if TYPE_CHECKING:
    from torchotfs._names import *
else:
    # Torch loads at the first name that is used, so that the command can answer --help, a
    # mistake or Ctrl-C at once.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'torchotfs' has no attribute {name!r}")
        return getattr(_importlib.import_module("torchotfs._names"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


del TYPE_CHECKING
