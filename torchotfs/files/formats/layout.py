"""How a file holds its channel state: in which arrays, in what units, and along which axes."""

from collections.abc import Sequence

import numpy as np

from torchotfs.files.formats import parts, search
from torchotfs.files.formats.axes import FLAG, PART, arranged, named_axes, parse_axes
from torchotfs.files.formats.variables import Read
from torchotfs.files.limits import not_numbers


class Layout:
    """From the reader of a file, and the ``axes`` and ``array`` of ``load_response``.

    Attributes:
        variables: All that the file lists.
        names: Of the one or two arrays.
        name: The same, for a message.
        axes: What each of their axes is.
    """

    def __init__(
        self,
        read: Read,
        axes: str | Sequence[str] | None,
        array: str | None,
        matlab: bool = False,
    ) -> None:
        given = None if axes is None else parse_axes(axes)
        self.variables = variables = read(())
        self.names = names = search.choose(variables, array)
        self.name = ",".join(names)
        for name in names:
            if variables[name].dtype is None:
                read([name])  # It may know a better reason.
                raise not_numbers(name)
        shape, dtype, _ = variables[names[0]]
        real = len(names) == 1 and np.dtype(dtype).kind != "c"
        self.axes = named_axes(self.name, shape, real, given, matlab)
        self._guessed = PART in self.axes and PART not in (given or ())

        stated = [parts.split_unit(x)[1] for x in (array or "").split(",")]
        stated = stated if len(stated) == len(names) else [""] * len(names)
        named = ("real", "imag") if names in search.pairs(variables) else map(parts.unit_in, names)
        self._units = tuple(x or other for x, other in zip(stated, named, strict=True))
        if self._guessed and self._units[0] in (*parts.SIZES, *parts.PHASES):
            raise ValueError(
                f"{self.name} {[*shape]} is named like magnitudes or phases; name all its axes "
                f"with {FLAG}, the last as antenna, or as part if it holds real and imaginary parts"
            )
        if len(names) == 1:
            sizes = real and PART not in self.axes
            if stated[0] and not (sizes and stated[0] in parts.SIZES):
                raise ValueError(f"{parts.FLAG}: {self.name} alone cannot be read as {stated[0]}")
            self._units = self._units if sizes else ("",)

    def settle(self, arrays: Sequence[np.ndarray]) -> None:
        """Look at the values, or a sample of them, for what the names leave open."""
        if len(arrays) > 1:
            self._units = parts.settled_units(self.names, self._units, arrays)
        elif self._guessed:
            advice = f"name its last axis with {FLAG}, as antenna or as part"
            name = f"the last axis of {self.name}"
            parts.warn_if_not_cartesian(name, arrays[0][..., 0], arrays[0][..., 1], advice)

    def values(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Complex ``[..., A, S, C]`` or ``[S, C]``, from the arrays or from slices of them."""
        return arranged(parts.decoded(self._units, arrays), self.axes)
