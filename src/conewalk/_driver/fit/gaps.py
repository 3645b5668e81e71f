"""Gaps in a fit's data: residuals that are masked, and those that never have a value.

Masked residuals are left out where they are read. But NumPy also masks what it cannot compute, and
a fit must not gain by losing residuals. So only the mask of the first success counts as the data's,
and an evaluation that masks more has failed. NaN is always a failure, since it may be the model's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from conewalk._driver.result import Evaluation
from conewalk._problem.loss import MASKED, RESIDUALS
from conewalk._problem.outputs import Measured
from conewalk._warnings import warn

_FEW = 4  # failures from the start: enough to have left x0, and few enough to stop a costly run
_SHOWN = 8  # places


class Gaps:
    """Sees the evaluations of a fit before anything keeps them."""

    def __init__(self) -> None:
        self._masked: set[int] | None = None
        self._failures: list[Measured] = []

    def settle(self, evaluation: Evaluation, known: int | None = None) -> Evaluation:
        """Without its mask. A journal may have made the number of residuals `known`."""
        outputs = dict(evaluation.outputs)
        masked = set(map(int, outputs.pop(MASKED, ())))
        evaluation = evaluation._replace(outputs=outputs)
        if evaluation.has_failed:
            return evaluation
        if self._masked is None and not (masked and outputs[RESIDUALS.key].size < (known or 0)):
            self._masked = masked
        if more := masked - (self._masked or set()):
            del outputs[RESIDUALS.key]
            note = (
                f"residuals {_listed(sorted(more))} were masked, but had values in earlier "
                "evaluations"
            )
            return evaluation._replace(value=math.nan, note=note)
        if fewer := (self._masked or set()) - masked:
            raise ValueError(
                f"residuals {_listed(sorted(fewer))} were masked at first and left out, but now "
                "have values. Mask only gaps in the data, and give NaN where the model fails."
            )
        return evaluation

    def watch(self, evaluation: Evaluation, has_succeeded: bool) -> None:
        """Warn once. The run goes on, since the model may have values further away."""
        if not has_succeeded and evaluation.has_failed and len(self._failures) < _FEW:
            self._failures.append(evaluation.outputs)
            if len(self._failures) == _FEW:
                for advice in never_finite(self._failures):
                    warn(advice)


def never_finite(rows: Sequence[Measured]) -> list[str]:
    """A note on the residuals that had no value in any of these evaluations, unlike the others."""
    vectors = [row[RESIDUALS.key] for row in rows if RESIDUALS.key in row]
    size = max((each.size for each in vectors), default=0)
    is_finite = [np.isfinite(each.reshape(-1)) for each in vectors if each.size == size]
    places = np.flatnonzero(~np.any(is_finite, axis=0)).tolist()
    if not 0 < len(places) < size:
        return []
    return [
        f"Residuals {_listed(places)} have had no finite value in {len(is_finite)} evaluations, "
        "which fails each of them. If the data have gaps there, leave those out, or mask them "
        "with numpy.ma.masked_invalid(data)."
    ]


def _listed(places: list[int]) -> str:
    return f"{places[:_SHOWN]}" + f" and {len(places) - _SHOWN} more" * (len(places) > _SHOWN)
