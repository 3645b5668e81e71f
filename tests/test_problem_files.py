"""Problem files as people save them."""

import re
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from conewalk import minimize
from conewalk._cli.app import app
from conewalk._cli.problem_file.document import ProblemFileError
from conewalk._cli.problem_file.job import read_job
from conewalk._cli.runs.description import describe

CLEAN = """# Béton
constraints = ["cement + sand + "gravé" = 1", "sand <= 2*(cement + 0.05)"]

[variables]
cement = { min = 0.1, max = 0.5, start = 0.2 }
sand = { min = 0, max = 1 }
"gravé" = { min = 0 }

[objective]
command = ["python", "simulate.py"]
sense = "maximize"
timeout = 600

[solver]
max_evals = 300
target = 5
workers = 2
""".replace('+ "gravé"', "+ gravé")

OBJECTIVE = '[objective]\ncommand = ["true"]\n'


@pytest.fixture
def read(tmp_path):
    def read(content, encoding=None):
        path = tmp_path / "mix.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_job(path, encoding)

    return read


def essence(job):
    return describe(job), job.solver.settings, job.solver.workers, job.objective


def test_the_clean_file(read):
    job = read(CLEAN)
    assert job.problem.system.A.tolist() == [[1, 1, 1], [-2, 1, 0]]
    assert job.problem.system.hi.tolist() == [1, 0.1]
    assert job.problem.system.ub.tolist() == [0.5, 1, np.inf]
    assert (job.solver.settings["target"], job.solver.settings["batch"]) == (-5, 2)
    assert (job.start()[0], job.start().sum()) == (0.2, pytest.approx(1))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.encode() + b"# a stray \xe9",
        CLEAN.replace("maximize", "ｍａｘｉｍｉｚｅ"),
        CLEAN.replace("[solver]", "[Solver]")
        .replace("min =", "MIN =")
        .replace("maximize", "Maximise"),
        CLEAN.replace("= 0.5", '= " 0.5"').replace("= 300", '= "300"').replace("= 2\n", '= "2"\n'),
        *(
            CLEAN.replace("0 }\n\n", f"0, max = {inf} }}\n\n")
            for inf in ("inf", "Inf", '"INF"', "1e30")
        ),
        CLEAN.replace("= 0.5", "=\u00a0.5"),
        CLEAN.replace('"gravé" =', "gravé ="),
        CLEAN.replace('"gravé" =', '"grave\u0301" ='),
        CLEAN.replace('["python", "simulate.py"]', '"python simulate.py"'),
    ],
    ids=lambda content: "",
)
def test_variants_give_the_same_problem(read, content):
    assert essence(read(content)) == essence(read(CLEAN))


def test_a_legacy_code_page_is_never_guessed_silently(read):
    content = CLEAN.replace("gravé", "щебень").replace("é", "e").encode("cp1251")
    assert "--encoding" in read(content).warnings[0]
    with pytest.raises(ProblemFileError, match="--encoding"):
        read(CLEAN.encode("gbk"))
    assert read(content, "cp1251").problem.variable_names[2] == "щебень"


@pytest.mark.parametrize("table", ["variables", "objective", "solver"])
def test_constraints_below_a_header_are_never_ignored(read, table):
    with pytest.raises(ProblemFileError, match=rf"below the header \[{table}\]"):
        read(CLEAN.replace(f"[{table}]", f'[{table}]\nconstraints = ["sand <= 0.3"]'))


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("max_evals", "max_eval", 15, "Did you mean 'max_evals'"),
        ("min = 0, max", "min = 0, mxa", 6, "variables.sand.mxa: unknown key"),
        ("[solver]", "[slover]", 14, "Did you mean 'solver'"),
        ("2*(cement", "2*(cemnt", 2, "cemnt + 0.05)\n               ^^^^^"),
        ("= 0.5", '= "0,5"', 5, "decimal point"),
        ("= 0.5", "= 0,5", 5, "decimal point"),
        ("= 0.5", "= 0.01", 5, "no value lies between"),
        ("= 0.5", "= nan", 5, "must be a number"),
        ("= 0.5", "= true", 5, "must be a number"),
        ("max = 0.5", "max = 0.5, MAX = 1", 5, "twice"),
        ("{ min = 0, max = 1 }", "0.3", 6, "min = max fixes"),
        ("\nsand =", '\n"wet sand" =', 6, "a name is"),
        ('"maximize"', '"best"', 11, "minimize"),
        ('"maximize"', "“maximize”", 11, "straight quotes"),
        ('"simulate.py"', '"{snad}"', 10, "Did you mean 'sand'"),
        ('"simulate.py"', r'"C:\temp\new.py"', 10, "backslash"),
        ('"simulate.py"', r'"C:\Users\sim.py"', 10, "backslash"),
        ("timeout = 600", "pattern = '(a'", 12, "regular expression"),
        ("timeout = 600", 'function = "m.py:f"', 9, "either command or function"),
        ("= 300", "= 0.5", 15, "whole number"),
        ("workers = 2", "workers = 0", 17, "at least 1"),
        ("workers = 2", 'method = "swarn"', 17, "Did you mean 'swarm'"),
        ("workers = 2", "[solver.options]\nrestart = 2", 18, "Did you mean 'restarts'"),
        ("= 300", "= " + "[" * 5000, 15, "nested more than"),
        ("max_evals", "a." * 5000 + "a", 15, "nested more than"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_messages_give_file_place_and_cause(read, old, new, line, cause):
    with pytest.raises(ProblemFileError, match=rf"(?s)mix.toml, line {line}: .*{re.escape(cause)}"):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    "content", [b"", b"#" * 2_000_001, bytes(range(256)), b"PK\x03\x04\x14\0"], ids=len
)
def test_files_that_are_no_problem_files(read, content):
    with pytest.raises(ProblemFileError, match=r"mix\.toml"):
        read(content)


def test_check_tells_dimension_redundancy_and_hidden_equalities(read):
    extra = '"2 sand <= 5", "cement >= sand", "sand >= cement", "2(sand + gravé) = 2 - 2cement"]'
    text = describe(read(CLEAN.replace('0.05)"]', f'0.05)", {extra}')))
    assert "Degrees of freedom: 1 (3 variables, less 2 " in text
    assert "equality\n  cement >= sand\n  sand >= cement\n" in text
    assert text.endswith(
        "\n  sand <= 2*(cement + 0.05)\n  2 sand <= 5\n  2(sand + gravé) = 2 - 2cement"
    )


def with_formulas(*texts, a="min = 0, max = 10", b="min = 0, max = 10"):
    return (
        f"constraints = {list(texts)}\n[variables]\na = {{ {a} }}\nb = {{ {b} }}\n"
        '[objective]\ncommand = ["python"]\n'
    )


def test_no_evaluation_violates_a_formula_and_check_shows_the_first(read):
    job = read(with_formulas("a*b <= 12", "sqrt(a - 1) >= b/4", a="start = 9", b="start = 9"))
    result = minimize(
        lambda x: -x.sum(), job.start(), constraints=job.problem, method="gss", max_evals=30
    )
    assert result.nfev == 30
    assert all(a * b <= 12 and (a - 1) ** 0.5 >= b / 4 for a, b in result.history.x)
    text = describe(job)
    assert re.findall(r"inf +(\S+)\n", text) == [f"{v:.10g}" for v in result.history.x[0]]
    assert "(met at every evaluation)\n  a*b <= 12\n      read as a * b <= 12\n" in text
    assert "was moved" in text


@pytest.mark.parametrize("texts", [["a*b <= 12"], ["a*b = 12"], ["a*b <= 12", "a + b = 9"]])
def test_missing_starts_are_chosen_to_meet_the_formulas(read, texts):
    free, partial = read(with_formulas(*texts)), read(with_formulas(*texts, a="start = 8"))
    assert partial.start()[0] == 8
    for job in (free, partial):
        assert job.start().prod() <= 12 + 1e-8
        assert "was moved" not in describe(job)


def test_a_start_that_nothing_goes_with_is_moved(read):
    assert "was moved" in describe(read(with_formulas("a^2 + b^2 <= 4", a="start = 3")))


@pytest.mark.parametrize(
    ("text", "message"),
    [("a*b >= 101", "no start was found"), ("a + b >= 21", "conflict"), ("ln(-a) = b", "no value")],
)
def test_only_a_proved_conflict_is_called_one(tmp_path, monkeypatch, text, message):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(with_formulas(text))
    ran = CliRunner().invoke(app, ["check", "p.toml"])
    assert (ran.exit_code, message in ran.output, text in ran.output) == (2, True, True)
    assert ("conflict" in ran.output) == (message == "conflict")


def test_an_angle_whose_limits_look_like_degrees_gets_a_warning(read):
    assert "a*pi/180" in read(with_formulas("sin(a) <= b", a="min = 0, max = 90")).warnings[0]
    assert not read(with_formulas("sin(a*pi/180) <= cos(b)", a="min = 0, max = 90")).warnings


def test_formulas_are_limited_in_number(read):
    with pytest.raises(ProblemFileError, match="at most 2,000"):
        read(with_formulas(*["a*b <= 1"] * 2001))


def test_the_files_in_the_docs_are_valid(read, tmp_path):
    root = Path(__file__).parent.parent
    for path in filter(Path.is_file, root.glob("examples/*/*")):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    pages = "".join(
        page.read_text("utf-8") for page in (root / "README.md", *root.glob("docs/*.md"))
    )
    blocks = re.findall(r"```toml\n(.*?)```", pages, re.DOTALL)
    assert blocks
    assert all("Degrees of freedom" in describe(read(block)) for block in blocks)


def test_kinds_of_variable(read):
    kinds = "n = { min = 1.5, max = 9, integer = true }\nw = { max = 2, step = 0.25, start = 0.6 }"
    job = read(f"[variables]\n{kinds}\nk = {{ min = 1e-9, max = 1e-3, LOG = true }}\n" + OBJECTIVE)
    assert job.problem.kinds.steps.tolist() == [1, 0.25, 0]
    assert job.start()[2] == pytest.approx(1e-6)
    assert re.search(r"w .* 0.5 +a multiple of 0.25\n.* on a log scale", describe(job))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("step = 0", "x.step: this must be positive"),
        ("integer = 1", "x.integer: this must be true or false"),
        ("integer = true, step = 0.5", "x.step: this must be a whole number"),
        ("log = true, min = -1", "x.min: this must be positive"),
        ("log = true, start = 0", "x.start: this must be positive"),
    ],
)
def test_kinds_that_make_no_sense(read, entry, message):
    with pytest.raises(ProblemFileError, match=f"line 2: variables.{message}"):
        read(f"[variables]\nx = {{ {entry} }}\n" + OBJECTIVE)
