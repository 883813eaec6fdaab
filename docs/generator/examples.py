"""Griffe reads doctests as code only under the heading ``Examples``, and ours say ``Example``."""

import re

from griffe import Extension, Object


class Examples(Extension):
    def on_instance(self, *, obj: Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
