"""The executor for dask: somebody's scheduler or client, or the jobs of a batch system.

A dask worker hands each task to a child process. Dask cannot stop a task that has started, and the
worker may be somebody else's, so it must not be killed.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from calnoise.archive.execute.child import ATTEMPTS, Children, Lost, Task
from calnoise.archive.execute.local import Executor
from calnoise.config import Config
from calnoise.errors import CalnoiseError, SettingsError

_TASKS_A_THREAD = 2  # One waits on the worker while the other runs.
_SCHEDULER_LOST = "the dask scheduler was lost; run the same command again to go on"

_log = logging.getLogger("calnoise")
_children_of_worker = Children(idle=30)


class Dask(Executor):
    """Dask workers, which may come and go. The scheduler is reached when there is a first job."""

    def __init__(
        self, config: Config, client: Any = None, meanwhile: Callable[[], object] | None = None
    ) -> None:
        super().__init__(meanwhile)
        self._config, self._client = config, client
        self._stack = ExitStack()
        self._tend: Callable[[], None] = lambda: None
        self._futures: dict[Any, tuple[Task, int]] = {}
        self._warm = False
        self._threads = 0
        self._next_count = time.monotonic()
        self._next_reminder = self._next_count + 30

    def slots(self) -> int:
        return max(_TASKS_A_THREAD * self._threads, 1)

    def close(self) -> None:
        if self._futures:
            with suppress(Exception):
                self._client.cancel(list(self._futures))
        self._stack.close()

    def _submit(self, task: Task, attempt: int = 1) -> Task:
        if self._client is None:
            self._connect()
        if not self._warm:
            # Hosts may share a kernel cache that cannot be locked, so one of them fills it first.
            self._warm = True
            self._submit(task._replace(call=int))
            while not self._next():
                pass
        # As an argument, dask would search the task for keys and futures.
        future = self._client.submit(partial(_on_worker, task), pure=False)
        self._futures[future] = task, attempt
        future.add_done_callback(self._finished.put)
        return task

    def _connect(self) -> None:
        from distributed import Client

        self._stack.enter_context(_quiet())
        if self._config.cluster:
            from calnoise.archive.execute.batch import batch_cluster

            connection = self._stack.enter_context(batch_cluster(self._config.cluster))
            self._client, self._tend = connection
            return
        address = self._config.scheduler
        try:
            client = Client(address, set_as_default=False, timeout=10)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise SettingsError(f"no dask scheduler answers at {address}: {error}") from None
        self._client = self._stack.enter_context(client)

    def _next(self) -> tuple[Any, Any] | None:
        if (now := time.monotonic()) >= self._next_count:
            self._tend()
            try:
                threads = sum(self._client.nthreads().values())
            except (OSError, RuntimeError, AttributeError):
                raise CalnoiseError(_SCHEDULER_LOST) from None
            self._threads = threads
            self._next_count = now + (1 if self._threads else 0.1)
            if not threads and now > self._next_reminder:
                self._next_reminder = now + 600
                _log.info("Waiting for workers to join the scheduler.")
        return super()._next()

    def _result(self, handle: Any) -> tuple[Task, Any] | None:
        from distributed import KilledWorker

        task, attempt = self._futures[handle]
        try:
            result = handle.result(timeout=2)
        except TimeoutError:  # Its worker died with the result, which is being made again.
            handle.add_done_callback(self._finished.put)
            return None
        except KilledWorker:  # Dask blames every task that a dead worker held.
            result = Lost()
        except CalnoiseError:
            raise
        except Exception as error:
            if handle.status != "error":
                raise CalnoiseError(_SCHEDULER_LOST) from None
            raise CalnoiseError(
                f"a task failed on a worker ({type(error).__name__}: {error}); "
                "the workers need the same Python environment as this command"
            ) from error
        again = handle.status == "error" and attempt < ATTEMPTS
        del self._futures[handle]
        handle.release()
        if again:
            self._submit(task, attempt + 1)
        return None if again else (task, result)


def _on_worker(task: Task) -> Any:
    return _children_of_worker.attempt(task)


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep dask's own account of lost workers out of the log: ours names the file."""
    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("distributed", "tornado.application")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield
