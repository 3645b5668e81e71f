"""The methods by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from conewalk._methods.dspfd import DspfdOptions, dspfd_0, dspfd_1, dspfd_2
from conewalk._methods.gss import GssOptions, gss
from conewalk._methods.lambda_pss import LambdaPssOptions, lambda_pss
from conewalk._methods.options import suggestion
from conewalk._protocol import Run, Steps
from conewalk._status import Status


class Method(NamedTuple):
    steps: Callable[[Run, Any], Steps[Status]]
    options: type
    scaled: bool = False  # whether it works in units of each variable's typical size


METHODS = {
    "auto": Method(gss, GssOptions),
    "gss": Method(gss, GssOptions),
    "dspfd-0": Method(dspfd_0, DspfdOptions),
    "dspfd-1": Method(dspfd_1, DspfdOptions),
    "dspfd-2": Method(dspfd_2, DspfdOptions),
    "lambda-pss": Method(lambda_pss, LambdaPssOptions),
}


def find_method(name: object) -> Method:
    if not isinstance(name, str) or name.lower() not in METHODS:
        raise ValueError(f"method: there is no method {name!r}. {suggestion(name, METHODS)}")
    return METHODS[name.lower()]
