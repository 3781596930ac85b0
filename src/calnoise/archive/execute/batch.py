"""Dask workers in the jobs of a batch system, through dask-jobqueue."""

import getpass
import logging
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import dask
from distributed import Client, SchedulerPlugin

from calnoise.config import Cluster
from calnoise.errors import CalnoiseError, SettingsError

_NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
_LOOK_EVERY = 20  # seconds; longer than a nanny takes to replace a worker
_FAILED_STARTS = 3  # for each job that is wanted, with no good start between them

_log = logging.getLogger("calnoise")


@contextmanager
def batch_cluster(settings: Cluster) -> Iterator[tuple[Client, Callable[[], None]]]:
    """Submit worker jobs, and cancel them at the end.

    Yield a client, and what to call now and then so that jobs that have ended are replaced.
    """
    with open_cluster(settings) as cluster, Client(cluster, set_as_default=False) as client:
        jobs = _Jobs(cluster, settings)
        cluster.scheduler.add_plugin(jobs)
        jobs.tend()
        _log.info("Submitted %d %s job(s).", settings.jobs, settings.kind)
        yield client, jobs.tend


@contextmanager
def open_cluster(settings: Cluster) -> Iterator[Any]:
    """Yield dask-jobqueue's cluster, with no job yet. What the user has set reaches it as it is."""
    try:
        kind = getattr(import_module("dask_jobqueue"), f"{settings.kind.upper()}Cluster")
    except ImportError:
        raise SettingsError(
            "a [cluster] table needs dask-jobqueue: install calnoise with its 'cluster' extra"
        ) from None
    options = dict(settings.options)

    def given(key: str) -> Any:
        section = options.get("config_name", settings.kind)
        return options.get(key, dask.config.get(f"jobqueue.{section}.{key}", None))

    scheduler = dict(given("scheduler_options") or {})
    if not scheduler.keys() & _NO_DASHBOARD.keys():
        options["scheduler_options"] = scheduler | _NO_DASHBOARD
    options.setdefault("job_cls", _with_our_defaults(kind.job_cls))
    with _dask_scratch() as stand_in:
        if stand_in and not given("local_directory"):
            # The nodes would fail as this host did, and do not see its temporary folder.
            options["local_directory"] = "$(mktemp -d)"
        try:
            cluster = kind(**options)
        except (ValueError, TypeError, RuntimeError, OSError, ImportError, KeyError) as error:
            raise SettingsError(f"[cluster.options]: {_cause(error)}") from None
        try:
            yield cluster
        finally:
            with suppress(RuntimeError, OSError, AssertionError):
                cluster.close()


def _with_our_defaults(job_class: Any) -> type:
    """Add to the finished script, so that no option of the user's has to be read or replaced."""

    def job_script(job: Any) -> str:
        script: str = job_class.job_script(job)
        header = f"{job.job_header}\n"
        script = script.replace(header, f"{header}export HDF5_USE_FILE_LOCKING=FALSE\n", 1)
        command = script.rstrip().rpartition("\n")[2]
        if "distributed.cli.dask_worker" in command and "dashboard" not in command:
            return f"{script.rstrip()} --no-dashboard --dashboard-address 127.0.0.1:0\n"
        return script

    return type(job_class.__name__, (job_class,), {"job_script": job_script})


@contextmanager
def _dask_scratch() -> Iterator[str | None]:
    """Yield a stand-in for dask's scratch folder, without which it will not start, if need be."""
    try:
        usual = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        usual = usual if "dask-scratch-space" in str(usual) else usual / "dask-scratch-space"
        usual.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except OSError as error:
        problem = f"dask's scratch folder cannot be written ({error})"
    else:
        yield None
        return
    try:
        stand_in = tempfile.TemporaryDirectory(prefix="calnoise-", ignore_cleanup_errors=True)
    except OSError:
        raise CalnoiseError(f"{problem}; set TMPDIR to a folder that can") from None
    _log.info("Using %s, as %s.", stand_in.name, problem)
    with stand_in as folder, dask.config.set({"temporary-directory": folder}):
        yield folder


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
