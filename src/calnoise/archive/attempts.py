"""One item's attempt within its time limit, in this process or in its child."""

import logging
import queue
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


class Deputies:
    """Child processes that do items. One that has died or was killed is replaced."""

    NAME = "calnoise-deputies"
    """The key under which a dask worker of our own holds them, among its ``extensions``."""

    def __init__(self, count: int) -> None:
        self._all = [_Deputy() for _ in range(count)]
        self._free: queue.SimpleQueue[_Deputy] = queue.SimpleQueue()
        for deputy in self._all:
            self._free.put(deputy)

    def start(self) -> None:
        """Start the processes now, and not when the first items come."""
        for deputy in self._all:
            threading.Thread(target=deputy.prepare, daemon=True).start()

    def attempt(
        self, function: Callable[[Any], Any], items: Sequence[Any], limit: float | None
    ) -> list[Any]:
        """Return ``function(item)`` or `Lost` for each item, as soon as a process is free."""
        deputy = self._free.get()
        try:
            return deputy.attempt([partial(function, item) for item in items], limit)
        finally:
            self._free.put(deputy)

    def close(self) -> None:
        """Kill the processes, busy or not, for good."""
        for deputy in self._all:
            deputy.close()


class _Deputy:
    """One place for a child process."""

    def __init__(self) -> None:
        self._child: Child | None = None
        self._closed = False
        self._busy = threading.Lock()
        self._changing = threading.Lock()
        self._idle: threading.Timer | None = None

    def prepare(self) -> None:
        with self._busy, suppress(Exception):  # The first item will meet the same error.
            self._ready()

    def attempt(self, jobs: list[Callable[[], Any]], limit: float | None) -> list[Any]:
        with self._busy:
            if self._idle:
                self._idle.cancel()
            results = [self._attempt(job, limit) for job in jobs]
            self._idle = threading.Timer(_IDLE, self._rest)
            self._idle.daemon = True
            self._idle.start()
            return results

    def close(self) -> None:
        with self._changing:
            self._closed = True
        if self._idle:
            self._idle.cancel()
        if self._child:
            self._child.close()

    def _rest(self) -> None:
        with self._busy:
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
                if not self._closed:
                    _log.warning("A worker died (%s); starting another.", death)
        return KILLER

    def _ready(self) -> Child:
        """Return a child that has its kernels, so that compiling is on no input's clock."""
        if self._child and self._child.alive:
            return self._child
        for _ in range(_ATTEMPTS):
            try:
                with self._changing:
                    if self._closed:
                        raise CalnoiseError("the run has ended")
                    self._child = Child()
                self._child.call(_warm_up, _TIME_TO_COMPILE)
                return self._child
            except (ChildDied, OSError, clock.TimeIsUp) as error:
                cause = str(error) or "timed out"
        raise CalnoiseError(f"a worker process cannot be started ({cause})")


_on_other_workers = Deputies(1)


def attempt_on_worker(
    function: Callable[[Any], Any], items: Sequence[Any], limit: float | None
) -> list[Any]:
    """Be a dask task. A worker that is not of the local cluster gets one child for all threads."""
    from distributed import get_worker

    deputies: Deputies = get_worker().extensions.get(Deputies.NAME, _on_other_workers)
    return deputies.attempt(function, items, limit)


def _warm_up() -> None:
    from calnoise.archive.tasks import warm_up

    warm_up()
