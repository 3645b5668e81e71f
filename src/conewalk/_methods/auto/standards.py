"""What a check demands at a point, and what may be reported once it has been made."""

from __future__ import annotations

import numpy as np

from conewalk._methods.auto.check import Standards
from conewalk._methods.auto.edge_phase import SLIGHT
from conewalk._methods.auto.incumbent import Incumbent
from conewalk._protocol import Finding, Run
from conewalk._status import Limit
from conewalk._steps.probes import closest_spacing

_COARSE_RISE = 10.0  # times tol and the scale: the largest rise that a check accepts
_LEVEL = 1e-14  # of the scale: a rise that it does not accept as one
_SHORTEST = 1e-9  # whatever `tol` says: curvature is lost in rounding well before this


def standards_for(
    run: Run, here: Incumbent, tol: float, width: float | None, is_lenient: bool
) -> Standards:
    """`width` is the radius of a regression that ended here. Lenient ones allow for an edge."""
    tol = max(tol, _SHORTEST)
    step = max(tol, closest_spacing(run, here.center.z), here.precision.tread)
    if width is not None:
        step = max(step, width)
    elif here.has_coarse_values():
        step = max(step, here.difference_step(here.center.f))
    # A long step reaches so many faces that their cones have directions without number.
    n = here.center.z.size
    slack = np.sort(run.space.slack(here.center.z))[n : n + 1]
    near, scale = max(tol, slack.min(initial=2 * step) / 2), here.rough_scale()
    negligible = slight_gain(here) if is_lenient else here.negligible()
    return Standards(step, near, negligible, _LEVEL * scale, _COARSE_RISE * tol * scale)


def slight_gain(here: Incumbent) -> float:
    """A gain that does not count beside an edge, where some tiny step always gains."""
    return max(SLIGHT * here.rough_scale(), here.negligible())


def finding(here: Incumbent, limit: Limit, step: float, jump: float) -> Finding:
    """`jump` is the least that the check met."""
    precision = here.precision
    error = (precision.spacing if limit is Limit.PRECISION else precision.error)(here.center.f)
    if limit is Limit.ROUGHNESS and not precision.roughness and jump < np.inf:
        error = jump
    return Finding(
        here.point, here.estimate, limit, step, error, precision.noise, here.negligible()
    )
