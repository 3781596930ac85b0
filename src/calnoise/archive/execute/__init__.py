"""Run a function on jobs within a time limit, and say which job was lost. No orbit is known."""

from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from typing import Any

from calnoise.archive.execute.local import Executor, InProcess, Processes
from calnoise.config import Config


def open_executor(
    config: Config, client: Any = None, meanwhile: Callable[[], object] | None = None
) -> AbstractContextManager[Executor]:
    """Return the executor that the settings ask for. Nothing is started until there is a job.

    ``meanwhile`` is called while the first workers start.
    """
    if client is None and config.scheduler == "synchronous":
        # Only a child process can be stopped, so a limit that the user has set needs one.
        limited = "file_timeout" in config.model_fields_set
        return closing(Processes(1, meanwhile) if limited else InProcess())
    if client is None and not config.scheduler and not config.cluster:
        return closing(Processes(config.workers, meanwhile))
    from calnoise.archive.execute.cluster import Dask

    return closing(Dask(config, client, meanwhile))
