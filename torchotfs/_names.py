"""Where each public name lives."""

from torchotfs.channel.arrays import between_arrays
from torchotfs.channel.drive import Drive
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.noise import AWGN, MatchedNoise, noise_var_for_tpnr
from torchotfs.channel.paths import Paths
from torchotfs.channel.profiles import VEH_A, Profile
from torchotfs.channel.propagation import TimeChannel
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import TwistedConvolution
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.files.channels import load_drive, load_paths, load_profile
from torchotfs.files.checkpoints import load_predictor
from torchotfs.files.sionna_rt import paths_from_sionna
from torchotfs.files.taps import load_taps, save_taps
from torchotfs.link.belief import Belief
from torchotfs.link.mimo import MimoLink
from torchotfs.link.precoding import PrecodedLink
from torchotfs.link.single import Link
from torchotfs.link.tracker import Tracker
from torchotfs.predict.autoregressive import AR
from torchotfs.predict.bounds import signature_bound
from torchotfs.predict.esprit import ESPRIT
from torchotfs.predict.hold import Hold
from torchotfs.predict.joint import JointPathFit
from torchotfs.predict.learned import LSTMPredictor, TransformerPredictor
from torchotfs.predict.path_bounds import best_training_frames, path_bound
from torchotfs.predict.path_fit import PathFit
from torchotfs.receiver.estimation import PilotEstimator
from torchotfs.receiver.lmmse import LMMSE
from torchotfs.waveform.gaussian import Gaussian, GaussianSinc, Sinc
from torchotfs.waveform.grid import Grid, l_shape
from torchotfs.waveform.layouts import Layout, PointPilot
from torchotfs.waveform.modulator import Demodulator, Modulator
from torchotfs.waveform.pulses import RRC
from torchotfs.waveform.zak import InverseZakTransform, ZakTransform
