"""The three kinds of dask cluster: local workers, somebody's scheduler, and a batch system."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any, NamedTuple

from calnoise.config import Cluster
from calnoise.errors import CalnoiseError, SettingsError

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_ALLOCATIONS = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
    "NSLOTS",
)
# Nobody watches a private cluster, and its monitors would take time from the workers.
_UNWATCHED = {
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.allowed-failures": 2,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "1h",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    # By default a nanny has malloc give memory back at once, to be fetched again for each orbit.
    "distributed.nanny.pre-spawn-environ": {"MALLOC_TRIM_THRESHOLD_": None},
}
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
_NO_WORKER_DASHBOARD = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_RESTARTS = 5

_log = logging.getLogger("calnoise")


class Connection(NamedTuple):
    """A dask client, and what to call now and then to keep its workers coming."""

    client: Any
    tend: Callable[[], None] = lambda: None
    workers: int = 0
    """The number of local workers; 0 for others."""


def available_cpus() -> int:
    """Return the CPUs that the affinity, the container and the batch system all allow."""
    from dask.system import cpu_count

    given = [os.environ.get(name, "") for name in _ALLOCATIONS]
    return min([cpu_count(), *(int(text) for text in given if text.isdecimal() and int(text))])


@contextmanager
def local_cluster(workers: int | None, most: int) -> Iterator[Connection]:
    """Run single-threaded workers on this host, reachable only from this host."""
    import dask
    from distributed import Client, Scheduler, SpecCluster

    count = min(workers or available_cpus(), most)
    _log.info("Starting %d worker process%s.", count, "es" * (count > 1))
    scheduler = {"cls": Scheduler, "options": _NO_DASHBOARD | {"host": "127.0.0.1", "port": 0}}
    with (
        dask.config.set(_UNWATCHED),
        _quiet(),
        SpecCluster(scheduler=scheduler) as cluster,
        Client(cluster, set_as_default=False) as client,
        ExitStack() as stack,
    ):
        cluster.loop.add_callback(cluster.scheduler.http_server.stop)
        started = [stack.enter_context(_dask_worker(cluster.scheduler_address, count))]

        def tend() -> None:
            """Start the nannies again if they were killed. They replace dead workers."""
            if (status := started[-1].poll()) is None:
                return
            if status >= 0 or len(started) > _RESTARTS:
                raise CalnoiseError(
                    f"worker processes cannot be kept running (status {status}); "
                    "'--scheduler synchronous' needs none"
                )
            started.append(stack.enter_context(_dask_worker(cluster.scheduler_address, count)))

        client.forward_logging("calnoise")
        yield Connection(client, tend, count)


@contextmanager
def _dask_worker(address: str, count: int) -> Iterator[subprocess.Popen[bytes]]:
    """Run the command ``dask worker``. A ``LocalCluster`` would run the user's script again."""
    line = [sys.executable, "-P", "-m", "dask", "worker", address, *_NO_WORKER_DASHBOARD]
    line += ["--nworkers", str(count), "--nthreads", "1", "--memory-limit", "0"]
    line += ["--host", "127.0.0.1", "--preload-nanny", "calnoise.archive.lifeline"]
    settings = {f"DASK_{key.upper().replace('.', '__')}": str(v) for key, v in _UNWATCHED.items()}
    settings["DASK_LOGGING__CALNOISE"] = str(_log.getEffectiveLevel() or logging.DEBUG)
    settings["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    process = subprocess.Popen(
        line,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | ONE_THREAD | settings,
        start_new_session=True,  # Ctrl-C is for this process, which then ends the workers.
    )
    try:
        yield process
    finally:
        with suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=3)  # Closes the lifeline, and waits for the whole family.
        process.kill()
        process.wait()


@contextmanager
def existing_cluster(address: str) -> Iterator[Connection]:
    """Connect to a scheduler that somebody else started, and leave it running."""
    from distributed import Client

    try:
        client = Client(address, set_as_default=False, timeout=10)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise SettingsError(f"no dask scheduler answers at {address}: {error}") from None
    with _quiet(), client:
        yield Connection(client)


@contextmanager
def batch_cluster(settings: Cluster) -> Iterator[Connection]:
    """Submit worker jobs through dask-jobqueue, and cancel them at the end."""
    try:
        kind = getattr(import_module("dask_jobqueue"), f"{settings.kind.upper()}Cluster")
    except ImportError:
        raise SettingsError(
            "a [cluster] table needs dask-jobqueue: install calnoise with its 'cluster' extra"
        ) from None
    from distributed import Client

    with _quiet():
        try:
            cluster = kind(**batch_options(settings))
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            raise SettingsError(f"[cluster.options]: {_cause(error)}") from None
        last = -float("inf")

        async def submit() -> None:
            cluster.scale(jobs=settings.jobs)
            await cluster

        def tend() -> None:
            """Submit the jobs, and later others for those that ran out of time."""
            nonlocal last
            if time.monotonic() - last > 60:
                last = time.monotonic()
                try:
                    cluster.sync(submit)
                except (RuntimeError, OSError) as error:
                    message = f"{settings.kind} did not take the job: {_cause(error)}"
                    raise SettingsError(message) from None

        try:
            with Client(cluster, set_as_default=False) as client:
                tend()
                _log.info("Submitted %d %s job(s).", settings.jobs, settings.kind)
                yield Connection(client, tend)
        finally:
            with suppress(RuntimeError, OSError, AssertionError):
                cluster.close()


def batch_options(settings: Cluster) -> dict[str, Any]:
    """Return the user's options for dask-jobqueue, with one thread to a worker and no dashboard."""
    import dask

    options = dict(settings.options)
    if "cores" in options:
        options.setdefault("processes", options["cores"])
    variables = ONE_THREAD | {"HDF5_USE_FILE_LOCKING": "FALSE"}
    exports = [f"export {name}={value}" for name, value in variables.items()]
    for key, ours in (
        ("job_script_prologue", exports),
        ("worker_extra_args", _NO_WORKER_DASHBOARD),
    ):
        own = options.get(key, dask.config.get(f"jobqueue.{settings.kind}.{key}", None) or [])
        options[key] = [*ours, *([own] if isinstance(own, str) else own)]
    options["scheduler_options"] = _NO_DASHBOARD | dict(options.get("scheduler_options", {}))
    return options


def _cause(error: BaseException) -> str:
    return " ".join(str(error.__cause__ or error).split())


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep dask's own account of lost workers out of the log: ours names the file."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado.application")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
