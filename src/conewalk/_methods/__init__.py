"""The methods by name."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from conewalk._methods.anywhere import BUDGET, GlobalOptions, anywhere
from conewalk._methods.auto import AutoOptions, auto
from conewalk._methods.auto.state import MODEL_LIMIT
from conewalk._methods.front import FrontOptions, trade_off
from conewalk._methods.papers.dspfd import DspfdOptions, dspfd_0, dspfd_1, dspfd_2
from conewalk._methods.papers.full_low import FullEvalOptions, FullLowOptions, full_eval, full_low
from conewalk._methods.papers.gss import GssOptions, gss
from conewalk._methods.papers.lagrangian import with_limits
from conewalk._methods.papers.lambda_pss import LambdaPssOptions, lambda_pss
from conewalk._methods.papers.swarm import SwarmOptions, swarm
from conewalk._problem.spelling import suggestion
from conewalk._protocol import Run, Steps
from conewalk._status import Status

_DENSE = 2_000  # the most free variables for a method that keeps a dense Hessian


class Method(NamedTuple):
    steps: Callable[[Run, Any], Steps[Status]]
    options: type
    max_dimension: float = math.inf
    max_curved: float = _DENSE  # the same with nonlinear constraints, residuals or a grid
    takes_grids: bool = False
    can_race: bool = False  # whether it yields a `Race`, and so can run asynchronously
    plans: bool = False  # whether it spends a budget on the whole region
    budget: int = 1000  # by default, for each variable and one more


METHODS = {
    "auto": Method(
        auto,
        AutoOptions,
        max_dimension=_DENSE,
        max_curved=MODEL_LIMIT,
        takes_grids=True,
        can_race=True,
    ),
    "global": Method(
        anywhere,
        GlobalOptions,
        MODEL_LIMIT,
        MODEL_LIMIT,
        takes_grids=True,
        can_race=True,
        plans=True,
        budget=BUDGET,
    ),
    "gss": Method(with_limits(gss), GssOptions, can_race=True),
    "dspfd-0": Method(with_limits(dspfd_0), DspfdOptions),
    "dspfd-1": Method(with_limits(dspfd_1), DspfdOptions),
    "dspfd-2": Method(with_limits(dspfd_2), DspfdOptions),
    "lambda-pss": Method(with_limits(lambda_pss), LambdaPssOptions),
    "full-low": Method(with_limits(full_low), FullLowOptions, max_dimension=_DENSE),
    "full-eval": Method(with_limits(full_eval), FullEvalOptions, max_dimension=_DENSE),
    # One swarm finds the basin; another for each subproblem would cost more than all the polls.
    "swarm": Method(with_limits(swarm, later=lambda_pss), SwarmOptions),
}


# Under either name, since it has both the wide view and the local models.
_TRADE_OFF = METHODS["global"]._replace(steps=trade_off, options=FrontOptions)


def find_method(name: object, is_trade_off: bool = False) -> Method:
    if not isinstance(name, str) or name.lower() not in METHODS:
        raise ValueError(f"method: there is no method {name!r}. {suggestion(name, METHODS)}")
    if is_trade_off and name.lower() not in ("auto", "global"):
        raise ValueError(
            f"method: {name} takes one objective, and this problem has several. Use the method "
            "auto."
        )
    return _TRADE_OFF if is_trade_off else METHODS[name.lower()]
