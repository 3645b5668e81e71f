"""The docs' examples run, and imports respect the layers."""

import ast
import re
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = ["_version", "_arrays", "_listing", "_status", "_warnings"]
LAYERS += ["_geometry", "_problem", "geometry"]
LAYERS += ["_archive", "_protocol", "_steps", "_methods", "_driver", "_workers", "_journal"]
LAYERS += ["_interface", "__init__", "_cli", "__main__"]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def local_jobs(*, cores, memory, walltime):
    """Stands in for Slurm, on which benchmarks/slurm.py runs the same example."""
    from distributed import LocalCluster

    class Jobs(LocalCluster):
        def adapt(self, *, minimum_jobs, maximum_jobs):
            self.scale(min(minimum_jobs, 2))

    here = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    return Jobs(n_workers=0, threads_per_worker=cores, processes=False, **here)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_in_the_docs_pass_their_own_assertions(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=local_jobs))
    code = "\n".join(examples(page))
    assert "assert" in code
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        headings = (
            re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if anchor else [""]
        )
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@cache
def imports():
    """For each module, those of the package that it imports, even lazily or only for typing."""
    package = ROOT / "src" / "conewalk"
    paths = {
        ".".join(path.relative_to(package).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            named = []
            if isinstance(node, ast.ImportFrom):
                assert not node.level, path
                named = [f"{node.module}.{each.name}" for each in node.names]
            elif isinstance(node, ast.Import):
                named = [each.name for each in node.names]
            for own in (each[9:] for each in named if each.partition(".")[0] == "conewalk"):
                graph[name].add(own if own in paths else own.rpartition(".")[0] or "__init__")
    return graph


def test_imports_point_down_the_layers():
    for name, imported in imports().items():
        for other in imported:
            own, its = name.partition(".")[0], other.partition(".")[0]
            assert LAYERS.index(its) <= LAYERS.index(own), (name, other)
            assert (own, its) != ("_journal", "_workers"), (name, other)


def test_imports_never_go_round_in_a_circle():
    assert len(list(TopologicalSorter(imports()).static_order())) == len(imports())
