"""Two kinds of dask cluster: local workers, and somebody's scheduler. `batch` has the third."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from calnoise.archive.attempts import Deputies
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
    "distributed.scheduler.active-memory-manager.start": False,
    # Its one worker cannot be lost, and must not be given up after the process was suspended.
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.idle-timeout": None,
    "distributed.worker.lifetime.duration": None,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "1h",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
}
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
_SCRATCH = "dask-scratch-space"

_log = logging.getLogger("calnoise")


class Connection(NamedTuple):
    """A dask client, and what to call now and then to keep its workers coming."""

    client: Any
    tend: Callable[[], None] = lambda: None
    workers: int = 0
    """The number of local worker processes; 0 for others."""


def available_cpus() -> int:
    """Return the CPUs that the affinity, the container and the batch system all allow."""
    from dask.system import cpu_count

    given = [os.environ.get(name, "") for name in _ALLOCATIONS]
    return min([cpu_count(), *(int(text) for text in given if text.isdecimal() and int(text))])


@contextmanager
def local_cluster(workers: int | None, most: int) -> Iterator[Connection]:
    """Run a cluster in this process, reachable only from this host, with processes for the work.

    Its one dask worker has a thread for each of those processes. Dask's nannies are not used: the
    work would need a child process below each of them all the same, to keep the time limit, and
    with two workers they took 3 s longer to start, which is 10 % of a run over 500 gzipped orbits.
    """
    count = min(workers or available_cpus(), most)
    _log.info("Starting %d worker process%s.", count, "es" * (count > 1))
    with closing(Deputies(count)) as deputies:
        deputies.start()  # First, so that their imports and ours run side by side.
        import dask
        from distributed import Client, Scheduler, SpecCluster, Worker

        private = NO_DASHBOARD | {"host": "127.0.0.1", "port": 0}
        scheduler = {"cls": Scheduler, "options": private}
        worker = {"cls": Worker, "options": private | {"nthreads": count, "memory_limit": 0}}
        with (
            dask.config.set(_UNWATCHED),
            quiet(),
            scratch_folder(),
            SpecCluster(scheduler=scheduler, workers={"local": worker}) as cluster,
            Client(cluster, set_as_default=False) as client,
            closing(deputies),  # Before the worker closes, which waits for its threads.
        ):
            cluster.workers["local"].extensions[Deputies.NAME] = deputies
            for server in (cluster.scheduler, cluster.workers["local"]):
                cluster.loop.add_callback(server.http_server.stop)
            yield Connection(client, workers=count)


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
