"""Trust-region steps on the model, with Powell's two radii."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from conewalk._arrays import Array, norm
from conewalk._methods.auto.region import TrustRegion
from conewalk._protocol import Iteration, Steps, Trial
from conewalk._steps.probes import looks_kinked

_POOR, _GOOD = 0.1, 0.7  # Powell's limits on actual over predicted decrease
_SHORT = 0.2  # of the resolution: a step this short says that the model sees its minimum
_REFINE = 0.2  # the factor on the resolution
_UNSOUND = 5.0  # a variance this many times the Hessian's share calls for a repair
_ROUGH = 4.0  # growth in the curvature's error, as the resolution falls, that suggests a kink


class Ending(Enum):
    RESOLVED = auto()  # no progress at the finest resolution asked for
    KINKED = auto()  # or noisy: the model gets no better on smaller regions
    SLOW = auto()  # the evaluations allowed are used


class ModelPhase:
    """The radius follows the model's success; the resolution is its floor and only falls."""

    def __init__(self, region: TrustRegion, resolution: float) -> None:
        self.region, self.resolution = region, resolution
        self._miss: tuple[Trial, Trial, float] | None = None
        self._least_surprise = np.inf
        self._doubtful = self._stuck = False

    def run(self, finest: float, last: int, watch_kinks: bool) -> Steps[Ending]:
        """Go on until the resolution `finest` is exhausted, or the region has `last` points."""
        region = self.region
        while region.evaluations < last:
            region.fit()
            if self._doubtful and (yield from self._repair()):
                self._doubtful = False
                continue
            if self._doubtful and self._stuck:
                if self.resolution <= finest:
                    return Ending.RESOLVED
                region.radius = self.resolution / 2
                self.resolution *= _REFINE
                if watch_kinks and (yield from self._is_rough()):
                    return Ending.KINKED
            self._doubtful, self._stuck = yield from self._step()
            yield Iteration(region.radius)
        return Ending.SLOW

    def _step(self) -> Steps[tuple[bool, bool]]:
        """Returns whether the model is now in doubt, and whether the resolution is too coarse."""
        region, model, radius = self.region, self.region.model, self.region.radius
        share = radius / model.radius
        u = region.step(share)
        length, predicted = norm(u) * model.radius, model.decrease(u)
        worthwhile = predicted > 1e-15 * abs(model.center.f) and length > 1e-3 * self.resolution
        ratio = -1.0
        if worthwhile:
            trials = yield from region.evaluate(region.points(self._batch(u, share)))
            region.move_to_best(trials)
            ratio = (model.center.f - trials[0].f) / predicted
            if trials[0].f < np.inf:
                error = abs(1 - ratio) * predicted
                region.note_error(error, float(model.variances(u[None])[0][0]))
                if ratio < 0.5:
                    self._miss = model.center, trials[0], error

        if ratio < _POOR:
            new = 0.5 * min(radius, max(length, 0.2 * radius))
        else:
            growth = 1 if ratio < _GOOD else 3 if abs(ratio - 1) < 0.1 else 2
            new = min(max(0.5 * radius, growth * length), region.widest())
        if region.run.batch > 1 and (moved := norm(model.to_u(region.center.z))) > 1.5 * norm(u):
            new = max(new, min(moved * model.radius, region.widest()))  # a longer step won
        region.radius = new if new >= 1.5 * self.resolution else self.resolution
        short = length <= _SHORT * self.resolution
        at_floor = radius <= self.resolution or not worthwhile
        return ratio < _POOR or short, at_floor and (ratio <= 0 or short)

    def _batch(self, u: Array, share: float) -> Array:
        """The step; a longer and a shorter one, if workers are idle; then points to learn from."""
        region, steps = self.region, [u]
        if region.run.batch > 1 and norm(u) > 0.9 * share:
            steps.append(region.step(3 * share))
        if region.run.batch > 3:
            steps.append(region.step(0.3 * norm(u)))
        return region.fill_batch(
            np.array(steps), max(norm(u), self.resolution / region.model.radius)
        )

    def _repair(self) -> Steps[bool]:
        """Evaluate where the model is least sound, if it is unsound anywhere that matters."""
        region = self.region
        share = max(self.resolution / region.radius, 0.1)
        u, unsoundness = region.least_known(share)
        if unsoundness <= _UNSOUND:
            return False
        trials = yield from region.evaluate(region.points(region.fill_batch(u[None], share)))
        region.move_to_best(trials)
        return trials[0].f < np.inf

    def _is_rough(self) -> Steps[bool]:
        """On a smooth function the curvature's error falls with the radius; at a kink it grows."""
        surprise, miss = self.region.surprise, self._miss
        if miss is None or surprise <= _ROUGH * self._least_surprise:
            self._least_surprise = min(self._least_surprise, surprise)
            return False
        self._least_surprise, self._miss = surprise, None
        return (yield from looks_kinked(self.region.run.space, *miss))
