"""The CPUs and memory that this process may use, and a pool of threads."""

import math
import os
import re
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self, TypeVar

from ctdenoise.errors import MessageOption, ParameterError

Item = TypeVar("Item")
Result = TypeVar("Result")

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
# Address space: a thread's stack and heap, and the libraries that are imported when first needed.
_THREAD_BYTES, _LATER_LIBRARY_BYTES = 72 * 2**20, 128 * 2**20
_SIZE_UNITS = {"": 1, "K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _cgroup_folders(controller: str) -> list[Path]:
    """This process's cgroup and each one above it. Version 2 has the one controller ""."""
    found = []
    for line in _text(OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            found += [CGROUP_ROOT / top / part for top in {controller, controllers} for part in (own, *own.parents)]
    return found


def _cgroup_numbers(controller: str, *names: str) -> list[list[int]]:
    """The numbers in these control files, for each cgroup that sets a limit."""
    each = [" ".join(_text(folder / name) for name in names).split() for folder in _cgroup_folders(controller)]
    return [list(map(int, words)) for words in each if words and all(map(str.isdecimal, words))]


def _variable(name: str) -> int:
    """0 when it is not set to a whole number."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _own_status(name: str) -> int | None:
    found = re.search(rf"{name}:\s+(\d+)", _text(Path("/proc/self/status")))
    return int(found[1]) * 1024 if found else None


def usable_cpus() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = _cgroup_numbers("", "cpu.max") + _cgroup_numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    shares = [math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2]
    return max(1, min([count, *shares, _variable("SLURM_CPUS_PER_TASK") or count]))


def _slurm_memory() -> int:
    """SLURM may enforce this by watching the job, without a cgroup. 0 is no limit."""
    per_cpu = _variable("SLURM_MEM_PER_CPU") * (_variable("SLURM_CPUS_ON_NODE") or usable_cpus())
    return (_variable("SLURM_MEM_PER_NODE") or per_cpu) * 2**20


def _address_space() -> int:
    """What `ulimit -v` leaves to be resident, since libraries and threads map far more than they touch."""
    if sys.platform == "win32":
        return 0
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return 0
    untouched = (_own_status("VmSize") or 0) - (_own_status("VmRSS") or 0)
    to_come = min(_LATER_LIBRARY_BYTES + _THREAD_BYTES * (usable_cpus() - 1), limit // 3)
    return max(1, limit - untouched - to_come)


def usable_memory() -> int | None:
    """Bytes that the machine, the cgroup, SLURM and `ulimit -v` allow, or None where the system does not say."""
    files = _cgroup_numbers("", "memory.max") + _cgroup_numbers("memory", "memory.limit_in_bytes")
    files += _cgroup_numbers("", "memory.high")  # beyond which the process is not killed, but slowed to a crawl
    limits = [*(numbers[0] for numbers in files), *filter(None, (_slurm_memory(), _address_space()))]
    if free := re.search(r"MemAvailable:\s+(\d+)", _text(Path("/proc/meminfo"))):
        limits.append(int(free[1]) * 1024)
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", {}):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=None)


def resident_memory(peak: bool = False) -> int | None:
    """This process's resident size in bytes, now or at its largest, where the system says."""
    return _own_status("VmHWM" if peak else "VmRSS")


def thread_count(requested: int | None) -> int:
    given = os.environ.get("CTDENOISE_THREADS", "").strip() if requested is None else str(requested)
    if not given:
        return usable_cpus()
    if not given.isdecimal() or int(given) < 1:
        raise ParameterError(
            "The thread count (",
            MessageOption("threads"),
            f" or CTDENOISE_THREADS) is {given!r}. Give a whole number from 1 up.",
        )
    return int(given)


def parse_size(size: str | int) -> int:
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([KMGT]?)I?B?", str(size).strip().upper())
    if not found or float(found[1]) == 0:
        raise ParameterError(MessageOption("max_memory"), f" is {size!r}. Give a size such as 600M or 2G.")
    return int(float(found[1]) * _SIZE_UNITS[found[2]])


def format_size(size: float) -> str:
    """Rounded up, in a form that `parse_size` reads."""
    return f"{math.ceil(size / 2**20)}M" if size < 2**32 else f"{math.ceil(10 * size / 2**30) / 10}G"


class Workers:
    """Threads that live for one job, so that a later fork inherits none."""

    def __init__(self, threads: int | None = None) -> None:
        self.count = thread_count(threads)
        self._executor = ThreadPoolExecutor(self.count - 1) if self.count > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._executor:
            self._executor.shutdown()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Results in order. The calling thread works too, which saves a hand-over per call."""
        todo = list(enumerate(items))[::-1]
        results: dict[int, Result] = {}

        def work() -> None:
            try:
                while True:
                    try:
                        index, item = todo.pop()
                    except IndexError:
                        return
                    results[index] = function(item)
            finally:
                todo.clear()  # after a fault or Ctrl-C, the other threads stop too

        helpers = min(self.count, len(todo)) - 1
        futures = [self._executor.submit(work) for _ in range(helpers)] if self._executor else []
        work()
        for future in futures:
            future.result()
        return [results[index] for index in range(len(results))]
