"""What counts as a value of the objective."""

from __future__ import annotations

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np


def as_value(returned: Any, source: str = "fun must return") -> float:
    """One real number, in any wrapping: a Python or NumPy scalar, or an array of size one."""
    if isinstance(returned, float | Real | Decimal):
        return float(returned)
    if np.ma.is_masked(returned) and np.size(returned) == 1:
        return np.nan
    try:
        array = np.asarray(returned)
    except ValueError:  # ragged, such as a value with its gradient
        array = np.empty(2)
    if array.size != 1 or array.dtype.kind not in "fiub":
        shown = repr(returned)
        raise ValueError(
            f"{source} one real number (NaN for a failed evaluation), not "
            f"{shown[:80]}{'...' * (len(shown) > 80)}"
        )
    return float(array.item())
