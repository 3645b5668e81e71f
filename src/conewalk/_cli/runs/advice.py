"""Whether to suggest the method `global` for a job that leaves the method to the default."""

from __future__ import annotations

import numpy as np

from conewalk._cli.problem_file.job import Job
from conewalk._geometry.sampling import unbounded_variables
from conewalk._methods import find_method

SUGGESTION = (
    "Tip: the default method searches mainly near the start. To search everywhere within the "
    'bounds, write method = "global" in [solver], with max_evals as high as you can afford.'
)
_MOST_VARIABLES = 20  # in more, no small budget sees enough of the region


def suits_global(job: Job) -> bool:
    """The region is bounded, and the user has no start of their own, or only a small budget."""
    settings, frame = job.solver.settings, job.entrance()[1].frame
    size = frame.space.dimension + 1
    is_scarce = (settings["max_evals"] or np.inf) <= find_method("global").budget * size
    return (
        not (job.solver.has_method or job.problem.objectives)
        and 1 < size <= _MOST_VARIABLES + 1
        and (is_scarce or bool(np.isnan(job.starts).all()))
        and not unbounded_variables(frame)
    )
