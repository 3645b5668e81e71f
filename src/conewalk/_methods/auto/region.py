"""What the model phases share: the points paid for, and a trust region around the best."""

from __future__ import annotations

from collections import deque

import numpy as np

from conewalk._arrays import Array, norm, row_norms
from conewalk._protocol import Offer, Run, Steps, Trial
from conewalk._steps.model import Metric, Model, Samples
from conewalk._steps.repair import candidates, most_informative
from conewalk._steps.trust_region import trust_region_step
from conewalk._steps.walls import wall
from conewalk.geometry._spaces import Polytope
from conewalk.geometry._spanning import spanning_steps

_DOUBT = 2.0  # standard deviations of the model's error within which a point might be better
_LESSON = 2  # new points between two updates of the metric
_RETRIES = 5
_MOST_POINTS = 80
_MEMORY = 2  # failures are remembered for this many times the model's number of points
_WALL_RANGES = (5.0, 1000.0)  # in radii


def open_with(run: Run, z: Array, radius: float) -> Steps[None]:
    """Evaluate a start together with as much of its stencil as there are workers for."""
    if run.batch > 1 and not run.known:
        yield Offer([z[None], z + _stencil(run, z, radius)[: run.batch - 1]])


def _stencil(run: Run, z: Array, radius: float) -> Array:
    """A step in each direction. Workers that would be idle show the curvature along some."""
    steps = spanning_steps(run.space, z, run.frame.inside, radius)
    spare = steps[: -(len(steps) + 1) % run.batch]
    room = run.space.reach(run.space.slack(z), -spare) >= 0.5
    return np.concatenate((steps, spare * np.where(room, -0.5, 0.5)[:, None]))


class TrustRegion:
    def __init__(self, run: Run, start: Trial, radius: float) -> None:
        n = run.space.dimension
        self.run, self.center, self.radius = run, start, radius
        self._coefficients = (n + 1) * (n + 2) // 2
        # Half as many again as a quadratic needs, within what a fast solve allows.
        affordable = max(min(6 * n, _MOST_POINTS), 3 * n + 1, 40)
        self.size = min(3 * self._coefficients // 2 + 2, affordable)
        self.samples, self.metric = Samples(n, 6 * self.size + 100), Metric(n)
        self.samples.add(start)
        self.hessian = np.zeros((n, n))
        self.surprise = 0.0  # the recent error in the model's curvature
        self.evaluations = self._next_lesson = 0
        self._no_faces = Polytope(np.zeros((0, n)), np.zeros(0))
        self._failures: deque[tuple[int, Array]] = deque()
        variables = run.frame.lift_directions(np.eye(n))
        self._variables = variables[:, row_norms(variables.T) > 1e-9 * run.frame.region.scale]

    def add(self, trial: Trial) -> None:
        self.evaluations += 1
        if trial.f < np.inf:
            self.samples.add(trial)
        else:
            self._failures.append((self.evaluations, trial.z))

    def evaluate(self, points: Array) -> Steps[list[Trial]]:
        values = (yield Offer([points])).values
        trials = [Trial(z, f) for z, f in zip(points, values, strict=True)]
        for trial in trials:
            self.add(trial)
        return trials

    def move_to_best(self, trials: list[Trial]) -> None:
        self.center = min((self.center, *trials), key=lambda trial: trial.f)

    def span(self) -> Steps[None]:
        """One point in each direction, moving to each better one: enough for a first step."""
        run, space, origin = self.run, self.run.space, self.center.z
        steps = _stencil(run, origin, self.radius)
        reach = float(row_norms(steps).mean())
        for attempt in range(0 if self._adopt_known() else _RETRIES):
            failed = []
            starts = range(run.batch - (attempt == 0), len(steps), run.batch)
            for moves in filter(len, np.split(steps, starts)):
                fits = space.reach(space.slack(self.center.z), moves) >= 1 - 1e-9
                bases = np.where(fits[:, None], self.center.z, origin)
                trials = yield from self.evaluate(bases + moves)
                self.move_to_best(trials)
                failed += [move for move, t in zip(moves, trials, strict=True) if t.f == np.inf]
            # Try a shorter step the other way, if there is room for one.
            steps = np.reshape(failed, (-1, origin.size)) / 3
            steps[space.reach(space.slack(origin), -steps) >= 1] *= -1
        self.radius = max(self.radius, norm(self.center.z - origin))
        changes = np.abs(self.samples.latest()[1] - self.center.f)
        self.first_spread = float(np.median(changes))
        self.surprise = float(changes.max()) / reach**2

    def _adopt_known(self) -> bool:
        """Take the earlier evaluations within reach. Returns whether they span the space."""
        origin = self.center.z
        near = [t for t in self.run.known if 0 < norm(t.z - origin) < 2 * self.radius]
        if self.run.known and self.center.f > self.run.known[-1].f:
            return False  # a restart, which they would only draw back to the old basin
        for trial in near:
            self.samples.add(trial)
        if len(near) < origin.size:
            return False
        extents = np.linalg.svd([t.z - origin for t in near], compute_uv=False)
        return bool(extents[-1] > 0.05 * self.radius)

    def fit(self, noise: float = 0.0) -> None:
        if self.samples.count >= self._next_lesson:
            self._next_lesson = self.samples.count + _LESSON
            self.metric.learn(self.hessian, min(1.0, self.samples.count / self._coefficients))
        self.model = Model(
            self.samples,
            self.center,
            self.radius,
            self.metric,
            self.hessian,
            self._variables,
            self.size,
            noise,
        )
        self.hessian = self.model.plain_hessian()
        self._slack = self.run.space.slack(self.center.z)
        self._faces, self._wall = self._near_faces(1.0), self._find_wall()

    def step(self, share: float = 1.0) -> Array:
        """The model's minimiser within a share of the radius that it was fitted with."""
        model, faces = self.model, self._faces if share <= 1 else self._near_faces(share)
        if self._wall is not None:
            faces = Polytope(np.vstack([faces.G, self._wall.G]), np.append(faces.h, self._wall.h))
        gradient, hessian = share * model.gradient, share**2 * model.hessian
        return share * trust_region_step(gradient, hessian, faces.G, faces.h / share)

    def points(self, offsets: Array) -> Array:
        """The feasible points at offsets from the model's centre."""
        z, space = self.model.center.z, self.run.space
        return np.array([z + space.trim(z, step, self._slack) for step in self.model.step(offsets)])

    def least_known(self, share: float, margin: float = 0.0) -> tuple[Array, float]:
        """Of the points that might be better, the one that the model knows least about.

        Also returns its variance, as a multiple of what an unknown Hessian alone would cause.
        """
        offsets = self._candidates(share)
        variances, priors = self.model.variances(offsets)
        doubt = _DOUBT * self.surprise * self.model.radius**2 * np.sqrt(variances)
        scores = variances * (offsets.dot(self.model.gradient) < doubt + margin)
        chosen = int(scores.argmax() if scores.any() else variances.argmax())
        return offsets[chosen], float(scores[chosen] / max(priors.max(), 1e-300))

    def fill_batch(self, offsets: Array, share: float) -> Array:
        """The offsets, and for each idle worker the point that would teach the model most."""
        idle = self.run.batch - len(offsets)
        if idle <= 0:
            return offsets
        rounds = 1 + idle // self.model.gradient.size
        pool = np.concatenate((offsets, *(self._candidates(share) for _ in range(rounds))))
        picked = most_informative(self.model.covariance(pool), len(offsets), idle)
        return np.concatenate((offsets, pool[picked]))

    def note_error(self, error: float, variance: float) -> None:
        scale = variance**0.5 * self.model.radius**2
        self.surprise = max(error / scale, 0.5 * self.surprise)

    def widest(self) -> float:
        """A longer step than the point's own size outruns the scaling of the variables."""
        return 1.5 * max(1.0, norm(self.center.z))

    def _candidates(self, share: float) -> Array:
        inside = self.model.to_u(self.run.frame.inside)
        offsets = candidates(self._faces, inside, share, self.run.rng)
        if self._wall is not None:
            offsets *= np.minimum(self._wall.reach(self._wall.h, offsets), 1.0)[:, None]
        return offsets

    def _near_faces(self, share: float) -> Polytope:
        """The faces that may cut the region, in its coordinates."""
        near = (self._slack < share * self.model.reach).nonzero()[0]
        if not near.size:
            return self._no_faces
        normals = self.model.normals_in_u(self.run.space.normals(near))
        lengths = row_norms(normals)
        room = self._slack[near] / lengths
        return Polytope((normals / lengths[:, None])[room < share], room[room < share])

    def _find_wall(self) -> Polytope | None:
        # A failure expires, so that one that came by chance does not bar the way for good.
        while self._failures and self._failures[0][0] < self.evaluations - _MEMORY * self.size:
            self._failures.popleft()
        if not self._failures:
            return None
        failed = self.model.to_u(np.array([z for _, z in self._failures]))
        # Far points give a flat wall its direction but mislead on a curved one, so views vary.
        view = _WALL_RANGES[self.evaluations % len(_WALL_RANGES)]
        failed, good = (u[row_norms(u) < view] for u in (failed, self.model.offsets))
        return wall(good, failed) if len(failed) else None
