"""Do jobs in a child process, which is killed when one of them takes too long.

Dask can cancel a task only before it starts, and nothing can stop a thread that is stuck in C code.
Killing the worker is no answer: it may be somebody else's, and have no nanny. So a worker hands its
jobs to one child process and watches the clock. The two exchange pickles over the child's standard
input and output, because ``multiprocessing`` would run the user's script again.
"""

import ctypes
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
from typing import IO, Any, NamedTuple

from calnoise.archive import clock

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_SERVE = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "from calnoise.archive.child import serve; serve()"
)
_PR_SET_PDEATHSIG = 1  # Linux: the signal that a process gets when its parent ends.

_log = logging.getLogger("calnoise")


class ChildDied(Exception):
    """The child process ended in the middle of a job. The message gives the signal or status."""


class _Message(NamedTuple):
    """From the child: a ``result``, an ``error``, a ``log`` record, a ``restart``, its ``end``."""

    kind: str
    content: Any = None


def _environment() -> dict[str, str]:
    """Return the environment of a process that imports what this one does, and has one thread."""
    variables = os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    # Dask's nanny sets this. Memory is then given back and fetched again for every orbit.
    variables.pop("MALLOC_TRIM_THRESHOLD_", None)
    return variables


class Child:
    """A process that does one job at a time. It ends when it is closed, or with this process."""

    def __init__(self) -> None:
        self._messages: queue.SimpleQueue[_Message] = queue.SimpleQueue()
        started: Future[subprocess.Popen[bytes]] = Future()
        threading.Thread(target=self._run, args=(started,), daemon=True).start()
        self._process = started.result()

    @property
    def alive(self) -> bool:
        """Whether it can take a job."""
        return self._process.poll() is None and not self._orders.closed

    @property
    def _orders(self) -> IO[bytes]:
        assert self._process.stdin
        return self._process.stdin

    def call(self, job: Callable[[], Any], limit: float | None) -> Any:
        """Return what ``job`` returns, and raise what it raises.

        Raises `clock.TimeIsUp` after ``limit`` seconds, or `ChildDied`; the child is then closed.
        """
        try:
            with suppress(OSError, ValueError):  # It has ended, as its last message will say.
                self._orders.write(pickle.dumps((job, limit)))
                self._orders.flush()
            kind, content = self._answer(limit)
        except BaseException:
            self.close()
            raise
        if kind == "error":
            raise content
        return content

    def close(self) -> None:
        """Kill the process."""
        self._process.kill()
        with suppress(OSError):
            self._orders.close()
        with suppress(subprocess.TimeoutExpired):  # A dead file server can hold it beyond a kill.
            self._process.wait(5)

    def _answer(self, limit: float | None) -> _Message:
        while True:
            try:
                message = self._messages.get(timeout=limit)
            except queue.Empty:
                raise clock.TimeIsUp from None
            if message.kind == "end":
                self.close()
                status = self._process.returncode or 0
                raise ChildDied(signal.strsignal(-status) if status < 0 else f"status {status}")
            if message.kind != "restart":
                return message

    def _run(self, started: Future[subprocess.Popen[bytes]]) -> None:
        """Start the process and listen to it. To Linux its parent is a thread, which must last."""
        line, pipe = [sys.executable, "-P", "-c", _SERVE], subprocess.PIPE
        try:
            process = subprocess.Popen(line, stdin=pipe, stdout=pipe, env=_environment())
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(process)
        assert process.stdout
        with process.stdout as answers, suppress(Exception):
            while True:
                message = pickle.load(answers)
                if message.kind == "log":
                    _log_once(message.content.levelno, message.content.getMessage())
                else:
                    self._messages.put(message)
        self._messages.put(_Message("end"))
        process.wait()


@cache
def _log_once(level: int, text: str) -> None:
    """Pass a child's message on. All children say the same, such as that they are compiling."""
    _log.log(level, "%s", text)


def serve() -> None:
    """Be the child: do the jobs that standard input brings, and end as soon as it closes."""
    if sys.platform == "linux":  # If it is stuck in C code, it does not see its input close.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # What a library prints must not be an answer.
    orders: queue.SimpleQueue[tuple[Callable[[], Any], float | None]] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(Exception):
            while True:
                orders.put(pickle.load(sys.stdin.buffer))
        os._exit(1)

    def send(kind: str, content: Any = None) -> None:
        answers.write(pickle.dumps(_Message(kind, content)))
        answers.flush()

    class Forward(QueueHandler):
        def enqueue(self, record: logging.LogRecord) -> None:
            send("log", record)

    _log.addHandler(Forward(queue.SimpleQueue()))
    _log.setLevel(logging.INFO)
    threading.Thread(target=listen, daemon=True).start()
    with clock.expendable():  # On other systems, this ends a stuck child that has lost its parent.
        while True:
            job, limit = orders.get()
            try:
                if limit is None:
                    result = job()
                else:
                    with clock.running_clock(limit, lambda: send("restart")):
                        result = job()
                send("result", result)
            except Exception as error:
                send("error", error)
