"""The decorators that make a kernel: serial, ``nogil``, and cached where that is possible."""

import gc
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile ``function`` with numba on first use.

    Division by zero gives NaN or infinity, as in numpy. Numba's cache watches only the file that
    holds a kernel, so a kernel calls only kernels of its own file. One whose name begins with an
    underscore is compiled only as a part of its callers, which is quicker.
    """
    return _compile_lazily(function, fastmath=False)


def summing_kernel(function: _Function) -> _Function:
    """Like `kernel`, but sums may be reordered, which lets them use vector instructions.

    Numba compiles its helpers anew for each decorator and each way to make an array. So the
    analysis keeps to this decorator and to ``np.zeros`` wherever they do no harm.
    """
    return _compile_lazily(function, fastmath={"reassoc", "contract"})


def _compile_lazily(function: _Function, fastmath: bool | set[str]) -> _Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    options["no_cfunc_wrapper"] = True  # Never needed, and it takes time to compile.
    if function.__name__.startswith("_"):
        return register_jitable(**options)(function)
    try:
        dispatcher: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install nor the home folder can be written.
        dispatcher = numba.njit(**options)(function)
    if dispatcher is not function:  # With NUMBA_DISABLE_JIT it is.
        _turns(dispatcher.stats.cache_path).kernels.add(dispatcher)
    return dispatcher


class _Turns(event.Listener):
    """Lets one process at a time fill a cache folder; the others then load what it wrote.

    Numba does not lock its cache, and two writers can file code under the wrong signature. It
    looks a kernel up, compiles it and saves it under its compiler lock, so the folder is locked
    for as long. A process that finds all it needs in the cache locks nothing.
    """

    def __init__(self, folder: str | None) -> None:
        self.kernels: set[object] = set()
        self._folder = folder
        self._filling = folder is not None and not any(Path(folder).glob("*.nbi"))
        self._depth = 0
        self._descriptor: int | None = None

    def on_start(self, event: Any) -> None:
        if event.kind == "numba:compiler_lock":
            self._depth += 1
        elif event.data["dispatcher"] in self.kernels:
            self._filling = True
        if self._filling:
            _announce()
        if self._filling and self._folder and self._descriptor is None:
            with suppress(ImportError, OSError):  # Some systems have no locks.
                import fcntl

                self._descriptor = os.open(self._folder, os.O_RDONLY)
                fcntl.flock(self._descriptor, fcntl.LOCK_EX)

    def on_end(self, event: Any) -> None:
        if event.kind == "numba:compiler_lock":
            self._depth -= 1
        if self._depth <= 0 and self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


class _CollectorPause(event.Listener):
    """Pauses Python's garbage collector while a kernel is compiled.

    The compiler makes so many objects that the collector would walk the whole heap again and again.
    """

    _paused_for: object = None

    def on_start(self, event: Any) -> None:
        if gc.isenabled() and event.data["dispatcher"].py_func.__module__.startswith("calnoise."):
            self._paused_for = event.data["dispatcher"]
            gc.disable()

    def on_end(self, event: Any) -> None:
        if event.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.collect(1)  # Survivors then go straight to the oldest generation.
            gc.enable()


event.register("numba:compile", _CollectorPause())


@cache
def _turns(folder: str | None) -> _Turns:
    turns = _Turns(folder)
    event.register("numba:compiler_lock", turns)
    event.register("numba:compile", turns)
    return turns


@cache
def _announce() -> None:
    message = "Compiling the numerical kernels; later runs load them from a cache."
    logging.getLogger("calnoise").info(message)
