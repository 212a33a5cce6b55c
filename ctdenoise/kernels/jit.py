"""How kernels are compiled, and where the machine code is cached."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import numba
from numba.core import event

from ctdenoise.errors import ParameterError
from ctdenoise.kernels.compiler import KernelCompiler
from ctdenoise.kernels.cpu import target_cpu

_log = logging.getLogger("ctdenoise")

# No reference counting: kernels allocate nothing. No fastmath: NaN marks a closed voxel.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS["pipeline_class"] = KernelCompiler


def _cache_roots() -> Iterator[tuple[Path, bool]]:
    """Candidates, each with whether other users could have made it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "ctdenoise", False
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user.is_absolute() and user.parent.is_dir():
        yield user / "ctdenoise", False
    with_owner = f"ctdenoise-{os.getuid()}" if hasattr(os, "getuid") else "ctdenoise"
    yield Path(os.environ.get("TMPDIR") or "/tmp") / with_owner, True


@cache
def cache_folder() -> str | None:
    # Numba notices a change in a kernel's own file only, and a cluster's CPUs share one home folder.
    digest = hashlib.sha256(target_cpu().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    for root, is_shared in _cache_roots():
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if is_shared and hasattr(os, "getuid") and root.lstat().st_uid != os.getuid():
                continue  # the cache is code: never load someone else's
            folder = root / digest.hexdigest()[:16]
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


class _SayCompiling(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("ctdenoise."):
            self.said = True
            _log.info("Compiling a kernel at its first use here. `ctdenoise compile` builds all of them at once.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _SayCompiling())


def _tolerate_cache_faults(dispatcher: Any) -> None:
    """A full disk or a damaged cache costs a compilation, never the run."""
    store = dispatcher._cache
    # The public loader first imports all that Numba can compile, SciPy included, which takes a quarter of a second.
    # Cached kernels need none of it.
    load, save = getattr(store, "_load_overload", store.load_overload), store.save_overload

    def tolerant(action: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                return action(*arguments)
            except Exception as fault:
                _log.debug("The kernel cache is unusable: %s", fault)
                with suppress(Exception):
                    store.flush()  # an empty index in place of a damaged one, so that the next save works
                return None

        return call

    store.load_overload, store.save_overload = tolerant(load), tolerant(save)


def _refuse_to_interpret(*_: object) -> NoReturn:
    raise ParameterError(
        "NUMBA_DISABLE_JIT is set, but ctdenoise's kernels use vector instructions and run only when compiled. "
        "Unset it for this run."
    )


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entry point that Python calls. It releases the GIL."""
    if numba.config.DISABLE_JIT:
        return _refuse_to_interpret
    folder = cache_folder()
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        compiled = numba.njit(cache=folder is not None, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before
    _tolerate_cache_faults(compiled)
    return compiled


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop over a row or more, which only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A formula on vectors, which must end up inside its caller's loop."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
