"""The LSTM and transformer baselines."""

from typing import Any

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import indices, power
from torchotfs.predict.few_taps import noise_in_few_taps
from torchotfs.predict.hint import calibrated
from torchotfs.predict.inputs import Observations
from torchotfs.predict.learned.refiner import REACH, WIDTH, Refiner
from torchotfs.predict.linear import ArmPredictor

SPECTRUM_BINS = 2048
"""Fine enough to hold a phase for some hundred frames. From half of it on, zero is predicted."""

FILTERS = 4
"""Filters that the network writes. A path is a frequency that all of them null."""

MAX_WIDTH, MAX_LAYERS, MAX_ROUNDS = 4096, 100, 16
"""Far above the shipped networks, so that only a mistake gets here."""


class LearnedPredictor(ArmPredictor):
    """A sequence model reads an arm, and writes the spectrum from which its weights follow.

    Each token is one frame's row of the arm's Gram matrix, by lag. It comes once as it is and
    once whitened, which lifts the weak paths to the level of the strong. The network writes a
    few filters whose common nulls are the paths, and a noise level. The weights over the
    frames are the Wiener filter of that spectrum, so any step can be asked for, and a
    prediction fades to zero where the network is unsure. One network serves both arms.

    With ``rounds``, a ``Refiner`` then improves the frames that soon follow the time arm. Weights
    load between networks with and without one: the first stage is then all that is taken.

    Args:
        width: Of the hidden state.
        context: Most frames of an arm that are read. Of a longer arm, the latest are.
        rounds: Of the refiner, if there is one.
    """

    rounds: int | None = None
    refiner: Refiner

    def __init__(self, width: int, context: int, rounds: int | None = None) -> None:
        super().__init__()
        self.rounds = None if rounds is None else checks.whole("rounds", rounds, most=MAX_ROUNDS)
        self.width = checks.whole("width", width, most=MAX_WIDTH)
        self.context = checks.whole("context", context, 2, SPECTRUM_BINS // 2)
        self.embed = nn.Linear(4 * context + 1, width)
        self.head = nn.Sequential(
            nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, 2 * FILTERS * context + 2)
        )
        self.skip = nn.Linear(4 * context + 1, 2 * FILTERS * context + 2, bias=False)

    def _summarise(self, tokens: Tensor) -> Tensor:
        """From ``[B, A, width]``, the oldest frame first, to ``[B, width]``."""
        raise NotImplementedError

    def _weights(self, gram: Tensor, noise: Tensor, steps: Tensor) -> Tensor:
        unread = max(gram.shape[-1] - self.context, 0)
        gram = gram[:, unread:, unread:]
        features = self._features(gram, noise).to(self.embed.weight.dtype)
        output = self.head(self._summarise(self.embed(features))) + self.skip(features[:, -1])
        filters = torch.complex(*output[:, 2:].unflatten(-1, (2, FILTERS, -1)).unbind(1))
        sharpness, noise_level = output[:, :2].clamp(-8, 8).exp().unsqueeze(-1).unbind(1)
        spectrum = 1 / (power(torch.fft.fft(filters, SPECTRUM_BINS)).sum(1) + 1e-4 * sharpness) ** 2
        correlation = torch.fft.ifft((spectrum / spectrum.mean(-1, keepdim=True)).double())

        place = indices(range(1 - gram.shape[-1], 1), gram.device)
        ridge = (noise.sqrt()[:, None] * 1e-3 * noise_level + 1e-9).expand(-1, len(place))
        inverse = torch.linalg.inv(correlation[:, place[:, None] - place] + torch.diag_embed(ridge))

        lags = steps[:, None] - place
        known = (lags.abs() < SPECTRUM_BINS // 2).all(-1, keepdim=True)
        cross = correlation.index_select(1, (lags % SPECTRUM_BINS).flatten())
        cross = cross.unflatten(1, lags.shape) * known
        return nn.functional.pad(cross @ inverse, (unread, 0))

    def _hinted(self, seen: Observations) -> Observations:
        return seen if self.training else calibrated(seen)

    def _noise(self, rows: Tensor, taps: Tensor, arm: Tensor) -> Tensor:
        return noise_in_few_taps(super()._noise(rows, taps, arm), rows, taps, arm)

    def _refined(self, first: Tensor, arm: Tensor, noise: Tensor, offsets: Tensor) -> Tensor:
        steps, off_the_arm = offsets.unbind(-1)
        (near,) = ((steps > 0) & (steps < REACH) & (off_the_arm == 0)).nonzero(as_tuple=True)
        if self.rounds is None or not len(near):
            return first
        better = self.refiner(arm[:, -self.context :], noise, steps[near], first[:, near])
        return first.index_copy(1, near, better)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        theirs = [name for name in state_dict if name.startswith(f"{prefix}refiner.")]
        if self.rounds is None:
            for name in theirs:
                del state_dict[name]
        elif not theirs:
            state_dict.update(self.refiner.state_dict(prefix=f"{prefix}refiner."))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _features(self, gram: Tensor, noise: Tensor) -> Tensor:
        """Real ``[B, A, 4·context + 1]``."""
        length = gram.shape[-1]
        identity = torch.eye(length, dtype=gram.dtype, device=gram.device)
        # A tone looks the same backwards and conjugated, so this halves the noise.
        gram = (gram + gram.conj().flip(-2, -1)) / 2
        knee = (3 * noise + 1e-4)[:, None, None]
        whitened = identity - knee * torch.linalg.inv(gram + knee * identity)
        frame = indices(range(length), gram.device)[:, None]
        earlier = frame - indices(range(self.context), gram.device)
        rows = torch.cat(
            [x[:, frame, earlier.clamp_min(0)] * (earlier >= 0) for x in (gram, 4 * whitened)], -1
        )
        level = (noise.log10() / 2 + 1).clamp_min(-1.5)[:, None, None].expand(-1, length, 1)
        return torch.cat([rows.real, rows.imag, level], -1)


class LSTMPredictor(LearnedPredictor):
    """An LSTM over the frames of an arm. ``load_predictor("lstm")`` gives a trained one.

    Args:
        width: Of the hidden state.
        layers: Stacked LSTMs.
        context: Most frames of an arm that are read.
        rounds: Adds a second stage, which refines a spectrum for each delay so many times.
    """

    def __init__(
        self, width: int = 128, layers: int = 2, context: int = 31, rounds: int | None = None
    ) -> None:
        super().__init__(width, context, rounds)
        self.lstm = nn.LSTM(
            width, width, checks.whole("layers", layers, most=MAX_LAYERS), batch_first=True
        )
        if self.rounds:
            self.refiner = Refiner(_Recurrent(), self.rounds)

    def _summarise(self, tokens: Tensor) -> Tensor:
        return _outputs(self.lstm, tokens, self.training)[:, -1]


class _Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.lstm = nn.LSTM(WIDTH, WIDTH, batch_first=True)

    def forward(self, tokens: Tensor) -> Tensor:
        return _outputs(self.lstm, tokens, self.training)


def _outputs(lstm: nn.LSTM, tokens: Tensor, training: bool) -> Tensor:
    # cuDNN has no backward pass in evaluation mode, and without dropout both modes agree.
    lstm.train(training or (tokens.is_cuda and torch.is_grad_enabled()))
    return lstm(tokens)[0]


class TransformerPredictor(LearnedPredictor):
    """An encoder over the frames of an arm. ``load_predictor("transformer")`` gives a trained one.

    Args:
        width: Of each token.
        layers: Of the encoder.
        heads: Of its attention. They must divide ``width``.
        context: Most frames of an arm that are read.
        rounds: Adds a second stage, which refines a spectrum for each delay so many times.
    """

    def __init__(
        self,
        width: int = 96,
        layers: int = 3,
        heads: int = 4,
        context: int = 31,
        rounds: int | None = None,
    ) -> None:
        super().__init__(width, context, rounds)
        if width % checks.whole("heads", heads):
            raise ValueError(f"heads must divide the width of {width}, got {heads}")
        self.position = nn.Parameter(0.1 * torch.randn(context, width))
        self.layers = nn.Sequential(
            *(
                _encoder(width, heads)
                for _ in range(checks.whole("layers", layers, most=MAX_LAYERS))
            ),
            nn.LayerNorm(width),
        )
        if self.rounds:
            self.refiner = Refiner(_encoder(WIDTH, 2), self.rounds)

    def _summarise(self, tokens: Tensor) -> Tensor:
        return self.layers(tokens + self.position[-tokens.shape[1] :])[:, -1]


def _encoder(width: int, heads: int) -> nn.Module:
    return nn.TransformerEncoderLayer(
        width, heads, 2 * width, 0.0, batch_first=True, norm_first=True
    )
