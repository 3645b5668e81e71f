"""What a journal's lines add up to.

`Contents` takes the records in order, of any version, and always holds the state after the last:
the evaluations, what is still out, how the method last began, and how the run ended. A point may
have several evaluations, so whatever is said of one refers to its place, never to its point.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress, takewhile
from typing import IO, Any

import numpy as np

from conewalk._arrays import Array, Indices
from conewalk._driver.front_history import FrontHistory
from conewalk._driver.gate import fingerprint
from conewalk._driver.history import Answer, History
from conewalk._driver.outage import LONG_STREAK
from conewalk._driver.result import Evaluation
from conewalk._journal import fronts, lists, records
from conewalk._journal.calls import Calls
from conewalk._journal.hints import Hints
from conewalk._journal.lines import Extent, read_lines
from conewalk._journal.records import Record
from conewalk._problem.judge import Judge
from conewalk._problem.loss import RESIDUALS
from conewalk._problem.objectives import OBJECTIVES
from conewalk._problem.outputs import Measured
from conewalk._problem.problem import Problem
from conewalk._status import SUCCESSES, Status

WITHDRAWN = "withdrawn: "  # before the note of a failure that says nothing of its point


@dataclass
class Contents:
    """All of it is in the variables and the sense of the latest `problem`, and its options.

    Evaluations are referred to by their index, which is one less than their number in the file.
    """

    problem: Problem | None = None  # None for a file with no whole first line
    version: int = 0
    evaluations: list[Evaluation] = field(default_factory=list)
    ids: list[int] = field(default_factory=list)  # the one that each answers, or else 0
    last_id: int = 0
    imported: set[int] = field(default_factory=set)
    sources: dict[int, str] = field(default_factory=dict)  # the file that each of those came from
    tried: set[int] = field(default_factory=set)  # by `check --try`
    withdrawn: set[int] = field(default_factory=set)  # failures that say nothing of their points
    just_withdrawn: Sequence[int] = ()  # the last of those, unless an evaluation has come since
    infeasible: set[int] = field(default_factory=set)  # by a kept constraint
    asked: dict[int, Array] = field(default_factory=dict)  # by hand or asynchronously, by their ids
    asked_after: dict[int, int] = field(default_factory=dict)  # so many evaluations, by id
    spares: dict[int, int] = field(default_factory=dict)  # by id: the method's last id before it
    restarts: list[int] = field(default_factory=list)  # the evaluations before each later start
    calls: Calls = field(default_factory=Calls)
    # Of the latest start of the method:
    settings: Record = field(default_factory=dict)
    restart: int = 0  # how many evaluations came before it
    retry: list[int] = field(default_factory=list)
    resumes: bool = False
    running: dict[int, None] = field(default_factory=dict)  # ids handed out, in order, and not told
    first_id: int = 1  # that it handed out
    out: list[int] = field(default_factory=list)  # the ids in `asked` that were owed as it began
    hints: Hints = field(default_factory=Hints)
    # If the last line ends the run:
    answer: Answer | None = None
    final_settings: Record = field(default_factory=dict)
    findings: Record = field(default_factory=dict)

    def take(self, record: Record) -> None:
        """Add a line. Raises if it makes no sense here."""
        if record.keys() & {"restart", "settings"}:  # as a call begins or ends
            self.calls.pause()
        if self.problem is None:
            self.version, self.settings = int(record["version"]), dict(record["settings"])
            self.problem = records.read_problem_record(record["problem"])
        elif "number" in record:
            self._add(records.read_evaluation(record, self.problem), record)
        elif "restart" in record:
            self.settings, self.restart = dict(record["restart"]), len(self.evaluations)
            self.retry, self.answer = self._failures(record.get("retry", [])), None
            self.resumes = bool(record.get("resumes"))
            self.restarts.append(self.restart)
            given = records.read_hint(record.get("hint"), self.problem.n)
            self.running, self.hints = {}, Hints(given, self.restart)
            self.first_id, self.out = self.last_id + 1, list(self.owed())
        elif "hint" in record:
            self.hints.add(records.read_hint(record["hint"], self.problem.n), len(self.evaluations))
        elif "asked" in record:
            for each in record["asked"]:
                number = int(each["id"])
                self.asked[number] = records.read_point(each["x"], self.problem)
                self.asked_after[number] = len(self.evaluations)
                if each.get("spare"):
                    self.spares[number] = self.spares.get(number - 1, number - 1)
                self.calls.hand_out([number])
                self.running.pop(number, None)  # from now on it is known by its point
                self.last_id = max(self.last_id, number)
            if self.answer and self.answer.status != Status.RUNNING:
                self.answer = None
        elif "revised" in record:
            place = range(len(self.evaluations))[int(record["revised"]["number"]) - 1]
            self.evaluations[place] = records.read_evaluation(record["revised"], self.problem)
            self.answer = None
            self.hints.doubt(place)
            if not self.evaluations[place].has_failed:  # mended data have given it a value
                self.withdrawn.discard(place)
                self.retry = [each for each in self.retry if each != place]
        elif "withdrawn" in record:
            self.withdraw(self._failures(record["withdrawn"]))
        elif "infeasible" in record:
            places = range(len(self.evaluations))
            self.infeasible.update(places[int(number) - 1] for number in record["infeasible"])
        elif "problem" in record:
            self._edit(records.read_problem_record(record["problem"]), record)
        elif "end" in record:
            self.answer = records.read_answer(record["end"], self.problem)
            self.final_settings, self.findings = (
                dict(record["settings"]),
                dict(record.get("findings", {})),
            )
        elif "settings" in record:
            self.settings = dict(record["settings"])
        elif "version" in record:
            self.version = int(record["version"])

    def withdraw(self, places: Sequence[int]) -> None:
        self.withdrawn.update(places)
        if places:
            self.just_withdrawn = places
            self.hints.take_back(min(places))

    def kept(self) -> list[Evaluation]:
        """All that are not withdrawn."""
        return self.at(k for k in range(len(self.evaluations)) if k not in self.withdrawn)

    def standing(self, first: int = 0, last: int | None = None) -> list[Evaluation]:
        """Those of these evaluations that the run made itself, and has not withdrawn."""
        places = range(len(self.evaluations))[first:last]
        return self.at(k for k in places if k not in self.withdrawn and k not in self.imported)

    def uncounted(self) -> set[int]:
        """Those that are not in the run's `nfev`. An outage's failures are, until it goes on."""
        has_lapsed = self.answer and self.answer.status in (Status.OUTAGE, Status.ALL_FAILED)
        return self.imported | self.withdrawn.difference(self.just_withdrawn if has_lapsed else ())

    def given(self) -> list[Evaluation]:
        """Those from elsewhere. An experiment of the user's own answers its own question."""
        places = sorted(self.imported - self.withdrawn)
        return [
            each._replace(asked=each.x) if self.ids[place] else each
            for place, each in zip(places, self.at(places), strict=True)
        ]

    def unmended(self) -> list[int]:
        """The failures that no later success at the same point has made good."""
        keys = [fingerprint(each.x) for each in self.evaluations]
        mended = {keys[k]: k for k, each in enumerate(self.evaluations) if not each.has_failed}
        failures = (k for k, each in enumerate(self.evaluations) if each.has_failed)
        return [k for k in failures if k > mended.get(keys[k], -1)]

    def answered(self) -> dict[int, int]:
        """For each id in `asked` that has one, the evaluation that answers it.

        That is the one with its id. One from elsewhere, or from version 2, is known by its point.
        """
        found = {}
        for number, later in self._since_asked().items():
            own = [k for k in later if self.ids[k] == number]
            if places := own or [k for k in later if k in self.imported or not self.ids[k]]:
                found[number] = places[0]
        return found

    def owed(self) -> dict[int, Array]:
        """The points in `asked` that have not been evaluated since, each under its first id."""
        first: dict[bytes, int] = {}
        for number, later in self._since_asked().items():
            if not later:
                first.setdefault(fingerprint(self.asked[number]), number)
        return {number: self.asked[number] for number in first.values()}

    def still_out(self) -> list[int]:
        """The ids of those that are owed, but for any that the lists, bounds or rows rule out."""
        if not ((owed := self.owed()) and (problem := self.problem)):
            return []
        holds = problem.system.nearly_holds(points := np.array([*owed.values()]))
        return list(compress(owed, holds & problem.kinds.hold(points) if problem.kinds else holds))

    def at(self, places: Iterable[int]) -> list[Evaluation]:
        return [self.evaluations[place] for place in places]

    def unmarked_outage(self) -> Sequence[int]:
        """Format 1 withdrew nothing, so a long streak of failures at its end is taken for one."""
        latest_first = reversed(range(len(self.evaluations)))
        streak = list(takewhile(lambda place: self.evaluations[place].has_failed, latest_first))
        return streak if self.version == 1 and len(streak) >= LONG_STREAK else []

    def history(self) -> History:
        evaluations, problem = self.evaluations, self.problem
        points = np.reshape(
            [e.x for e in evaluations], (len(evaluations), problem.n if problem else 0)
        )
        numbers = np.reshape([(e.value, e.began, e.seconds) for e in evaluations], (-1, 3))
        values, began, seconds = numbers.T.copy()
        notes = {index: each.note for index, each in enumerate(evaluations) if each.note}
        notes |= {index: f"{WITHDRAWN}{evaluations[index].cause}" for index in self.withdrawn}
        measured = [each.outputs for each in evaluations]
        outside = frozenset(self._outside(points, values, measured))
        answer = self.answer and fronts.with_outputs(self.answer, evaluations)
        about = outside, answer, measured, frozenset(self.uncounted())
        return History(points, values, notes, problem, began, seconds, *about)

    def _outside(self, points: Array, values: Array, measured: list[Measured]) -> set[int]:
        if not (problem := self.problem):
            return set()
        holds = problem.system.nearly_holds(points)
        if problem.kinds:  # but a setting that the user made may be off a step
            is_set = np.array([each.asked is not None for each in self.evaluations], dtype=bool)
            is_set[[place for place in self.imported if self.ids[place]]] = True
            holds &= (problem.kinds.hold(points) | is_set) & ~problem.kinds.are_removed(points)
        outside = self.infeasible.union(np.flatnonzero(~holds).tolist())
        if problem.objectives:  # those from before one of them was added
            successes = np.flatnonzero(np.isfinite(values)).tolist()
            outside |= {place for place in successes if OBJECTIVES.key not in measured[place]}
        if not problem.has_limits:
            return outside
        stated = (self.final_settings or self.settings).get("constraint_tol")
        judge = Judge(problem.modelled, stated if isinstance(stated, float) else None, problem.n)
        try:
            for row in filter(judge.covers, compress(measured, np.isfinite(values))):
                judge.observe(judge.flatten(row))
            missed = set(judge.misses(measured, values, outside))
        except ValueError:  # an output has changed its length
            missed = set(range(len(points)))
        # The run may have allowed for noise, which only it knew of.
        if self.answer and self.answer.status in SUCCESSES:
            is_there = np.all(points == self.answer.x, axis=1) & np.isfinite(values)
            if (there := set(np.flatnonzero(is_there).tolist())) <= missed:
                missed -= there
        return missed

    def _add(self, evaluation: Evaluation, record: Record) -> None:
        place, number = len(self.evaluations), int(record.get("id", 0))
        if record["number"] != place + 1:
            raise ValueError(f"evaluation {place + 1} should come here")
        handed = [int(each) for handout in record.get("handed", ()) for each in handout]
        self.running |= dict.fromkeys(handed)
        self.running.pop(number, None)
        self.calls.hand_out(handed)
        self.calls.add(place, record, self.settings)
        self.last_id, self.answer = max(self.last_id, number, *handed), None
        self.evaluations.append(evaluation)
        self.ids.append(number)
        self.just_withdrawn = ()
        if record.get("tried"):
            self.tried.add(place)
        if "from" in record:
            self.imported.add(place)
            self.sources[place] = str(record["from"])
            self.hints.doubt(place)

    def _since_asked(self) -> dict[int, list[int]]:
        """For each id in `asked`, the evaluations of its point that came later, and stand."""
        places = defaultdict(list)
        for place, each in enumerate(self.evaluations if self.asked else ()):
            if place not in self.withdrawn:
                places[fingerprint(each.question)].append(place)
        return {
            number: [k for k in places[fingerprint(x)] if k >= self.asked_after[number]]
            for number, x in self.asked.items()
        }

    def _failures(self, numbers: Any) -> list[int]:
        places = [int(number) - 1 for number in numbers]
        if not all(place >= 0 and self.evaluations[place].has_failed for place in places):
            raise ValueError("only a failed evaluation can be tried again")
        return places

    def _edit(self, problem: Problem, record: Record) -> None:
        assert self.problem
        order = np.array(record.get("order", range(problem.n)), dtype=np.intp)
        if problem.n != self.problem.n or not np.array_equal(np.sort(order), range(problem.n)):
            raise ValueError("its variables are not those of the problem before it")
        problem, moved = lists.follow(self.problem, problem, order, self._points())
        if problem.sign != self.problem.sign or not fronts.are_same(self.problem, problem):
            self.evaluations = [fronts.carried(e, self.problem, problem) for e in self.evaluations]
        if "order" in record or problem.choices:
            self.evaluations = [
                each._replace(
                    x=moved(each.x), asked=None if each.asked is None else moved(each.asked)
                )
                for each in self.evaluations
            ]
            self.asked = {number: moved(x) for number, x in self.asked.items()}
            for settings in (self.settings, self.final_settings):
                if "x0" in settings:
                    settings["x0"] = [settings["x0"][place] for place in order]
        if (loss := problem.loss) and loss != self.problem.loss:
            self.evaluations = [
                each
                if each.has_failed
                else each._replace(value=loss.cost(each.outputs[RESIDUALS.key]))
                for each in self.evaluations
            ]
        is_same = bool(record.get("equivalent"))
        self.hints.follow(self.problem, problem, order, is_same)
        self.answer = _reordered(self.answer, order, moved) if self.answer and is_same else None
        self.problem, self.infeasible = problem, self.infeasible if is_same else set()

    def _points(self) -> list[Array]:
        points = [x for each in self.evaluations for x in (each.x, each.question)]
        if answer := self.answer:  # which may be among the `evaluations` that a call was given
            points += [answer.x, *(x for x, _ in answer.minima)]
            points += list(answer.front.x) if answer.front else []
        return [*points, *self.asked.values()]


def _reordered(answer: Answer, order: Indices, moved: Callable[[Array], Array]) -> Answer:
    units, front = answer.effort.units, answer.front
    return answer._replace(
        front=front and front._replace(x=np.reshape(list(map(moved, front.x)), front.x.shape)),
        x=moved(answer.x),
        minima=[(moved(x), fun) for x, fun in answer.minima],
        effort=answer.effort._replace(units=None if units is None else units[order]),
    )


def read_contents(file: IO[bytes], name: str) -> tuple[Contents, Extent]:
    contents = Contents()
    return contents, read_lines(file, name, contents.take)


def peek(path: str | os.PathLike[str]) -> Contents:
    with open(path, "rb") as file:
        return read_contents(file, os.fspath(path))[0]


def read_journal(path: str | os.PathLike[str]) -> History:
    """All the evaluations in a journal, in the order in which they finished.

    It takes no lock, so it can watch a run that is going on. A choice among labels is its index in
    the journal's latest list. Options that were removed from it come after its end. With several
    objectives, `fun` has a row for each evaluation.

    With one objective, `fun` and `best` have the values that were minimised, so they are negated
    if the run maximised. `to_frame` has them in the problem's own sense. Imported evaluations
    are included, and so are withdrawn failures, whose notes begin with "withdrawn:". Neither
    kind counts toward a run's `nfev`.

    Raises
    ------
    JournalError
        If the file is damaged, or is not a journal that this version can read.
    """
    history = (contents := peek(path)).history()
    return FrontHistory.of(history) if contents.problem and contents.problem.objectives else history
