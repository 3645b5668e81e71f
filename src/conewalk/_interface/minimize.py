"""`minimize`: a loop that evaluates what an `Optimizer` asks for."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import closing
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from conewalk._driver.result import Result
from conewalk._interface.optimizer import Optimizer
from conewalk._methods.options import as_count
from conewalk._problem.reading import read_point, read_problem
from conewalk._status import status_of
from conewalk._workers.evaluators import Evaluator, choose_evaluator
from conewalk._workers.parallel import Demand
from conewalk._workers.pool import Width
from conewalk._workers.values import Call

# Inside another run, Ctrl-C must reach that run too, or it would take a cut run for a value.
_nested = ContextVar("nested", default=False)


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike | None,
    args: Any = (),
    *,
    method: str = "auto",
    bounds: Any = None,
    constraints: Any = (),
    max_evals: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    tol: float | None = None,
    seed: int | np.random.Generator | None = 0,
    callback: Callable[..., object] | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    progress: bool = False,
    workers: int | None = None,
    executor: Any = None,
    batch: int | None = None,
    vectorized: bool = False,
    evaluations: tuple[Any, ...] | None = None,
    journal: str | os.PathLike[str] | None = None,
    options: Mapping[str, Any] | None = None,
    outputs: Any = None,
    constraint_tol: float | None = None,
    integrality: ArrayLike | None = None,
    granularity: ArrayLike | None = None,
    log_scale: ArrayLike | None = None,
    choices: Mapping[int, Any] | None = None,
    retry_failed: bool = False,
    asynchronous: bool = False,
) -> Result:
    """Minimise a function without derivatives, evaluating it only at feasible points.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns one number. NaN or an infinity is a failed evaluation.
        The number may be a scalar, an array of size one, or whatever `float` takes, such as a
        tensor. `fun` gets its own copy of the point.
    x0 : array_like or None
        The start. An infeasible one is projected; None is a central point.
    args : tuple
        Further arguments of `fun`. Anything but a tuple is passed as one argument.
    method : str
        auto, global, gss, dspfd-0, dspfd-1, dspfd-2, lambda-pss, full-low, full-eval or swarm.
    bounds : scipy.optimize.Bounds, or (min, max) pairs with None for no limit
        One pair bounds every variable. A limit of 1e20 or more in size counts as none. With two
        variables, ``([0, 1], [2, 3])`` is read as two pairs, with a warning. For lower and upper
        limits, write ``Bounds(lower, upper)``.
    constraints : LinearConstraint, NonlinearConstraint or SciPy dict, or a sequence of them
        A nonlinear one with ``keep_feasible=True`` is called freely and never violated. Any other
        is called once for each evaluation, and points on the way may violate it.
        A dict is never violated if its function is linear, and otherwise counts among the
        others.
    max_evals : int, optional
        Never exceeded. The default is 1000 (n + 1) for n variables, and 100 (n + 1) for global.
    max_time : float, optional
        Seconds, after which no new batch starts, nor any evaluation of an asynchronous run.
        What is running is waited for, and may yet become the answer. Reading a journal uses none
        of this time.
    target : float, optional
        Stop at a value this low.
    tol : float, optional
        The step size at which the method has converged.
    seed : int, numpy.random.Generator or None
        None is a fresh seed, or that of the journal if the run resumes. For a given seed and
        batch size, a run in batches asks for the same points however they are evaluated.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. It may raise
        StopIteration.
        Until an evaluation meets the limits, it gets the point that misses them least, with
        `feasible` false. A resumed run shows it the old iterations again.
    on_error : "raise" or "skip"
        Whether an exception in `fun` ends the run or counts as a failed evaluation. One that
        ends the run carries the run so far as its ``result`` attribute.
    progress : bool
        Whether to show how the run stands. A terminal or notebook gets one live line, and a log
        gets a plain line on stderr at most every five seconds.
    workers : int, optional
        Local processes; with `executor`, the batch size. The default is 1, but an asynchronous
        run uses all of an executor's workers.
    executor : concurrent.futures.Executor or distributed.Client, optional
        It stays yours to shut down. Give `workers`, `batch` or `asynchronous` with it, or it
        gets one point at a time. An asynchronous run needs `workers` if the executor does not
        tell its size. conewalk cancels what it has queued, but cannot end a call of `fun` that
        is running there, or revive a ProcessPoolExecutor that a dead worker has broken.
    batch : int, optional
        Points evaluated together, or kept running. The default is `workers`.
    vectorized : bool
        Whether `fun` takes a batch as rows and returns a value for each.
    evaluations : (points, values) or (points, values, outputs), optional
        What is known already. Feasible points are used and not repeated.
        The others are left out with a warning. The method starts from the best of them and `x0`,
        and different values at one point count as replicates. They count toward neither `nfev`
        nor `max_evals`, and are in neither the history nor the journal, so give them again when
        you resume.
    journal : path, optional
        A file that keeps every evaluation. The same call again resumes from it.
        A finished run goes on only for a larger budget where that ended it, a tighter `tol` or
        `target`, an edited problem, or another method, seed, start, `options`, `constraint_tol`
        or `evaluations`. A change in `fun` or `args` goes unnoticed, so give a new path then. A
        new order of the variables may go unnoticed too, and `fun` must follow any new order of a
        choice's options.
    options : mapping, optional
        The method's own parameters.
        For auto, `noise` states the standard deviation of the values, and `initial_step` sets
        the length of the first steps. With ``restarts=True`` it looks for other minima until the
        budget ends, with a number it looks that many times, and with 0 it stops at the first
        minimum. By default it makes a few quick looks. global takes only `noise`.
    outputs : mapping of names to (min, max) or None, or a sequence of such, optional
        `fun` then returns ``(value, outputs)``, and the answer meets these limits.
        Keys that are not declared here are ignored, and a failed evaluation may return a bare
        NaN. A vectorised `fun` gives the outputs point by point, or as a column for each name. A
        journal's evaluations that lack a limited output cannot be the answer.
    constraint_tol : float, optional
        How closely the answer meets equalities on outputs. The default is 1e-8 of their size.
        That size is the larger of the limit and of the output's usual distance from it in the
        first n + 2 evaluations. Under noise the default widens to three standard deviations.
    integrality : array_like of bool, optional
        Which variables are whole numbers.
    granularity : array_like, optional
        The step whose multiples each variable takes; 0 for a continuous one.
    log_scale : array_like of bool, optional
        Which variables are positive, and searched by ratios.
    choices : mapping of places to lists, optional
        Variables that take one entry of a list, whatever their bounds. Texts are options in no
        order, and ``x[place]`` is the index. Numbers are stock sizes, and it is the size. A mapping
        gives each text its properties, from which the search learns which options are alike.
        A linear constraint may contain a stock size, but not an option.
    retry_failed : bool
        Whether to evaluate again the points that have failed in the journal.
        Each is tried once, unless a repeat of it has succeeded.
    asynchronous : bool
        Whether a worker gets a new point as soon as it is free. The result then depends on timing.

    Returns
    -------
    Result
        Also after Ctrl-C, with the status INTERRUPTED.

    Raises
    ------
    InfeasibleError
        If no point was found that meets the constraints. With nonlinear ones, or on a hard grid,
        that is no proof that there is none.
    JournalError
        If the journal is damaged, in use, of another problem, or cannot be written.

    Notes
    -----
    A nonlinear constraint with ``keep_feasible=True`` is called in this process, tens of times
    for each evaluation, and also between the allowed values of stepped variables. An option
    always reaches it as a whole index. Its `jac` is used if that is a function. If any of its
    components is kept, all are. A point where it has no value counts as outside. Its equalities
    hold to 1e-9 (1 + the size of the limit), or to the rounding of their terms. Any other
    nonlinear constraint is called right after `fun` in the same process, and the evaluation
    fails if it has no value. It appears among named outputs under its place in the list, as
    "constraints[0]".

    The function of a dict is sampled within the bounds to find whether it is linear. One that
    only looks linear at first, such as a `min`, raises ValueError once that shows, so give it as
    a NonlinearConstraint. If it computes in float32, its matrix is known to about seven digits,
    and its inequalities are tightened by about 5e-7 of their constant term. Two such
    inequalities that leave no room must be written as an equality. A LinearConstraint avoids all
    this.

    Each worker process has its own copy of `fun`, which may be a lambda or a closure, so changes
    to its variables stay there. An exception from a worker keeps its type and message, and has
    the worker's traceback as its cause. If its class cannot be imported here, it becomes a
    RuntimeError. It is raised once the other running evaluations have finished and been kept.
    Ctrl-C ends those at once. Within another run's objective, Ctrl-C is raised again, so that
    the outer run stops too.

    When a batch system ends a job, an evaluation may die just before this process does. Such a
    failure is held back for a moment, so that it is not recorded. A signal handler of your own
    must raise an exception or exit for that to work.
    """
    check_function(fun, on_error)
    if vectorized and asynchronous:
        raise ValueError(
            "vectorized=True evaluates a whole batch in one call, so the run cannot be "
            "asynchronous. Leave out one of the two."
        )
    start = None if x0 is None else read_point(x0, "x0")
    problem = read_problem(bounds, constraints, start, outputs, choices)
    args = args if isinstance(args, tuple) else (args,)
    call = Call(fun, args, on_error == "skip", problem.outputs, problem.vector)
    evaluator, width = employ(call, workers, executor, batch, asynchronous, vectorized)
    optimizer = Optimizer(
        start,
        batch=width.batch,
        method=method,
        constraints=problem,
        constraint_tol=constraint_tol,
        integrality=integrality,
        granularity=granularity,
        log_scale=log_scale,
        max_evals=max_evals,
        max_time=max_time,
        target=target,
        tol=tol,
        seed=seed,
        callback=callback,
        evaluations=evaluations,
        journal=journal,
        options=options,
        retry_failed=retry_failed,
        progress=progress,
        asynchronous=asynchronous,
    )
    return run(optimizer, evaluator, width.most)


def check_function(fun: Any, on_error: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {type(fun).__name__}")
    if on_error not in ("raise", "skip"):
        raise ValueError(f"on_error must be 'raise' or 'skip', not {on_error!r}")


def employ(
    call: Call,
    workers: int | None,
    executor: Any,
    batch: int | None,
    asynchronous: bool,
    vectorized: bool = False,
) -> tuple[Evaluator, Width]:
    """What evaluates the points, and how many at once."""
    takes_all_workers = workers is None and batch is None and asynchronous
    workers = 1 if workers is None else as_count(workers, "workers", least=1)
    batch = workers if batch is None else as_count(batch, "batch", least=1)
    evaluator = choose_evaluator(call, workers, executor, vectorized)
    return evaluator, evaluator.width() if takes_all_workers else Width(batch, batch)


def run(optimizer: Optimizer, evaluator: Evaluator, most: float) -> Result:
    """Evaluate until the optimizer is done. However it ends, nothing is left open or running.

    An asynchronous run has at `most` that many points out at once.
    """
    driver = optimizer._driver
    optimizer._workers = lambda: int(max(min(evaluator.headcount(), most), 1))
    demand = Demand(optimizer._hand_out, optimizer._take, most, lambda: driver.is_over)
    was_nested, token = _nested.get(), _nested.set(True)
    try:
        with closing(evaluator):
            while not optimizer.done:
                if driver.settings.asynchronous:
                    evaluator.keep_busy(demand)
                    optimizer._give_up()
                else:
                    evaluator.evaluate(optimizer._hand_out(), optimizer._take)
    except BaseException as error:
        optimizer.close(status_of(error))
        if was_nested or not isinstance(error, KeyboardInterrupt):
            vars(error)["result"] = optimizer.result
            raise
    finally:
        _nested.reset(token)
    return optimizer.result
