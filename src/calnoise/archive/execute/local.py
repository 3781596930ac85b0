"""The interface of all executors, and the two that need no network."""

import os
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from calnoise.archive.execute.child import Children, Lost, Task

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_LOOK_EVERY = 0.1  # seconds
_SLURM = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")
_ALLOCATIONS = (*_SLURM, "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC", "NSLOTS")  # PBS, LSF and SGE


class Executor(ABC):
    """Somewhere to do jobs. The caller does not know where."""

    def __init__(self, meanwhile: Callable[[], object] | None = None) -> None:
        self._meanwhile = meanwhile
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def stream(
        self,
        function: Callable[[_Job], _Result],
        take: Callable[[], _Job | None],
        limit: float | None = None,
        warm_up: Callable[[], object] = int,
    ) -> Iterator[tuple[_Job, _Result | Lost]]:
        """Yield each job with its result, in any order, until none runs and none is to be had.

        ``take`` is asked whenever a worker is free, and returns None if no job is ready. A job has
        ``limit`` seconds, which do not include the ``warm_up`` that a new process does first.
        """
        running: dict[Any, _Job] = {}

        def fill() -> bool:
            while (not running or len(running) < self.slots()) and (job := take()) is not None:
                running[self._submit(Task(partial(function, job), limit, warm_up))] = job
            return bool(running)

        while fill():
            if self._meanwhile:
                self._meanwhile()
                self._meanwhile = None
            if finished := self._next():
                job = running.pop(finished[0])
                fill()  # So that no worker waits for the caller.
                yield job, finished[1]

    def map(
        self, function: Callable[[_Job], _Result], jobs: Iterable[_Job]
    ) -> Iterator[tuple[_Job, _Result | Lost]]:
        """Do what `stream` does, for jobs that are all known and have no time limit."""
        return self.stream(function, partial(next, iter(jobs), None))

    def slots(self) -> int:
        """Return how many jobs may be under way at once."""
        return 1

    def close(self) -> None:  # noqa: B027
        """Stop all work that is under way."""

    @abstractmethod
    def _submit(self, task: Task) -> Any:
        """Start a task, and return a handle that is put into ``_finished`` when it has ended."""

    def _result(self, handle: Any) -> tuple[Any, Any] | None:
        return handle, handle.result()

    def _next(self) -> tuple[Any, Any] | None:
        """Wait briefly for a task to end, and return its handle and result."""
        try:
            handle = self._finished.get(timeout=_LOOK_EVERY)
        except queue.Empty:
            return None
        return self._result(handle)


class InProcess(Executor):
    """Does each job in the calling thread, where a debugger sees it and nothing can stop it."""

    _one_at_a_time = threading.Lock()  # HDF5 crashes under two threads.

    def _submit(self, task: Task) -> Task:
        self._finished.put(task)
        return task

    def _result(self, handle: Task) -> tuple[Task, Any]:
        with self._one_at_a_time:
            return handle, handle.call()


class Processes(Executor):
    """Child processes on this host, reached through pipes. A thread watches each."""

    def __init__(self, count: int | None, meanwhile: Callable[[], object] | None = None) -> None:
        super().__init__(meanwhile)
        self._count = count
        self._children = Children()
        self._threads = ThreadPoolExecutor(count or os.cpu_count())

    def slots(self) -> int:
        self._count = self._count or available_cpus()
        return self._count

    def close(self) -> None:
        self._children.close()
        self._threads.shutdown(cancel_futures=True)

    def _submit(self, task: Task) -> Future[Any]:
        future = self._threads.submit(self._children.attempt, task)
        future.add_done_callback(self._finished.put)
        return future


def available_cpus() -> int:
    """Return the CPUs that the affinity, the container and the batch system all allow."""
    from dask.system import cpu_count

    given = [os.environ.get(name, "") for name in _ALLOCATIONS]
    return min([cpu_count(), *(int(text) for text in given if text.isdecimal() and int(text))])
