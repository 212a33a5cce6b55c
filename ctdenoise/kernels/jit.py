"""How kernels are compiled and cached."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NoReturn

import numba
from numba.core import event

from ctdenoise.errors import ParameterError
from ctdenoise.kernels.cache import cache_folder
from ctdenoise.kernels.compiler import KernelCompiler

_log = logging.getLogger("ctdenoise")

# No reference counting: kernels allocate nothing. No fastmath: NaN marks a closed voxel.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS["pipeline_class"] = KernelCompiler
_may_compile = ContextVar("may_compile", default=True)
_config_lock = threading.Lock()


class _NotCached(Exception):
    pass


@contextmanager
def cached_only() -> Iterator[None]:
    """Leave the block at the first kernel that this thread would have to compile."""
    token = _may_compile.set(False)
    try:
        with suppress(_NotCached):
            yield
    finally:
        _may_compile.reset(token)


class _CompileListener(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        if not _may_compile.get():
            raise _NotCached
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("ctdenoise."):
            self.said = True
            _log.info("Compiling code at its first use here. `ctdenoise compile` builds all of it at once.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileListener())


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
                _log.debug("The cache of compiled code is unusable: %s", fault)
                with suppress(Exception):
                    store.flush()  # an empty index in place of a damaged one, so that the next save works
                return None

        return call

    def load_matching(types: tuple[Any, ...], context: Any) -> Any:
        # Two processes that save different versions of a kernel at once can pick the same file name.
        found = load(types, context)
        return found if found is not None and found.signature.args == types else None

    store.load_overload, store.save_overload = tolerant(load_matching), tolerant(save)


def _refuse_to_interpret(*_: object) -> NoReturn:
    raise ParameterError(
        "NUMBA_DISABLE_JIT is set, but ctdenoise's filters use vector instructions and run only when compiled. "
        "Unset it for this run."
    )


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return _refuse_to_interpret
    folder = cache_folder()
    with _config_lock:
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
        try:
            compiled = numba.njit(cache=folder is not None, **options, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = before
    _tolerate_cache_faults(compiled)
    return compiled


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entry point that Python calls. It releases the GIL."""
    return _cached(function)


def cached_routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A routine that is cached by itself, so that one process can compile it for a kernel that another compiles."""
    return _cached(function, no_cpython_wrapper=True)


def compile_routine(function: Any, *arguments: object) -> None:
    """For arguments like these, each given as an example or as its Numba type."""
    function.compile(tuple(each if isinstance(each, numba.types.Type) else numba.typeof(each) for each in arguments))


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop over a row or more, which only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A formula on vectors, which must end up inside its caller's loop."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
