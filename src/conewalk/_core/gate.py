"""The one gate between methods and the user's function."""

from __future__ import annotations

import hashlib
import math
from array import array
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from conewalk._arrays import Array
from conewalk._core.result import Evaluation, History
from conewalk.geometry._frame import Frame

HISTORY_BYTES = 64_000_000
_LARGEST = 1e150  # squares of anything larger overflow


def fingerprint(x: Array) -> bytes:
    """What identifies a point, in little memory however many variables it has."""
    data = x.tobytes()
    return data if len(data) <= 128 else hashlib.blake2b(data, digest_size=16).digest()


class Gate:
    """Keeps the promise, skips repeats, counts evaluations and keeps the best point."""

    def __init__(self, frame: Frame, start: Array) -> None:
        self.frame = frame
        self.best_x, self.best_f = start, math.inf
        self.nfev = self.nfail = 0
        self.seen: dict[bytes, float] = {}  # by fingerprint; a failure is infinite
        self._exact: dict[bytes, Array] = {}
        self._notes: dict[int, str] = {}
        self._values = array("d")
        self._points: deque[Array] = deque(maxlen=max(1, HISTORY_BYTES // start.nbytes))

    def enter(self, frame: Frame, start: Array) -> Array:
        """Work in this frame from now on. Offering the result gives `start`, to the last bit."""
        z = frame.reduce(start)
        self.frame, self._exact = frame, {z.tobytes(): start}
        return z

    def point(self, z: Array) -> Array:
        """The point that was evaluated for z."""
        x = next(self.admit([z[None]]))[1]
        assert x is not None
        if fingerprint(x) not in self.seen and self._points:  # rounded otherwise in a larger block
            points = np.array(self._points)
            distances = np.abs((points - x) / self.frame.units).max(axis=1)
            if distances.min() < 1e-12 * (1 + np.abs(z).max()):
                return points[distances.argmin()]
        return x.copy()

    def admit(self, blocks: Iterable[Array]) -> Iterator[tuple[Array, Array | None, bytes]]:
        """For each of a method's points: itself, the user's point, and that one's fingerprint.

        The user's point keeps the promise. It is None if the method's is not a usable number.
        """
        frame, exact = self.frame, self._exact
        for block in blocks:
            if np.vdot(block, block) < _LARGEST**2:
                for z, x in zip(block, frame.admit_rows(block), strict=True):
                    x = exact.get(z.tobytes(), x)
                    yield z, x, fingerprint(x)
            elif len(block) > 1:
                yield from self.admit(block[:, None])
            else:
                yield block[0], None, b""

    def know(self, key: bytes, x: Array, value: float) -> None:
        """Take a value without counting it."""
        self.seen[key] = value = value if math.isfinite(value) else math.inf
        if value < self.best_f:
            self.best_x, self.best_f = x, value

    def record(self, key: bytes, x: Array, value: float, note: str) -> None:
        """Count an evaluation."""
        if note:
            self._notes[self.nfev] = note
        self.nfev += 1
        self.nfail += not math.isfinite(value)
        self._values.append(value)
        self._points.append(x := x.copy())  # a view would keep its whole block alive
        self.know(key, x, value)

    def history(self, pending: Sequence[Evaluation]) -> History:
        points = [*self._points, *(each.x for each in pending)]
        values = np.concatenate((self._values, [each.value for each in pending]))
        notes = {self.nfev + k: each.note for k, each in enumerate(pending) if each.note}
        # Without the user's constraint functions, a result can always be pickled.
        system = replace(self.frame.region.system, products=(), guards=())
        shape = len(points), system.n
        return History(np.reshape(points, shape), values, self._notes | notes, system)
