"""Which of a file's arrays is channel state, told by names, shapes and types."""

import itertools
import re

from torchotfs.files.formats.parts import FLAG, PHASES, SIZES, split_unit, unit_in
from torchotfs.files.formats.variables import PARTS, Variable, Variables

OTHER_KINDS = ("gain", "taps")
"""Complex arrays that are never taken for channel state unasked."""

SHOWN = 8
"""Candidates that a message lists."""

Choice = tuple[str, ...]
"""The name of an array, or those of its two parts."""


def _is_matrix(variable: Variable) -> bool:
    return sum(size > 1 for size in variable.shape) > 1


def _of_type(variables: Variables, kind: str) -> list[str]:
    return [
        name
        for name, (shape, dtype, _) in variables.items()
        if dtype is not None and dtype.kind == kind and shape and name not in OTHER_KINDS
    ]


def pairs(variables: Variables) -> list[Choice]:
    """Real arrays whose names differ as those of a real and an imaginary part do."""
    names = {name.lower(): name for name in _of_type(variables, "f")}
    found: dict[Choice, None] = {}
    for lower, name in names.items():
        for real, imaginary in PARTS:
            for match in re.finditer(real, lower):
                if other := names.get(lower[: match.start()] + imaginary + lower[match.end() :]):
                    found[name, other] = None
    return list(found)


def _polar_pairs(variables: Variables, names: list[str]) -> list[Choice]:
    """Magnitudes and phases of one shape, side by side."""
    sizes, phases = ([x for x in names if unit_in(x) in units] for units in (SIZES, PHASES))
    place = {name: (name.rpartition("/")[0], variables[name].shape) for name in sizes + phases}
    found = ((size, phase) for size in sizes for phase in phases if place[size] == place[phase])
    return list(itertools.islice(found, SHOWN))


def candidates(variables: Variables, *, sure: bool = False) -> list[Choice]:
    """The likeliest arrays. With ``sure``, none but matrices of complex numbers in some form."""
    whole = [(name,) for name in _of_type(variables, "c")] + pairs(variables)
    real: list[Choice] = [(name,) for name in _of_type(variables, "f")]
    matrices = [names for names in real if _is_matrix(variables[names[0]])]
    polar = _polar_pairs(variables, [name for (name,) in matrices])
    taken = {name for names in polar for name in names}
    ranks: list[list[Choice]] = [
        [names for names in real + whole if names == ("response",)],
        [names for names in whole if "response" in names[0].split("/")],
        [names for names in whole if _is_matrix(variables[names[0]])],
        [(x,) for (x,) in matrices if variables[x].shape[2:][-1:] == (2,) and x not in taken],
        polar,
    ]
    if not sure:
        ranks += [matrices, whole, real if len(variables) == 1 else []]
    return next(filter(None, ranks), [])


def _listing(variables: Variables) -> str:
    shown = [
        name if dtype is None else f"{name} {list(shape)}"
        for name, (shape, dtype, _) in variables.items()
    ]
    return ", ".join(shown) or "nothing"


def _named(variables: Variables, name: str) -> str:
    """The full name for ``name``, which may use dots or leave out structs and groups."""
    ending = "/" + name.replace(".", "/").strip("/")
    found = [full for full in variables if f"/{full}".replace(".", "/").endswith(ending)]
    if name in found or len(found) == 1:
        return name if name in found else found[0]
    if found:
        raise ValueError(f"{FLAG}: {name!r} may be any of {', '.join(found)}")
    raise ValueError(f"{FLAG}: there is no {name!r}; found {_listing(variables)}")


def choose(variables: Variables, array: str | None) -> Choice:
    """The array that ``array`` names, as ``H`` or ``H_real,H_imag``, or else the only candidate."""
    if array is not None:
        if not isinstance(array, str) or array.count(",") > 1:
            raise ValueError(f"{FLAG} must be one name, or two parted by a comma, got {array!r}")
        names = tuple(_named(variables, split_unit(name)[0]) for name in array.split(","))
        if len(names) == 2 or variables[names[0]].dtype is not None:
            return names
        inside = {k: v for k, v in variables.items() if k.startswith(f"{names[0]}/")}
        return choose(inside, None) if inside else names
    found = candidates(variables)
    if len(found) > 1:
        options = " or ".join(",".join(names) for names in found[:SHOWN])
        raise ValueError(f"several arrays may be the response; name one with {FLAG}: {options}")
    if not found:
        raise ValueError(
            "missing a response, a complex array of snapshots and subcarriers (cells, struct "
            f"arrays and pickled objects are not searched); found {_listing(variables)}"
        )
    return found[0]
