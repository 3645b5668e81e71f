"""One local search: which kind of step to take next, and when to stop."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from conewalk._arrays import Array, eigen
from conewalk._methods.auto.gradient_phase import GradientPhase
from conewalk._methods.auto.model_phase import Ending, ModelPhase
from conewalk._methods.auto.noisy_phase import NoisyPhase, detect_noise
from conewalk._methods.auto.region import TrustRegion
from conewalk._methods.auto.wide_differences import noise_without_model, wide_descent
from conewalk._methods.direct_search import Walk
from conewalk._methods.lambda_pss import LambdaPssOptions
from conewalk._protocol import Run, Steps, Trial

MODEL_LIMIT = 100  # above this dimension a model step costs more than it saves
SMALL = 30  # up to this dimension models do all the work that they can
_OPENING = 5  # times n: what they get in between, before gradients take over
_LONG = 60  # times n + 1: a model phase this long is crawling, and gradients get a turn
_FINEST = 1e-3  # the resolution from which gradients and polls finish more cheaply
_NOISE_CHECK = 0.1  # the resolution at which to test for noise, before it misleads the model
_GLANCE = 3  # gradient steps; under noise, as many evaluations in model steps
_ALARMS = 2  # false ones, after which the models stop looking out for kinks
_NEGLIGIBLE = 1e-10  # of the objective's scale: the least gain that keeps a phase going


class LocalSearch:
    """Models while they pay, gradients at kinks and in many variables, and polls to finish."""

    def __init__(
        self,
        run: Run,
        start: Trial,
        radius: float,
        noise: float | None,
        report: Callable[[Trial, float], None],
    ) -> None:
        self.run, self.best, self.noise = run, start, noise
        self._start, self._radius, self._report = start, radius, report
        self._stated = noise is not None
        self._tol = 1e-6 if run.tol is None else run.tol
        self._n = run.space.dimension
        self._small = self._n <= SMALL
        self.final_step, self._curvature = radius, 0.0
        self._scout: GradientPhase | None = None
        self._models: ModelPhase | None = None

    def glance(self, noisy: bool) -> Steps[Trial]:
        """A few more steps: enough to tell where this search is heading."""
        if not noisy:
            self._scout = self._scout or self._gradient_phase(Ending.SLOW)
            self.best = yield from self._scout.descend(_FINEST, self._negligible(), steps=_GLANCE)
        elif models := (yield from self._model_phase()):
            yield from models.run(
                _FINEST, models.region.evaluations + _GLANCE * (self._n + 1), watch_kinks=False
            )
            self.best = models.region.center
        return self.best

    def converge(self) -> Steps[Trial]:
        """Search until a poll fails at the smallest step, or noise hides any further gain."""
        alarms = 0
        while True:
            before = self.best.f
            ending = yield from self._follow_models(watch_kinks=alarms < _ALARMS)
            if self.noise:
                return (yield from self._under_noise(self.noise))
            gradients = self._gradient_phase(ending)
            self.best = yield from gradients.descend(self._tol, self._negligible())
            gained = before - self.best.f > self._negligible()
            false_alarm = gradients.false_alarm
            if self._models and (false_alarm or (ending is Ending.SLOW and gained and self._small)):
                alarms += false_alarm
                self._models.region.add(self.best)
                self._models.region.move_to_best([self.best])
            elif (yield from self._poll(may_yield=gained)):
                return self.best
            else:
                self._models = None

    def _follow_models(self, watch_kinks: bool) -> Steps[Ending]:
        """Model steps, with a test for noise early on and another when they end."""
        ending = Ending.SLOW
        if models := (yield from self._model_phase()):
            allowance = _LONG * (self._n + 1) if self._small else _OPENING * self._n
            last = models.region.evaluations + allowance
            stops = [_NOISE_CHECK] * (models.resolution > _NOISE_CHECK) + [_FINEST]
            for finest in stops:
                ending = yield from models.run(max(finest, self._tol), last, watch_kinks)
                self.best = models.region.center
                if not self._stated:
                    self.noise = yield from detect_noise(models.region, ending is Ending.KINKED)
                if self.noise or ending is not Ending.RESOLVED:
                    break
            if ending is Ending.RESOLVED:
                self._curvature = float(np.abs(models.region.hessian).max())
        elif not self._stated:
            self.noise = yield from noise_without_model(self.run, self.best)
        return ending

    def _model_phase(self) -> Steps[ModelPhase | None]:
        if self._models is None and self._n <= MODEL_LIMIT:
            region = TrustRegion(self.run, self.best, self._radius)
            yield from region.span()
            self._models = ModelPhase(region, self._radius)
        return self._models

    def _gradient_phase(self, ending: Ending) -> GradientPhase:
        if self._models is None:
            return GradientPhase(self.run, self.best, self._radius, None, kinked=False)
        region, kinked = self._models.region, ending is Ending.KINKED
        hessian = _definite(region.hessian) if ending is Ending.RESOLVED else None
        return GradientPhase(self.run, self.best, 3 * region.radius, hessian, kinked)

    def _under_noise(self, noise: float) -> Steps[Trial]:
        if self._models is None:
            self.best = yield from wide_descent(self.run, self.best, noise, self._radius)
            self._report(self.best, noise)
            return self.best
        region = self._models.region
        phase = NoisyPhase(region, noise, self._stated, self._report)
        self.best = yield from phase.run(self._tol)
        self.noise, self.final_step = phase.noise, region.radius
        return self.best

    def _poll(self, may_yield: bool) -> Steps[bool]:
        """The safeguard. Returns False if it finds a way on that faster steps should follow."""
        step = max(self._tol, 1e-9)
        options = LambdaPssOptions(
            initial_step=step, forcing=self._scale(), max_forcing=np.inf, corner_remedy=True
        )
        walk = Walk(self.run, options, options.poll(), self.best)
        while not walk.converged and not (may_yield and walk.step > 100 * step):
            yield from walk.iterate()
        self.best, self._radius = walk.current, max(100 * walk.step, 0.01)
        self.final_step = walk.step
        return walk.converged

    def _scale(self) -> float:
        """The size of the objective's variation, so that its units do not matter."""
        gained = self._start.f - self.best.f
        # Where the minimum is near zero, the value alone would ask for endless accuracy.
        floor = 1e-3 * min(gained, self._curvature)
        return min(gained, abs(self.best.f) + floor) or abs(self.best.f)

    def _negligible(self) -> float:
        return _NEGLIGIBLE * self._scale()


def _definite(hessian: Array) -> Array | None:
    curvatures, axes = eigen(hessian)
    sizes = np.abs(curvatures)
    if not 0 < sizes.max() < np.inf:
        return None
    return (axes * np.maximum(sizes, 1e-8 * sizes.max())).dot(axes.T)
