"""Resuming: from a journal and a call, a driver that stands where the journal ends.

The method is run again and answered from the journal. If it asks for every stored evaluation, the
run has been retraced and goes on as if unbroken. If not, the method begins again, and is given all
the evaluations and what it had learnt. A run that has ended keeps its stored answer either way.
"""

from __future__ import annotations

import dataclasses
import hashlib
import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from conewalk._driver.driver import Driver
from conewalk._driver.gate import fingerprint
from conewalk._driver.past import Past
from conewalk._driver.result import Evaluation
from conewalk._driver.settings import Settings
from conewalk._journal.contents import Contents
from conewalk._journal.edits import is_same_start
from conewalk._journal.fronts import with_outputs
from conewalk._journal.lists import labels_of, with_removed
from conewalk._journal.log import Journal
from conewalk._journal.records import Record, findings_record, finite
from conewalk._problem.judge import unmeasured
from conewalk._problem.objectives import OBJECTIVES
from conewalk._problem.problem import Problem
from conewalk._protocol import USUAL_TOL, Hint
from conewalk._status import MESSAGES, Status
from conewalk._version import __version__

Builder = Callable[[Problem, Settings, Past], Driver]
_METHODS_OWN = (Status.CONVERGED, Status.STALLED, Status.UNBOUNDED)
_MOST_NAMED = 5  # options or outputs in a message
_BARRED = "They stay in the journal, and none can be the answer."
_PACE = ("batch", "asynchronous")  # settings that follow the machine, and not the search


class Resumption:
    """`fresh` is the driver of a run with no journal, and `given` what the caller gave it."""

    def __init__(
        self, journal: Journal, fresh: Driver, build: Builder, given: Sequence[Evaluation]
    ) -> None:
        self._journal, self._fresh, self._build, self._given = journal, fresh, build, given
        self._settings = fresh.settings
        self._is_untouched, self._is_finished, self._is_edited = True, False, False

    def driver(self, keep_seed: bool, retry_failed: bool) -> Driver:
        """One that stands where the journal ends. `keep_seed` takes the seed from the journal."""
        driver = self._resumed(keep_seed, retry_failed)
        if count := len(driver.unusable) - len(self._fresh.unusable):
            self._journal.note_infeasible(e for e in driver.unusable if not driver.lacks_outputs(e))
        count -= self._say_what_is_removed() + self._say_what_is_lacking(driver)
        # By hand, `ask` and `tell` name such points by their ids, and only once.
        if count > 0 and not self._journal.use.is_by_hand:
            self._journal.use.inform(
                f"{count} of the stored points are infeasible{' now' * self._is_edited}: they "
                f"break a bound or a constraint, or are off a step. {_BARRED}"
            )
        return driver

    def reopen(self) -> Journal:
        """For a result that has come after the run's end."""
        marks, self._journal = self._journal.marks, Journal(self._journal.use)
        self._journal.marks = marks  # it is still the same call
        return self._journal

    def finish(self, driver: Driver) -> None:
        """Write how the run ended, unless this call has added nothing to it."""
        answer, journal = driver.answer(), self._journal
        is_cut_short = answer.cause in (Status.INTERRUPTED, Status.ERROR, Status.CALLBACK)
        # By hand a run is always under way, and its report must give the answer that `tell` gave.
        if journal.use.is_by_hand and is_cut_short and not journal.contents.answer:
            message = answer.message.replace(MESSAGES[answer.status], MESSAGES[Status.RUNNING])
            answer = answer._replace(status=Status.RUNNING, cause=Status.RUNNING, message=message)
            is_cut_short = False
        if self._is_finished:
            journal.flush()  # the problem may be worded anew
        elif journal.has_grown or not is_cut_short:
            journal.withdraw(journal.places_of(_lapsed(driver)))
            problem = driver.problem
            is_told = (problem.modelled or problem.kept) and not math.isnan(answer.fun)
            findings = findings_record(problem, driver.result()) if is_told else {}
            journal.end(answer, self._described(), findings)

    def _resumed(self, keep_seed: bool, retry_failed: bool) -> Driver:
        journal, contents, fresh = self._journal, self._journal.contents, self._fresh
        if contents.problem is None:
            journal.begin(fresh.problem, self._described())
        elif keep_seed and isinstance(seed := contents.settings.get("seed"), int):
            self._settings = dataclasses.replace(self._settings, seed=abs(seed))
        edit = journal.take_up(fresh.problem, fresh.start)
        self._is_edited = not edit.is_equivalent
        has_imports = journal.take_imports() > 0
        retry = journal.withdraw(contents.unmended()) if retry_failed else []
        resumes = edit.is_equivalent and self._is_same_search(contents.settings)
        if has_imports or retry:
            driver = self._begin_again(retry, resumes)
            journal.flush()
            return driver

        answer, then = contents.answer if self._stays_finished() else None, contents.settings
        # A start that took up where another search stood is none for this one.
        is_foreign = (contents.resumes or contents.hints.given) and not resumes
        # The method is to begin with all that the user's own experiments and replicates show.
        has_own = any(contents.ids[k] for k in contents.imported if k >= contents.restart)
        retraced = None if is_foreign or has_own else self._retraced()
        driver = retraced or self._begin_again([], resumes, note=not answer)
        if answer:
            self._is_finished = True
            driver.conclude(with_outputs(answer, (e.told for e in driver.archive.standing())))
        elif retraced:
            if not resumes or any(then.get(key) != self._described().get(key) for key in _PACE):
                journal.note_settings(self._described())
            journal.note_hint(driver.hint)  # by hand, the method moves on only in a retracing
        elif resumes and self._had_reached_target(driver):
            driver.stop(Status.TARGET_REACHED)
        elif resumes and not edit.is_restated:
            self._say_why_not_retraced(then)
        return driver

    def _retraced(self) -> Driver | None:
        """A driver that has asked for every evaluation since the method's latest start."""
        journal, contents = self._journal, self._journal.contents
        while True:
            hint = contents.hints.given
            out = contents.out
            driver = self._driver(contents.restart, contents.retry, contents.resumes, hint, out)
            if not (_replay_in_order if driver.settings.asynchronous else _replay)(
                driver, contents
            ):
                return None
            # A run that was killed in an outage has not withdrawn its failures.
            is_running = driver.status == Status.RUNNING
            if is_running or not journal.withdraw(journal.places_of(_lapsed(driver))):
                return driver

    def _begin_again(self, retry: list[int], resumes: bool, note: bool = True) -> Driver:
        contents = self._journal.contents
        # Failures that are tried again have shaped all that the search has learnt since.
        hint = contents.hints.latest if resumes and not retry else None
        tried = {fingerprint(each.question) for each in contents.standing(contents.restart)}
        retry += [k for k in contents.retry if fingerprint(contents.evaluations[k].x) not in tried]
        retry = list({fingerprint(contents.evaluations[k].x): k for k in retry}.values())
        # Only the method's own points show where it stood.
        resumes = resumes and not (self._given or contents.imported)
        if note:
            self._journal.restart(self._described(), retry, resumes, hint)
        return self._driver(len(contents.evaluations), retry, resumes, hint, list(contents.owed()))

    def _driver(
        self, restart: int, retry: Sequence[int], resumes: bool, hint: Hint | None, out: list[int]
    ) -> Driver:
        contents, fresh, settings = self._journal.contents, self._fresh, self._settings
        # What is paid for counts, also under a smaller budget.
        if (count := len(contents.standing())) > fresh.stopping.max_evals:
            settings = dataclasses.replace(settings, max_evals=count)
        running = [contents.asked[number] for number in out if settings.asynchronous]
        has_past = restart or contents.imported or hint or running
        problem = with_removed(fresh.problem, self._journal.problem)
        is_fresh = settings is fresh.settings and problem is fresh.problem
        if self._is_untouched and not has_past and is_fresh:
            self._is_untouched = False
            return fresh
        points = [each.x for each in contents.at(retry)]
        given, paid = [*self._given, *contents.given()], contents.standing(0, restart)
        return self._build(problem, settings, Past(given, paid, points, resumes, hint, running))

    def _stays_finished(self) -> bool:
        """Whether the run has ended, and the present call asks for no more than it did."""
        contents, settings = self._journal.contents, self._settings
        answer, then = contents.answer, contents.final_settings
        # A new order of the options moves a start that names none, and a finished run tried them.
        if not answer or not self._is_same_search(then, from_any_option=True):
            return False
        if answer.status in (Status.ALL_FAILED, Status.OUTAGE):
            return False
        if len(contents.standing()) >= self._fresh.stopping.max_evals:
            return answer.cause in (*_METHODS_OWN, Status.MAX_EVALS) or self._meets_target()
        if answer.cause == Status.TARGET_REACHED:
            return self._meets_target()
        now, before = (USUAL_TOL if tol is None else tol for tol in (settings.tol, then.get("tol")))
        return answer.cause in _METHODS_OWN and isinstance(before, float) and now >= before

    def _meets_target(self) -> bool:
        answer = self._journal.contents.answer
        is_feasible = answer and answer.status != Status.INFEASIBLE
        return bool(answer and is_feasible and answer.fun <= self._settings.target)

    def _had_reached_target(self, driver: Driver) -> bool:
        """The values show it where no end was written: after a kill, and in version 1."""
        target = self._settings.target
        return target > -math.inf and bool(np.any(driver.result().history.best <= target))

    def _is_same_search(self, then: Record, from_any_option: bool = False) -> bool:
        """The batch size does not count, since it follows the machine."""
        now, fresh, old = self._described(), self._fresh, self._journal.start_of(then)
        options = then.get("options")
        if isinstance(options, dict):  # format 1 lists the defaults too
            options = _unusual(options, self._settings)
        if old is None or options != now["options"]:
            return False
        if any(
            then.get(key) != now.get(key)
            for key in ("method", "seed", "constraint_tol", "evaluations")
        ):
            return False
        stored = self._journal.contents.evaluations
        for place in fresh.problem.choices if from_any_option else ():
            old[place] = (fresh.start if labels_of(fresh.problem, place) else old)[place]
        return is_same_start(old, fresh.start, fresh.problem.system) or any(
            np.array_equal(each.x, fresh.start) for each in stored
        )

    def _say_what_is_lacking(self, driver: Driver) -> int:
        """Returns how many evaluations lack a needed output, and have no removed option."""
        problem, use = driver.problem, self._journal.use
        lacking = [
            each
            for each in filter(driver.lacks_outputs, self._journal.contents.kept())
            if not (problem.kinds and problem.choices and problem.kinds.are_removed(each.x[None]))
        ]
        found = (name for each in lacking for name in unmeasured(problem.outputs, each.outputs))
        names = [*dict.fromkeys(found)]
        what = "an output that an objective now needs"
        if names:
            what = " or ".join(names[:_MOST_NAMED] + ["others"] * (len(names) > _MOST_NAMED))
            what += f", which now {'have limits' if names[1:] else 'has a limit'}"
        if lacking:
            say = use.warn if problem.objectives else use.inform
            say(f"{len(lacking)} of the stored points lack {what}. {_BARRED}")
        return len(lacking)

    def _say_what_is_removed(self) -> int:
        """Returns how many evaluations have such an option or size."""
        problem, stored = self._journal.problem, self._journal.contents.kept()
        if not (problem.kinds and problem.choices):
            return 0
        points = np.reshape([each.x for each in stored], (-1, problem.n))
        if count := int(np.count_nonzero(problem.kinds.are_removed(points))):
            gone = [
                f"{problem.variable_name(place)} = {choice.shown(value)!r}".removesuffix(".0")
                for place, choice in problem.choices.items()
                for value in np.unique(points[choice.is_removed(points[:, place]), place])
            ]
            named = ", ".join(gone[:_MOST_NAMED] + ["..."] * (len(gone) > _MOST_NAMED))
            self._journal.use.inform(
                f"No longer listed: {named}. That rules out {count} of the stored points. They "
                "stay in the journal, and come back with their option."
            )
        return count

    def _say_why_not_retraced(self, then: Record) -> None:
        now, use = self._described(), self._journal.use
        if use.is_by_hand:  # where another batch size, or a result of one's own, is usual
            return
        sequel = "Every evaluation is kept, and the run goes on from what they show."
        steering = *_PACE, "tol", "target", *["max_evals"] * self._settings.method.plans
        if any(then.get(key) != now.get(key) for key in steering):
            use.inform(
                "The solver's settings have changed, so the search cannot repeat its earlier "
                f"steps. {sequel}"
            )
            return
        old = then["versions"] if isinstance(then.get("versions"), dict) else {}
        changed = [name for name, version in now["versions"].items() if old.get(name) != version]
        where = f"another version of {changed[0]}" if changed else "other rounding"
        use.warn(f"{use.path} was made with {where}, so its steps cannot be retraced. {sequel}")

    def _described(self) -> Record:
        settings, fresh = self._settings, self._fresh
        options = {name: _plain(value) for name, value in vars(settings.options).items()}
        described = {
            "method": settings.name,
            "options": _unusual(options, settings),
            "x0": fresh.problem.shown(fresh.start),
            "max_evals": fresh.stopping.max_evals,
        }
        names = ("batch", "seed", "tol", "constraint_tol", "target", "max_time")
        described |= {name: _plain(getattr(settings, name)) for name in names}
        if settings.asynchronous:
            described["asynchronous"] = True
        if self._given:
            successes = (each for each in self._given if not each.has_failed)
            values = np.sort([e.outputs.get(OBJECTIVES.key, e.value) for e in successes], axis=0)
            described["evaluations"] = hashlib.sha256(values.tobytes()).hexdigest()[:16]
        versions = {"conewalk": __version__, "NumPy": np.__version__}
        return described | {"versions": versions | {"SciPy": scipy.__version__}}


def _replay(driver: Driver, contents: Contents) -> bool:
    """Answer the method from the journal. Returns whether it has asked for all that is there.

    A spare point is told with the batch that it filled up. If one is better than all that the
    method has found, the method does best to begin again from there.
    """
    # No point is out twice at once, so its repeats were told in the order of asking.
    stored: dict[bytes, deque[int]] = defaultdict(deque)
    ids, spare_places = contents.ids, []
    for place in range(contents.restart, len(contents.evaluations)):
        if place in contents.withdrawn or place in contents.imported:
            continue
        if ids[place] in contents.spares:
            spare_places.append(place)
        else:
            stored[fingerprint(contents.evaluations[place].question)].append(place)
    spares = deque(sorted(spare_places, key=ids.__getitem__))
    spare_keys = {fingerprint(each.question) for each in contents.at(spares)}

    def tell_spares(last_id: float) -> bool:
        while spares and contents.spares[ids[spares[0]]] <= last_id:
            each = contents.evaluations[spares.popleft()]
            is_ruled_out = each.asked is None and not driver.gate.contains(each.x)  # by an edit
            if is_ruled_out or not driver.tell_spare(each):
                return False
        return True

    while known := [key for key in driver.owed if stored.get(key)]:
        for key in known:
            each = contents.evaluations[place := stored[key].popleft()]
            if driver.lacks_outputs(each) or not tell_spares(ids[place]):
                return False
            driver.tell(key, each)
    if any(stored.values()) or not tell_spares(math.inf):
        return False
    return not (spare_keys and driver.is_outdone_by(spare_keys))


def _replay_in_order(driver: Driver, contents: Contents) -> bool:
    """The same for an asynchronous run, which depends on the very order of asking and telling."""
    asked = deque(number for number in contents.asked if number >= contents.first_id)
    for place in range(contents.restart, len(contents.evaluations) + 1):
        while asked and contents.asked_after[asked[0]] <= place:
            point = driver.next_point()
            if not point or point[0] != fingerprint(contents.asked[asked.popleft()]):
                return False
        if place < len(contents.evaluations) and place not in contents.imported:
            key = fingerprint((each := contents.evaluations[place]).question)
            if key not in driver.owed or place in contents.withdrawn or driver.lacks_outputs(each):
                return False
            driver.tell(key, each)
    return True


def _lapsed(driver: Driver) -> Sequence[Evaluation]:
    """The failures that ended a run, and that the next one is to try again."""
    has_lapsed = driver.answer().status in (Status.OUTAGE, Status.ALL_FAILED)
    return driver.watch.streak if has_lapsed else ()


def _unusual(options: Record, settings: Settings) -> Record:
    """Those that are not the method's defaults, which may change between versions."""
    usual = {name: _plain(value) for name, value in vars(settings.method.options()).items()}
    return {name: value for name, value in options.items() if usual.get(name, value) != value}


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return finite(value)
    if value is None or isinstance(value, bool | int | str):
        return value
    if callable(value):
        return getattr(value, "__name__", "function")
    return np.asarray(value, float).tolist()
