"""Seeded outputs kept in a file, so that a change of the code cannot move them unnoticed.

They say that a result is what it was, not that it is right: other tests do that.
"""

import sys
from pathlib import Path

import numpy as np
import torch


class Store:
    """The outputs of ``cases``, in an ``.npz`` beside the test file.

    Args:
        test_file: Its ``__file__``. The outputs of ``test_links.py`` are in ``links.npz``.
        cases: By name, functions without arguments. Each gives a dict of tensors or numbers.
    """

    def __init__(self, test_file, cases):
        test_file = Path(test_file)
        self.path = test_file.with_name(test_file.stem.removeprefix("test_") + ".npz")
        self.cases = cases

    def check(self, name, tolerance=1e-5):
        """Each output lies within ``tolerance`` of the stored one's norm. Integers are equal."""
        stored = {key: x for key, x in self._stored().items() if _case_of(key) == name}
        outputs = self._outputs(name)
        assert outputs.keys() == stored.keys()
        for key, then in stored.items():
            now = outputs[key]
            assert now.shape == then.shape, key
            if then.dtype.kind in "fc":
                error, size = np.linalg.norm(now - then), np.linalg.norm(then)
                assert error <= tolerance * size, f"{key} moved by {error:.3g} of {size:.3g}"
            else:
                assert np.array_equal(now, then), key

    def renew(self, names):
        """Store anew the cases ``names``, keep the others, and drop those that are gone."""
        if not names or not set(names) <= set(self.cases):
            sys.exit(f"name the cases to renew, among: {' '.join(self.cases)}")
        kept = set(self.cases) - set(names)
        arrays = {key: x for key, x in self._stored().items() if _case_of(key) in kept}
        for name in names:
            arrays |= self._outputs(name)
        np.savez_compressed(self.path, **dict(sorted(arrays.items())))

    def _stored(self):
        if not self.path.exists():
            return {}
        with np.load(self.path) as arrays:
            return dict(arrays)

    def _outputs(self, name):
        with torch.no_grad():
            return {f"{name}:{key}": _single(x) for key, x in self.cases[name]().items()}


def _case_of(key):
    return key.partition(":")[0]


def _single(value):
    """In single precision, which halves the file."""
    array = torch.as_tensor(value).numpy(force=True)
    return array.astype({"f": np.float32, "c": np.complex64}.get(array.dtype.kind, array.dtype))
