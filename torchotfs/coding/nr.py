"""A 5G NR transport block that fills one frame."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision
from torchotfs.coding.decoders.layered import LLR_LIMIT
from torchotfs.coding.layout import plan
from torchotfs.coding.mcs import order_and_rate
from torchotfs.coding.qam import QAM, as_bits
from torchotfs.coding.transport import transport

# Sionna works out block sizes in float32, which counts exactly up to 2^24 coded bits.
_MOST_CODED_BITS = 1 << 24
# Far past any gain.
_MOST_ITERATIONS = 10_000


class NRCode(nn.Module):
    """CRC, segmentation, LDPC, rate matching, scrambling and QAM, as in TS 38.212, 7.2.

    The module has no parameters or buffers: precision and device follow each input.

    Args:
        mcs: Modulation and coding scheme, from 0 to 28, 27 or 26 in table 1, 2 or 4.
        num_symbols: QAM symbols that carry the block.
        table: 1 (up to 64-QAM), 2 (up to 256-QAM) or 4 (up to 1024-QAM), of TS 38.214, 5.1.3.1.
        decoder: ``"auto"`` is layered belief propagation, compiled on the CPU and in torch
            elsewhere. ``"sionna"`` is Sionna's own decoder, unmodified and with its defaults.

    Attributes:
        info_bits: Payload of a block.
        bits_per_symbol: Coded bits in a symbol.
        rate: The scheme's target code rate. The payload is rounded to a size of the standard.
        qam: The constellation.

    Example:
        >>> code = NRCode(mcs=10, num_symbols=2500)
        >>> bits, crc_ok = code.decode(code.encode(torch.ones(code.info_bits)), 0.1)
    """

    decoder = "auto"  # Of a code that was pickled before it had the choice.

    def __init__(self, mcs: int, num_symbols: int, table: int = 1, decoder: str = "auto") -> None:
        super().__init__()
        if decoder not in ("auto", "sionna"):
            raise ValueError(f"decoder must be 'auto' or 'sionna', got {decoder!r}")
        self.decoder = decoder
        self.bits_per_symbol, self.rate = order_and_rate(mcs, table)
        most = _MOST_CODED_BITS // max(self.bits_per_symbol, 8)
        self.num_symbols = checks.whole("num_symbols", num_symbols, 1, most)
        self.mcs, self.table = int(mcs), int(table)
        self._layout = plan(self.mcs, self.num_symbols, self.table)
        self.info_bits = self._layout.info_bits
        self.qam = QAM(self.bits_per_symbol)

    def extra_repr(self) -> str:
        decoder = "" if self.decoder == "auto" else f", decoder={self.decoder!r}"
        return f"mcs={self.mcs}, num_symbols={self.num_symbols}, table={self.table}{decoder}"

    def coded_bits(self, bits: Tensor) -> Tensor:
        """The scrambled bits that are mapped to symbols, in the order of :meth:`llrs`.

        Args:
            bits: Zeros and ones ``[..., info_bits]``, bool, integer or float.

        Returns:
            ``[..., num_symbols·bits_per_symbol]``, float64 for float64 bits, else float32.
        """
        coded, dtype = self._coded(bits)
        return coded.to(dtype)

    @full_precision
    def _coded(self, bits: Tensor) -> tuple[Tensor, torch.dtype]:
        """The coded bits as bool, and the real dtype that ``bits`` ask for."""
        bits = checks.trailing_shape("bits", as_bits("bits", bits), [self.info_bits], "info_bits")
        dtype = torch.float64 if bits.dtype == torch.float64 else torch.float32
        shape = (*bits.shape[:-1], self.num_symbols * self.bits_per_symbol)
        if not bits.numel():
            return bits.new_zeros(shape, dtype=torch.bool), dtype
        coded = transport(self._layout, bits.device).encode(
            bits.reshape(-1, self.info_bits).float()
        )
        return coded.view(shape), dtype

    def encode(self, bits: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Unit-energy symbols ``[..., num_symbols]`` of zeros and ones ``[..., info_bits]``.

        Without ``dtype`` they are complex128 for float64 bits, else complex64.
        """
        coded, real = self._coded(bits)
        return self.qam.map(coded, dtype or real.to_complex())

    def forward(self, bits: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The same as :meth:`encode`."""
        return self.encode(bits, dtype)

    def llrs(self, symbols: Tensor, error_var: float | Tensor) -> Tensor:
        """Exact ``log P(1)/P(0)`` of the :meth:`coded_bits`, with gradients.

        Args:
            symbols: Unbiased estimates, complex ``[..., num_symbols]``.
            error_var: Variance of their complex error: a float, or broadcasts to ``symbols``.

        Returns:
            ``[..., num_symbols·bits_per_symbol]``, in the real dtype of ``symbols``.
        """
        symbols = checks.as_tensor("symbols", symbols)
        checks.trailing_shape("symbols", symbols, [self.num_symbols], "num_symbols")
        return self.qam.llrs(symbols, error_var)

    @torch.no_grad()
    def decode(self, symbols: Tensor, error_var: float | Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`decode_llrs` of :meth:`llrs`."""
        return self.decode_llrs(self.llrs(symbols, error_var))

    def decode_llrs(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        """Decode by belief propagation, which stops early for each code block.

        Args:
            llrs: Finite ``log P(1)/P(0)``, ``[..., num_symbols·bits_per_symbol]``.

        Returns:
            Zeros and ones ``[..., info_bits]`` in the dtype of ``llrs``, and bool ``[...]``:
            whether the CRC holds. It never does for LLRs that leave a bit undetermined.
        """
        return self._decode(llrs, None, soft=False)[:2]

    def decode_soft(
        self, llrs: Tensor, iterations: int | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """:meth:`decode_llrs`, and what the decoder then believes of every sent bit.

        Args:
            llrs: Finite ``log P(1)/P(0)``, ``[..., num_symbols·bits_per_symbol]``.
            iterations: At most so many. The default is 25, or 20 with Sionna's decoder.

        Returns:
            The bits, the CRC's verdict, and posterior LLRs in the order, shape and dtype of
            ``llrs``. Less ``llrs``, they are the extrinsic LLRs. A code block stops once its CRC
            holds, when some of its parity bits may still be in doubt.
        """
        if iterations is not None:
            iterations = checks.whole("iterations", iterations, 1, _MOST_ITERATIONS)
        return self._decode(llrs, iterations, soft=True)

    @full_precision
    def _decode(
        self, llrs: Tensor, iterations: int | None, soft: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        length = self.num_symbols * self.bits_per_symbol
        llrs = checks.as_real("llrs", llrs).detach()
        checks.trailing_shape("llrs", llrs, [length], "num_symbols × bits_per_symbol")
        batch = llrs.shape[:-1]
        if not llrs.numel():
            crc_ok = llrs.new_zeros(batch, dtype=torch.bool)
            return llrs.new_zeros(*batch, self.info_bits), crc_ok, llrs
        bits, crc_ok, posterior = transport(self._layout, llrs.device).decode(
            llrs.reshape(-1, length), self.decoder, iterations, soft
        )
        if soft:
            # The decoder saw bounded LLRs. What was cut off still counts for its own bit.
            cut = llrs - llrs.clamp(-LLR_LIMIT, LLR_LIMIT)
            posterior = cut.add_(posterior.view(llrs.shape))
        return bits.to(llrs.dtype).reshape(*batch, self.info_bits), crc_ok.view(batch), posterior
