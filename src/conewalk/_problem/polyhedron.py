"""The public face of the geometry, in the user's own variables."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from conewalk._arrays import Array, unit_rows
from conewalk._geometry.center import central_point
from conewalk._geometry.cones import MAX_RAYS, Cone, tangent_cone
from conewalk._geometry.frame import Frame
from conewalk._geometry.polling import PollingKind, polling_directions
from conewalk._problem.reading import read_point, read_problem


class Polyhedron:
    """A feasible set, presolved once.

    Parameters
    ----------
    bounds, constraints
        As for `conewalk.minimize`.
    n : int, optional
        The number of variables, where neither of the others gives it.

    Raises
    ------
    InfeasibleError
        If the set is empty.
    """

    def __init__(self, bounds: Any = None, constraints: Any = (), *, n: int | None = None) -> None:
        problem = read_problem(bounds, constraints, None if n is None else np.zeros(n))
        curved = [each.name for each in problem.outputs]
        for name in curved + (problem.kept.names if problem.kept else []):
            raise ValueError(
                f"{name} is not affine, and a Polyhedron has only flat faces. Give it only bounds "
                "and linear constraints."
            )
        self._frame = Frame(problem.presolve(None))

    @property
    def n(self) -> int:
        """The number of variables."""
        return self._frame.region.system.n

    @property
    def dimension(self) -> int:
        """The degrees of freedom left by fixed variables and equalities, hidden ones too."""
        return self._frame.space.dimension

    @cached_property
    def center(self) -> Array:
        """A central point: the one that `minimize` starts from when x0 is None."""
        return central_point(self._frame.region)

    def contains(self, x: ArrayLike) -> bool:
        """Whether x is a point that `minimize` might evaluate."""
        return self._frame.region.contains(self._vector(x, "x"))

    def project(self, x: ArrayLike) -> Array:
        """The nearest feasible point."""
        return self._frame.project(self._vector(x, "x"))

    def nearby(self, x: ArrayLike, radius: float) -> Array:
        """The unit outward normals, within the equalities, of the faces within `radius` of x."""
        return self._frame.lift_directions(self._near_normals(x, radius))

    def tangent_cone(self, x: ArrayLike, radius: float = 0.0, *, max_rays: int = MAX_RAYS) -> Cone:
        """The directions along which a step of length `radius` from x is surely feasible.

        Rays are sampled if there are `max_rays` more of them than dimensions. The normals of
        the cone include each equality, with both signs.
        """
        cone, lift = (
            tangent_cone(self._near_normals(x, radius), max_rays),
            self._frame.lift_directions,
        )
        hull = lift(np.eye(self.dimension))
        across = np.linalg.svd(hull)[2][self.dimension :] if hull.size else np.eye(self.n)
        normals = np.vstack([lift(cone.normals), across, -across])
        return replace(cone, normals=normals, subspace=lift(cone.subspace), rays=lift(cone.rays))

    def polling_set(
        self, x: ArrayLike, step: float, *, kind: PollingKind = "full", corner_remedy: bool = False
    ) -> Array:
        """The steps that `lambda-pss` polls from x, as rows: feasible, at most `step` long."""
        if kind not in get_args(PollingKind):
            raise ValueError(f"kind must be one of {get_args(PollingKind)}, not {kind!r}")
        if not step > 0:
            raise ValueError(f"step must be positive, not {step}")
        space, slack, rng = self._frame.space, self._slack(x), np.random.default_rng(0)
        cone = space.cone(slack, step, rng)
        groups = polling_directions(space, slack, step, cone, rng, kind, corner_remedy)
        directions = unit_rows(np.vstack([group[:] for group in groups]))
        lengths = np.minimum(space.reach(slack, directions), step)
        return self._frame.lift_directions((lengths[:, None] * directions)[lengths > 1e-14 * step])

    def _near_normals(self, x: ArrayLike, radius: float) -> Array:
        if not radius >= 0:
            raise ValueError(f"radius must not be negative, but is {radius}")
        rounding = 1e-13 * (1 + np.abs(self._vector(x, "x")).max())
        return self._frame.space.normals(np.flatnonzero(self._slack(x) <= radius + rounding))

    def _slack(self, x: ArrayLike) -> Array:
        point = self._vector(x, "x")
        if not np.allclose(self._frame.project(point), point, rtol=1e-8, atol=1e-8):
            raise ValueError("x is outside the polyhedron; project it first")
        return self._frame.space.slack(self._frame.reduce(point))

    def _vector(self, value: ArrayLike, name: str) -> Array:
        vector = read_point(value, name)
        if vector.size != self.n:
            raise ValueError(f"{name} has {vector.size} entries, but there are {self.n} variables")
        return vector
