"""A run always ends: an input that hangs fails alone, wherever the work is done."""

import json
import os
import signal
import subprocess
import sys
import tarfile
import time
from contextlib import ExitStack
from functools import partial

import psutil
import pytest
from support.archives import (
    alive,
    command,
    descendants,
    process,
    start,
    table,
    wait_for,
    write_orbits,
)

import calnoise
from calnoise import CalnoiseError, Config, SettingsError
from calnoise.archive import clock, clusters
from calnoise.archive.attempts import Lost, attempt_here
from calnoise.archive.child import Child

# Makes the reading of one file hang in C code that holds the interpreter lock and heeds no signal.
HANG = """
import collections, itertools, os, sys

def hang(event, arguments):
    if event == "open" and str(arguments[0]).endswith("hangs.l1b") and "numba" in sys.modules:
        open(os.path.join(os.path.dirname(__file__), "hanging"), "w").close()
        collections.deque(itertools.repeat(0), maxlen=0)

sys.addaudithook(hang)
"""
LIMIT = 4


@pytest.fixture
def inputs(tmp_path):
    paths = write_orbits(tmp_path / "in", 4)
    paths[1].rename(tmp_path / "in/orbit001.hangs.l1b")
    return tmp_path / "in"


@pytest.fixture
def hanging(tmp_path):
    (tmp_path / "hook").mkdir()
    (tmp_path / "hook/sitecustomize.py").write_text(HANG)
    paths = [str(tmp_path / "hook"), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


def assert_failed_alone(running, out):
    with running:
        try:
            log = running.communicate(timeout=300)[1]
        finally:
            running.kill()
    assert running.returncode == 1 and "Traceback" not in log, log
    assert [row["status"] for row in table(out)] == ["done", "failed", "done", "done"]
    assert table(out)[1]["reason"].startswith(f"timed out after {LIMIT} s")


@pytest.mark.parametrize(
    "where",
    [("--workers", 1), pytest.param(("--scheduler", "synchronous"), marks=pytest.mark.slow)],
    ids=["local workers", "synchronous"],
)
def test_a_hang_in_c_code_fails_alone(inputs, hanging, tmp_path, where):
    options = ("-o", tmp_path / "out", "--no-report", "--file-timeout", LIMIT, *where)
    assert_failed_alone(start("process", inputs, *options, env=hanging), tmp_path / "out")


@pytest.mark.slow
def test_somebodys_worker_without_a_nanny_survives_a_hang(inputs, hanging, tmp_path):
    card = tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        for line in (["scheduler", "--port", "0"], ["worker", "--nthreads", "2", "--no-nanny"]):
            line = [sys.executable, "-m", "dask", *line, *common, "--scheduler-file", card]
            server = subprocess.Popen(line, stderr=subprocess.DEVNULL, env=hanging)
            stack.enter_context(server)
            stack.callback(server.kill)
        address = json.loads(wait_for(lambda: card.exists() and card.read_text()))["address"]
        options = ("--no-report", "--file-timeout", LIMIT, "--scheduler", address)
        running = start("process", inputs, "-o", tmp_path / "out", *options)
        assert_failed_alone(running, tmp_path / "out")
        assert server.poll() is None


@pytest.mark.slow
def test_a_member_of_a_compressed_tar_times_out_alone(inputs, tmp_path, monkeypatch):
    """The members together take longer than the limit, too."""
    from calnoise.readers import registry

    def slowly(location, config, read=registry.read_bursts):
        time.sleep(600 if "hangs" in location.name else 1.5)
        return read(location, config)

    with tarfile.open(tmp_path / "order.tar.gz", "w:gz") as tar:
        for path in sorted(inputs.iterdir(), key=lambda path: path.name[:8] == "orbit000"):
            tar.add(path, path.name)
    calnoise.extract(inputs / "orbit000.l1b.gz", tmp_path / "warm")  # Imports and compiles.
    monkeypatch.setattr(registry, "read_bursts", slowly)
    as_if_default = Config.model_construct(set(), file_timeout=LIMIT, scheduler="synchronous")
    run = calnoise.extract(tmp_path / "order.tar.gz", tmp_path / "out", as_if_default)
    assert [row.status for row in run.files] == ["done", "failed", "done", "done"]
    assert run.files[1].reason.startswith(f"timed out after {LIMIT} s")


@pytest.mark.slow
def test_sigkill_during_a_hang_leaves_no_process(inputs, hanging, tmp_path):
    with start("process", inputs, "-o", tmp_path / "out", "--workers", 1, env=hanging) as running:
        try:
            wait_for((tmp_path / "hook/hanging").exists)
            family = descendants(running)
        finally:
            running.kill()
    wait_for(lambda: not any(map(alive, family)), seconds=10)


def test_an_alarm_interrupts_this_process_and_leaves_nothing_behind():
    def stubborn(_):
        while True:
            try:
                time.sleep(10)
            except Exception:
                continue

    handler = signal.getsignal(signal.SIGALRM)
    lost = attempt_here(stubborn, None, 0.1)
    assert isinstance(lost, Lost) and lost.timed_out
    assert attempt_here(abs, -1, 0.1) == 1
    assert signal.getsignal(signal.SIGALRM) is handler
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


MEMBERS = """
import time
from calnoise.archive.clock import restart_clock
for _ in range(5):
    restart_clock()
    time.sleep(0.3)
"""


def test_each_member_of_a_job_has_its_own_clock():
    assert attempt_here(exec, MEMBERS, 1.2) is None
    child = Child()
    pid = child.call(os.getpid, None)
    assert child.call(partial(exec, MEMBERS), 1.2) is None
    with pytest.raises(ZeroDivisionError):
        child.call(partial(divmod, 1, 0), 5)
    with pytest.raises(clock.TimeIsUp):
        child.call(partial(time.sleep, 60), 0.1)
    assert not psutil.pid_exists(pid)


def test_the_command_ends_itself_if_an_alarm_cannot_stop_it():
    script = (
        "import collections, itertools\n"
        "from calnoise.archive import clock\n"
        "clock.GRACE = 0.1\n"
        "with clock.expendable(), clock.alarm(0.1):\n"
        "    collections.deque(itertools.repeat(0), maxlen=0)\n"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert done.returncode == 1 and done.stderr.startswith(b"Timeout")


def test_the_limit_is_checked_and_changes_no_number(tmp_path):
    assert Config().file_timeout == 1800
    assert Config(file_timeout=5).science() == Config().science()
    paths = write_orbits(tmp_path / "in", 1)
    process(paths, tmp_path / "out")
    assert process(paths, tmp_path / "out", file_timeout=5).counts["unchanged"] == 1
    with pytest.raises(SettingsError, match="file_timeout"):
        process(paths, tmp_path / "out", file_timeout=0)
    assert command("extract", *paths, "-o", tmp_path, "--file-timeout", -1).returncode == 2


def test_a_scratch_folder_that_cannot_be_written(tmp_path, monkeypatch):
    import dask

    blocked = tmp_path / "file"
    blocked.touch()
    with dask.config.set({"temporary-directory": str(blocked)}):
        with clusters.local_cluster(1, most=1) as connection:
            connection.client.wait_for_workers(1, timeout=60)
        monkeypatch.setattr("tempfile.tempdir", str(blocked))
        with pytest.raises(CalnoiseError, match="set TMPDIR"), clusters.local_cluster(1, most=1):
            pass
