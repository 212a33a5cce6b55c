"""How kernels are compiled and cached."""

import hashlib
import logging
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NoReturn

import llvmlite
import numba
from numba.core import event
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from ctdenoise.errors import ParameterError
from ctdenoise.kernels.cache import load_code, save_code
from ctdenoise.kernels.compiler import KernelCompiler

_log = logging.getLogger("ctdenoise")

# No reference counting: kernels allocate nothing. No fastmath: NaN marks a closed voxel.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS["pipeline_class"] = KernelCompiler
_may_compile = ContextVar("may_compile", default=True)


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


class _KernelCache(NullCache):
    """In place of Numba's own, which checks no file for damage and reads no folder that it cannot write to.

    Its loader also first imports all that Numba can compile, SciPy included, which takes a quarter of a second.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _name(self, types: Any, codegen: Any) -> str:
        """Each version of a kernel has a file of its own, so processes that save at once cannot mix them up."""
        function = self._function
        closure = dumps([cell.cell_contents for cell in function.__closure__ or ()])
        made_by = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag, codegen.magic_tuple()
        key = repr((str(types), closure, function.__code__.co_firstlineno, function.__code__.co_code, made_by))
        module = function.__module__.rpartition(".")[2]
        return f"{module}.{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"

    def load_overload(self, types: Any, context: Any) -> Any:
        try:
            code = load_code(self._name(types, context.codegen()))
            found = code and CompileResult._rebuild(context, *pickle.loads(code))
            return found if found and found.signature.args == tuple(types) else None
        except Exception as fault:  # it costs a compilation, never the run
            _log.debug("The cache of compiled code is unusable: %s", fault)
            return None

    def save_overload(self, types: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # addresses hold in this process only
            save_code(self._name(types, compiled.codegen), dumps(compiled._reduce()))


def _refuse_to_interpret(*_: object) -> NoReturn:
    raise ParameterError(
        "NUMBA_DISABLE_JIT is set, but ctdenoise's filters use vector instructions and run only when compiled. "
        "Unset it for this run."
    )


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return _refuse_to_interpret
    compiled = numba.njit(**options, **_OPTIONS)(function)
    compiled._cache = _KernelCache(function)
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
