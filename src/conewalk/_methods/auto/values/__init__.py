"""What the objective's values are like. Every phase takes its step sizes from here.

| The values are | Shown by | In |
|---|---|---|
| rounded: printed, in single precision, or beside a huge offset | their digits | `digits` |
| now and then wild, or missing | a near repeat that disagrees | `screen` |
| noisy | near repeats that scatter at the closest spacing | `probe` |
| rough: rounded inputs, steps, a solver's ripples | a wider line that scatters | `probe` |
| exact, even if narrower than the radius | none of these | |
"""

from conewalk._methods.auto.values.precision import Precision
from conewalk._methods.auto.values.probe import Probe
from conewalk._methods.auto.values.screen import Screen

__all__ = ["Precision", "Probe", "Screen"]
