"""The `conewalk` command."""

from __future__ import annotations

import dataclasses
import math
import signal
import subprocess
import sys
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import conewalk
from conewalk._cli.nomad.conversion import convert
from conewalk._cli.problem_file.job import Job, read_job
from conewalk._cli.runs import summary
from conewalk._cli.runs.advice import SUGGESTION, suits_global
from conewalk._cli.runs.by_hand import Lab
from conewalk._cli.runs.columns import Reading
from conewalk._cli.runs.description import describe
from conewalk._cli.runs.solve import Orders, rehearse, solve, start_afresh
from conewalk._cli.runs.trial import try_start
from conewalk._cli.simulator.objective import ByHand
from conewalk._cli.terminal import (
    BAD_INPUT,
    NO_ANSWER,
    fail,
    plain_errors,
    say,
    show,
    show_table,
    stop_on_signals,
)
from conewalk._driver.result import Result
from conewalk._interface.report.entry import is_misnamed, read_run
from conewalk._status import Status

_NO_ANSWERS = (
    Status.ALL_FAILED,
    Status.UNBOUNDED,
    Status.STALLED,
    Status.OUTAGE,
    Status.INFEASIBLE,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # as markup, the name of a table such as [solver] would vanish
    context_settings={"help_option_names": ["-h", "--help"]},
)


class _Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Typer puts braces around an argument, and here braces mean a placeholder."""
        return [each.strip("{}") for each in super().collect_usage_pieces(ctx)]


_command = app.command(cls=_Command)
File = Annotated[
    Path,
    typer.Argument(metavar="FILE", help="The problem file, such as mix.toml.", show_default=False),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The encoding of a file that is not Unicode, such as cp1251."
    ),
]
Sheet = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="Which sheet of a workbook to read, if several could be meant."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON, for a script.")]
JournalPath = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help=(
            "The file that stores every evaluation. For mix.toml it is mix.journal.jsonl, unless "
            "[solver] names another."
        ),
    ),
]
Fresh = Annotated[
    bool,
    typer.Option(
        "--fresh",
        help=(
            "Start again, keeping the old journal and folders under new names, such as "
            "mix.journal.1.jsonl and mix.runs.1."
        ),
    ),
]
KeepValues = Annotated[
    bool,
    typer.Option(
        "--keep-values",
        help="Go on with the stored results, although the simulator or [objective] has changed.",
    ),
]


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # names may be in a script that the terminal lacks
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    app(prog_name="conewalk")


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Optimise a simulator within bounds and constraints. Begin with `conewalk init`."""
    if version:
        print(conewalk.__version__)
        raise typer.Exit


@_command
def init(
    folder: Annotated[
        Path | None,
        typer.Argument(
            metavar="FOLDER",
            help="The folder to write to. By default the present one, or that of the NOMAD file.",
            show_default=False,
        ),
    ] = None,
    nomad: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Convert this NOMAD parameter file into a problem file."),
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Write a working example to edit, or convert a NOMAD setup."""
    with plain_errors():
        folder = folder or (nomad.parent if nomad else Path())
        if nomad:
            files = {f"{nomad.stem}.toml": convert(nomad, folder, encoding, say).encode()}
        else:
            example = resources.files("conewalk._cli") / "example"
            files = {name: (example / name).read_bytes() for name in ("mix.toml", "simulate.py")}
        targets = [folder / name for name in files]
        for target in filter(Path.exists, targets):
            fail(
                f"{target} exists already. Remove it, or name another folder after init.", BAD_INPUT
            )
        folder.mkdir(parents=True, exist_ok=True)
        for target in targets:
            target.write_bytes(files[target.name])
    show(f"Wrote {' and '.join(map(str, targets))}. {_next('check', '--try', targets[0])}")
    with suppress(ValueError, OSError):  # `check` explains whatever is wrong with it
        if suits_global(read_job(targets[0])):
            show(SUGGESTION)


@_command
def check(
    file: File,
    try_it: Annotated[
        bool,
        typer.Option(
            "--try",
            help="Also run the simulator once, at the start, and show what is written and read.",
        ),
    ] = False,
    journal: JournalPath = None,
    encoding: Encoding = None,
) -> None:
    """Show the problem as understood, and any error in it.

    It refuses whatever run would, so it imports a function, reads the journal
    and calls a scheduler. With --try, the start is evaluated on this machine. A
    success is stored in the journal, so that run does not pay for it again.
    """
    received = stop_on_signals()
    with plain_errors(file):
        try:
            job = _read(file, encoding, journal)
            show(describe(job))
            if not try_it:
                rehearse(job, say)
                is_by_hand = isinstance(job.objective, ByHand)
                words = (
                    ("ask", file, "--out", "next.csv") if is_by_hand else ("check", "--try", file)
                )
                but = ", but see the warnings above" * bool(job.warnings)
                return show(f"\nNo error was found{but}. {_next(*words, journal=journal)}")
            trial = try_start(job, say)
        except KeyboardInterrupt:
            fail("the check was interrupted", 128 + received[0])
        show(f"\n{trial.account}")
        if trial.failure:
            fail(f"the evaluation failed: {trial.failure}", NO_ANSWER)
        return show(_next("run", file, journal=journal))


@_command
def run(
    file: File,
    fresh: Fresh = False,
    keep_values: KeepValues = False,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Run the evaluations that failed again.")
    ] = False,
    sources: Annotated[
        list[Path] | None,
        typer.Option(
            "--from",
            metavar="FILE",
            help=(
                "Also use the results in another run's journal, or in a .csv or .xlsx table. May "
                "be repeated. Results that the journal has already are skipped, and the others do "
                "not count toward the budget."
            ),
        ),
    ] = None,
    sheet: Sheet = None,
    as_json: AsJson = False,
    max_evals: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="The budget, stored evaluations included, in place of max_evals in [solver].",
        ),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="How many evaluations run at a time, in place of workers in [solver].",
        ),
    ] = None,
    journal: JournalPath = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Evaluate on the Dask cluster whose scheduler has this address."
        ),
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Search for the best answer. Stop with Ctrl-C, and give the same command to go on.

    Progress goes to stderr, and the summary to stdout.

    \b
    Exit codes:
      0        The run converged, reached its target or used its budget.
      1        The run stalled, as at an edge, or found no valid answer.
               After a stall, the best point is shown and may well serve.
      2        The input is bad.
      3        The journal cannot be used.
      128 + n  Signal n stopped the run.
    """
    if fresh and keep_values:
        fail(
            "give either --fresh or --keep-values: the first sets the stored results aside, and "
            "the second goes on with them",
            BAD_INPUT,
        )
    orders = Orders(fresh, keep_values, retry_failed, sources or (), encoding, sheet)
    received = stop_on_signals()
    with plain_errors(file):
        try:
            job = _read(file, encoding, journal, scheduler, max_evals=max_evals, workers=workers)
            result = solve(job, orders, say)
        except KeyboardInterrupt:
            fail("interrupted before the run began", 128 + received[0])
    show(summary.as_json(result, job.problem) if as_json else summary.summarise(result, job))
    if result.status in (Status.ALL_FAILED, Status.OUTAGE):
        say(summary.why_it_failed(result))
    elif not as_json and result.status != Status.INTERRUPTED:
        show(f"To see them in charts and a table: {_typed('report', job.solver.journal)}")
    if result.status == Status.INTERRUPTED:
        raise typer.Exit(128 + (received or [signal.SIGINT])[0])
    raise _exit(result)


@_command
def ask(
    file: File,
    count: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help=(
                "How many points to give. If the method needs fewer, promising or unexplored ones "
                "fill the table, and count toward the budget too. By default an asynchronous run "
                "brings the points that await results up to batch, and gives at least one."
            ),
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help=(
                "Write the table to this .xlsx or .csv file, instead of printing it. An existing "
                "file is replaced only if it is a table whose results have all been told."
            ),
        ),
    ] = None,
    pending: Annotated[
        bool,
        typer.Option(
            "--pending",
            help="Give only the points that were asked for before and have no result yet.",
        ),
    ] = False,
    fresh: Fresh = False,
    keep_values: KeepValues = False,
    journal: JournalPath = None,
    encoding: Encoding = None,
) -> None:
    """Give the next points to evaluate by hand, as a table to fill in."""
    if fresh and pending:
        fail(
            "give either --fresh or --pending: after a fresh start, no point awaits a result",
            BAD_INPUT,
        )
    with plain_errors(file):
        lab = Lab(job := _read(file, encoding, journal), keep_values, say)
        replacement = lab.check_replaceable(out) if out else ""
        if fresh:
            start_afresh(job, say)
        asked = lab.pending(count) if pending else lab.ask(count)
        form = lab.as_form({} if isinstance(asked, Result) else asked)
        if not out:
            show_table(form.as_csv())
        elif form.rows:
            form.save(out)
            if replacement:
                say(replacement)
            say(f"Wrote {out}. Fill it in; then: {_typed('tell', file, out, journal=journal)}")
    if isinstance(asked, Result):
        say(f"There is nothing more to ask. {summary.summarise(asked, job)}")
        raise _exit(asked)


@_command
def tell(
    file: File,
    table: Annotated[
        Path,
        typer.Argument(
            metavar="TABLE",
            help="The table from ask, with the results filled in.",
            show_default=False,
        ),
    ],
    amend: Annotated[
        bool,
        typer.Option(
            "--amend", help="Correct earlier results with the rows that now differ from them."
        ),
    ] = False,
    sheet: Sheet = None,
    as_json: AsJson = False,
    keep_values: KeepValues = False,
    journal: JournalPath = None,
    encoding: Encoding = None,
) -> None:
    """Store the results from a filled-in table.

    Its settings are taken as those that were really used.
    For experiments of your own, leave the id empty, or have no column id.
    A setting that is off its step can still be the answer, but one that breaks
    a bound or a constraint cannot. A row must have every result that the
    problem uses, have none yet, or be marked as failed.
    """
    with plain_errors(file):
        job = _read(file, None, journal)
        result = Lab(job, keep_values, say).tell(table, Reading(encoding, sheet), amend)
    show(summary.as_json(result, job.problem) if as_json else summary.summarise(result, job))
    if result.status == Status.RUNNING and not as_json:
        out = "next.xlsx" if table.suffix.lower() == ".xlsx" else "next.csv"
        show(_next("ask", file, "--out", out, journal=journal))


@_command
def report(
    journal: Annotated[
        Path,
        typer.Argument(
            metavar="JOURNAL",
            help="The journal of a run, such as mix.journal.jsonl.",
            show_default=False,
        ),
    ],
    html: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The page to write. By default it goes beside the journal."
        ),
    ] = None,
    csv: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The table to write. By default it goes beside the journal."
        ),
    ] = None,
) -> None:
    """Write a run's charts (HTML) and its evaluations (CSV)."""
    from conewalk._interface.report.history_table import write_csv
    from conewalk._interface.report.page import write_page  # Jinja2 is slow to import

    with plain_errors():
        contents = read_run(journal)
        assert contents.problem
        html, csv = html or journal.with_suffix(".html"), csv or journal.with_suffix(".csv")
        if len({path.resolve() for path in (journal, html, csv)}) < 3:
            fail("the journal, --html and --csv must be three different files", BAD_INPUT)
        if is_misnamed(html, ".html", ".htm"):
            fail(
                f"--html writes an HTML page, so end its name in .html, not {html.suffix}",
                BAD_INPUT,
            )
        if is_misnamed(csv, ".csv"):
            fail(f"--csv writes a CSV table, so end its name in .csv, not {csv.suffix}", BAD_INPUT)
        write_page(contents, journal.stem.removesuffix(".journal"), html)
        write_csv(contents.history(), contents.problem, csv)
    show(f"Wrote {html} and {csv}. Open the first in a browser.")


def _read(
    file: Path,
    encoding: str | None,
    journal: Path | None,
    scheduler: str | None = None,
    **flags: int | None,
) -> Job:
    job = read_job(file, encoding, **{key: each for key, each in flags.items() if each})
    for warning in job.warnings:
        say(f"warning: {warning}")
    solver = job.solver._replace(
        journal=journal or job.solver.journal, scheduler=scheduler or job.solver.scheduler
    )
    return dataclasses.replace(job, solver=solver)


def _typed(*words: str | Path, journal: Path | None = None) -> str:
    """A command to copy. Double quotes hold a path together in every shell."""
    flags = ("--journal", journal) if journal else ()
    return subprocess.list2cmdline(["conewalk", *words, *flags])


def _next(*words: str | Path, journal: Path | None = None) -> str:
    return f"Next: {_typed(*words, journal=journal)}"


def _exit(result: Result) -> typer.Exit:
    return typer.Exit(NO_ANSWER * (result.status in _NO_ANSWERS or math.isnan(result._value)))
