"""The one gate between methods and the user's function.

Every offered point is mapped to the user's variables here, and cleared of rounding errors. The
first four steps are made by `_geometry.region`.

1. A variable at or within rounding of a bound is put on it. Rounding is measured in the units that
   the method works in, so a variable whose unit is 1e-19 keeps a value of 1e-19.
2. Each inequality must hold by a margin that covers the rounding of a dot product, and each
   equality to 8e-13·(1 + |a|·|x|).
3. If not, the point is drawn a hair toward an interior point, nudged by least squares, projected,
   or pulled toward the interior point until it passes. The gate takes the first of these that moves
   it by less than 1e-11 units, or else the one that moves it least.
4. If none passes, the start stands in for it, or the interior point if the start was infeasible.
5. A point outside a kept formula is moved back in by Newton's shortest steps (`Fence`), from ever
   nearer to the best point if need be. It is skipped if that fails.
6. A point off the grid is rounded, and its continuous variables are moved as the constraints
   demand. If no such point is feasible, branch and bound or HiGHS looks for the nearest that is
   (`Lattice`).

The method is told where its point has ended up. It sees the logarithm of a log-scale variable, and
a row that has one as a kept formula (`Domain`), so the gate checks such a point again in the user's
units.
"""

from __future__ import annotations

import hashlib
from collections.abc import Container, Iterable, Iterator

import numpy as np

from conewalk._arrays import Array
from conewalk._geometry.fence import Fence
from conewalk._geometry.frame import Frame
from conewalk._problem.domain import Domain

_LARGEST = 1e150  # squares of anything larger overflow


def fingerprint(x: Array) -> bytes:
    """What identifies a point, in little memory however many variables it has."""
    data = (x + 0.0).tobytes()  # -0.0 is 0.0
    return data if len(data) <= 128 else hashlib.blake2b(data, digest_size=16).digest()


class Gate:
    """Keeps the promise: bounds, rows, kept constraints and grids hold at every point it passes."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.frame = domain, domain.frame
        self.fence = Fence(self.frame, domain.formulas) if domain.formulas else None
        self._exact: dict[bytes, Array] = {}

    def enter(self, frame: Frame, start: Array) -> Array:
        """Work in this frame from now on. Offering the result gives `start`, to the last bit."""
        z = frame.reduce(start)
        if self.domain.formulas and frame is not self.frame:
            self.fence = Fence(frame, self.domain.formulas)
        self.frame, self._exact = frame, {z.tobytes(): start}
        return z

    def reduce(self, x: Array) -> Array:
        """A user's point in the method's coordinates."""
        return self.frame.reduce(self.domain.searched(x))

    def contains(self, x: Array) -> bool:
        """Whether x, exactly as it is, keeps the promise."""
        domain, fence = self.domain, self.fence
        return domain.contains(x) and (not fence or fence.contains(domain.searched(x)))

    def stand_in(self, x: Array) -> Array | None:
        """What a method takes a setting for that was really used; None if it breaks a constraint.

        That is x itself, or the nearest point that keeps the promise if x is only off a step.
        """
        domain, fence = self.domain, self.fence
        if self.contains(x):
            return x
        if not domain.contains_but_for_steps(x):
            return None
        y = domain.searched(x)
        if fence and not fence.contains(y):
            return None
        on_grid = domain.lattice.admit(domain.frame, y) if domain.lattice else y
        near = None if on_grid is None else domain.stated(on_grid)
        return near if near is not None and self.contains(near) else None

    def admit(
        self, blocks: Iterable[Array], anchor: Array, seen: Container[bytes]
    ) -> Iterator[tuple[Array, Array | None, bytes]]:
        """For each of a method's points: where it is, the user's point, and that one's fingerprint.

        A point outside a kept constraint is moved inside, at worst toward `anchor`, a user's
        point; and one off the grid is moved onto it. The user's point is None if that fails, or
        the method's is not a usable number.
        """
        frame, exact = self.frame, self._exact
        is_plain = self.domain.is_plain and not self.fence
        for block in blocks:
            if np.vdot(block, block) < _LARGEST**2:
                for index, y in enumerate(frame.admit_rows(block)):
                    z = block[index]
                    y = exact.get(z.tobytes(), y)
                    yield (z, y, fingerprint(y)) if is_plain else self._moved(z, y, anchor, seen)
            elif len(block) > 1:
                yield from self.admit(block[:, None], anchor, seen)
            else:
                yield block[0], None, b""

    def _moved(
        self, z: Array, y: Array, anchor: Array, seen: Container[bytes]
    ) -> tuple[Array, Array | None, bytes]:
        domain, frame, fence = self.domain, self.frame, self.fence
        if fence and fingerprint(domain.stated(y)) not in seen:
            safe = frame.reduce(frame.origin) if domain.lattice else self.reduce(anchor)
            if not (inside := fence.admit(fence.at(z, y), safe)):
                return z, None, b""
            z, y = inside.z, inside.x
        if domain.lattice:
            if (on_grid := domain.lattice.admit(frame, y)) is None:
                return z, None, b""
            if not np.array_equal(on_grid, y):
                z, y = frame.reduce(on_grid), on_grid
                self._exact.setdefault(z.tobytes(), y)
        elif not (domain.is_plain or domain.holds(y)):
            return z, None, b""
        return z, (x := domain.stated(y)), fingerprint(x)
