"""Diffusion filters that denoise low-dose CT, radiographs, micro-CT and MR. For research, not diagnosis."""

from importlib import import_module
from typing import TYPE_CHECKING

from ctdenoise.errors import CtdenoiseError, CtdenoiseWarning, InputError, OutputError, ParameterError
from ctdenoise.version import __version__

if TYPE_CHECKING:
    from ctdenoise.filters.api import denoise
    from ctdenoise.io.reading import read
    from ctdenoise.io.writing import write
    from ctdenoise.volume import Volume

__all__ = [
    "CtdenoiseError",
    "CtdenoiseWarning",
    "InputError",
    "OutputError",
    "ParameterError",
    "Volume",
    "__version__",
    "denoise",
    "read",
    "write",
]

# Imported on first use, so that `ctdenoise --help` does not wait for NumPy and Numba.
_HOMES = {
    "Volume": "volume",
    "denoise": "filters.api",
    "read": "io.reading",
    "write": "io.writing",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'ctdenoise' has no attribute {name!r}")
    return getattr(import_module(f"ctdenoise.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
