"""The literature's LSTM and transformer, which read and write the channel's values."""

import math

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs.predict.learned.series import HINTS, SeriesPredictor

MAX_WIDTH, MAX_LAYERS = 4096, 100
"""Far above the shipped networks, so that only a mistake gets here."""


class _Sequence(SeriesPredictor):
    """Cuts a series into tokens of ``patch`` values, and joins the tokens that are written."""

    def __init__(self, width: int, layers: int, context: int, horizon: int, patch: int) -> None:
        super().__init__(context, horizon)
        self.width = checks.whole("width", width, most=MAX_WIDTH)
        self.layers = checks.whole("layers", layers, most=MAX_LAYERS)
        self.patch = checks.whole("patch", patch, most=context)
        self.embed = nn.Linear(2 * patch + HINTS, width)
        self.head = nn.Linear(width, 2 * patch)

    def _write(self, tokens: Tensor, hints: Tensor, count: int) -> Tensor:
        """From ``[N, S, 2·patch]`` and ``[N, 1, HINTS]`` to the next ``[N, count, 2·patch]``."""
        raise NotImplementedError

    def _embedded(self, tokens: Tensor, hints: Tensor) -> Tensor:
        return self.embed(torch.cat([tokens, hints.expand(-1, tokens.shape[1], -1)], -1))

    def _continue(self, past: Tensor, hints: Tensor, steps: int) -> Tensor:
        dtype = self.embed.weight.dtype
        past = nn.functional.pad(past, (-past.shape[-1] % self.patch, 0))
        tokens = torch.view_as_real(past).reshape(len(past), -1, 2 * self.patch).to(dtype)
        written = self._write(tokens, hints[:, None].to(dtype), math.ceil(steps / self.patch))
        pairs = written.reshape(len(past), -1, 2)[:, :steps].to(hints.dtype)
        return torch.complex(*pairs.unbind(-1))


class SequenceLSTM(_Sequence):
    """A linear layer, stacked LSTMs and a linear layer, fed their own output.

    ``load_predictor("plain_lstm")`` gives a trained one.

    Args:
        width: Of the hidden state.
        layers: Stacked LSTMs.
        context: Most frames of an arm that are read.
        horizon: Steps that are predicted. Train on all of them.
        patch: Values that one step of the LSTM reads and writes.
    """

    def __init__(
        self, width: int = 64, layers: int = 2, context: int = 24, horizon: int = 12, patch: int = 4
    ) -> None:
        super().__init__(width, layers, context, horizon, patch)
        self.lstm = nn.LSTM(width, width, layers, batch_first=True)

    def _write(self, tokens: Tensor, hints: Tensor, count: int) -> Tensor:
        # cuDNN has no backward pass in evaluation mode, and without dropout both modes agree.
        self.lstm.train(self.training or (tokens.is_cuda and torch.is_grad_enabled()))
        state, written = None, []
        for _ in range(count):
            embedded = self._embedded(tokens, hints)
            hidden, state = self.lstm(embedded, state)
            # The LSTM's output is bounded by one, and a continued series is not.
            tokens = self.head(3 * hidden[:, -1:] + embedded[:, -1:])
            written.append(tokens)
        return torch.cat(written, 1)


class SequenceTransformer(_Sequence):
    """An encoder of the past, and a decoder that writes all steps in parallel.

    ``load_predictor("plain_transformer")`` gives a trained one.

    Args:
        width: Of each token.
        layers: Of the encoder. The decoder has one.
        heads: Of the attention. They must divide ``width``.
        context: Most frames of an arm that are read.
        horizon: Steps that are predicted. Train on all of them.
        patch: Values in a token.
    """

    def __init__(
        self,
        width: int = 48,
        layers: int = 1,
        heads: int = 2,
        context: int = 24,
        horizon: int = 12,
        patch: int = 4,
    ) -> None:
        super().__init__(width, layers, context, horizon, patch)
        self.heads = checks.whole("heads", heads)
        if width % heads:
            raise ValueError(f"heads must divide the width of {width}, got {heads}")
        self.position = nn.Parameter(0.3 * torch.randn(math.ceil(context / patch), width))
        self.queries = nn.Parameter(0.3 * torch.randn(math.ceil(horizon / patch), width))
        sizes = width, heads, 2 * width, 0.0
        self.encoder = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(*sizes, batch_first=True, norm_first=True)
                for _ in range(layers)
            )
        )
        self.decoder = nn.TransformerDecoderLayer(*sizes, batch_first=True, norm_first=True)

    def _write(self, tokens: Tensor, hints: Tensor, count: int) -> Tensor:
        memory = self.encoder(self._embedded(tokens, hints) + self.position[-tokens.shape[1] :])
        # The queries attend to each other, so all are asked whichever steps are wanted.
        return self.head(self.decoder(memory[:, -1:] + self.queries, memory))[:, :count]
