"""Generators of tangent cones, split into a subspace and a pointed part.

With bounds alone the generators are coordinate directions. Normals that are independent, apart from
opposite pairs, give them in closed form, and dependent ones need the double description method. If
at any stage that has more than `max_rays` rays beyond the dimension, random directions are
projected onto the cone instead. Such a sample is drawn afresh for each poll. It can miss a narrow
way down, which `steepest_in_cone` in `_steps.poll` makes up for.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np

from conewalk._arrays import Array, Indices, Mask, norm, row_norms, unit_rows
from conewalk._geometry.double_description import extreme_rays
from conewalk._geometry.linear import project_on_cone, split_space

MAX_RAYS = 200  # allowed beyond the dimension; more would cost more to poll than to sample
_TABULATED = 32  # in few variables, looking axes up is several times faster than building them


@cache
def _signed_identity(dimension: int) -> Array:
    return np.concatenate((np.eye(dimension), -np.eye(dimension)))


@dataclass(slots=True)
class Axes:
    """Signed coordinate directions, made dense only a few at a time."""

    dimension: int
    codes: Indices  # i stands for +e_i, and dimension + i for -e_i

    def __len__(self) -> int:
        return self.codes.size

    def __getitem__(self, chosen: Indices | slice) -> Array:
        if self.dimension <= _TABULATED:
            return _signed_identity(self.dimension).take(self.codes[chosen], 0)
        negative, index = np.divmod(self.codes[chosen], self.dimension)
        rows = np.zeros((index.size, self.dimension))
        rows[np.arange(index.size), index] = 1 - 2 * negative
        return rows


Directions: TypeAlias = "Array | Axes"


@dataclass(frozen=True)
class Cone:
    """The cone {d: normals @ d ≤ 0}. All vectors are rows of length one.

    Attributes
    ----------
    normals : ndarray
        The outward normals of the nearby constraints.
    subspace : ndarray
        An orthonormal basis of the largest subspace in the cone.
    rays : ndarray
        The extreme rays of the pointed part, which is orthogonal to the subspace.
    degenerate : bool
        Whether the normals are dependent, other than by coming in opposite pairs.
    complete : bool
        False if there were too many rays to list; `rays` is then a random sample.
    """

    normals: Array
    subspace: Array
    rays: Array
    degenerate: bool = False
    complete: bool = True

    @cached_property
    def generators(self) -> Array:
        """Vectors whose non-negative combinations make up the cone."""
        return np.vstack([self.subspace, -self.subspace, self.rays])

    def project(self, vector: Array) -> Array:
        """The nearest point of the cone."""
        return project_on_cone(self.normals, np.asarray(vector, dtype=float))


@dataclass(slots=True)
class BoxCone:
    """The tangent cone of a box, without any n by n matrix."""

    open: Mask  # by the codes of `Axes`: whether no bound is near in that direction
    degenerate = False
    complete = True

    @property
    def generators(self) -> Axes:
        return self._axes(self.open)

    @property
    def normals(self) -> Axes:
        return self._axes(~self.open)

    @property
    def rays(self) -> Axes:
        return self._axes(self.open & ~np.tile(self.unblocked, 2))

    @property
    def unblocked(self) -> Mask:
        """The variables that can move both ways."""
        half = self.open.size // 2
        return self.open[:half] & self.open[half:]

    def _axes(self, chosen: Mask) -> Axes:
        return Axes(self.open.size // 2, chosen.nonzero()[0])


def random_in_subspace(cone: Cone | BoxCone, count: int, rng: np.random.Generator) -> Array:
    """Directions uniform on the unit sphere of the cone's subspace; none if that is {0}."""
    if isinstance(cone, BoxCone):
        return unit_rows(rng.standard_normal((count, cone.unblocked.size)) * cone.unblocked)
    return unit_rows(rng.standard_normal((count, len(cone.subspace))) @ cone.subspace)


def tangent_cone(normals: Array, max_rays: int = MAX_RAYS) -> Cone:
    """The polar of the cone that the unit `normals` generate."""
    span, subspace = split_space(normals)
    facets, degenerate = normals, len(span) < len(normals)
    if degenerate and len(normals) <= 2 * len(span):
        # Gratton et al., Proposition A.1: opposite normals act as an equality.
        paired = _has_opposite(normals)
        if paired.any():
            span = split_space(np.vstack([normals[paired], subspace]))[1]
            facets = normals[~paired]
            degenerate = len(facets) > len(span)
    facets = facets @ span.T
    if not degenerate:
        return Cone(normals, subspace, unit_rows(-np.linalg.inv(facets).T @ span))
    facets = unit_rows(facets[row_norms(facets) > 1e-11])
    rays = extreme_rays(facets, len(span) + max_rays) if len(span) else span[:, :0]
    if rays is not None:
        return Cone(normals, subspace, rays @ span, degenerate=True)
    sample = sample_rays(normals, subspace, np.random.default_rng(0))
    return Cone(normals, subspace, sample, degenerate=True, complete=not len(sample))


def _has_opposite(normals: Array) -> Mask:
    first, second = np.nonzero(normals @ normals.T < -1 + 1e-12)
    paired = np.zeros(len(normals), dtype=bool)
    paired[first[row_norms(normals[first] + normals[second]) < 1e-11]] = True
    return paired


def sample_rays(normals: Array, subspace: Array, rng: np.random.Generator) -> Array:
    """Random directions of the pointed part, twice as many as it has dimensions."""
    dimension = normals.shape[1]
    # Minus the mean normal makes an acute angle with every ray, so it projects to 0 only on {0}.
    axis = project_on_cone(normals, -normals.mean(axis=0))
    if norm(axis) < 1e-11:
        return np.zeros((0, dimension))
    axis /= norm(axis)
    vectors = rng.standard_normal((2 * (dimension - len(subspace)), dimension))
    vectors -= vectors @ subspace.T @ subspace
    # On a thin cone most vectors project to zero; one that leans toward the axis cannot.
    vectors -= 2 * np.minimum(vectors @ axis, 0.0)[:, None] * axis
    return unit_rows(np.array([project_on_cone(normals, vector) for vector in vectors]))
