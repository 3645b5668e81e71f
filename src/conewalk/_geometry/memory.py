"""Dense rows within bounded memory: work on them in blocks, and a clear error if it runs out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from conewalk._arrays import Array

_BLOCK_ENTRIES = 250_000  # 2 MB: small beside a large matrix, and enough to keep BLAS at speed
_USUAL_COPIES = 10  # of the rows in a run of `auto`, the user's own among them; measured


class OutOfMemoryError(MemoryError, ValueError):
    """Also a ValueError, like every other refusal of a size."""


def blocks(matrix: Array) -> list[slice]:
    """Runs of rows whose temporaries are small. There is one even if there are no rows."""
    rows, columns = matrix.shape
    size = max(1, _BLOCK_ENTRIES // max(columns, 1))
    return [slice(first, first + size) for first in range(0, max(rows, 1), size)]


def by_blocks(function: Callable[[Array], Array], matrix: Array) -> Array:
    """`function(matrix)`, for one that treats each row alone, with no temporary of full size."""
    if matrix.size <= _BLOCK_ENTRIES:
        return function(matrix)
    first, *rest = blocks(matrix)
    head = function(matrix[first])
    result = np.empty((len(matrix), *head.shape[1:]), head.dtype)
    result[first] = head
    for block in rest:
        result[block] = function(matrix[block])
    return result


@contextmanager
def memory_for(rows: int, n: int) -> Iterator[None]:
    """Turn a bare MemoryError into one that says what the memory was for."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        raise out_of_memory(rows, n) from error


def out_of_memory(rows: int, n: int, least: int = 0) -> OutOfMemoryError:
    """The error for a problem of this size. `least` is the bytes that were asked for, if known."""
    if not rows:
        return OutOfMemoryError(
            f"out of memory in {n:,} variables, where each point takes {8 * n / 1e6:.2g} MB. "
            "Allow the process more memory."
        )
    copy = 8 * rows * n / 1e6
    need = (
        f"preparing them needs {least / 1e6:,.0f} MB more"
        if least
        else f"a run needs some {_USUAL_COPIES * copy:,.0f} MB, twice that if they are two-sided"
    )
    return OutOfMemoryError(
        f"constraints: out of memory for {rows:,} linear constraints in {n:,} variables. As a "
        f"dense matrix they take {copy:,.0f} MB, and {need}. Allow the process more memory, or "
        "leave out constraints that the search cannot reach."
    )
