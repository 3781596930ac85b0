"""Run tasks in child processes; kill one that is over its time limit, and replace one that dies.

Killing a process is the only way to stop an endless loop inside a C library, which a damaged file
can cause. The executors use a `ChildProcessPool`, and each child runs `serve`. The usual process
pools do not fit: those built on ``multiprocessing`` run the user's script again, and the others
cannot kill a single task.

Parent and child exchange pickles over the child's standard input and output. The parent sends
``(call, time limit)``. The child sends ``(message type, content)``, where the type is ``result`` or
``error`` to end a call, ``restart`` to restart its time limit, or ``log`` for a log record.
"""

import ctypes
import faulthandler
import gc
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

from calnoise._memory import address_space_limit, is_memory_shortage, shortage_message
from calnoise.errors import CalnoiseError

# Jobs run in parallel already, so the numerical libraries of each process get one thread.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# A process may be killed through no fault of its job, as when memory is short, so a job is retried.
MAX_ATTEMPTS = 3

# The child ignores Ctrl-C, which the parent handles by killing it. It collects no garbage until it
# has warmed up: imports make many objects that stay, and searching those would take 0.3 s.
_CHILD_PROGRAM = (
    "import gc, signal; signal.signal(signal.SIGINT, signal.SIG_IGN); gc.disable(); "
    "from calnoise.archive.execute.child import serve; serve()"
)
# This marks the start of the child's pickles, since a site's Python may print a banner first.
_GREETING = b"calnoise answers from here on\n"
_PR_SET_PDEATHSIG = 1  # Linux's prctl option for the signal that is sent when the parent ends.
_WARM_UP_LIMIT_SECONDS = 3600.0  # Generous, since the kernels may have to be compiled.

_log = logging.getLogger("calnoise")
# In a child, this holds the function that sends a message to the parent. Elsewhere it is empty.
_senders_to_parent: list[Callable[[str, Any], None]] = []


class TimedTask(NamedTuple):
    """A call, its time limit in seconds, and a function that each process runs once beforehand."""

    call: Callable[[], Any]
    time_limit: float | None = None
    warm_up: Callable[[], object] = int  # ``int()`` does nothing, and can be pickled.


class LostJob(NamedTuple):
    """Takes the place of the result of a job that timed out or repeatedly crashed its process."""

    reason: str = (
        "the worker process died each time it was given this; is it damaged, or memory short?"
    )


class _ChildTimedOut(Exception):
    """The child was killed at the time limit."""


class _ChildDied(Exception):
    """The child ended in the middle of a call. The message gives the signal or status."""


def restart_time_limit() -> None:
    """Give the running job its full time limit again, because it has made progress.

    Outside a child process this does nothing.
    """
    for send in _senders_to_parent:
        send("restart", None)


class ChildProcessPool:
    """Child processes that are started on demand, one for each task that runs at the same time.

    A process is reused for later tasks. With ``idle_seconds``, it is ended after that long without
    a task, to free its memory.
    """

    def __init__(self, idle_seconds: float | None = None) -> None:
        self._idle_seconds = idle_seconds
        self._all: list[_ChildProcess] = []
        self._free: dict[_ChildProcess, threading.Timer] = {}
        self._lock = threading.Lock()
        self._closed = False

    def start(self, count: int, warm_up: Callable[[], object]) -> None:
        """Have ``count`` processes begin their warm-up, without waiting for them."""
        with suppress(OSError):  # A task tries again, and reports the cause.
            for child in [self._acquire() for _ in range(count)]:
                child.begin_warm_up(warm_up)
                self._release(child)

    def attempt(self, task: TimedTask) -> Any:
        """Run a task in a child process, and return its result or raise its exception.

        A task that times out gives a `LostJob` at once. One whose process dies is tried in a new
        process, and gives a `LostJob` after `MAX_ATTEMPTS` deaths. Any thread may call this.
        """
        for _ in range(MAX_ATTEMPTS):
            child = self._warmed_up_child(task.warm_up)
            try:
                return child.call(task.call, task.time_limit)
            except _ChildTimedOut:
                advice = "if the file is intact, raise --file-timeout (file_timeout)"
                return LostJob(f"timed out after {task.time_limit:g} s; {advice}")
            except _ChildDied as death:
                if not self._closed:
                    _log.warning("A worker died (%s); starting another.", death)
            finally:
                self._release(child)
        return LostJob()

    def close(self) -> None:
        """Kill all processes, whether busy or not, and refuse further tasks."""
        with self._lock:
            self._closed = True
        for child in self._all:
            child.close()

    def _warmed_up_child(self, warm_up: Callable[[], object]) -> "_ChildProcess":
        """Return a free process that has run ``warm_up``, or raise if none can be started."""
        for _ in range(MAX_ATTEMPTS):
            try:
                child = self._acquire()
                child.begin_warm_up(warm_up)
                child.await_warm_ups()
                return child
            except (_ChildDied, _ChildTimedOut, OSError) as error:
                cause = str(error) or "timed out"
        advice = f"; perhaps {shortage_message()}" if address_space_limit() else ""
        raise CalnoiseError(f"a worker process cannot be started ({cause}){advice}")

    def _acquire(self) -> "_ChildProcess":
        """Take a living process from the free ones, or start a new one if there is none."""
        with self._lock:
            if self._closed:
                raise CalnoiseError("the run has ended")
            while self._free:
                child, timer = self._free.popitem()
                timer.cancel()
                if child.alive:
                    return child
            self._all = [*(child for child in self._all if child.alive), _ChildProcess()]
            return self._all[-1]

    def _release(self, child: "_ChildProcess") -> None:
        """Return a process to the free ones, and start its idle timer if the pool has one."""

        def close_if_still_idle() -> None:
            """End the process, unless it has been acquired since this timer was set."""
            with self._lock:
                if self._free.get(child) is timer:
                    del self._free[child]
                    child.close()

        timer = threading.Timer(self._idle_seconds or 0, close_if_still_idle)
        timer.daemon = True
        with self._lock:
            self._free[child] = timer
            if self._idle_seconds:
                timer.start()


class _ChildProcess:
    """The parent's handle on a child, which does one call at a time and ends with its parent."""

    def __init__(self) -> None:
        self._warm_ups: set[Callable[[], object]] = set()
        self._unanswered_warm_ups = 0
        self._messages: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        started: Future[Any] = Future()
        threading.Thread(target=self._start_and_listen, args=(started,), daemon=True).start()
        self._process = started.result()

    @property
    def alive(self) -> bool:
        """Whether the process is running and has not been closed."""
        return self._process.poll() is None and not self._process.stdin.closed

    def begin_warm_up(self, warm_up: Callable[[], object]) -> None:
        """Have the child call ``warm_up``, unless it has been asked to before."""
        if warm_up not in self._warm_ups:
            self._warm_ups.add(warm_up)
            self._unanswered_warm_ups += 1
            self._request(warm_up, _WARM_UP_LIMIT_SECONDS)

    def await_warm_ups(self) -> None:
        """Wait until the warm-ups have ended, and raise as `call` does."""
        while self._unanswered_warm_ups:
            self._unanswered_warm_ups -= 1
            self._answer(_WARM_UP_LIMIT_SECONDS)

    def call(self, call: Callable[[], Any], time_limit: float | None) -> Any:
        """Have the child make a call, and return its result or raise its exception.

        If the child sends neither an answer nor ``restart`` for ``time_limit`` seconds, it is
        killed and `_ChildTimedOut` is raised. If it ends by itself, `_ChildDied` is raised.
        """
        self._request(call, time_limit)
        return self._answer(time_limit)

    def _request(self, call: Callable[[], Any], time_limit: float | None) -> None:
        request = pickle.dumps((call, time_limit))
        with suppress(OSError, ValueError):  # If the child has ended, the message "end" follows.
            self._process.stdin.write(request)
            self._process.stdin.flush()

    def _answer(self, time_limit: float | None) -> Any:
        """Wait for the child to end its oldest call, and return or raise what came of it."""
        message_type = "restart"
        while message_type == "restart":
            try:
                message_type, content = self._messages.get(timeout=time_limit)
            except queue.Empty:
                self.close()
                raise _ChildTimedOut from None
        if message_type == "end":
            self.close()
            status = self._process.returncode or 0
            raise _ChildDied(signal.strsignal(-status) if status < 0 else f"status {status}")
        if message_type == "error":
            raise content
        return content

    def close(self) -> None:
        """Kill the process, and wait up to five seconds for it to end."""
        self._process.kill()
        with suppress(OSError):
            self._process.stdin.close()
        # A process that waits for an unresponsive file server may outlast the kill.
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)

    def _start_and_listen(self, started: Future[Any]) -> None:
        """Start the process, hand it to ``started``, and queue its messages until it ends.

        This runs in a separate thread, and queues ``end`` last. Linux takes the thread that started
        a process for its parent, and kills the child when that thread ends, so the thread must last
        as long as the child.
        """
        python_flags = "-PB" if sys.dont_write_bytecode else "-P"
        command, pipe = [sys.executable, python_flags, "-c", _CHILD_PROGRAM], subprocess.PIPE
        search_path = os.pathsep.join(filter(None, sys.path))
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": search_path}
        try:
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(process)
        assert process.stdout
        with process.stdout as replies, suppress(Exception):
            next(line for line in replies if line.endswith(_GREETING))
            while True:
                message_type, content = pickle.load(replies)
                if message_type == "log":
                    _log_once(content.levelno, content.getMessage())
                else:
                    self._messages.put((message_type, content))
        self._messages.put(("end", None))
        process.wait()


@cache
def _log_once(level: int, text: str) -> None:
    """Log a child's message once only, since all children say the same, as when compiling."""
    _log.log(level, "%s", text)


def serve() -> None:
    """Run a child's main loop: make the calls that standard input brings, until that closes."""
    # A child that is stuck in C code does not notice its input close, so have Linux kill it.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Redirect the standard streams, so that what a library prints cannot corrupt the replies, and a
    # program that it starts cannot consume the requests.
    for stream in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    replies.write(_GREETING)
    calls: queue.SimpleQueue[tuple[Callable[[], Any], float | None]] = queue.SimpleQueue()
    time_limit: float | None = None

    def receive_calls() -> None:
        """Queue the incoming calls, and end the process at once when the input closes."""
        with suppress(Exception):
            while True:
                calls.put(pickle.load(requests))
        os._exit(1)

    def send(message_type: str, content: Any) -> None:
        """Send a message to the parent. Outside Linux, ``restart`` also resets a watchdog."""
        if message_type == "restart" and time_limit and sys.platform != "linux":
            # On other systems, only this watchdog ends a stuck child whose parent has died.
            faulthandler.dump_traceback_later(time_limit + 10, exit=True)
        replies.write(pickle.dumps((message_type, content)))
        replies.flush()

    class ParentLogHandler(QueueHandler):
        """Sends the child's log records to the parent, which logs them."""

        def enqueue(self, record: logging.LogRecord) -> None:
            send("log", record)

    _log.addHandler(ParentLogHandler(queue.SimpleQueue()))
    _log.setLevel(logging.INFO)
    _senders_to_parent.append(send)
    threading.Thread(target=receive_calls, daemon=True).start()
    while True:
        call, time_limit = calls.get()
        try:
            restart_time_limit()
            send("result", call())
        except Exception as error:
            # Pickling drops the chain of causes, which may be all that shows a lack of memory.
            send("error", MemoryError() if is_memory_shortage(error) else error)
        faulthandler.cancel_dump_traceback_later()
        if not gc.isenabled():  # That was the first call, which is the warm-up.
            gc.freeze()
            gc.enable()
