"""Apply a function to many items, in this process or on dask workers."""

import logging
import queue
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, Self, TypeVar

from calnoise.archive import clusters
from calnoise.archive.attempts import KILLER, Deputies, Lost, attempt_here, attempt_on_worker
from calnoise.config import Config
from calnoise.errors import CalnoiseError

__all__ = ["SYNCHRONOUS", "Lost", "Runner"]

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

SYNCHRONOUS = "synchronous"
_LARGEST_BATCH = 16  # A task costs dask some milliseconds, and an orbit not many more.
_TASKS_A_THREAD = 2
_PATIENCE = 0.1  # seconds

_log = logging.getLogger("calnoise")


class Runner:
    """Runs work where the settings say. A cluster starts when it is first needed, and only once.

    ``meanwhile`` is called while its workers start.
    """

    def __init__(
        self, config: Config, client: Any = None, meanwhile: Callable[[], object] | None = None
    ) -> None:
        self._config = config
        self._meanwhile = meanwhile
        self._connection = clusters.Connection(client) if client is not None else None
        self._warm = False
        self._deputy = Deputies(1)
        self._stack = ExitStack()
        self._stack.callback(self._deputy.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def runs_here(self, small: bool) -> bool:
        """Return whether work would be done in this process."""
        if self._connection:
            return False
        return self._config.scheduler == SYNCHRONOUS or (small and not self._config.scheduler)

    def map(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item], small: bool
    ) -> Iterator[tuple[_Item, _Result | None]]:
        """Yield each item with its result, in any order; None if it kills the workers it is given.

        No cluster is started for work that is ``small``.
        """
        for item, result in self._map(function, items, small, limit=None):
            yield item, None if isinstance(result, Lost) else result

    def map_inputs(
        self, function: Callable[[_Item], _Result], items: Sequence[_Item], small: bool
    ) -> Iterator[tuple[_Item, _Result | Lost]]:
        """Like `map`, but each item has ``file_timeout`` seconds, and `Lost` says why one failed.

        An item that holds several inputs calls `clock.restart_clock` before each.
        """
        return self._map(function, items, small, self._config.file_timeout)

    def _map(
        self, function: Callable[[Any], Any], items: Sequence[Any], small: bool, limit: float | None
    ) -> Iterator[tuple[Any, Any]]:
        if not items or self.runs_here(small):
            # Only a child process can be stopped in C code. Starting one takes seconds, which is
            # too much to spend on every small call unless the user has asked for a limit.
            in_child = limit is not None and "file_timeout" in self._config.model_fields_set
            for item in items:
                if in_child:
                    yield item, self._deputy.attempt(function, [item], limit)[0]
                else:
                    yield item, attempt_here(function, item, limit)
            return
        self._connect(len(items))
        task = partial(attempt_on_worker, function, limit=limit)
        suspects = []
        for batch, results in self._spread(task, items, alone=False):
            if results is None:
                suspects += batch
            else:
                yield from zip(batch, results, strict=True)
        # Dask blames all the tasks that a dead worker held. Alone, only the cause dies again.
        for batch, results in self._spread(task, suspects, alone=True):
            yield batch[0], KILLER if results is None else results[0]

    def _connect(self, items: int) -> None:
        config = self._config
        if self._connection is None:
            if config.scheduler:
                cluster = clusters.existing_cluster(config.scheduler)
            elif config.cluster:
                from calnoise.archive.batch import batch_cluster

                cluster = batch_cluster(config.cluster)
            else:
                cluster = clusters.local_cluster(config.workers, most=items)
            self._connection = self._stack.enter_context(cluster)
            self._warm = self._connection.workers > 0
            if self._meanwhile:
                self._meanwhile()
        if not self._warm:
            # Hosts may share a kernel cache that cannot be locked, so one of them fills it first.
            self._warm = True
            list(self._spread(partial(attempt_on_worker, str, limit=None), [""], alone=True))

    def _spread(
        self, task: Callable[[list[Any]], list[Any]], items: Sequence[Any], alone: bool
    ) -> Iterator[tuple[list[Any], list[Any] | None]]:
        """Yield batches with their results, or with None if their workers died."""
        from distributed import KilledWorker

        assert self._connection
        client = self._connection.client
        waiting = deque(items)
        flying: dict[Any, list[Any]] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threads = _Threads(self._connection)
        try:
            while waiting or flying:
                room = _TASKS_A_THREAD * threads.count()
                while waiting and len(flying) < (1 if alone else max(room, 1)):
                    # Batches shrink toward the end, so that the workers finish together.
                    size = 1 if alone or not room else len(waiting) // (room + 1)
                    batch = [waiting.popleft() for _ in range(min(max(size, 1), _LARGEST_BATCH))]
                    # As an argument, dask would search the batch for keys and futures.
                    future = client.submit(partial(task, batch), pure=False)
                    flying[future] = batch
                    future.add_done_callback(finished.put)
                try:
                    future = finished.get(timeout=_PATIENCE)
                except queue.Empty:
                    continue
                try:
                    results = _result(future)
                except TimeoutError:  # Its worker died with the result, which is being made again.
                    future.add_done_callback(finished.put)
                    continue
                except KilledWorker:
                    results = None
                future.release()
                yield flying.pop(future), results
        finally:
            if flying and not self._connection.workers:
                with suppress(Exception):
                    client.cancel(list(flying))


class _Threads:
    """The number of worker threads, which changes as batch jobs come and go."""

    def __init__(self, connection: clusters.Connection) -> None:
        self._connection = connection
        self._count = 0
        self._next = time.monotonic()
        self._remind = self._next + 30

    def count(self) -> int:
        now = time.monotonic()
        if now >= self._next:
            self._connection.tend()
            try:
                self._count = sum(self._connection.client.nthreads().values())
            except (OSError, RuntimeError, AttributeError):
                raise _scheduler_lost() from None
            complete = self._count >= max(self._connection.workers, 1)
            self._next = now + (1 if complete else _PATIENCE)
            if not self._count and not self._connection.workers and now > self._remind:
                self._remind = now + 600
                _log.info("Waiting for workers to join the scheduler.")
        return self._count


def _result(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result(timeout=2)
    except (CalnoiseError, KilledWorker, TimeoutError):
        raise
    except Exception as error:
        if future.status != "error":
            raise _scheduler_lost() from None
        raise CalnoiseError(
            f"a task failed on a worker ({type(error).__name__}: {error}); "
            "the workers need the same Python environment as this command"
        ) from error


def _scheduler_lost() -> CalnoiseError:
    return CalnoiseError("the dask scheduler was lost; run the same command again to go on")
