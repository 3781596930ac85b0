"""Two kinds of dask cluster: local workers, and somebody's scheduler. `batch` has the third."""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from calnoise.archive.child import environment
from calnoise.errors import CalnoiseError, SettingsError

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
}
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
NO_WORKER_DASHBOARD = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_RESTARTS = 5
_SCRATCH = "dask-scratch-space"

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
    scheduler = {"cls": Scheduler, "options": NO_DASHBOARD | {"host": "127.0.0.1", "port": 0}}
    with (
        dask.config.set(_UNWATCHED),
        quiet(),
        scratch_folder() as scratch,
        SpecCluster(scheduler=scheduler) as cluster,
        Client(cluster, set_as_default=False) as client,
        ExitStack() as stack,
    ):
        cluster.loop.add_callback(cluster.scheduler.http_server.stop)
        start = partial(_dask_worker, cluster.scheduler_address, count, scratch)
        started = [stack.enter_context(start())]

        def tend() -> None:
            """Start the nannies again if they were killed. They replace dead workers."""
            if (status := started[-1].poll()) is None:
                return
            if status >= 0 or len(started) > _RESTARTS:
                raise CalnoiseError(
                    f"worker processes cannot be kept running (status {status}); "
                    "'--scheduler synchronous' needs none"
                )
            started.append(stack.enter_context(start()))

        client.forward_logging("calnoise")
        yield Connection(client, tend, count)


@contextmanager
def _dask_worker(
    address: str, count: int, scratch: str | None
) -> Iterator[subprocess.Popen[bytes]]:
    """Run the command ``dask worker``. A ``LocalCluster`` would run the user's script again."""
    line = [sys.executable, "-P", "-m", "dask", "worker", address, *NO_WORKER_DASHBOARD]
    line += ["--nworkers", str(count), "--nthreads", "1", "--memory-limit", "0"]
    line += ["--host", "127.0.0.1", "--preload-nanny", "calnoise.archive.lifeline"]
    line += ["--local-directory", scratch] if scratch else []
    settings = {f"DASK_{key.upper().replace('.', '__')}": str(v) for key, v in _UNWATCHED.items()}
    settings["DASK_LOGGING__CALNOISE"] = str(_log.getEffectiveLevel() or logging.DEBUG)
    process = subprocess.Popen(
        line,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment() | settings,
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
    with quiet(), client:
        yield Connection(client)


@contextmanager
def scratch_folder() -> Iterator[str | None]:
    """Make sure that dask has a scratch folder. Yield the stand-in, if its own cannot be written.

    Dask will not start without one, although calnoise keeps nothing there.
    """
    import dask

    usual = "the temporary folder"
    try:
        usual = str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        if _SCRATCH not in usual:
            usual = str(Path(usual, _SCRATCH))
        Path(usual).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except OSError as error:
        problem = f"dask's scratch folder {usual} cannot be written ({error.strerror})"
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


@contextmanager
def quiet() -> Iterator[None]:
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
