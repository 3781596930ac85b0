"""Dask workers in the jobs of a batch system, through dask-jobqueue."""

import getpass
import logging
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import dask
from distributed import Client, SchedulerPlugin

from calnoise.archive import clusters
from calnoise.archive.child import ONE_THREAD
from calnoise.config import Cluster
from calnoise.errors import SettingsError

_NO_DASHBOARD = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_LOOK_EVERY = 20  # seconds; longer than a nanny takes to replace a worker
_FAILED_STARTS = 3  # for each job that is wanted, with no good start between them

_log = logging.getLogger("calnoise")


@contextmanager
def batch_cluster(settings: Cluster) -> Iterator[clusters.Connection]:
    """Submit worker jobs, replace those that end, and cancel them all at the end."""
    try:
        kind = getattr(import_module("dask_jobqueue"), f"{settings.kind.upper()}Cluster")
    except ImportError:
        raise SettingsError(
            "a [cluster] table needs dask-jobqueue: install calnoise with its 'cluster' extra"
        ) from None

    with clusters.quiet(), clusters.scratch_folder() as fallback:
        options = batch_options(settings)
        if fallback:  # The nodes would fail as this host did, and do not see its temporary folder.
            options.setdefault("local_directory", "$(mktemp -d)")
        try:
            cluster = kind(**options)
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            raise SettingsError(f"[cluster.options]: {_cause(error)}") from None
        try:
            with Client(cluster, set_as_default=False) as client:
                jobs = _Jobs(cluster, settings)
                cluster.scheduler.add_plugin(jobs)
                jobs.tend()
                _log.info("Submitted %d %s job(s).", settings.jobs, settings.kind)
                yield clusters.Connection(client, jobs.tend)
        finally:
            with suppress(RuntimeError, OSError, AssertionError):
                cluster.close()


def batch_options(settings: Cluster) -> dict[str, Any]:
    """Return the user's options for dask-jobqueue, with one thread to a worker and no dashboard."""
    options = dict(settings.options)
    if "cores" in options:
        options.setdefault("processes", options["cores"])
    variables = ONE_THREAD | {"HDF5_USE_FILE_LOCKING": "FALSE"}
    exports = [f"export {name}={value}" for name, value in variables.items()]
    additions = {"job_script_prologue": exports, "worker_extra_args": _NO_DASHBOARD}
    for key, ours in additions.items():
        own = options.get(key, dask.config.get(f"jobqueue.{settings.kind}.{key}", None) or [])
        options[key] = [*ours, *([own] if isinstance(own, str) else own)]
    own_scheduler = dict(options.get("scheduler_options", {}))
    options["scheduler_options"] = clusters.NO_DASHBOARD | own_scheduler
    return options


class _Jobs(SchedulerPlugin):
    """Keeps the wanted number of jobs submitted.

    Dask replaces a job that has ended only if it had one worker: it looks a lost worker up under
    its own name, which with several is not the job's (dask/distributed#9102).
    """

    def __init__(self, cluster: Any, settings: Cluster) -> None:
        self._cluster = cluster
        self._settings = settings
        self._next_look = time.monotonic()
        self._job_of_worker: dict[str, str] = {}
        self._started: set[str] = set()
        self._deserted: set[str] = set()
        self._failed_starts = 0

    def add_worker(self, scheduler: Any, worker: str) -> None:
        name = str(scheduler.workers[worker].name)
        job = name if name in self._cluster.worker_spec else name.rpartition("-")[0]
        self._job_of_worker[worker] = job
        self._started.add(job)
        self._failed_starts = 0

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self._job_of_worker.pop(worker, None)

    def tend(self) -> None:
        """Submit the jobs, and later others for those that have ended."""
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _LOOK_EVERY
        kind = self._settings.kind
        ended = self._ended() | self._ended_without_workers()
        if self._failed_starts >= _FAILED_STARTS * self._settings.jobs and not self._job_of_worker:
            raise SettingsError(
                f"{self._failed_starts} {kind} jobs ended before a worker of theirs reached this "
                "host; their output files say why"
            )
        if ended:
            _log.info("Replacing %d %s job(s) that ended.", len(ended), kind)
        try:
            self._cluster.sync(self._replace, ended)
        except (RuntimeError, OSError) as error:
            raise SettingsError(f"{kind} did not take the job: {_cause(error)}") from None

    async def _replace(self, ended: set[str]) -> None:
        await self._cluster.scale_down(ended)
        self._started -= ended  # A new job may get the name of an old one.
        self._cluster.scale(jobs=self._settings.jobs)
        await self._cluster

    def _ended(self) -> set[str]:
        """Return the jobs that once had workers, and had none at this look and the last."""
        deserted = self._started - set(self._job_of_worker.values())
        ended = deserted & self._deserted
        self._deserted = deserted - ended
        return ended

    def _ended_without_workers(self) -> set[str]:
        """Return the jobs that left the queue before a worker joined. Only Slurm is asked."""
        submitted = dict(self._cluster.workers)
        waiting = submitted.keys() - self._started
        if not waiting or self._settings.kind != "slurm":
            return set()
        try:
            line = ["squeue", "--all", "--noheader", "--format=%i", "--user", getpass.getuser()]
            answer = subprocess.run(line, capture_output=True, text=True, check=True, timeout=30)
        except (OSError, KeyError, subprocess.SubprocessError):
            return set()
        gone = {job for job in waiting if str(submitted[job].job_id) not in answer.stdout.split()}
        self._failed_starts += len(gone)
        return gone


def _cause(error: BaseException) -> str:
    return " ".join(str(error.__cause__ or error).split())
