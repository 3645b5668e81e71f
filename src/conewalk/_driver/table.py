"""The evaluations of a run as named columns, which the CSV file and the data frame share.

Variables keep their names. Any other column whose name is taken gives way, so no two have the same
heading, and a table that is read back cannot mistake one for another.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from conewalk._arrays import Array
from conewalk._problem.outputs import SEQUENCE, component_names
from conewalk._problem.problem import Problem

if TYPE_CHECKING:
    import pandas

_EXACT = 2.0**53  # beyond it, a float need not be the whole number that was meant


class Table(NamedTuple):
    """`x` may lack the earliest rows. The other fields have an entry for each evaluation."""

    problem: Problem | None  # None for a journal that is still empty
    x: Array
    values: list[Array]  # of each objective, in the user's sense; NaN for a failure
    failures: list[str | None]
    outputs: Mapping[str, Array]  # by heading
    headings: list[str]  # the number's, the variables', and those of `results`
    marks: Sequence[np.ndarray] = ()  # the last columns, such as what is on a front

    def results(self, failures: Any) -> list[Any]:
        """The columns that follow the variables, with the failures in the form given."""
        outputs = list(self.outputs.values())
        return [*self.values, *_ordered(self.problem, failures, outputs), *self.marks]


def as_table(
    problem: Problem | None,
    x: Array,
    values: Mapping[str, Array],
    causes: Mapping[int, str],
    outputs: Any,
) -> Table:
    """One of several objectives that is simply an output has a single column."""
    names = list(map(problem.variable_name, range(problem.n))) if problem else []
    own = [unused_heading("evaluation", names), *names]
    for name in (*values, "failure"):
        own.append(unused_heading(name, own))
    if problem and problem.objectives and isinstance(outputs, dict):
        outputs = {k: each for k, each in outputs.items() if not _repeats(each, values.get(k))}
    columns = _output_columns(outputs, own)
    shown = [np.where(np.isfinite(each), each, np.nan) for each in values.values()]
    failures = [causes.get(index) for index in range(shown[0].size if shown else len(causes))]
    headings = [*own[:-1], *_ordered(problem, own[-1], list(columns))]
    return Table(problem, x, shown, failures, columns, headings)


def _ordered(problem: Problem | None, failures: Any, outputs: list[Any]) -> list[Any]:
    """The objectives of a trade-off are often outputs too, and nothing should part those."""
    return [*outputs, failures] if problem and problem.objectives else [failures, *outputs]


def with_marks(table: Table, marks: Mapping[str, np.ndarray]) -> Table:
    headings = table.headings.copy()
    for name in marks:
        headings.append(unused_heading(name, headings))
    return table._replace(headings=headings, marks=[*table.marks, *marks.values()])


def _repeats(output: Array, values: Array | None) -> bool:
    if values is None or output.shape != values.shape:
        return False
    return bool(np.all((output == values) | np.isnan(values)))


def as_frame(table: Table, feasible: np.ndarray, began: Array, seconds: Array) -> pandas.DataFrame:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas: pip install pandas") from None
    count, problem = len(table.failures), table.problem
    kept = range(count - len(table.x), count)
    variables = [
        pandas.Series(_typed(problem, k, table.x[:, k], kept.start > 0), kept).reindex(range(count))
        for k in range(problem.n if problem else 0)
        if problem
    ]
    failures = pandas.Series(table.failures, dtype="string")
    columns = [np.arange(1, count + 1), *variables, *table.results(failures)]
    named = dict(zip(table.headings, columns, strict=True))
    began, seconds = (each if each.size else np.full(count, np.nan) for each in (began, seconds))
    moments = pandas.to_datetime(began, unit="s", utc=True).round("us")
    for name, column in (("feasible", feasible), ("began", moments), ("seconds", seconds)):
        named[unused_heading(name, named)] = column
    return pandas.DataFrame(named)


def unused_heading(heading: str, names: Collection[str]) -> str:
    return unused_heading(f"{heading}_", names) if heading in names else heading


def output_heading(name: str, taken: Collection[str]) -> str:
    """One that a reader cannot take for another column's."""
    stems = {each.casefold().rstrip("_") for each in taken}
    return f"output {name}" if name.casefold().rstrip("_") in stems else name


def _output_columns(outputs: Any, taken: Sequence[str]) -> dict[str, Array]:
    """A column for each number of each output."""
    columns: dict[str, Array] = {}
    for name, values in (outputs if isinstance(outputs, dict) else {SEQUENCE: outputs}).items():
        block = np.column_stack([values])
        for part, column in zip(component_names(name, block.shape[1]), block.T, strict=True):
            columns[unused_heading(output_heading(part, taken), columns)] = column
    return columns


def as_written(problem: Problem, x: Array) -> list[list[str | float]]:
    """Points as a file has them: an option as its label, and a whole number as an integer."""
    whole = [_is_whole(problem, place, values) for place, values in enumerate(x.T)]
    return [
        [
            int(each) if is_whole and not isinstance(each, str) else each
            for each, is_whole in zip(problem.shown(point), whole, strict=True)
        ]
        for point in x
    ]


def _is_whole(problem: Problem, place: int, values: Array) -> bool:
    """Whether the variable takes only whole numbers, and none was told off its step."""
    choice, step = problem.choices.get(place), problem.kinds.steps[place] if problem.kinds else 0
    numbers = np.r_[values, choice.levels if choice else step]
    return bool(step and np.all((numbers % 1 == 0) & (np.abs(numbers) <= _EXACT)))


def _typed(problem: Problem, place: int, values: Array, has_gaps: bool) -> Any:
    """Labels are categories, and whole numbers are integers."""
    import pandas

    if (choice := problem.choices.get(place)) and choice.labels:
        return pandas.Categorical.from_codes(np.rint(values).astype(int), list(choice.all_labels))
    if _is_whole(problem, place, values):
        return pandas.array(values.astype(np.int64), dtype="Int64" if has_gaps else "int64")
    return values
