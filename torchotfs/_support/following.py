"""Complex fields that follow a real tensor through an optimiser's steps."""

from typing import TYPE_CHECKING, Any

from torchotfs._support import checks


class FollowsReal:
    """A frozen dataclass whose complex copy of a real parameter is made anew at each use."""

    def _follow(self, name: str, given: Any) -> None:
        """Let the checked field ``name`` follow ``given``, if that is a real leaf of a graph."""
        if checks.needs_gradient(given) and given.is_leaf and not given.is_complex():
            copy = vars(self).pop(name)
            vars(self)["_followed"] = name, given, copy.dtype, copy.shape

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name != vars(self).get("_followed", [None])[0]:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            _, given, dtype, shape = self._followed
            return given.to(dtype).expand(shape)
