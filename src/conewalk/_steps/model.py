"""A quadratic model of the objective, fitted to the points already paid for.

The fit is Powell's least change to the Hessian, read as a Gaussian process: the constant and the
gradient are free, the change in the Hessian is small, and the remainder is cubic. That one system
interpolates few points, regresses on many, trusts far ones less, and says where it is unsure.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from conewalk._arrays import Array, eigen, row_dots, row_norms
from conewalk._protocol import Trial

_CUBIC = 0.05  # the remainder at the edge of the region, against the change in the Hessian
_DIAGONAL = 0.3  # times n: extra freedom for the diagonal, which carries most of a typical Hessian
_COMMON = 0.25  # the share of that freedom that all diagonal entries have in common
_OUTLIER = 30.0  # a rise this many times the usual is clipped, or it would wreck the Hessian
_METRIC_POWER = 0.5  # the metric goes half way to the Hessian: all the way trusts its errors
_METRIC_RATE = 0.5
_METRIC_CONDITION = 1e4


class Samples:
    """The latest successful evaluations."""

    def __init__(self, dimension: int, capacity: int) -> None:
        self._rows = np.zeros((2 * capacity, dimension + 1))
        self._capacity, self._end = capacity, 0
        self.count = 0

    def add(self, trial: Trial) -> None:
        if self._end == len(self._rows):
            self._rows[: self._capacity], self._end = self._rows[self._capacity :], self._capacity
        self._rows[self._end, :-1], self._rows[self._end, -1] = trial
        self._end += 1
        self.count += 1

    def latest(self) -> tuple[Array, Array]:
        rows = self._rows[max(0, self._end - self._capacity) : self._end]
        return rows[:, :-1], rows[:, -1]


class Metric:
    """The shape of the trust region, of unit volume: a step s has the length of s @ forward."""

    def __init__(self, dimension: int) -> None:
        self.forward = self.backward = np.eye(dimension)
        self.longest_axis = 1.0

    def learn(self, hessian: Array, confidence: float) -> None:
        """Stretch toward the Hessian's shape, as far as `confidence` (0 to 1) in it allows."""
        power = _METRIC_POWER * confidence**2
        if power < 0.03:
            return
        curvatures, axes = eigen(hessian)
        sizes = np.abs(curvatures)
        if not 0 < (largest := sizes.max()) < np.inf:
            return
        aim = _unit_volume(np.maximum(sizes / largest, 1 / _METRIC_CONDITION) ** power)
        old = self.forward.dot(self.forward.T)
        sizes, axes = eigen(old + _METRIC_RATE * ((axes * aim).dot(axes.T) - old))
        roots = np.sqrt(_unit_volume(sizes))
        self.forward, self.backward, self.longest_axis = (
            axes * roots,
            (axes / roots).T,
            1 / roots[0],
        )


def _unit_volume(sizes: Array) -> Array:
    return sizes / np.exp(np.log(sizes).sum() / sizes.size)


class Model:
    """value + gradient·u + ½ uᵀ hessian u, where the trust region is the unit ball in u.

    `variables` holds the user's variables as columns, in the method's coordinates. `noise` is the
    standard deviation of the values as a share of the expected change in the Hessian.
    """

    def __init__(
        self,
        samples: Samples,
        center: Trial,
        radius: float,
        metric: Metric,
        old_hessian: Array,
        variables: Array,
        size: int,
        noise: float = 0.0,
    ) -> None:
        self.center, self.radius = center, radius
        self._to_u, self._from_u = metric.forward / radius, metric.backward * radius
        self.reach = radius * metric.longest_axis
        axes = metric.backward.dot(variables)
        self._axes = axes / row_norms(axes.T)
        self._mixing = _mixing(axes.shape[1]) * (_DIAGONAL * len(axes)) ** 0.5

        self.points, self.values = samples.latest()
        self.offsets = self.to_u(self.points)
        squares = row_dots(self.offsets, self.offsets)
        if squares.size > size:
            # Under noise every point in the region is as useful as another, so take the latest.
            rank = np.maximum(squares, 1) - 1e-6 * np.arange(squares.size) if noise else squares
            kept = rank.argpartition(size)[:size]
            self.points, self.values = self.points[kept], self.values[kept]
            self.offsets, squares = self.offsets[kept], squares[kept]
        self._fit(self._from_u.dot(old_hessian).dot(self._from_u.T), squares, noise)

    def to_u(self, points: Array) -> Array:
        return (points - self.center.z).dot(self._to_u)

    def step(self, u: Array) -> Array:
        return u.dot(self._from_u)

    def normals_in_u(self, normals: Array) -> Array:
        return normals.dot(self._from_u.T)

    def plain_hessian(self) -> Array:
        """The Hessian in the method's coordinates."""
        return self._to_u.dot(self.hessian).dot(self._to_u.T)

    def decrease(self, u: Array) -> float:
        return -float(u.dot(self.gradient + 0.5 * self.hessian.dot(u)))

    def variances(self, offsets: Array) -> tuple[Array, Array]:
        """The variance of the model's error at each row; and that with only the Hessian unknown."""
        features = self._features(offsets)
        squares = row_dots(offsets, offsets)
        prior = squares**2 * (1 + _CUBIC**2 * squares) + row_dots(features, features)
        columns = self._columns(offsets, features)
        explained = row_dots(columns.T, self._solve(columns).T)
        return np.maximum(prior - explained, 1e-14), prior

    def covariance(self, offsets: Array) -> Array:
        """The covariance of the model's errors at the rows."""
        features = self._features(offsets)
        columns = self._columns(offsets, features)
        return _kernel(offsets, features, offsets, features) - columns.T.dot(self._solve(columns))

    def _fit(self, old: Array, squares: Array, noise: float) -> None:
        offsets, count = self.offsets, squares.size
        self._own_features = features = self._features(offsets)
        kernel = _kernel(offsets, features, offsets, features)
        diagonal = kernel.diagonal() * (1 + 1e-10) + (1e-14 + noise**2)
        kernel.flat[:: count + 1] = diagonal
        self._weights = weights = (diagonal + 1e-2 * squares + 1e-6) ** -0.5  # to equilibrate

        order = count + 1 + offsets.shape[1]
        system = np.zeros((order, order))
        system.flat[:: order + 1] = -1e-12  # keeps it solvable where the points span too little
        system[:count, :count] = kernel * weights * weights[:, None]
        system[:count, count] = weights
        system[:count, count + 1 :] = offsets * weights[:, None]
        system[count:, :count] = system[:count, count:].T
        self._factors = dgetrf(system.T, overwrite_a=True)[:2]

        sides = np.zeros((order, 2))
        rises = self.values - self.center.f
        sides[:count, 0] = weights * (rises if noise else _clipped(rises, squares))
        sides[:count, 1] = weights * 0.5 * row_dots(offsets.dot(old), offsets)
        solved = self._solve(sides)
        # Keep only the share of the old Hessian that the values still bear out.
        agreement, size = solved[:, 1].dot(sides / (np.abs(sides[:, 1]).max() or 1.0))
        share = min(max(agreement / size, 0.0), 1.0) if 0 < size < np.inf else 1.0
        solution = solved[:, 0] - share * solved[:, 1]
        if not abs(solution.sum()) < np.inf:
            solution, share = np.zeros(order), 0.0

        multipliers = solution[:count] * weights
        along = self._mixing.dot(multipliers.dot(features))
        change = (offsets.T * multipliers).dot(offsets) + (self._axes * along).dot(self._axes.T)
        self.value = self.center.f + float(solution[count])
        self.gradient, self.hessian = solution[count + 1 :], share * old + 2 * change
        self.smoothed = self.values - noise**2 * multipliers

    def _features(self, offsets: Array) -> Array:
        """The squares of the user's variables, and their sum."""
        return np.square(offsets.dot(self._axes)).dot(self._mixing)

    def _columns(self, offsets: Array, features: Array) -> Array:
        kernel = _kernel(self.offsets, self._own_features, offsets, features)
        return np.concatenate(
            (kernel * self._weights[:, None], np.ones((1, len(offsets))), offsets.T)
        )

    def _solve(self, sides: Array) -> Array:
        return dgetrs(*self._factors, sides)[0]


@lru_cache(maxsize=8)
def _mixing(variables: int) -> Array:
    return np.c_[np.eye(variables), np.full(variables, _COMMON**0.5)]


def _kernel(first: Array, first_features: Array, second: Array, second_features: Array) -> Array:
    inner = first.dot(second.T)
    return inner * inner * (1 + _CUBIC**2 * inner) + first_features.dot(second_features.T)


def _clipped(rises: Array, squares: Array) -> Array:
    growth = np.sqrt(squares) + squares + 1e-9
    usual = np.sort(np.abs(rises) / growth)[3 * rises.size // 4]
    return np.minimum(rises, _OUTLIER * usual * growth) if usual else rises
