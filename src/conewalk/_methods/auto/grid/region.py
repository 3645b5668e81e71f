"""A trust region on a grid."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import Array, Indices, Mask, row_norms
from conewalk._geometry.frame import Frame
from conewalk._methods.auto.curved.merit import Merit
from conewalk._methods.auto.curved.region import CurvedRegion
from conewalk._methods.auto.grid.model import GridModel
from conewalk._protocol import Run, Sample

_CLUSTER = 0.05  # of the radius: at the grid's scale, points as near as this count as one
_SAME = 1e-13  # of a point's distance from the origin, or of a unit


class GridRegion(CurvedRegion):
    model_kind = GridModel

    def __init__(self, run: Run, merit: Merit, sample: Sample) -> None:
        assert run.lattice
        self.lattice, self._cell = run.lattice, 0.0
        self._rates: tuple[Frame, Array] | None = None
        self._is_open: dict[bytes, bool] = {}
        super().__init__(run, merit, sample)

    def counts(self, z: Array) -> Array:
        return self.lattice.grid.nearest(self.run.frame.lift(z))

    def rates(self) -> Array:
        """Of each discrete variable's level, along each coordinate."""
        if not self._rates or self._rates[0] is not (frame := self.run.frame):
            frame = self.run.frame
            self._rates = frame, self.lattice.discrete(frame, frame.origin).rates
        return self._rates[1]

    def spacings(self) -> Array:
        """In units: the shortest step that changes each count by one."""
        return self.lattice.grid.spacings(self.counts(self.center.z)) / row_norms(self.rates())

    def on_grid(self, z: Array) -> Array | None:
        frame = self.run.frame
        found = self.lattice.admit(frame, frame.point(z))
        return None if found is None else frame.reduce(found)

    def inside(self, z: Array, is_fine: Mask) -> Array | None:
        """A feasible point near one that may break a kept formula, by fine steps alone."""
        lattice, frame, counts = self.lattice, self.run.frame, self.counts(z)
        if (found := lattice.settle(y := frame.point(z), counts, frame.units)) is None:
            low, high = (np.where(is_fine, end, counts) for end in (lattice.low, lattice.high))
            found = lattice.nearest(frame, y, (low, high))
        return None if found is None else frame.reduce(found)

    def is_open(self, counts: Array, z: Array) -> bool:
        """Whether a feasible point has these counts, given one that meets the linearised rows."""
        if self.lattice.freedom and not self.run.formulas:
            return True
        if (key := counts.tobytes()) not in self._is_open:
            found = self.lattice.settle(self.run.frame.point(z), counts, self.run.frame.units)
            self._is_open[key] = found is not None
        return self._is_open[key]

    def has_tried(self, z: Array) -> bool:
        points = np.vstack([self.latest()[0], *self.failures])
        return bool(len(points) and row_norms(points - z).min() <= _SAME * max(np.abs(z).max(), 1))

    def take(self, sample: Sample) -> None:
        """Rounding often leads back to a point that is known."""
        points = self.latest()[0]
        if not (len(points) and np.all(points == sample.z, axis=1).any()):
            super().take(sample)

    def fit_wide(self, radius: float) -> GridModel:
        """Without the crowd of points that the last steps of a search leave."""
        self._cell = _CLUSTER * radius
        model = self.fit(radius, self.size)
        self._cell = 0.0
        assert isinstance(model, GridModel)
        return model

    def _usable(self) -> Indices:
        usable = super()._usable()
        if not self._cell:
            return usable
        offsets = self.latest()[0][usable] - self.center.z
        order = np.argsort(row_norms(offsets), kind="stable")
        cells = np.rint(offsets[order] / self._cell).dot(
            np.sqrt(np.arange(offsets.shape[1]) + np.pi)
        )
        return usable[np.sort(order[np.unique(cells, return_index=True)[1]])]
