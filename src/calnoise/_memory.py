"""Keep freed memory for reuse, and recognise a shortage, which libraries report in many ways."""

import errno
from contextlib import suppress
from functools import cache

# Empirical, in bytes of address space on x86-64 Linux. With less, the libraries cannot all be
# loaded, and OpenBLAS may retry an allocation for ever, deaf to signals. The leanest analysis takes
# 527 MB and a run without its report over 650 MB, so higher values would refuse what can succeed.
MIN_FOR_ANALYSIS = 520 * 10**6
MIN_FOR_RUN = 640 * 10**6

# What the dynamic loader, the thread library and C++ say when they get no memory.
_SYMPTOMS = ("failed to map segment", "cannot map zero-fill", "can't start new thread", "bad_alloc")


@cache
def keep_freed_memory() -> None:
    """Have the C library keep what one orbit frees for the next. Only the first call does anything.

    Otherwise it returns that memory to the system, which has to clear each page again. glibc keeps
    up to twice the largest block that was ever freed, if that was under 32 MiB: see the dynamic
    mmap threshold in ``man 3 mallopt``. So such a block is made and freed here. Its pages are never
    touched, and other C libraries are not affected.
    """
    with suppress(MemoryError):
        bytes(31 << 20)


def address_space_limit() -> int | None:
    """Return the limit that ``ulimit -v`` has set, in bytes; None if there is none."""
    with suppress(ImportError):
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        return None if limit == resource.RLIM_INFINITY else limit
    return None


def is_memory_shortage(error: BaseException | None) -> bool:
    """Return whether an error, or one that led to it, shows that memory has run out."""
    while error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        if address_space_limit() and any(symptom in str(error) for symptom in _SYMPTOMS):
            return True
        error = error.__cause__ or error.__context__
    return False


def shortage_message() -> str:
    """Return one line that says that memory is short, with the limit if there is one."""
    if limit := address_space_limit():
        return (
            f"memory is short: the address space is limited to {limit // 10**6} MB (ulimit -v); "
            "allow 1 GB a process, or 2 GB for a long mission"
        )
    return "memory is short; allow 1 GB a worker, or use fewer workers"
