"""`report`: the page of a run, from its result or from its journal.

A journal knows a few things that a result does not, such as its earlier calls and their workers.
A result stands in for one that has only the run's end, and brings its own history.
"""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from conewalk._driver.history import History
from conewalk._driver.result import Result
from conewalk._journal.contents import Contents, peek
from conewalk._journal.lines import JournalError
from conewalk._journal.records import findings_record

_JOURNAL_START = b'{"format"'
# Suffixes that promise a format. Any other is the user's own affair.
_FORMATS = {".html", ".htm", ".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".json"}
_FORMATS |= {".pdf", ".docx", ".md", ".png", ".jpg", ".svg"}


def report(
    run: Result | str | os.PathLike[str], path: str | os.PathLike[str], *, title: str | None = None
) -> Path:
    """Write a run as one HTML page that needs no network. It costs no evaluations.

    The page shows the answer and why the run stopped, how the options compare, what relaxing
    each active limit would gain, a slice along each variable, and how the run went. With several
    objectives, the front takes the place of the answer, its gains and its slices. Only a journal
    knows how busy the workers were, and where a run was resumed.

    A gain such as 2.5 ± 0.2 shows about two standard errors. After a run that has not converged,
    it can be off by more. Gains and slices hold the answer's options, and rest only on the
    evaluations that share them. A slice is dashed where the point would likely miss a limit or
    fail.

    Parameters
    ----------
    run : Result, or the path of a journal
    path : path
        Where to write the page. The suffix of another format, such as .csv, is refused.
    title : str, optional
        The default is the journal's name, or for a result the page's.

    Returns
    -------
    pathlib.Path
        That of the page.
    """
    from conewalk._interface.report.page import write_page  # Jinja2 is slow to import

    page, history = Path(path), None
    if isinstance(run, str | os.PathLike):
        contents, name = read_run(Path(run)), Path(run).stem.removesuffix(".journal")
    elif isinstance(run, Result) and "history" in run:
        (contents, history), name = _as_journal(run), page.stem
    else:
        given = "a callback's result" if isinstance(run, Result) else type(run).__name__
        raise TypeError(f"run must be the Result of a run or a journal's path, not {given}")
    if _is_journal(page):
        raise ValueError(f"{page} is a journal, which the page would replace. Give another path.")
    if is_misnamed(page, ".html", ".htm"):
        raise ValueError(
            f"the report is an HTML page, so name it {page.with_suffix('.html').name}, not "
            f"{page.name}. For a table of the evaluations, use result.to_frame(), as in "
            'result.to_frame().to_csv("run.csv", index=False).'
        )
    write_page(contents, name if title is None else title, page, history)
    return page


def is_misnamed(path: Path, *suffixes: str) -> bool:
    """Whether its suffix promises another format than these do."""
    return path.suffix.lower() in _FORMATS.difference(suffixes)


def read_run(journal: Path) -> Contents:
    if journal.suffix == ".toml":
        raise JournalError(f"give the run's journal, such as {journal.stem}.journal.jsonl")
    if (contents := peek(journal)).problem is None:
        raise JournalError(f"{journal} is empty, so there is nothing to report yet")
    return contents


def _as_journal(result: Result) -> tuple[Contents, History]:
    paid, problem = result.history._as_minimised(), result.history._problem
    assert problem
    history = replace(paid._with_given or paid, _answer=paid._answer)
    contents = Contents(
        problem,
        imported=set(history._uncounted),
        answer=paid._answer,
        final_settings={"method": result.method},
        findings=findings_record(problem, result),
    )
    return contents, history


def _is_journal(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_JOURNAL_START)) == _JOURNAL_START
