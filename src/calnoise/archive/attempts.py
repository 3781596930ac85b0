"""One item's attempt within its time limit, in this process or in its child."""

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from calnoise.archive import clock
from calnoise.archive.child import Child, ChildDied
from calnoise.errors import CalnoiseError

_ATTEMPTS = 3  # A process may be killed through no fault of its input, as for want of memory.
_TIME_TO_COMPILE = 3600.0  # seconds; it takes under a minute on an idle machine
_IDLE = 30.0  # seconds after which somebody's worker gets the memory of its child back

_log = logging.getLogger("calnoise")
_one_at_a_time = threading.Lock()  # HDF5 crashes under two threads.


@dataclass(frozen=True)
class Lost:
    """Stands for the result of an item that took too long, or killed the processes it was given."""

    reason: str
    timed_out: bool = False


KILLER = Lost(
    "the worker process died each time it was given this; is it damaged, or memory short?"
)


def _too_slow(limit: float | None) -> Lost:
    reason = f"timed out after {limit:g} s; if it is sound, raise --file-timeout (file_timeout)"
    return Lost(reason, timed_out=True)


def attempt_here(function: Callable[[Any], Any], item: Any, limit: float | None) -> Any:
    """Return ``function(item)``, or `Lost` if an alarm after ``limit`` seconds interrupts it."""
    with _one_at_a_time:
        if limit is None:
            return function(item)
        with suppress(clock.TimeIsUp), clock.alarm(limit):
            return function(item)
        return _too_slow(limit)


class Deputy:
    """Does items in a child process, and starts another when that has died or was killed."""

    def __init__(self) -> None:
        self._child: Child | None = None
        self._lock = threading.Lock()
        self._idle: threading.Timer | None = None

    def attempt(
        self, function: Callable[[Any], Any], items: Sequence[Any], limit: float | None
    ) -> list[Any]:
        """Return ``function(item)`` or `Lost` for each item. Threads that call this take turns."""
        with self._lock:
            if self._idle:
                self._idle.cancel()
            try:
                return [self._attempt(partial(function, item), limit) for item in items]
            finally:
                self._idle = threading.Timer(_IDLE, self.close)
                self._idle.daemon = True
                self._idle.start()

    def close(self) -> None:
        """End the child process, if there is one."""
        with self._lock:
            if self._idle:
                self._idle.cancel()
            if self._child:
                self._child.close()

    def _attempt(self, job: Callable[[], Any], limit: float | None) -> Any:
        for _ in range(_ATTEMPTS):
            child = self._ready()
            try:
                return child.call(job, limit)
            except clock.TimeIsUp:
                return _too_slow(limit)
            except ChildDied as death:
                _log.warning("A worker died (%s); starting another.", death)
        return KILLER

    def _ready(self) -> Child:
        """Return a child that has its kernels, so that compiling is on no input's clock."""
        if self._child and self._child.alive:
            return self._child
        for _ in range(_ATTEMPTS):
            try:
                self._child = Child()
                self._child.call(_warm_up, _TIME_TO_COMPILE)
                return self._child
            except (ChildDied, OSError, clock.TimeIsUp) as error:
                cause = str(error) or "timed out"
        raise CalnoiseError(f"a worker process cannot be started ({cause})")


_workers_deputy = Deputy()


def attempt_on_worker(
    function: Callable[[Any], Any], items: Sequence[Any], limit: float | None
) -> list[Any]:
    """Be a dask task: do the items in the one child process that this worker has."""
    return _workers_deputy.attempt(function, items, limit)


def _warm_up() -> None:
    from calnoise.archive.tasks import warm_up

    warm_up()
