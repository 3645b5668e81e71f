"""`optimize`: a run that is stated, called and answered by name.

The run itself is that of `minimize`. Its values are negated on the way in if they are to be
maximised, and negated back wherever the caller sees them.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from conewalk._arrays import Array
from conewalk._driver.front_result import as_front_result
from conewalk._driver.gate import fingerprint
from conewalk._driver.history import History, Maximised
from conewalk._driver.result import Evaluation, Result
from conewalk._driver.threads import one_thread
from conewalk._interface.by_name.arguments import read_statement
from conewalk._interface.by_name.journal import NamedJournal, doubts, identity, labels_in
from conewalk._interface.by_name.reach import Reach
from conewalk._interface.by_name.returns import ByKeyword, Misfit, NamedCall, Returns, read_known
from conewalk._interface.minimize import check_function, employ, run
from conewalk._interface.optimizer import Optimizer
from conewalk._interface.text.durations import read_duration
from conewalk._journal.log import JournalUse
from conewalk._methods.options import as_number
from conewalk._problem.choices import property_names
from conewalk._problem.formulas.tokens import is_name
from conewalk._problem.kinds import as_params
from conewalk._problem.outputs import Output, as_shown
from conewalk._problem.problem import Problem
from conewalk._problem.signatures import check_keywords, takes_result
from conewalk._problem.start import completed_start


def optimize(
    fun: Callable[..., Any],
    variables: Mapping[str, Iterable[Any]],
    *,
    minimize: str | bool | Sequence[str] | None = None,
    maximize: str | bool | Sequence[str] | None = None,
    constraints: str | Iterable[str] = (),
    outputs: Iterable[str] | None = None,
    method: str = "auto",
    max_evals: int | None = None,
    max_time: float | str | None = None,
    target: float | None = None,
    tol: float | None = None,
    constraint_tol: float | None = None,
    seed: int | np.random.Generator | None = 0,
    callback: Callable[..., object] | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    progress: bool = False,
    workers: int | None = None,
    executor: Any = None,
    batch: int | None = None,
    asynchronous: bool = False,
    evaluations: Iterable[Any] | None = None,
    journal: str | os.PathLike[str] | None = None,
    keep_values: bool = False,
    retry_failed: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Find the best values of named variables, with formulas as in a problem file.

    Parameters
    ----------
    fun : callable
        It is called with each variable as a keyword, and returns a number or a dict of outputs.
        NaN is a failed evaluation.
        An option arrives as its label, a stock size as it was given, and a whole number as an
        int. Outputs that no formula names are kept too, if they have at most 1,000 numbers. If
        one that a formula names is missing at the first evaluation, ValueError is raised, and
        that evaluation is kept.
    variables : mapping of names to tuples, lists or dicts
        A tuple is a range, ``(min, max)``. A list is choices: labels, or stock sizes. A dict has
        any of min, max, start, integer, step, log and choices, which may map each label to its
        properties.
    minimize, maximize : str, list of str or True, optional
        A formula in outputs, variables and properties such as ``metal.price``. True is the number
        that `fun` returns, which by default is minimised. Two to four formulas in all are a
        trade-off, whose result is like that of `pareto`, with those to minimise first.
        In a formula, the number that `fun` returns is ``value``.
    constraints : list of str
        One in variables and properties alone holds at every evaluation. One that names an output
        holds at the answer.
    outputs : list of str, optional
        The names that formulas may use. A misspelt one is then refused before any evaluation.
        Without this list, any name that is no variable is taken for an output, if the objective
        is a formula.
    target : float, optional
        Stop at a value this good.
    max_time : float or str, optional
        Seconds, or a duration such as "2h".
    callback : callable, optional
        ``callback(params)`` or ``callback(intermediate_result)``, after each iteration. It may
        raise StopIteration.
    evaluations : data frame or list, optional
        What is known already: rows or dicts with the variables and the outputs, or pairs of the
        variables and what `fun` returned.
    journal : path, optional
        A file that keeps every evaluation. The same call again resumes from it, also with other
        formulas and limits.
        A single objective that needs an output which was not stored is refused, while a
        trade-off goes on without those evaluations. If the code of `fun` has changed, or plain
        data that it reads, the stored values are kept, but every call, its message and its report
        warn of that until `keep_values` is given. If it may have read a property of an option
        that has changed, the call is refused. A change in a library, a file or an object that
        cannot be inspected is not seen.
    keep_values : bool
        Say that the journal's values still hold, although `fun` or an option's data have changed.
    method, options, max_evals, tol, constraint_tol, seed, on_error, progress, retry_failed
        As for `minimize`.
    workers, executor, batch, asynchronous
        As for `minimize`.

    Returns
    -------
    Result
        Its `params` are the best values by name. When maximising, no value in it is negated.

    Raises
    ------
    InfeasibleError
        If no point meets the constraints.
    JournalError
        If the journal is damaged, in use, of another problem, or cannot be written.
    """
    check_function(fun, on_error)
    problem, starts, scoring, lone = read_statement(
        variables, minimize, maximize, constraints, outputs
    )
    names, skips = problem.variable_names, on_error == "skip"
    check_keywords(fun, names, getattr(fun, "__name__", "fun"))
    with one_thread, np.errstate(all="ignore"):
        start = completed_start(problem, starts)
    use = None
    if journal is not None:
        reach, path = Reach(fun, labels_in(problem)), JournalUse.of(journal).path
        problem = replace(problem, objective={**problem.objective, **identity(reach)})
        use = NamedJournal(
            path, problem=problem, scoring=scoring, reach=reach, keep_values=keep_values
        )
    returns = Returns(scoring, problem.sign, lone, names, property_names(names, problem.choices))
    call = NamedCall(ByKeyword(fun, names, problem.kinds), (), skips, returns=returns)
    evaluator, width = employ(call, workers, executor, batch, asynchronous)
    optimizer = _NamedOptimizer(
        start,
        batch=width.batch,
        method=method,
        constraints=problem,
        constraint_tol=constraint_tol,
        max_evals=max_evals,
        max_time=_seconds(max_time),
        target=None if target is None else problem.sign * as_number(target, "target"),
        tol=tol,
        seed=seed,
        callback=_by_name(callback, problem) if callable(callback) else callback,
        evaluations=read_known(evaluations, problem, returns),
        journal=use,
        options=options,
        retry_failed=retry_failed,
        progress=progress,
        asynchronous=asynchronous,
    )
    optimizer.skips_errors = skips
    return run(optimizer, evaluator, width.most)


class _NamedOptimizer(Optimizer):
    """If a result does not go with the formulas, it keeps that and all still out, and raises."""

    skips_errors = False
    _misfit = ""

    @property
    def result(self) -> Result:
        result, problem = super().result, self._driver.problem
        history = result.history._as_minimised()
        if self._journal and (said := doubts(stored := self._journal.problem)):
            problem = replace(problem, objective=stored.objective)
            result.history = history = _restated(history, objective=stored.objective)
            result.message = " ".join([*said, result.message])
        spare = _spare_outputs(history._with_given or history, problem)
        if problem.objectives:
            result.history = _restated(history, outputs=problem.outputs + spare)
            return as_front_result(result, replace(problem, outputs=problem.outputs + spare))
        if spare:
            found = self._driver.ledger.recall(fingerprint(result.x)).told.outputs
            result.outputs |= as_shown(spare, history._outputs_of_answer() or found)
            history = _restated(history, outputs=problem.outputs + spare)
        result.update(
            fun=problem.sign * result.fun,
            minima=[(x, problem.sign * fun) for x, fun in result.minima],
            history=history if problem.sign > 0 else Maximised.of(history),
        )
        return result

    def _hand_out(self, count: int | None = None) -> list[Array]:
        return [] if self._misfit else super()._hand_out(count)

    def _take(self, evaluation: Evaluation, key: bytes = b"") -> None:
        # Even where errors are skipped, a name that no result has had is a mistake.
        is_first = evaluation.outputs and not self._driver.archive.best.f < math.inf
        if isinstance(evaluation.note, Misfit) and (is_first or not self.skips_errors):
            self._misfit = self._misfit or evaluation.note
        super()._take(evaluation, key)
        if self._misfit and (self.done or not self._asked):
            error = ValueError(str(self._misfit))
            where = "the journal" if self._journal else "this error's result.to_frame()"
            error.add_note(f"What was returned is kept in {where}. For a failure, return NaN.")
            raise error


def _spare_outputs(history: History, problem: Problem) -> tuple[Output, ...]:
    """Those that the function has returned, and no formula names."""
    taken = {each.key for each in problem.outputs}
    taken |= set() if problem.objectives else {problem.objective["value"]}
    names = dict.fromkeys(name for measured in history._measured for name in measured)
    no_limits = np.array([-np.inf]), np.array([np.inf])
    return tuple(Output(k, *no_limits, k) for k in names if is_name(k) and k not in taken)


def _restated(history: History, **parts: Any) -> History:
    """With these parts of its problem replaced."""
    assert history._problem
    whole = None if history._with_given is None else _restated(history._with_given, **parts)
    return replace(history, _problem=replace(history._problem, **parts), _with_given=whole)


def _by_name(callback: Callable[..., object], problem: Problem) -> Callable[..., object]:
    is_whole = takes_result(callback)

    def relay(intermediate_result: Result) -> object:
        state = intermediate_result
        names = problem.variable_names
        rows = [as_params(names, problem.kinds, x) for x in np.atleast_2d(state.x)]
        params = {k: [row[k] for row in rows] for k in names} if problem.objectives else rows[0]
        state.update(params=params, fun=problem.sign * state.fun)
        return callback(intermediate_result=state) if is_whole else callback(params)

    return relay


def _seconds(given: float | str | None) -> float | None:
    if not isinstance(given, str):
        return given
    if (seconds := read_duration(given.strip().lower())) is None:
        raise ValueError(f"max_time must be seconds, or a duration such as '2h', not {given!r:.60}")
    return seconds
