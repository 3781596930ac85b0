"""Do tasks in child processes. One that is late is killed, and one that dies is replaced.

Nothing else can stop a loop inside a C library. Parent and child exchange pickles over the child's
standard input and output, because the pools that build on ``multiprocessing`` run the user's
script again, and those that do not cannot kill a single task.
"""

import ctypes
import faulthandler
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from logging.handlers import QueueHandler
from typing import Any, NamedTuple

from calnoise.errors import CalnoiseError

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
ATTEMPTS = 3  # A process may be killed through no fault of its job, as for want of memory.

_SERVE = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "from calnoise.archive.execute.child import serve; serve()"
)
_GREETING = b"calnoise answers from here on\n"  # A site may print a banner before it.
_PR_SET_PDEATHSIG = 1  # Linux: the signal that a process gets when its parent ends.
_TIME_TO_WARM_UP = 3600.0  # seconds

_log = logging.getLogger("calnoise")
_to_parent: list[Callable[[str, Any], None]] = []  # In a child, the function that sends to it.


class Task(NamedTuple):
    """A call, the seconds that it may take, and what a process must have done before it."""

    call: Callable[[], Any]
    limit: float | None = None
    warm_up: Callable[[], object] = int


class Lost(NamedTuple):
    """Stands for the result of a job that took too long, or killed the processes it was given."""

    reason: str = (
        "the worker process died each time it was given this; is it damaged, or memory short?"
    )


class _Late(Exception):
    """The child was killed at the time limit."""


class _Died(Exception):
    """The child ended in the middle of a call. The message gives the signal or status."""


def restart_clock() -> None:
    """Give the running job its whole time again, since it has made progress."""
    for send in _to_parent:
        send("restart", None)


class Children:
    """As many processes as there are tasks at once. Each ends after ``idle`` seconds without."""

    def __init__(self, idle: float | None = None) -> None:
        self._idle = idle
        self._all: list[_Child] = []
        self._free: dict[_Child, threading.Timer] = {}
        self._lock = threading.Lock()
        self._closed = False

    def attempt(self, task: Task) -> Any:
        """Return the task's result or `Lost`, and raise what it raises. Any thread may call."""
        for _ in range(ATTEMPTS):
            child = self._ready(task.warm_up)
            try:
                return child.call(task.call, task.limit)
            except _Late:
                advice = "if it is sound, raise --file-timeout (file_timeout)"
                return Lost(f"timed out after {task.limit:g} s; {advice}")
            except _Died as death:
                if not self._closed:
                    _log.warning("A worker died (%s); starting another.", death)
            finally:
                self._release(child)
        return Lost()

    def close(self) -> None:
        """Kill the processes, busy or not, for good."""
        with self._lock:
            self._closed = True
        for child in self._all:
            child.close()

    def _ready(self, warm_up: Callable[[], object]) -> "_Child":
        for _ in range(ATTEMPTS):
            try:
                child = self._take()
                if warm_up not in child.warmed_up:
                    child.call(warm_up, _TIME_TO_WARM_UP)
                    child.warmed_up.add(warm_up)
                return child
            except (_Died, _Late, OSError) as error:
                cause = str(error) or "timed out"
        raise CalnoiseError(f"a worker process cannot be started ({cause})")

    def _take(self) -> "_Child":
        with self._lock:
            if self._closed:
                raise CalnoiseError("the run has ended")
            while self._free:
                child, timer = self._free.popitem()
                timer.cancel()
                if child.alive:
                    return child
            self._all = [*(child for child in self._all if child.alive), _Child()]
            return self._all[-1]

    def _release(self, child: "_Child") -> None:
        def retire() -> None:
            with self._lock:
                if self._free.get(child) is timer:
                    del self._free[child]
                    child.close()

        timer = threading.Timer(self._idle or 0, retire)
        timer.daemon = True
        with self._lock:
            self._free[child] = timer
            if self._idle:
                timer.start()


class _Child:
    """A process that does one call at a time. It ends when it is closed, or with this process."""

    def __init__(self) -> None:
        self.warmed_up: set[Callable[[], object]] = set()
        self._messages: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        started: Future[Any] = Future()
        threading.Thread(target=self._run, args=(started,), daemon=True).start()
        self._process = started.result()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None and not self._process.stdin.closed

    def call(self, call: Callable[[], Any], limit: float | None) -> Any:
        order = pickle.dumps((call, limit))
        with suppress(OSError, ValueError):  # It has ended, as its last message will say.
            self._process.stdin.write(order)
            self._process.stdin.flush()
        kind = "restart"
        while kind == "restart":
            try:
                kind, content = self._messages.get(timeout=limit)
            except queue.Empty:
                self.close()
                raise _Late from None
        if kind == "end":
            self.close()
            status = self._process.returncode or 0
            raise _Died(signal.strsignal(-status) if status < 0 else f"status {status}")
        if kind == "error":
            raise content
        return content

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError):
            self._process.stdin.close()
        with suppress(subprocess.TimeoutExpired):  # A dead file server can hold it beyond a kill.
            self._process.wait(5)

    def _run(self, started: Future[Any]) -> None:
        """Start the process and listen to it. To Linux its parent is a thread, which must last."""
        flags = "-PB" if sys.dont_write_bytecode else "-P"
        line, pipe = [sys.executable, flags, "-c", _SERVE], subprocess.PIPE
        path = os.pathsep.join(filter(None, sys.path))
        variables = os.environ | ONE_THREAD | {"PYTHONPATH": path}
        # Dask's nanny sets this. Memory is then given back and fetched again for every job.
        variables.pop("MALLOC_TRIM_THRESHOLD_", None)
        try:
            process = subprocess.Popen(line, stdin=pipe, stdout=pipe, env=variables)
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(process)
        assert process.stdout
        with process.stdout as answers, suppress(Exception):
            next(text for text in answers if text.endswith(_GREETING))
            while True:
                kind, content = pickle.load(answers)
                if kind == "log":
                    _log_once(content.levelno, content.getMessage())
                else:
                    self._messages.put((kind, content))
        self._messages.put(("end", None))
        process.wait()


@cache
def _log_once(level: int, text: str) -> None:
    """Pass a child's message on. All children say the same, such as that they are compiling."""
    _log.log(level, "%s", text)


def serve() -> None:
    """Be the child: do the calls that standard input brings, and end as soon as it closes."""
    if sys.platform == "linux":  # If it is stuck in C code, it does not see its input close.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a library prints must not be an answer, and no program that it starts may take a call.
    for stream in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    answers.write(_GREETING)
    orders: queue.SimpleQueue[tuple[Callable[[], Any], float | None]] = queue.SimpleQueue()
    limit: float | None = None

    def listen() -> None:
        with suppress(Exception):
            while True:
                orders.put(pickle.load(requests))
        os._exit(1)

    def send(kind: str, content: Any) -> None:
        if kind == "restart" and limit and sys.platform != "linux":
            # There only this ends a stuck child that has lost its parent.
            faulthandler.dump_traceback_later(limit + 10, exit=True)
        answers.write(pickle.dumps((kind, content)))
        answers.flush()

    class Forward(QueueHandler):
        def enqueue(self, record: logging.LogRecord) -> None:
            send("log", record)

    _log.addHandler(Forward(queue.SimpleQueue()))
    _log.setLevel(logging.INFO)
    _to_parent.append(send)
    threading.Thread(target=listen, daemon=True).start()
    while True:
        call, limit = orders.get()
        try:
            restart_clock()
            send("result", call())
        except Exception as error:
            send("error", error)
        faulthandler.cancel_dump_traceback_later()
