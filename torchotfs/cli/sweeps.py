"""Lists as people type them: ``0,5,10``, and MATLAB's ``0:5:20``."""

import math
import os
import re
from fractions import Fraction
from typing import Any

from torchotfs.files.recipes import MAX_VALUES, parse_yaml

NUMBER = r"\s*[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?\s*"
RANGE = rf"{NUMBER}(:{NUMBER}){{1,2}}"
NAME = r"\s*[A-Za-z]\w*\s*"


def expanded(value: Any, key: str, commas: bool = False) -> Any:
    """``value`` as a list if it is a range, holds ranges or has ``commas``. Else, as it is."""
    if isinstance(value, list):
        parts = [_range(x, key) if _reads_as(RANGE, x) else [x] for x in value]
        if sum(map(len, parts)) > MAX_VALUES:
            raise ValueError(f"{key} passes a recipe's limit of {MAX_VALUES} values")
        return [x for part in parts for x in part]
    if _reads_as(RANGE, value):
        return _range(value, key)
    item = rf"({RANGE}|{NUMBER}|{NAME})"
    if not (commas and _reads_as(rf"{item}(,{item})+", value)):
        return value
    if re.search(r"\d,0\d", value):
        raise ValueError(f"{key}: a comma separates the values of a list, so {value} is unclear")
    return expanded([parse_yaml(x.strip(), key) for x in value.split(",")], key)


def _reads_as(form: str, value: Any) -> bool:
    """The name of a file is never a list."""
    fits = isinstance(value, str) and re.fullmatch(form, value, re.ASCII)
    return bool(fits) and not os.path.isfile(value)  # noqa: PTH113 (It never raises.)


def _range(text: str, key: str) -> list[Any]:
    """``start:stop`` or ``start:step:stop``, with ``stop`` if a step lands on it."""
    numbers = [parse_yaml(x.strip(), key) for x in text.split(":")]
    if any(abs(x) == math.inf for x in numbers):
        raise ValueError(f"{key}: the range {text} must be finite")
    # In fractions, three steps of 0.1 land on 0.3.
    start, *steps, stop = (Fraction(str(x)) for x in numbers)
    step = steps[0] if steps else Fraction(1)
    count = (stop - start) // step + 1 if step else 0
    if count < 1:
        raise ValueError(f"{key}: the range {text} is empty; write start:step:stop, as in 0:5:20")
    if count > MAX_VALUES:
        raise ValueError(f"{key}: the range {text} passes a recipe's limit of {MAX_VALUES} values")
    if steps and count == 1 and start != stop:
        raise ValueError(f"{key}: the range {text} ends before its first step; use start:step:stop")
    kind = int if all(isinstance(x, int) for x in numbers) else float
    return [kind(start + i * step) for i in range(count)]
