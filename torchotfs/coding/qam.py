"""Gray-labelled QAM of TS 38.211, 5.1, and its exact log-likelihood ratios."""

import math

import torch
from torch import Tensor, nn

from torchotfs._support import checks, kernels
from torchotfs._support.numerics import full_precision
from torchotfs.coding.compiled import mapping

# 90 dB below the symbols. Smaller variances count as this, so LLRs and gradients stay finite.
_LEAST_VARIANCE = 1e-9
# Bound on amplitude over variance, far past certainty and far short of float32's overflow.
_STEEPEST = 1e18


def as_bits(name: str, value: Tensor) -> Tensor:
    """``value`` as a tensor of at least one dimension that holds only zeros and ones."""
    bits = checks.as_tensor(name, value).detach()
    if bits.ndim == 0 or bits.is_complex():
        raise ValueError(f"{name} must be real [..., count], got {bits.dtype} {list(bits.shape)}")
    if bits.dtype != torch.bool and (wrong := (bits != 0) & (bits != 1)).any():
        raise ValueError(f"{name} must be 0 or 1, got {bits[wrong][0].item()}")
    return bits


def by_symbol(bits: Tensor, bits_per_symbol: int) -> Tensor:
    """Zeros and ones ``[..., S·bits_per_symbol]`` as ``[..., S, bits_per_symbol]``."""
    bits = as_bits("bits", bits)
    count, spare = divmod(bits.shape[-1], bits_per_symbol)
    if spare:
        raise ValueError(f"bits must come in groups of {bits_per_symbol}, got {bits.shape[-1]}")
    return bits.unflatten(-1, (count, bits_per_symbol))


def as_estimates(symbols: Tensor, error_var: float | Tensor) -> tuple[Tensor, Tensor]:
    """Finite complex symbols ``[..., S]``, and a positive variance that broadcasts with them."""
    symbols = checks.as_complex("symbols", symbols)
    if symbols.ndim == 0:
        raise ValueError("symbols must have shape [..., count], got a scalar")
    variance = checks.as_variance("error_var", error_var, symbols)
    checks.no_spare_axes("error_var", variance.shape, (*symbols.shape[:-1], 1))
    checks.broadcast(symbols=symbols.shape, error_var=variance.shape)
    return symbols, variance.clamp_min(_LEAST_VARIANCE)


class QAM(nn.Module):
    """A constellation of unit mean energy. Even bits set the real part, odd bits the imaginary.

    Args:
        bits_per_symbol: 2, 4, 6, 8 or 10, or 1 for BPSK on the real axis, where the standard's
            lies on the diagonal.

    Example:
        >>> QAM(1).map(torch.tensor([0, 1])).real
        tensor([ 1., -1.])
    """

    def __init__(self, bits_per_symbol: int) -> None:
        super().__init__()
        if checks.whole("bits_per_symbol", bits_per_symbol) not in (1, 2, 4, 6, 8, 10):
            raise ValueError(f"bits_per_symbol must be 1, 2, 4, 6, 8 or 10, got {bits_per_symbol}")
        self.bits_per_symbol = int(bits_per_symbol)
        self._axes = min(self.bits_per_symbol, 2)
        self._bits_per_axis = self.bits_per_symbol // self._axes

    def extra_repr(self) -> str:
        return f"bits_per_symbol={self.bits_per_symbol}"

    def levels(
        self, dtype: torch.dtype = torch.float32, device: torch.device | str = "cpu"
    ) -> Tensor:
        """Real amplitudes of one axis, indexed by that axis's bits, the first most significant."""
        levels = [1, -1]
        for bit in range(1, self._bits_per_axis):
            levels = [sign * (2**bit - level) for sign in (1, -1) for level in levels]
        scale = math.sqrt(self._axes * sum(level**2 for level in levels) / len(levels))
        return torch.tensor([x / scale for x in levels], dtype=dtype.to_real(), device=device)

    def map(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Symbols ``[..., S]`` of ``dtype``, from zeros and ones ``[..., S·bits_per_symbol]``."""
        groups = by_symbol(bits, self.bits_per_symbol)
        if dtype not in (torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
        if self._compiled(dtype, groups):
            symbols = groups.new_empty(groups.shape[:-1], dtype=dtype)
            rows = groups.bool().contiguous().view(-1, self.bits_per_symbol)
            _in_tiles(mapping.modulate, symbols, rows, self.levels(), _parts(symbols))
            return symbols
        digits = groups.to(torch.uint8).unflatten(-1, (self._bits_per_axis, self._axes))
        label, *rest = digits.unbind(-2)
        for digit in rest:
            label = 2 * label + digit
        parts = self.levels(dtype, groups.device).take(label.long())
        if self._axes == 1:
            return parts.squeeze(-1).to(dtype)
        return torch.view_as_complex(parts.contiguous())

    def forward(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """The same as :meth:`map`."""
        return self.map(bits, dtype)

    @full_precision
    def llrs(self, symbols: Tensor, error_var: float | Tensor) -> Tensor:
        """Exact ``log P(1)/P(0)`` of every bit, under circular Gaussian error. Differentiable.

        Args:
            symbols: Unbiased estimates, complex ``[..., S]``.
            error_var: Variance of their complex error: a float, or broadcasts with ``symbols``.

        Returns:
            ``[..., S·bits_per_symbol]``, in the real dtype of ``symbols``.
        """
        symbols, variance = as_estimates(symbols, error_var)
        if self._bits_per_axis > 1 and self._compiled(symbols.dtype, symbols, variance):
            return self._compiled_llrs(*torch.broadcast_tensors(symbols, variance))
        weight = variance.reciprocal().unsqueeze(-1)
        parts = torch.view_as_real(symbols.resolve_conj())[..., : self._axes]
        slope = (parts * weight).clamp(-_STEEPEST, _STEEPEST)
        levels = self.levels(symbols.dtype, symbols.device)
        if self._bits_per_axis == 1:
            return (-4 * levels[0] * slope).flatten(-2)

        # Levels lead, so that every operation runs along the long dimension.
        levels = levels.view(-1, *[1] * slope.ndim)
        likelihood = torch.addcmul(-levels.square() * weight, 2 * levels, slope)
        llrs = []
        for _ in range(self._bits_per_axis):
            halves = likelihood.unflatten(0, (2, len(likelihood) // 2))
            zero, one = _log_sum(halves.transpose(0, 1))
            llrs.append(one - zero)
            likelihood = _log_sum(halves)
        axes = [llr[..., axis] for llr in llrs for axis in range(self._axes)]
        return torch.stack(axes, -1).flatten(-2)

    @full_precision
    def moments(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance of each symbol, if its bits are independent. Differentiable.

        Args:
            llrs: Finite ``log P(1)/P(0)``, ``[..., S·bits_per_symbol]``.

        Returns:
            The complex mean and the real variance, both ``[..., S]``. They have double precision
            for float64 ``llrs``, else single.
        """
        llrs, order = checks.as_real("llrs", llrs), self.bits_per_symbol
        if llrs.ndim == 0 or llrs.shape[-1] % order:
            raise ValueError(f"llrs must come in groups of {order}, got shape {list(llrs.shape)}")
        llrs = llrs.to(torch.promote_types(llrs.dtype, torch.float32))
        groups = llrs.unflatten(-1, (llrs.shape[-1] // order, self._bits_per_axis, self._axes))
        spacing = math.sqrt(3 / (self._axes * (4**self._bits_per_axis - 1)))
        if self._compiled(llrs.dtype.to_complex(), llrs):
            variance = llrs.new_empty(groups.shape[:-2])
            mean = torch.empty_like(variance, dtype=torch.complex64)
            flat = llrs.contiguous().view(-1)
            _in_tiles(mapping.moments, mean, flat, order, spacing, _parts(mean), variance.view(-1))
            return mean, variance
        # As in `levels`: from the last bit on, each one mirrors an offset less the level so far.
        mean = variance = llrs.new_zeros(())
        for bit, llr in enumerate(reversed(groups.unbind(-2))):
            size = spacing * 2**bit - mean
            variance = variance + 4 * llr.sigmoid() * (-llr).sigmoid() * size.square()
            mean = (llr / -2).tanh() * size
        imaginary = mean[..., 1] if self._axes == 2 else torch.zeros_like(mean[..., 0])
        return torch.complex(mean[..., 0], imaginary), variance.sum(-1)

    def _compiled(self, dtype: torch.dtype, *tensors: Tensor) -> bool:
        return self._axes == 2 and dtype == torch.complex64 and kernels.usable(*tensors)

    def _compiled_llrs(self, symbols: Tensor, variance: Tensor) -> Tensor:
        llrs = variance.new_empty(*symbols.shape, self.bits_per_symbol)
        parts, variance = _parts(symbols.resolve_conj().contiguous()), variance.contiguous()
        inputs = parts.view(-1), variance.view(-1), self.levels(), _STEEPEST
        _in_tiles(mapping.demap, symbols, *inputs, llrs.view(-1, self.bits_per_symbol))
        return llrs.flatten(-2)


def _parts(symbols: Tensor) -> Tensor:
    """Contiguous ``symbols`` as real ``[S, 2]``, on the same memory."""
    return torch.view_as_real(symbols).view(-1, 2)


def _in_tiles(kernel: kernels.Kernel, symbols: Tensor, *arguments: object) -> None:
    kernel(math.ceil(symbols.numel() / mapping.TILE), *arguments, grain=mapping.GRAIN)


def _log_sum(terms: Tensor) -> Tensor:
    """``logsumexp`` over the first dimension, without the slow path of an underflowing ``exp``."""
    if len(terms) == 1:
        return terms[0]
    largest = terms.detach().amax(0)
    # e^-40 is lost beside the largest term's 1, even in float64.
    return largest + (terms - largest).clamp_min(-40).exp().sum(0).log()
