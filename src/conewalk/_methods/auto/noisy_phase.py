"""Trust-region steps under noise: regress, and keep the region as wide as a quadratic fits."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from conewalk._arrays import norm, row_norms
from conewalk._methods.auto.region import TrustRegion
from conewalk._protocol import Iteration, Steps, Trial
from conewalk._steps.probes import noise_by_repeats, scatter

_NOISE_SHARE = 0.1  # the most that the noise may be of the expected change in the Hessian
_PATIENCE = 8  # times n + 1: rounds without a gain of one standard deviation before it stops
_FITS = 2.0  # standard deviations within which a value agrees with the model
_WIDEN, _NARROW = 2.5, 0.6
_START = 4.0  # noise had shrunk the region too far by the time that it was noticed
_SIZE = 2
_SPACING = 0.01  # of the radius: so short that neither curvature nor a kink passes for noise
_NEAR_ZERO = 20.0  # standard deviations: noise this large next to the value is not a share of it


def detect_noise(region: TrustRegion, rough: bool) -> Steps[float]:
    """The standard deviation of the noise at the centre, or 0 if there is none that matters.

    Random noise shows in a near repeat. A solver's numerical noise is smooth at that range, so
    where the model finds the function `rough`, a wider line is tried too.
    """
    run, center = region.run, region.center
    spread = float(np.abs(region.model.values - center.f).mean())
    if not spread:
        return 0.0
    rounding = 1e-13 * abs(center.f) + 1e-11 * region.first_spread
    if noise := (yield from noise_by_repeats(run, center, region.radius, spread, rounding)):
        return noise
    least = 0.05 * spread + rounding
    if rough and (yield from _along_line(region, 2)) > least:
        noise = yield from _along_line(region, 4)
        return noise if 0.5 * least < noise < np.inf else 0.0
    return 0.0


def _along_line(region: TrustRegion, count: int) -> Steps[float]:
    return scatter(region.run, region.center, count, _SPACING * region.radius, degree=1)


class NoisyPhase:
    """`report` is told each new centre, with the model's estimate of its true value."""

    def __init__(
        self,
        region: TrustRegion,
        noise: float,
        stated: bool,
        report: Callable[[Trial, float], None],
    ) -> None:
        self.region, self.noise, self._stated, self._report = region, noise, stated, report
        region.radius = min(_START * region.radius, region.widest())
        region.size = max(_SIZE * region.size, 60)
        region.surprise = noise / (_NOISE_SHARE * region.radius**2)
        self._measured_at = abs(region.center.f), region.radius

    def run(self, tol: float) -> Steps[Trial]:
        region = self.region
        record, idle, explore = np.inf, 0, False
        while True:
            self._fit_at_best()
            estimate = Trial(region.center.z, region.model.value)
            self._report(estimate, self.noise)
            record, idle = (
                (estimate.f, 0) if estimate.f < record - self.noise else (record, idle + 1)
            )
            if idle > _PATIENCE * (estimate.z.size + 1) or region.radius < tol:
                return estimate
            explore = yield from self._step(explore)
            yield Iteration(region.radius)
            yield from self._track_noise(abs(estimate.f))

    def _fit_at_best(self) -> None:
        """The centre is the point with the lowest smoothed value, not the luckiest one."""
        region = self.region
        self._share = self.noise / max(
            region.surprise * region.radius**2, self.noise / _NOISE_SHARE
        )
        self._share = max(self._share, 1e-12)
        region.surprise = self.noise / (self._share * region.radius**2)
        region.fit(self._share)
        model, distances = region.model, row_norms(region.model.offsets)
        best = np.where(distances < 2, model.smoothed, np.inf).argmin()
        if model.smoothed[best] < model.value - 0.3 * self.noise and 1e-3 < distances[best] < 2:
            region.center = Trial(model.points[best].copy(), float(model.values[best]))
            region.fit(self._share)

    def _step(self, explore: bool) -> Steps[bool]:
        """Go to the model's minimiser, or explore the region's edge. Returns which is next."""
        region, model, noise = self.region, self.region.model, self.noise
        if explore or norm(u := region.step()) < 1e-3:
            explore, (u, _) = True, region.least_known(1.0, margin=noise)
        variance, predicted = float(model.variances(u[None])[0][0]), model.decrease(u)
        trial = (yield from region.evaluate(region.points(region.fill_batch(u[None], 1.0))))[0]
        if trial.f == np.inf:
            region.radius *= 0.7
            return False
        gain = model.value - trial.f
        error = abs(gain - predicted)
        region.note_error(max(error - noise, 0.0), variance)
        fits = error < _FITS * noise * (1 + min(variance / self._share**2, 3)) ** 0.5
        if explore:
            factor = _WIDEN if fits else _NARROW if variance < 2 else 1.0
            region.radius = min(region.radius * factor ** (u.size**-0.5), region.widest())
            return False
        if gain > -_FITS * noise * fits:
            region.center = trial
        if predicted <= 3 * noise:  # too small a decrease to judge the model by
            return True
        if gain > 0.7 * predicted:
            region.radius = min(region.radius * max(1.0, 2 * norm(u)), region.widest())
        elif gain < 0.1 * predicted:
            region.radius *= 0.7
            return True
        return False

    def _track_noise(self, size: float) -> Steps[None]:
        """Noise often scales with the value, and a collapsing radius hints that it is larger."""
        old_size, old_radius = self._measured_at
        size, old_size = max(size, _NEAR_ZERO * self.noise), max(old_size, _NEAR_ZERO * self.noise)
        radius = self.region.radius
        if self._stated or (old_size / 3 <= size <= 3 * old_size and radius > old_radius / 10):
            return
        self._measured_at = size, radius
        expected = self.noise * (size / old_size if size < old_size else 1.0)
        self.noise = 0.7 * (yield from _along_line(self.region, 3)) + 0.3 * expected or self.noise
