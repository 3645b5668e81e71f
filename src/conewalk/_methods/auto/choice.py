"""The choice of step: what each kind says when it ends, and which kind follows."""

from __future__ import annotations

from enum import Enum, auto


class Ending(Enum):
    RESOLVED = auto()  # no progress at the finest resolution asked for
    SLOW = auto()  # the evaluations allowed are used
    KINKED = auto()  # a model got no better on smaller regions, or gradients gained along a kink
    SMOOTH = auto()  # a suspected kink was not found
    EDGE = auto()  # steps run into failures, or a jump in the values
    BLURRED = auto()  # the error of the values hides what the model needs to see
    MISSCALED = auto()  # the units are due for another look
    IMPROVED = auto()  # a better point is found, which faster steps should follow


class Step(Enum):
    SURVEY = auto()  # of the units
    MODELS = auto()
    REGRESSION = auto()
    GRADIENTS = auto()
    EDGE = auto()
    CHECK = auto()


def choose(last: Step, ending: Ending, has_model: bool) -> Step | None:
    """Models while they pay, gradients at kinks and in many variables, and a check to end."""
    match last, ending:
        case Step.CHECK, Ending.RESOLVED:
            return None
        case Step.EDGE, Ending.RESOLVED | Ending.EDGE:
            return Step.CHECK
        case _, Ending.EDGE:
            return Step.EDGE
        case (Step.CHECK | Step.EDGE, Ending.IMPROVED) | (_, Ending.MISSCALED):
            return Step.SURVEY
        case _, Ending.BLURRED:
            return Step.REGRESSION
        case Step.SURVEY, _:
            return Step.MODELS if has_model else Step.GRADIENTS
        case (Step.MODELS, _) | (Step.GRADIENTS, Ending.KINKED):
            return Step.GRADIENTS
        case Step.GRADIENTS, Ending.SMOOTH | Ending.IMPROVED:
            return Step.MODELS
        case _:
            return Step.CHECK
