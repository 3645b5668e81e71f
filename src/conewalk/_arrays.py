"""Array types and conversions shared by every layer."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dsyevd

Array: TypeAlias = NDArray[Any]  # of floats; NumPy's stubs disagree on which floats they return
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)


def norm(vector: Array) -> float:
    """The Euclidean norm, at a third of the cost of `numpy.linalg.norm` on short vectors."""
    length = float(vector.dot(vector)) ** 0.5
    return length if length < math.inf else math.hypot(*vector)


def row_dots(first: Array, second: Array) -> Array:
    return np.add.reduce(first * second, axis=1)


def row_norms(matrix: Array) -> Array:
    return np.sqrt(row_dots(matrix, matrix))


def unit_rows(matrix: Array) -> Array:
    """The non-zero rows, scaled to length one."""
    lengths = row_norms(matrix)
    return matrix[lengths > 0] / lengths[lengths > 0, None]


def eigen(matrix: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh` without its overhead, which dominates on small matrices."""
    values, vectors, _ = dsyevd(matrix)
    return values, vectors


def as_floats(value: Any, name: str) -> Array:
    """A float copy of a user's array; the error names the argument and the index of a NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex numbers have no order")
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    refuse(np.isnan(array), name, "is NaN")
    return array


def as_finite(value: Any, name: str) -> Array:
    array = as_floats(value, name)
    refuse(np.isinf(array), name, "is infinite")
    return array


def refuse(wrong: Mask, name: str, reason: str) -> None:
    """Raise an error that points at the first wrong entry, if there is one."""
    if wrong.any():
        index = ", ".join(str(i) for i in np.argwhere(np.atleast_1d(wrong))[0])
        raise ValueError(f"{name}[{index}] {reason}")
