"""The cores, memory and disk space that a run may use."""

import os
import shutil
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController

from fastgibbs.data import limits
from fastgibbs.errors import FastgibbsWarning, InputError
from fastgibbs.store.layout import existing_parent
from fastgibbs.store.settings import whole_number

_CONTROL_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

_blas_lock = threading.Lock()
_blas_limits = ExitStack()
_blas_users = 0


def thread_budget(threads: int | None) -> int:
    """The number of cores to use in all: `threads`, or else those on which this process may run."""
    if threads is not None:
        return whole_number("threads", threads, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, and leave a chain's threads to the transforms and the kernels.

    BLAS rounds differently with each thread count, and its idle threads spin on the cores that the transforms need.
    The limit is the whole process's, so the last user to leave restores the old one.
    """
    global _blas_users
    with _blas_lock:
        _blas_limits.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limits.close()


def available_memory() -> int:
    """The bytes that this process can still take, also within the nested control groups of a batch job."""
    room = [limits.available_memory()]
    for limit_file in _memory_limit_files():
        with suppress(OSError, ValueError):  # absent, or "max"
            room.append(int(limit_file.read_text()) - psutil.Process().memory_info().rss)
    return max(0, min(room))


def _memory_limit_files() -> Iterator[Path]:
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            for group in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
                if controllers == "":
                    yield _CONTROL_GROUPS / group / "memory.max"
                elif controllers == "memory":
                    yield _CONTROL_GROUPS / "memory" / group / "memory.limit_in_bytes"


def require_memory(needed: int) -> None:
    """Refuse a job that would be killed for lack of memory."""
    if needed > (available := available_memory()):
        raise InputError(
            f"this run needs about {readable_size(needed)} of memory, and {readable_size(available)} is available. "
            "Use fewer chains, a lower Nside or lmax, or a lighter preconditioner, or ask for more memory."
        )


def warn_if_too_large(store: Path, needed: int) -> None:
    """Warn if the disk lacks the room; space may yet be freed, and a full disk loses nothing."""
    free = shutil.disk_usage(store if store.exists() else existing_parent(store)).free
    if needed > free:
        warnings.warn(
            f"store {store} will not fit: it needs up to {readable_size(needed)}, and its disk has "
            f"{readable_size(free)} free. Free some space, or start with a larger thin_maps.",
            FastgibbsWarning,
            stacklevel=4,
        )


def readable_size(size: float) -> str:
    """A number of bytes, as in "1.2 GB"."""
    for unit in ("kB", "MB", "GB", "TB"):  # noqa: B007
        size /= 1000
        if size < 1000:
            break
    return f"{size:.1f} {unit}"
