"""The journal: resuming, crashes, damage, and its format."""

import errno
import fcntl
import json
import os
import resource
import shutil
import subprocess
import sys
import time
import zlib
from datetime import datetime
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint
from support import Watched, rosenbrock, thorough

from conewalk import JournalError, Optimizer, Status, minimize, read_journal
from conewalk._journal.file import set_aside

SAMPLE = Path(__file__).parent / "data" / "journal-v1.jsonl"
SAMPLE_2 = SAMPLE.with_name("journal-v2.jsonl")
PROBLEM = {"bounds": Bounds(-2, 2), "constraints": LinearConstraint([[1, 1, 1]], ub=2.5)}


def objective(x):
    return np.nan if x[0] > 1.1 else rosenbrock(x)


def run(path, fun=objective, **settings):
    watched = Watched(fun)
    arguments = PROBLEM | {"max_evals": 60} | settings
    return minimize(watched, [-1.2, 1, 0], journal=path, **arguments), watched.points


def write_records(path, records):
    bodies = [json.dumps({k: v for k, v in r.items() if k != "crc"}).encode()[:-1] for r in records]
    path.write_bytes(b"".join(b'%s,"crc":"%08x"}\n' % (body, zlib.crc32(body)) for body in bodies))


def stopping_after(count):
    calls = iter(range(count))

    def fun(x):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return objective(x)

    return fun


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.sampled
def test_a_broken_run_ends_like_an_unbroken_one(path, method, batch):
    settings = {"method": method, "batch": batch}
    unbroken, _ = run(None, **settings)
    run(path, stopping_after(7), **settings)
    run(path, **settings, max_evals=22)
    resumed, points = run(path, **settings)
    assert len(points) == unbroken.nfev - 22
    assert np.array_equal(resumed.history.x, unbroken.history.x)
    assert (resumed.fun, resumed.nit, resumed.nfail) == (unbroken.fun, unbroken.nit, unbroken.nfail)
    assert run(path, **settings)[1] == []
    assert np.array_equal(read_journal(path).fun, unbroken.history.fun, equal_nan=True)


@pytest.mark.parametrize(
    "change", [{"method": "gss"}, {"batch": 3}, {"options": {"initial_step": 0.1}}]
)
def test_when_the_steps_differ_everything_is_kept_and_it_goes_on_from_the_best(path, change):
    first, before = run(path, max_evals=30)
    shutil.copy(path, copy := path.with_name("copy"))
    second, after = run(path, **change)
    assert (second.nfev, len(after)) == (60, 30)
    assert np.array_equal(second.history.x[:30], before)
    assert second.fun <= first.fun
    assert not {x.tobytes() for x in before} & {x.tobytes() for x in after}
    run(copy, stopping_after(11), **change)
    assert np.array_equal(run(copy, **change)[0].history.x, second.history.x)


def test_each_evaluation_is_synced_before_the_next_begins(path, monkeypatch):
    synced, seen = [], []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(len(read_journal(path))))
    run(path, lambda x: seen.append(synced[-1]) or objective(x), max_evals=4)
    assert seen == [0, 1, 2, 3]


def test_a_smaller_budget_still_counts_everything(path):
    first, _ = run(path)
    before = path.read_bytes()
    again, points = run(path, max_evals=10)
    assert (again.nfev, again.fun, points, path.read_bytes()) == (60, first.fun, [], before)


def test_an_unseeded_run_resumes_with_its_own_seed(path):
    run(path, method="dspfd-2", seed=None, max_evals=20)
    run(path, method="dspfd-2", seed=None)
    assert b'"restart"' not in path.read_bytes()


def test_a_torn_last_line_is_dropped_wherever_it_is_cut(path):
    expected, _ = run(path, max_evals=4)
    whole = path.read_bytes()
    for length in [*range(0, len(whole), 23), len(whole) - 1]:
        path.write_bytes(whole[:length])
        kept = len(read_journal(path))
        assert kept >= whole[: whole.rfind(b"\n", 0, length) + 1].count(b'{"number":')
        result, points = run(path, max_evals=5)
        assert (len(points), len(read_journal(path))) == (5 - kept, 5)
        assert np.array_equal(result.history.x[:4], expected.history.x)


def without_line(text, number):
    lines = text.splitlines(keepends=True)
    return b"".join(lines[:number] + lines[number + 1 :])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda text: text.replace(b'"number":3,"x":[', b'"number":3,"x":[1'),
            "line 4.*damaged",
        ),
        (lambda text: without_line(text, 5), "line 6.*evaluation 5 should"),
        (lambda text: text.replace(b'"version":3', b'"version":4'), "newer format"),
        (lambda text: b"my notes", "not a conewalk journal"),
        (lambda text: text + b'{"version":4,"crc":"0"}\n', "newer format"),
        (lambda text: text.replace(b"\n", b" "), "line 1.*damaged"),
        (lambda text: text.replace(b"\n", "\u2028".encode()), "line 1.*damaged"),
        (lambda text: text.rstrip().replace(b'"end":{', b'"end": {'), "line 11.*damaged"),
    ],
)
def test_refusals_leave_the_file_untouched(path, spoil, message):
    run(path, max_evals=9)
    lines = path.read_bytes().splitlines(keepends=True)  # hints come where the method has one
    path.write_bytes(b"".join(line for line in lines if not line.startswith(b'{"hint"')))
    path.write_bytes(text := spoil(path.read_bytes()))
    with pytest.raises(JournalError, match=message):
        run(path, lambda x: pytest.fail("evaluated"))
    assert path.read_bytes() == text


def test_a_second_run_is_refused_but_a_reader_is_not(path):
    with Optimizer([0.0], journal=path) as first:
        first.tell(first.ask(), [np.inf])
        code = f"import conewalk; conewalk.Optimizer([0.0], journal={str(path)!r})"
        other = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        assert "in use by another run" in other.stderr
        assert read_journal(path).fun.tolist() == [np.inf]
    with Optimizer([0.0], journal=path) as second:
        assert second.result.nfail == 1


def test_a_full_disk_is_a_clear_error_and_loses_nothing(path):
    run(path, max_evals=5)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 300, limits[1]))
    try:
        with pytest.raises(JournalError, match="Free some space") as caught:
            run(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(read_journal(path)) == caught.value.result.nfev - 1 > 5
    assert np.array_equal(run(path)[0].history.x, run(None)[0].history.x)


def logged_run(folder, workers):
    def fun(x):
        with (folder / "calls").open("a") as calls:
            print(x.tolist(), file=calls)
        time.sleep(0.004)
        return rosenbrock(x)

    os.fsync = int  # what is written outlives a kill
    minimize(fun, [-1.2, 1, 0, 0], max_evals=120, journal=folder / "run.jsonl", workers=workers)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(("workers", "start"), [(1, "fork"), thorough(2, "spawn")])
def test_kill_9_at_random_moments(tmp_path, workers, start):
    def begin():
        (child := get_context(start).Process(target=logged_run, args=(tmp_path, workers))).start()
        return child

    (calls := tmp_path / "calls").touch()
    rng, kills, orphans = np.random.default_rng(workers), 4, []
    for _ in range(kills):
        goal = calls.read_text().count("\n") + rng.integers(3, 20)
        child = begin()
        while calls.read_text().count("\n") < goal and child.is_alive():
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.006))
        orphans += psutil.Process(child.pid).children(recursive=True)
        child.kill()
        child.join()
        assert child.exitcode == -9
    (child := begin()).join()
    assert child.exitcode == 0

    unbroken = minimize(rosenbrock, [-1.2, 1, 0, 0], max_evals=120, batch=workers)
    assert sorted(read_journal(tmp_path / "run.jsonl").x.tolist()) == sorted(
        unbroken.history.x.tolist()
    )
    assert 120 <= calls.read_text().count("\n") <= 120 + kills * workers
    _, alive = psutil.wait_procs(orphans, timeout=3)
    assert [process for process in alive if process.status() != "zombie"] == []


def test_the_sample_of_format_1_opens_and_resumes(path):
    stored = [json.loads(line) for line in SAMPLE.read_text().splitlines()]
    values = [np.nan if r["fun"] is None else r["fun"] for r in stored if "x" in r]
    history = read_journal(SAMPLE)
    assert history.x.tolist() == [r["x"] for r in stored if "x" in r]
    assert np.array_equal(history.fun, values, equal_nan=True)
    assert set(history.notes.values()) == {"RuntimeError: too far"}
    shutil.copy(SAMPLE, path)
    result, points = run(path, max_evals=len(values) + 5)
    assert (len(points), result.status) == (5, Status.MAX_EVALS)
    assert path.read_bytes().startswith(SAMPLE.read_bytes())


@pytest.mark.filterwarnings("ignore:.*cannot be retraced")
@pytest.mark.parametrize("working", [0, 2])
def test_an_outage_that_used_up_a_budget_in_format_1_is_tried_again(path, working):
    records = [json.loads(SAMPLE.read_text().splitlines()[0])]
    for k in range(8):
        outcome = {"fun": 500.0 + k} if k < working else {"fun": None, "failure": "nan"}
        records.append({"number": k + 1, "x": [-1.2, 1, k / 8], **outcome})
    write_records(path, records)
    result, points = run(path, rosenbrock, max_evals=8)
    assert (result.nfail, len(points), len(read_journal(path))) == (0, 8 - working, 16 - working)


def test_the_sample_of_format_2_opens_whole():
    """It began in format 1, and has every kind of line."""
    stored = [json.loads(line) for line in SAMPLE_2.read_text().splitlines()]
    history, last = read_journal(SAMPLE_2), [r for r in stored if "number" in r][-1]
    assert len(history) == last["number"]
    assert history.x[0].tolist() == [1.0, -1.2, 0.0]  # in the order of the latest problem
    assert history.seconds[-1] == last["seconds"]
    assert history.began[-1] == datetime.fromisoformat(last["began"]).timestamp()
    assert history.feasible.tolist() == (history.x[:, 2] <= 1).tolist()
    assert history._answer.x.tolist() == stored[-1]["end"]["x"]
    kinds = {next(iter(record)) for record in stored}
    assert kinds == {"format", "number", "restart", "version", "problem", "withdrawn", "end"}


def test_each_evaluation_has_its_time(path):
    before = time.time()
    result, _ = run(path, lambda x: time.sleep(0.002) or objective(x), max_evals=5)
    for history in (result.history, read_journal(path)):
        assert np.all(history.seconds >= 0.002)
        assert before - 0.001 <= history.began[0] < history.began[-1] < time.time()


@pytest.mark.parametrize("end", [b"\r\n", b"\r", b"\n\n"])
def test_line_ends_and_a_byte_order_mark_from_an_editor_do_no_harm(path, end):
    path.write_bytes(text := b"\xef\xbb\xbf" + SAMPLE.read_bytes().replace(b"\n", end))
    assert np.array_equal(read_journal(path).x, read_journal(SAMPLE).x)
    assert len(run(path, max_evals=12)[1]) == 2
    assert (path.read_bytes().startswith(text), len(read_journal(path))) == (True, 12)


def test_a_live_journal_is_not_set_aside_where_locks_need_write_access(path, monkeypatch):
    def as_on_nfs(descriptor, operation, flock=fcntl.flock):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", as_on_nfs)
    with Optimizer([0.0], journal=path), pytest.raises(JournalError, match="in use"):
        set_aside(path)
    assert (set_aside(path).name, path.exists()) == ("run.1.jsonl", False)


TEXT = st.text(st.characters(exclude_categories=["Cs"]), max_size=3)  # the default, built sooner
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", "300")))
@given(data=st.data(), value=JSON)
def test_fuzzed_journals_with_valid_checksums_are_read_or_refused(tmp_path_factory, data, value):
    records = [json.loads(line) for line in SAMPLE_2.read_text().splitlines()]
    holder = data.draw(st.sampled_from([r for r in records if r.get("number", 0) in (0, 1, 12)]))
    while True:
        key = data.draw(
            st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder)))
        )
        if not (isinstance(holder[key], dict | list) and holder[key] and data.draw(st.booleans())):
            break
        holder = holder[key]
    holder[key] = value
    path = tmp_path_factory.getbasetemp() / "fuzzed.jsonl"
    write_records(path, records)
    try:
        history = read_journal(path)
    except JournalError as error:
        assert path.name in str(error)
    else:
        assert history.x.shape == (len(history), 3)
