import gc
import math
import signal
import sys
import zlib
from collections import defaultdict
from functools import cache, partial
from multiprocessing import get_context

import loky
import pytest
import typer.testing
from hypothesis import settings

from conewalk._cli.simulator.function import _load
from conewalk._methods import METHODS

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Typer would read the annotations of all commands anew for each one that a test gives.
typer.testing._get_command = cache(typer.testing._get_command)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is loaded now stays, so the garbage collector need never look through it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A checksum picks the sample, since a stride could fall in step with a table's columns."""
    tables = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sampled") and not item.get_closest_marker("thorough"):
            tables[item.function].append(item)
    for cases in tables.values():
        cases.sort(key=lambda item: zlib.crc32(item.name.encode()))
        for item in cases[math.ceil(len(cases) / 3) :]:
            item.add_marker(pytest.mark.thorough)


@pytest.fixture(params=[name for name, each in METHODS.items() if not each.plans])
def method(request):
    return request.param


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """It guards only against a power cut. The tests of that put in an fsync of their own."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)


@pytest.fixture
def forked_workers(monkeypatch):
    """Fresh interpreters take a second each to start. This is for tests of what comes after."""
    pool = partial(loky.ProcessPoolExecutor, context=get_context("fork"))
    monkeypatch.setattr(loky, "ProcessPoolExecutor", pool)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """For the command line within this process, which must leave the process as it was."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("conewalk._cli.app.stop_on_signals", list)
    for name in ("path", "path_hooks"):
        monkeypatch.setattr(sys, name, list(getattr(sys, name)))
    yield tmp_path
    _load.cache_clear()
