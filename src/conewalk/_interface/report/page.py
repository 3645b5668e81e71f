"""A run as one page that needs nothing else. All that came from outside stays text."""

from __future__ import annotations

import base64
import hashlib
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FunctionLoader, StrictUndefined, Template

from conewalk._driver.history import History
from conewalk._driver.threads import one_thread
from conewalk._interface.by_name.journal import doubts
from conewalk._interface.report import course, failures, options, prices, slices
from conewalk._interface.report.charts import MOST_MARKS
from conewalk._interface.report.fits import fit_charts
from conewalk._interface.report.subject import Subject
from conewalk._interface.report.trade_off import TradeOff
from conewalk._interface.report.verdict import MOST_ROWS, counts_text, verdict
from conewalk._interface.report.workers import workers_chart
from conewalk._interface.unvarying import unvarying_warnings
from conewalk._journal.contents import Contents


def write_page(contents: Contents, title: str, path: Path, history: History | None = None) -> None:
    """`history` is a result's own, in place of the journal's evaluations."""
    with one_thread, np.errstate(all="ignore"):
        text = _template().render(title=title, **_parts(Subject(contents, history)))
    path.write_text(text, "utf-8", errors="replace", newline="\n")


@cache
def _template() -> Template:
    environment = Environment(
        loader=FunctionLoader(_asset), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["digest"] = _digest
    files = {"style": "page.css", "sorter": "sort.js", "picker": "pick.js"}
    environment.globals.update({name: _asset(file) for name, file in files.items()})
    return environment.get_template("page.html")


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def _digest(script: str) -> str:
    """The page's policy lets only its own scripts run."""
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _parts(run: Subject) -> dict[str, Any]:
    is_single = run.several is None
    parts = {
        "run": run,
        "counts": counts_text(run),
        "warnings": doubts(run.problem) + unvarying_warnings(run.problem, run.history),
        "causes": failures.causes(run),
        "message": run.worded(run.answer.message) if run.answer else "",
        "front": None if run.several is None else TradeOff(run, run.several),
        "choices": options.comparisons(run) if len(run.history) and is_single else [],
        "most": MOST_ROWS,
        "most_marks": MOST_MARKS,
    }
    if len(run.history):
        parts |= {
            "progress": course.progress_charts(run) if is_single and not run.failed.all() else [],
            "outputs": course.output_charts(run),
            "variables": course.variable_charts(run),
            "duration": course.duration_chart(run),
            "workers": workers_chart(run),
            "listing": course.listing(run),
        }
    if run.has_answer and is_single:
        found = slices.slices(run)
        parts |= {
            "verdict": verdict(run),
            "fits": fit_charts(run),
            "prices": [(p.name, p.text) for p in prices.prices(run)] if run.is_feasible else [],
            "edge": failures.edge_text(run),
            "slacks": prices.slacks(run),
            "slices": slices.galleries(run, found) if found else [],
            "unsliced": found.unsliced if found else 0,
            "is_large": run.problem.n > prices.MOST_VARIABLES,
        }
    return parts
