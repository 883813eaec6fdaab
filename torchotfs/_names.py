"""Where each public name lives. The ``as`` tells type checkers that it is exported."""

from torchotfs.channel.arrays import between_arrays as between_arrays
from torchotfs.channel.drive import Drive as Drive
from torchotfs.channel.effective import EffectiveChannel as EffectiveChannel
from torchotfs.channel.models.clusters import CDL as CDL
from torchotfs.channel.models.offsets import synchronise as synchronise
from torchotfs.channel.models.responses import Response as Response
from torchotfs.channel.models.uma import UMa as UMa
from torchotfs.channel.noise import (
    AWGN as AWGN,
    MatchedNoise as MatchedNoise,
    noise_var_for_tpnr as noise_var_for_tpnr,
)
from torchotfs.channel.paths import Paths as Paths
from torchotfs.channel.profiles import (
    EPA as EPA,
    ETU as ETU,
    EVA as EVA,
    VEH_A as VEH_A,
    Profile as Profile,
)
from torchotfs.channel.propagation import TimeChannel as TimeChannel
from torchotfs.channel.taps import Taps as Taps
from torchotfs.channel.twisted import TwistedConvolution as TwistedConvolution
from torchotfs.coding.nr import NRCode as NRCode
from torchotfs.coding.qam import QAM as QAM
from torchotfs.files.channels import (
    load_drive as load_drive,
    load_paths as load_paths,
    load_profile as load_profile,
)
from torchotfs.files.checkpoints import load_predictor as load_predictor
from torchotfs.files.responses import load_response as load_response
from torchotfs.files.sionna_rt import paths_from_sionna as paths_from_sionna
from torchotfs.files.taps import load_taps as load_taps, save_taps as save_taps
from torchotfs.link.belief import Belief as Belief
from torchotfs.link.mimo import MimoLink as MimoLink
from torchotfs.link.precoding import PrecodedLink as PrecodedLink
from torchotfs.link.single import Link as Link
from torchotfs.link.tracker import Tracker as Tracker
from torchotfs.predict.autoregressive import AR as AR
from torchotfs.predict.bounds import signature_bound as signature_bound
from torchotfs.predict.esprit import ESPRIT as ESPRIT
from torchotfs.predict.hold import Hold as Hold
from torchotfs.predict.joint import JointPathFit as JointPathFit
from torchotfs.predict.learned import (
    LSTMPredictor as LSTMPredictor,
    TransformerPredictor as TransformerPredictor,
)
from torchotfs.predict.path_bounds import (
    best_training_frames as best_training_frames,
    path_bound as path_bound,
)
from torchotfs.predict.path_fit import PathFit as PathFit
from torchotfs.predict.responses import predict_response as predict_response
from torchotfs.receiver.estimation import PilotEstimator as PilotEstimator
from torchotfs.receiver.lmmse import LMMSE as LMMSE
from torchotfs.waveform.gaussian import (
    Gaussian as Gaussian,
    GaussianSinc as GaussianSinc,
    Sinc as Sinc,
)
from torchotfs.waveform.grid import Grid as Grid, l_shape as l_shape
from torchotfs.waveform.layouts import Layout as Layout, PointPilot as PointPilot
from torchotfs.waveform.modulator import Demodulator as Demodulator, Modulator as Modulator
from torchotfs.waveform.pulses import RRC as RRC
from torchotfs.waveform.zak import (
    InverseZakTransform as InverseZakTransform,
    ZakTransform as ZakTransform,
)
