"""The shape of a trust region, learnt from the models' Hessians."""

from __future__ import annotations

import numpy as np

from conewalk._arrays import Array, eigen

_POWER = 0.5  # the metric goes half way to the Hessian: all the way trusts its errors
_LEAST_POWER = 0.03  # below this the shape stays within 15% of a ball, and is not worth its cost
_RATE = 0.5  # of each update, so that one poor Hessian does not undo the shape
_CONDITION = 1e4  # smaller curvatures than this share of the largest are mostly its error


class Metric:
    """An ellipsoid of unit volume: a step s has the length of s @ forward."""

    def __init__(self, dimension: int) -> None:
        self.forward = self.backward = np.eye(dimension)
        self.longest_axis = 1.0

    def learn(self, hessian: Array, confidence: float) -> None:
        """Stretch toward the Hessian's shape, as far as `confidence` (0 to 1) in it allows."""
        power = _POWER * confidence**2
        if power < _LEAST_POWER:
            return
        curvatures, axes = eigen(hessian)
        sizes = np.abs(curvatures)
        if not 0 < (largest := sizes.max()) < np.inf:
            return
        aim = _unit_volume(np.maximum(sizes / largest, 1 / _CONDITION) ** power)
        old = self.forward.dot(self.forward.T)
        sizes, axes = eigen(old + _RATE * ((axes * aim).dot(axes.T) - old))
        roots = np.sqrt(_unit_volume(sizes))
        self.forward, self.backward = axes * roots, (axes / roots).T
        self.longest_axis = 1 / roots[0]


def _unit_volume(sizes: Array) -> Array:
    return sizes / np.exp(np.log(sizes).sum() / sizes.size)
