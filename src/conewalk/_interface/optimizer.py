"""Ask and tell: the caller does the evaluating.

An `Optimizer` hands out the points that its driver owes, checks what it is told of them, and
writes each evaluation to the journal before the driver hears of it. Every other interface is a
loop over it.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from conewalk._arrays import Array
from conewalk._driver.driver import Driver
from conewalk._driver.fit.gaps import Gaps
from conewalk._driver.gate import fingerprint
from conewalk._driver.past import Past
from conewalk._driver.result import Evaluation, Result
from conewalk._driver.settings import Settings, read_settings
from conewalk._interface.told import (
    as_used,
    failed_if_unusable,
    measure,
    read_evaluations,
    read_rows,
    read_told,
    read_used,
)
from conewalk._journal.lines import JournalError
from conewalk._journal.log import Journal, JournalUse
from conewalk._journal.resume import Resumption
from conewalk._methods.options import as_count
from conewalk._problem.loss import RESIDUALS, read_loss
from conewalk._problem.objectives import read_objectives
from conewalk._problem.outputs import Measured
from conewalk._problem.problem import Problem
from conewalk._problem.reading import read_point, read_problem, with_kinds
from conewalk._problem.sides import read_either_bounds
from conewalk._status import SUCCESSES, Status
from conewalk._warnings import warn
from conewalk._workers.values import keep_advice, read_value, read_values

if TYPE_CHECKING:
    from conewalk._interface.progress import Progress


class Checked(NamedTuple):
    """All the outputs of one evaluation, as a worker has read them."""

    measured: Measured


class Optimizer:
    """A run whose points you evaluate yourself.

    It takes the problem and method arguments of `minimize`. `batch` is the most points that one
    `ask` gives. With a journal, use it in a ``with`` block or call `close` if you leave it before
    it is done. With a `loss`, as for `least_squares`, it is told residuals in place of values.

    With several `objectives`, as for `pareto`, it is told a vector of so many for each point.

    If it is `asynchronous`, `batch` is the number of workers, and `ask` gives new points whatever
    is still out.

    In batches, the run moves on when the whole batch has been told. An asynchronous run goes on
    without a point after about ten results for each worker, and may ask for one a hair from it
    before that. The late result is still taken. If it comes after the end and beats the answer,
    `done` becomes false again.

    A new `Optimizer` with the same arguments and journal owes the same points. If it is
    asynchronous, it first asks again for those that were out, and also takes their results
    without being asked.
    """

    def __init__(
        self,
        x0: ArrayLike | None,
        *,
        batch: int = 1,
        method: str = "auto",
        bounds: Any = None,
        constraints: Any = (),
        max_evals: int | None = None,
        max_time: float | None = None,
        target: float | None = None,
        tol: float | None = None,
        seed: int | np.random.Generator | None = 0,
        callback: Callable[..., object] | None = None,
        evaluations: tuple[Any, ...] | None = None,
        journal: str | os.PathLike[str] | JournalUse | None = None,
        options: Mapping[str, Any] | None = None,
        outputs: Any = None,
        constraint_tol: float | None = None,
        integrality: ArrayLike | None = None,
        granularity: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
        choices: Mapping[int, Any] | None = None,
        loss: str | None = None,
        f_scale: float = 1.0,
        retry_failed: bool = False,
        progress: bool = False,
        asynchronous: bool = False,
        objectives: int = 1,
    ) -> None:
        several = constraints.objectives if isinstance(constraints, Problem) else None
        several = several or read_objectives(objectives)
        if several and loss:
            raise ValueError(
                "objectives and loss do not go together: a fit has one objective. Leave out one "
                "of them."
            )
        settings = read_settings(
            method=method,
            options=options,
            batch=batch,
            max_evals=max_evals,
            max_time=max_time,
            target=target,
            tol=tol,
            constraint_tol=constraint_tol,
            seed=seed,
            callback=callback,
            asynchronous=asynchronous,
            is_trade_off=several is not None,
        )
        start = None if x0 is None else read_point(x0, "x0")
        if loss is None:
            problem = read_problem(bounds, constraints, start, outputs, choices)
        else:
            known, bounds = read_loss(loss, f_scale), read_either_bounds(bounds, start)
            problem = replace(
                read_problem(bounds, constraints, start, outputs, choices), loss=known
            )
        problem = with_kinds(problem, integrality, granularity, log_scale)
        problem = replace(problem, objectives=several) if several else problem
        given = read_evaluations(evaluations, problem)
        self._has_advised, self._gaps = False, Gaps()
        given = list(map(self._gaps.settle, given)) if problem.loss else given

        def build(problem: Problem, settings: Settings, past: Past) -> Driver:
            return Driver(problem, start, settings, past)

        use = None if journal is None else JournalUse.of(journal)
        self._driver = build(problem, settings, Past(given))
        if unused := len(self._driver.unusable):
            warn(
                f"evaluations: {unused} infeasible points are not used, since they break a bound "
                "or a constraint, are off a step, or lack an output that has a limit"
            )
        self._display: Progress | None = None
        self._asked: dict[bytes, float] = {}  # when each owed point was first handed out
        self._workers: Callable[[], int] = lambda: 1  # how many there are; only `run` knows
        self._told: set[bytes] = set()  # since the last `ask`
        self._journal = Journal(use) if use else None
        if self._journal:
            try:
                self._resumption = Resumption(self._journal, self._driver, build, given)
                self._driver = self._resumption.driver(seed is None, bool(retry_failed))
            except BaseException:
                self._journal.close()
                raise
        # What was out when an earlier program ended is handed out again, before all else.
        is_dropped = settings.asynchronous and not (use and use.is_by_hand)
        self._dropped = dict(self._driver.owed) if is_dropped else {}
        if progress:
            from conewalk._interface.progress import Progress  # Rich is slow to import

            budget = self._driver.stopping.max_evals
            self._display = Progress(self._driver.state, self._asked, budget, problem)
        self._driver.stopping.start_clock()
        if self.done:
            self._wind_up()

    @property
    def done(self) -> bool:
        """Whether a stopping rule holds, so that there is nothing more to ask or to wait for."""
        return self._driver.status != Status.RUNNING

    @property
    def pending(self) -> Array:
        """The points that have been asked for and not told, as rows."""
        driver = self._driver
        if driver.settings.asynchronous:
            return self._as_rows([x for key, x in driver.owed.items() if key not in self._dropped])
        return self._as_rows([x for key, x in driver.owed.items() if key in self._asked])

    @property
    def result(self) -> Result:
        """Where the run stands, with every value told so far."""
        return self._driver.result()

    def ask(self, count: int | None = None) -> Array:
        """Points to evaluate, as rows. There are none when the run is done.

        With batches they are those of the batch that are still owed, or the first `count` of them.
        An asynchronous run gives `count` new points, and fewer only as it ends. By default that is
        as many as bring those `pending` up to `batch`.

        A point that was told before may come again, as under noise. Evaluate it anew.
        """
        count = None if count is None else as_count(count, "count", least=0)
        return self._as_rows(self._hand_out(count))

    def tell(
        self,
        points: ArrayLike,
        values: ArrayLike,
        outputs: Any = None,
        *,
        used: ArrayLike | None = None,
    ) -> None:
        """Give the values of some owed points, in any order. NaN is a failed evaluation.

        `outputs` has an entry for each point, or a column for each name. Simulated constraints
        that are functions are called here, once for each point. If the settings differed from
        those asked for, `used` has a row for each point with the real ones, and an option as its
        index. A setting that is off its step can still be the answer, but one that breaks a bound
        or a constraint cannot.

        Raises
        ------
        ValueError
            If a point is not owed. None of the values is taken then.
        """
        rows = read_rows(points, self._driver.problem.n, "points")
        numbers = read_values(values, len(rows), self._driver.problem.vector, "values")
        keys: dict[bytes, int] = {}
        for index, row in enumerate(rows):
            if keys.setdefault(self._owed_key(row, f"points[{index}]"), index) != index:
                raise ValueError(
                    f"points[{index}] has been told already: it is in this call twice. Give it "
                    "once."
                )
        real = rows if used is None else read_used(used, self._driver.problem)
        if len(real) != len(rows):
            raise ValueError(
                f"used must have {len(rows)} rows, one for each point, not {len(real)}"
            )
        real = np.reshape(
            [as_used(*pair, self._driver.gate.contains) for pair in zip(rows, real, strict=True)],
            rows.shape,
        )
        told = read_told(self._driver.problem, real, numbers, outputs, "outputs")
        for each in told:
            self._driver.check(self._settled(each))
        now, failure = time.time(), None
        for key, row, (x, value, measured, note, *_) in zip(keys, rows, told, strict=True):
            seconds = now - (began := self._asked.get(key, math.nan))
            try:
                self.record(
                    row, value, Checked(measured), note=note, began=began, seconds=seconds, used=x
                )
            except OSError as error:  # the journal's: the other values must not be lost with it
                failure = error
        if failure:
            raise failure

    def record(
        self,
        x: ArrayLike,
        value: Any,
        outputs: Any = None,
        *,
        note: str = "",
        began: float = math.nan,
        seconds: float = math.nan,
        used: ArrayLike | None = None,
    ) -> None:
        """Tell one point: with why it failed, when it began (as `time.time`), and its duration."""
        driver, key = self._driver, self._owed_key(np.asarray(x, dtype=float), "x")
        problem, asked = driver.problem, driver.owed[key]
        x = (
            asked
            if used is None
            else as_used(asked, read_used(used, problem)[0], driver.gate.contains)
        )
        if not isinstance(outputs, Checked):
            value, residuals = read_value(value, problem.vector, "value must be")
            outputs = Checked({**measure(problem, x, value, outputs), **residuals})
        evaluation = Evaluation(x, value, outputs.measured, str(note), float(began), float(seconds))
        if x is not asked:
            evaluation = evaluation._replace(asked=asked)
            if not driver.ledger.is_feasible(evaluation):
                warn("used: a point breaks a bound or a constraint, so it cannot be the answer")
        self._take(evaluation, key)

    def _as_rows(self, points: list[Array]) -> Array:
        return np.array(points) if points else np.zeros((0, self._driver.problem.n))

    def _hand_out(self, count: int | None = None) -> list[Array]:
        """The points themselves, for a caller that does not change them."""
        driver, now = self._driver, time.time()
        self._told.clear()
        if is_asynchronous := driver.settings.asynchronous:
            free = driver.settings.batch - len(driver.owed) + len(self._dropped)
            points = self._new_points(free if count is None else count)
        else:
            points = driver.owed if count is None else dict(islice(driver.owed.items(), count))
        for key in points:
            self._asked.setdefault(key, now)
        if self._journal and points:
            self._journal.hand_out(points if is_asynchronous else driver.owed, (), is_asynchronous)
        return [*points.values()]

    def _new_points(self, count: int) -> dict[bytes, Array]:
        again = list(islice(self._dropped, max(count, 0) * (not self.done)))
        points = {key: self._dropped.pop(key) for key in again}
        while len(points) < count and (point := self._driver.next_point()):
            points[point[0]] = point[1]
        return points

    def _give_up(self) -> None:
        """The points that are out will not come back, so the run is to go on without them."""
        self._driver.give_up()
        self._wind_up()

    def _hand_out_by_id(self, count: int | None) -> dict[int, Array]:
        """By hand. In batches: the method's first points, and spare ones in the other places."""
        assert self._journal
        driver = self._driver
        if count and not driver.settings.asynchronous:
            spares = driver.spares(count)
            points = dict(islice(driver.owed.items(), count)) | spares
            self._journal.hand_out(points, spares)
        else:
            points = {fingerprint(x): x for x in self._hand_out(count)}
        owed = self._journal.contents.owed()
        return {number: x for number, x in owed.items() if fingerprint(x) in points}

    def _take(self, evaluation: Evaluation, key: bytes = b"") -> None:
        """Keep one whose form is known to be right, as a worker's is."""
        driver, key = self._driver, key or self._owed_key(evaluation.x, "x")
        problem = driver.problem
        if problem.outputs or problem.vector:
            self._advise(evaluation)
            driver.check(evaluation := failed_if_unusable(problem, self._settled(evaluation)))
        if self._journal and self._journal.is_closed:  # the run has ended without this result
            self._journal = self._resumption.reopen()
        if self._journal and not self._asked:  # an earlier program has asked for them
            self._journal.hand_out(driver.owed)
        self._asked.pop(key, None)
        self._dropped.pop(key, None)
        self._told.add(key)
        workers = self._workers()
        if self._display:
            self._display.count(evaluation, workers)
        try:
            if self._journal:
                self._journal.append(evaluation, workers)
        finally:
            try:
                driver.tell(key, evaluation)
                if self._journal:
                    self._journal.note_hint(driver.hint)
            finally:
                self._wind_up()

    def close(self, status: Status = Status.INTERRUPTED) -> None:
        """End the run where it stands, with this status, and release its journal."""
        if status in (*SUCCESSES, Status.RUNNING):
            raise ValueError(
                f"status: a run that is closed cannot be {Status(status).name}. Only the search "
                "decides that, so leave status out."
            )
        if self._driver.status == Status.RUNNING:
            self._driver.stop(Status(status))
        self._wind_up()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _settled(self, evaluation: Evaluation) -> Evaluation:
        if not self._driver.problem.loss:
            return evaluation
        known = self._driver.archive.best.told.outputs.get(RESIDUALS.key)
        return self._gaps.settle(evaluation, None if known is None else known.size)

    def _advise(self, evaluation: Evaluation) -> None:
        self._gaps.watch(evaluation, self._driver.archive.best.f < math.inf)
        if evaluation.has_failed and not self._has_advised:
            advice = keep_advice(self._driver.problem.outputs, evaluation.outputs)
            if advice:
                self._has_advised = True
                warn(advice)

    def _owed_key(self, x: Array, name: str) -> bytes:
        """A point that is owed again must be asked again, or a slip would pass for its repeat."""
        owed = self._driver.owed
        key = next(iter(owed), b"")
        key = (
            key if owed.get(key) is x else fingerprint(x)
        )  # a serial run gives back the very array
        if key in owed and key not in self._told:
            return key
        if key in self._told or self._driver.knows(key):
            raise ValueError(f"{name} has been told already. Tell each point from ask() once.")
        raise ValueError(
            f"{name} was never asked for. Tell the rows of ask() back unchanged, at full "
            "precision, and any other settings that were really used as `used`."
        )

    def _wind_up(self) -> None:
        """Show the progress, and when the run is done leave nothing open."""
        if self._driver.status == Status.RUNNING:
            if self._display:
                self._display.update()
            return
        display, self._display = self._display, None
        if display:
            display.close()
        if self._journal and not self._journal.is_closed:
            # The evaluations are safe, so a full disk must not cost the caller the result.
            with closing(self._journal), suppress(JournalError):
                self._resumption.finish(self._driver)
