"""The driver runs any method's generator, and stands between it and whoever evaluates.

In batches, it says which points are owed, and the method moves on when all have been told. In an
asynchronous run it gives out one point at a time, as its dispatcher chooses, and the method may
move on after any result.
"""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import replace
from itertools import chain

import numpy as np

from conewalk._archive import NO_RECORD
from conewalk._arrays import Array
from conewalk._driver.answer import (
    OWN_ENDS,
    as_result,
    decide,
    with_steps_noted,
    with_untried_noted,
)
from conewalk._driver.course import Batch, Course
from conewalk._driver.dispatch import Point
from conewalk._driver.front import ObservedFront, with_front
from conewalk._driver.front_result import as_front_result
from conewalk._driver.gate import Gate, fingerprint
from conewalk._driver.history import Answer, Effort
from conewalk._driver.ledger import Ledger
from conewalk._driver.outage import OutageWatch
from conewalk._driver.past import Past, take_past
from conewalk._driver.result import Evaluation, Result
from conewalk._driver.settings import Settings
from conewalk._driver.spares import Spares
from conewalk._driver.stopping import Stopping
from conewalk._driver.threads import one_thread
from conewalk._geometry.frame import Frame
from conewalk._geometry.memory import memory_for, out_of_memory
from conewalk._problem.domain import Domain
from conewalk._problem.judge import Judge
from conewalk._problem.loss import RESIDUALS
from conewalk._problem.problem import Problem
from conewalk._problem.start import feasible_start
from conewalk._protocol import (
    Hint,
)
from conewalk._status import UNANSWERED, Status, status_of

_TRUE_GAIN = 2.0  # standard deviations: a smaller gain is not worth beginning again for


class Driver:
    """The method begins at the best of x0 and the feasible evaluations of the past."""

    def __init__(self, problem: Problem, x0: Array | None, settings: Settings, past: Past) -> None:
        self.problem, self.settings = problem, settings
        judge = Judge(problem.modelled, settings.constraint_tol, problem.n)
        with one_thread, memory_for(*problem.system.A.shape), np.errstate(all="ignore"):
            self._plain_frame = frame = Frame(problem.presolve(x0))
            steps = problem.kinds.steps[frame.region.free] if problem.kinds else np.zeros(0)
            is_curved = bool(problem.modelled or problem.kept)
            settings.check_problem(frame.space.dimension, is_curved, bool(steps.any()))
            settings.check_region(problem, frame)
            self.start = feasible_start(problem, frame, x0)
            self.gate = Gate(domain := Domain(problem, frame, self.start))
            settings.check_problem(frame.space.dimension, bool(domain.formulas), False)
            self._moved = x0 is not None and not self.gate.contains(x0)
            self.ledger = Ledger(self.gate, self.start, judge if problem.modelled else None)
            self.archive = self.ledger.archive
            self.unusable = take_past(past, self.ledger)
        self.stopping = Stopping(settings, self.ledger, frame.region, self.start)
        successes = [self.ledger.point_of(each.told) for each in self.archive.earlier]
        self.watch = OutageWatch(self.gate, self.ledger, successes)
        self.status, self.nit, self.step_size = Status.RUNNING, 0, math.nan
        self._batch: Batch = {}
        self._told: dict[bytes, Evaluation] = {}
        self._float_errors = np.geterr()  # the caller's, for the callback
        self._stored_answer: Answer | None = None
        self._observed = ObservedFront(self.archive, problem)
        parts = self.gate, self.ledger, self.stopping, self.watch
        self._course = course = Course(problem, settings, past, *parts, self._end_iteration)
        self._dispatch, ask_start = course.dispatch, x0 is not None and not past.is_same_search
        self._rounds = course.from_start(self.start, ask_start, self.unusable)
        self._advance()

    @property
    def owed(self) -> Batch:
        """The points of the present batch that are not told; or else all that are out."""
        return self.archive.pending

    @property
    def hint(self) -> Hint | None:
        return self._course.run.report.hint

    @property
    def is_over(self) -> bool:
        """Whether it only waits for what is out, or would on hearing of any result."""
        return (
            self._course.is_ending
            or self.status != Status.RUNNING
            or bool(self.stopping.before_paying())
        )

    def knows(self, key: bytes) -> bool:
        return key not in self.owed and (key in self.ledger.seen or key in self._told)

    def lacks_outputs(self, evaluation: Evaluation) -> bool:
        """As one from before a limit was added does."""
        judge = self.ledger.judge
        return bool(judge and not evaluation.has_failed and not judge.covers(evaluation.outputs))

    def check(self, evaluation: Evaluation) -> None:
        """Raise if its outputs do not fit those before it."""
        if self.ledger.judge and not evaluation.has_failed:
            self.ledger.judge.flatten(evaluation.outputs)

    def tell(self, key: bytes, evaluation: Evaluation) -> None:
        """Take the evaluation of an owed point."""
        if self._dispatch:
            is_usable = self._is_usable(evaluation)
            self._dispatch.receive(key, self.ledger.record(key, evaluation, is_usable))
            last = len(self.archive.records) - 1
            if self.status in OWN_ENDS and self._course.is_overtaken(last, last):
                self.status, self._rounds = Status.RUNNING, self._course.from_late_result()
            if self.status == Status.RUNNING:
                self.watch.observe([evaluation] * is_usable)
                self._advance()
            return
        self._told[key] = evaluation
        del self.owed[key]
        if not self.owed:
            self._commit()
            self._advance()

    def next_point(self) -> Point | None:
        """For a free worker of an asynchronous run. None if the run has no more to give now."""
        assert self._dispatch
        # With nothing out, only a result can bring the run to its end.
        is_over = self.is_over and (self._dispatch.is_waiting or self.status != Status.RUNNING)
        if is_over or self._course.is_all_out:
            return None
        with one_thread, np.errstate(all="ignore"):
            return self._dispatch.next_point(self._course.run)

    def give_up(self) -> None:
        """Go on without the points that are out. Their results are still taken, if they come."""
        if self._dispatch and self._dispatch.is_waiting and self.status == Status.RUNNING:
            self._dispatch.give_up()
            self._advance()

    def spares(self, count: int) -> Batch:
        """Points that bring those owed up to this count, as far as the budget allows."""
        room = min(count, self.stopping.max_evals - self.ledger.nfev - len(self._told))
        wide, out = Spares(self.gate, self.ledger, self.settings.seed), dict(self._batch)
        with one_thread, np.errstate(all="ignore"):
            for _ in range(room - len(self.owed)):
                out |= filter(None, [wide.next_point(self._course.run, out)])
        return {key: x for key, x in out.items() if key not in self._batch}

    def tell_spare(self, evaluation: Evaluation) -> bool:
        """Take one that the method did not ask for, with the present batch. False if it cannot."""
        key = fingerprint(evaluation.question)
        if not self.owed or key in self._batch or self.lacks_outputs(evaluation):
            return False
        self._batch, self._told[key] = self._batch | {key: evaluation.question}, evaluation
        return True

    def is_outdone_by(self, keys: Container[bytes]) -> bool:
        """Whether the best record is of one of these points, and noise does not explain that."""
        archive, noise = self.archive, self.hint.noise[0] if self.hint else 0.0
        others = (e for e in archive.standing() if fingerprint(e.told.question) not in keys)
        shortfall, value = min(map(archive.rank, others), default=(math.inf, math.inf))
        return archive.rank(archive.best) < (shortfall, value - _TRUE_GAIN * noise)

    def stop(self, status: Status) -> None:
        """End the run from outside, keeping every value told so far."""
        self._commit()
        self.status, self.archive.pending = status, {}

    def conclude(self, answer: Answer) -> None:
        """End the run with the answer that it had when it ended before."""
        self.stop(answer.cause)
        self._stored_answer = answer

    def answer(self) -> Answer:
        if self._stored_answer:
            return self._stored_answer
        domain, frame, report = self.gate.domain, self.gate.frame, self._course.run.report
        best = self.ledger.best_with(latest := list(filter(self._is_usable, self._unrecorded())))
        is_as_stated = frame is self._plain_frame and domain.is_plain
        x = self.start if best is NO_RECORD else best.told.x
        units = None if is_as_stated else domain.stated_units(frame.units, x)
        restarts = [self._course.before + count for count in report.restarts]
        effort = Effort(self.nit, report.npoll, report.ndegenerate, self.step_size, units, restarts)
        evidence = (
            self.ledger,
            None if self.problem.objectives else self.ledger.replicates(latest),
            self.watch.streak,
        )
        answer = decide(self.status, best, report, effort, *evidence, self.problem.sign)
        if answer.status == Status.CONVERGED and self._dispatch and self._dispatch.has_left_gap:
            answer = answer._replace(status=Status.STALLED, message=UNANSWERED, minima=[])
        if self.problem.objectives:
            records = self.ledger.as_records(latest)
            answer = with_front(answer, self.archive, records, report.estimates)
        tried = chain((each.told for each in self.archive.records), latest, self.unusable)
        return with_steps_noted(with_untried_noted(answer, self.problem, tried), self.problem)

    def result(self) -> Result:
        ledger, answer, latest = self.ledger, self.answer(), self._unrecorded()
        outside = {place for place, each in enumerate(latest) if not self._is_usable(each)}
        history = replace(ledger.history(latest, outside, self.problem), _answer=answer)
        measured = history._outputs_of_answer() if answer.outputs is None else answer.outputs
        if not measured:  # a stored answer may be an evaluation that was given, and not paid for
            measured = ledger.recall(fingerprint(answer.x)).told.outputs
        about = self.problem, self.settings.name, self._moved, ledger.judge
        result = as_result(answer, history, *about, measured if not math.isnan(answer.fun) else {})
        return as_front_result(result, self.problem) if self.problem.objectives else result

    def state(self) -> Result:
        """The part of the result that is cheap enough to give after every iteration."""
        ledger, best = self.ledger, self.archive.best.told
        state = Result(
            x=(self.start if self.archive.best is NO_RECORD else best.x).copy(),
            fun=best.value,
            nfev=ledger.nfev,
            nfail=ledger.nfail,
            nit=self.nit,
            step_size=self.step_size,
        )
        if self.problem.loss:
            residuals = best.outputs.get(RESIDUALS.key, np.zeros(0)).flatten()
            state.update(cost=best.value, fun=residuals)
        if self.problem.objectives:
            x, fun = self._observed.now()
            state.update(x=x, fun=fun)
        if judge := ledger.judge:
            values = judge.flatten(best.outputs) if best.outputs else None
            state.maxcv = math.nan if values is None else judge.maxcv(values)
            state.feasible = values is not None and judge.is_within_limits(values)
        return state

    def _end_iteration(self, step_size: float) -> Status | None:
        self.nit += 1
        self.step_size = step_size
        if self.settings.callback:
            try:
                with one_thread.lifted(), np.errstate(**self._float_errors):
                    self.settings.callback(self.state())
            except StopIteration:
                return Status.CALLBACK
        return None

    def _unrecorded(self) -> list[Evaluation]:
        return [self._told[key] for key in self._batch if key in self._told]

    def _is_usable(self, evaluation: Evaluation) -> bool:
        """Only a point that was used in place of the one asked for can break the promise."""
        return evaluation.asked is None or self.ledger.is_feasible(evaluation)

    def _commit(self) -> None:
        """Record in the order asked, so that nothing depends on which value came first."""
        usable = []
        for key in self._batch:
            if (evaluation := self._told.pop(key, None)) is not None:
                if is_usable := self._is_usable(evaluation):
                    usable.append(evaluation)
                self._course.fresh[key] = self.ledger.record(key, evaluation, is_usable)
        self.watch.observe(usable)
        self._batch = {}

    def _advance(self) -> None:
        try:
            with one_thread, np.errstate(all="ignore"):  # methods check for infinities themselves
                self._batch = next(self._rounds)
            if not self._dispatch:
                self.archive.pending = dict(self._batch)
        except StopIteration as end:
            self.status = end.value
        except BaseException as error:
            self.status = status_of(error)
            if type(error) is MemoryError:
                raise out_of_memory(*self.problem.system.A.shape) from error
            raise
