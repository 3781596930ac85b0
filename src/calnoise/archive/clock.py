"""The clock that limits the time of one input, in the process that works on it."""

import faulthandler
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

GRACE = 10.0
"""Seconds past the limit after which a process that may be ended ends itself."""

_restart: ContextVar[Callable[[], None]] = ContextVar("restart", default=lambda: None)
_expendable = ContextVar("expendable", default=False)


class TimeIsUp(BaseException):
    """Unwinds a job that is over its limit. It is no `Exception`, so that no reader catches it."""


def restart_clock() -> None:
    """Give the running job its whole time again. A job calls this before each of its inputs."""
    _restart.get()()


@contextmanager
def expendable() -> Iterator[None]:
    """Declare that this process is calnoise's own, and may be ended if a job is stuck in C code."""
    token = _expendable.set(True)
    try:
        yield
    finally:
        _expendable.reset(token)


@contextmanager
def running_clock(seconds: float, restart: Callable[[], None]) -> Iterator[None]:
    """Start a clock that ``restart`` keeps, and have `restart_clock` call that too."""
    last_resort = _expendable.get()

    def start() -> None:
        restart()
        if last_resort:  # The timer of faulthandler is a C thread, which needs no interpreter lock.
            faulthandler.dump_traceback_later(seconds + GRACE, exit=True, file=2)

    token = _restart.set(start)
    try:
        start()
        yield
    finally:
        _restart.reset(token)
        if last_resort:
            faulthandler.cancel_dump_traceback_later()


@contextmanager
def alarm(seconds: float) -> Iterator[None]:
    """Raise `TimeIsUp` in the enclosed code after ``seconds``.

    A signal interrupts Python code and waiting for a file or a server, but not a loop in C code.
    It is not to be had on Windows, outside the main thread, or if the program has its own timer.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not (hasattr(signal, "SIGALRM") and in_main_thread) or _timer_in_use():
        yield
        return

    def ring(*_: Any) -> None:
        raise TimeIsUp

    def wind() -> None:
        # It rings again each second, in case a library swallows the exception.
        signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)

    former = signal.signal(signal.SIGALRM, ring)
    try:
        with running_clock(seconds, wind):
            yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, former)


def _timer_in_use() -> bool:
    foreign_handler = signal.getsignal(signal.SIGALRM) is None  # One that was set from C.
    return foreign_handler or signal.getitimer(signal.ITIMER_REAL)[0] > 0
