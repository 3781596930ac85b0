"""A dask preload script that ends local workers when the run that started them ends.

The run holds the other end of our standard input, which closes however it ends, even by SIGKILL.
Left to dask, a worker that is starting or busy would outlive its scheduler by many seconds.
"""

import multiprocessing
import os
import threading
from contextlib import suppress

import psutil


def dask_setup(nanny: object) -> None:
    """Start watching. Dask calls this in the process that holds the nannies."""
    threading.Thread(target=_end_with_input, daemon=True).start()


def _end_with_input() -> None:
    os.read(0, 1)
    for worker in multiprocessing.active_children():
        children = []
        with suppress(psutil.Error):
            children = psutil.Process(worker.pid).children()
        worker.kill()
        for child in children:  # One that is stuck in C code does not notice the worker's end.
            with suppress(psutil.Error):
                child.kill()
        worker.join(2)
    os._exit(0)
