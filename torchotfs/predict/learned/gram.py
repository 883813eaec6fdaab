"""The LSTM and transformer baselines."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import indices, power
from torchotfs.predict.linear import ArmPredictor, Extrapolator

SPECTRUM_BINS = 2048
"""Fine enough to hold a phase for some hundred frames. From half of it on, zero is predicted."""

FILTERS = 4
"""Filters that the network writes. A path is a frequency that all of them null."""

MAX_WIDTH, MAX_LAYERS = 4096, 100
"""Far above the shipped networks, so that only a mistake gets here."""


class LearnedPredictor(ArmPredictor):
    """A sequence model reads an arm, and writes the spectrum from which its weights follow.

    Each token is one frame's row of the arm's Gram matrix, by lag. It comes once as it is and
    once whitened, which lifts the weak paths to the level of the strong. The network writes a
    few filters whose common nulls are the paths, and a noise level. The weights over the
    frames are the Wiener filter of that spectrum, so any step can be asked for, and a
    prediction fades to zero where the network is unsure. One network serves both arms.

    Args:
        width: Of the hidden state.
        context: Most frames of an arm that are read. Of a longer arm, the latest are.
    """

    def __init__(self, width: int, context: int) -> None:
        super().__init__()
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

    def _extrapolator(self, gram: Tensor, noise: Tensor) -> Extrapolator:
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

        def weights(steps: Tensor) -> Tensor:
            lags = steps[:, None] - place
            known = (lags.abs() < SPECTRUM_BINS // 2).all(-1, keepdim=True)
            cross = correlation.index_select(1, (lags % SPECTRUM_BINS).flatten())
            cross = cross.unflatten(1, lags.shape) * known
            return nn.functional.pad(cross @ inverse, (unread, 0))

        return weights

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
    """

    def __init__(self, width: int = 128, layers: int = 2, context: int = 31) -> None:
        super().__init__(width, context)
        self.lstm = nn.LSTM(
            width, width, checks.whole("layers", layers, most=MAX_LAYERS), batch_first=True
        )

    def _summarise(self, tokens: Tensor) -> Tensor:
        # cuDNN has no backward pass in evaluation mode, and without dropout both modes agree.
        self.lstm.train(self.training or (tokens.is_cuda and torch.is_grad_enabled()))
        return self.lstm(tokens)[0][:, -1]


class TransformerPredictor(LearnedPredictor):
    """An encoder over the frames of an arm. ``load_predictor("transformer")`` gives a trained one.

    Args:
        width: Of each token.
        layers: Of the encoder.
        heads: Of its attention. They must divide ``width``.
        context: Most frames of an arm that are read.
    """

    def __init__(self, width: int = 96, layers: int = 3, heads: int = 4, context: int = 31) -> None:
        super().__init__(width, context)
        if width % checks.whole("heads", heads):
            raise ValueError(f"heads must divide the width of {width}, got {heads}")
        self.position = nn.Parameter(0.1 * torch.randn(context, width))
        self.layers = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(
                    width, heads, 2 * width, 0.0, batch_first=True, norm_first=True
                )
                for _ in range(checks.whole("layers", layers, most=MAX_LAYERS))
            ),
            nn.LayerNorm(width),
        )

    def _summarise(self, tokens: Tensor) -> Tensor:
        return self.layers(tokens + self.position[-tokens.shape[1] :])[:, -1]
