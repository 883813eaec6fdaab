"""Differentiable Zak-OTFS links in PyTorch."""

from typing import TYPE_CHECKING

__version__ = "0.1.0"

# The public names. Each loads at its first use, so that the command can answer --help, a mistake
# or Ctrl-C at once.
if TYPE_CHECKING:
    from torchotfs.channel.effective import EffectiveChannel as EffectiveChannel
    from torchotfs.channel.measured.alignment import align as align
    from torchotfs.channel.models.arrays import between_arrays as between_arrays
    from torchotfs.channel.models.clusters import CDL as CDL
    from torchotfs.channel.models.drive import Drive as Drive
    from torchotfs.channel.models.offsets import synchronise as synchronise
    from torchotfs.channel.models.paths import Paths as Paths
    from torchotfs.channel.models.profiles import (
        EPA as EPA,
        ETU as ETU,
        EVA as EVA,
        VEH_A as VEH_A,
        Profile as Profile,
    )
    from torchotfs.channel.models.responses import Response as Response
    from torchotfs.channel.models.uma import UMa as UMa
    from torchotfs.channel.noise import (
        AWGN as AWGN,
        MatchedNoise as MatchedNoise,
        noise_var_for_tpnr as noise_var_for_tpnr,
    )
    from torchotfs.channel.propagation import TimeChannel as TimeChannel
    from torchotfs.channel.snr import (
        ebno_to_snr as ebno_to_snr,
        ebno_to_tpnr as ebno_to_tpnr,
        snr_to_ebno as snr_to_ebno,
        snr_to_tpnr as snr_to_tpnr,
        tpnr_to_ebno as tpnr_to_ebno,
        tpnr_to_snr as tpnr_to_snr,
    )
    from torchotfs.channel.taps import Taps as Taps
    from torchotfs.channel.twisted import TwistedConvolution as TwistedConvolution
    from torchotfs.coding.nr import NRCode as NRCode
    from torchotfs.coding.qam import QAM as QAM
    from torchotfs.files.channels import (
        load_drive as load_drive,
        load_paths as load_paths,
        load_profile as load_profile,
    )
    from torchotfs.files.checkpoints import (
        load_predictor as load_predictor,
        save_predictor as save_predictor,
    )
    from torchotfs.files.responses import load_response as load_response
    from torchotfs.files.sionna_rt import paths_from_sionna as paths_from_sionna
    from torchotfs.files.taps import load_taps as load_taps, save_taps as save_taps
    from torchotfs.harness.experiment import Experiment as Experiment
    from torchotfs.harness.probes import Probe as Probe
    from torchotfs.link.belief import Belief as Belief
    from torchotfs.link.mimo import MimoLink as MimoLink
    from torchotfs.link.precoding.link import PrecodedLink as PrecodedLink
    from torchotfs.link.single import Link as Link
    from torchotfs.mac.tracking.tracker import Tracker as Tracker
    from torchotfs.predict.autoregressive import AR as AR
    from torchotfs.predict.bounds.paths import (
        best_training_frames as best_training_frames,
        path_bound as path_bound,
    )
    from torchotfs.predict.bounds.signatures import signature_bound as signature_bound
    from torchotfs.predict.esprit.predictor import ESPRIT as ESPRIT
    from torchotfs.predict.fits.paths import JointPathFit as JointPathFit, PathFit as PathFit
    from torchotfs.predict.fits.spectrum import SpectrumFit as SpectrumFit
    from torchotfs.predict.hold import Hold as Hold
    from torchotfs.predict.learned.gram import (
        LSTMPredictor as LSTMPredictor,
        TransformerPredictor as TransformerPredictor,
    )
    from torchotfs.predict.learned.sequence import (
        SequenceLSTM as SequenceLSTM,
        SequenceTransformer as SequenceTransformer,
    )
    from torchotfs.predict.recursions.burg import Burg as Burg
    from torchotfs.predict.recursions.kalman import Kalman as Kalman
    from torchotfs.predict.responses import predict_response as predict_response
    from torchotfs.receiver.equalisation.ep import EP as EP
    from torchotfs.receiver.equalisation.lmmse import LMMSE as LMMSE
    from torchotfs.receiver.equalisation.message_passing import MessagePassing as MessagePassing
    from torchotfs.receiver.estimation.estimate import Estimate as Estimate
    from torchotfs.receiver.estimation.pilot import PilotEstimator as PilotEstimator
    from torchotfs.report.signals import (
        plot_constellation as plot_constellation,
        plot_spectrum as plot_spectrum,
        plot_taps as plot_taps,
    )
    from torchotfs.waveform.grid import Grid as Grid, l_shape as l_shape
    from torchotfs.waveform.layouts.base import Layout as Layout
    from torchotfs.waveform.layouts.box import BoxPilot as BoxPilot
    from torchotfs.waveform.layouts.point import PointPilot as PointPilot
    from torchotfs.waveform.layouts.spread import SpreadPilot as SpreadPilot
    from torchotfs.waveform.modulator import Demodulator as Demodulator, Modulator as Modulator
    from torchotfs.waveform.pulses.gaussian import (
        Gaussian as Gaussian,
        GaussianSinc as GaussianSinc,
        Sinc as Sinc,
    )
    from torchotfs.waveform.pulses.shapes import RRC as RRC, Pulse as Pulse
    from torchotfs.waveform.zak import (
        InverseZakTransform as InverseZakTransform,
        ZakTransform as ZakTransform,
    )

    __all__: list[str]
else:
    from torchotfs._support.names import lazily as _lazily

    __getattr__, __dir__, __all__ = _lazily(__file__)

del TYPE_CHECKING
