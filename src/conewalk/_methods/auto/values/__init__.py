"""What each output's values are like. Every phase takes its step sizes from here.

| The values are | Shown by | In |
|---|---|---|
| rounded: printed, in single precision, or beside a huge offset | their digits | `digits` |
| now and then wild, or missing | a repeat that disagrees | `screen` |
| noisy | repeats that scatter at the closest spacing | `probe` |
| rough: rounded inputs, steps, a solver's ripples | a wider line that scatters | `probe` |
| exact, even if narrower than the radius | none of these | |

`errors` makes those experiments for the value and for every limit that is near, at the same points.

A *near repeat* is a point about a hundred roundings away, so that an exact objective never sees a
point twice. Where all variables are discrete it has to be the same point, which is asked for again
only after a failure, under noise, or if a value is in doubt.
"""
