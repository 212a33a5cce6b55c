"""Diffusion filters that denoise low-dose CT, radiographs, micro-CT and MR. For research, not diagnosis."""

from importlib import import_module
from typing import TYPE_CHECKING

from ctdenoise.errors import CtdenoiseError, CtdenoiseWarning, InputError, OutputError, ParameterError
from ctdenoise.version import __version__

if TYPE_CHECKING:
    from ctdenoise.engine.api import denoise
    from ctdenoise.formats.reading import read
    from ctdenoise.formats.writing import write
    from ctdenoise.image.volume import Volume
    from ctdenoise.simulate.phantoms import phantom
    from ctdenoise.workflows.batch.run import batch
    from ctdenoise.workflows.bench.run import bench, harm
    from ctdenoise.workflows.choose_parameters import choose_parameters
    from ctdenoise.workflows.evaluate import evaluate
    from ctdenoise.workflows.filter.run import filter_file
    from ctdenoise.workflows.info import info
    from ctdenoise.workflows.simulate import phantom_file, simulate_file, simulate_lowdose
    from ctdenoise.workflows.study.create import create_study
    from ctdenoise.workflows.study.score import score_study
    from ctdenoise.workflows.training import train

__all__ = [
    "CtdenoiseError",
    "CtdenoiseWarning",
    "InputError",
    "OutputError",
    "ParameterError",
    "Volume",
    "__version__",
    "batch",
    "bench",
    "choose_parameters",
    "create_study",
    "denoise",
    "evaluate",
    "filter_file",
    "harm",
    "info",
    "phantom",
    "phantom_file",
    "read",
    "score_study",
    "simulate_file",
    "simulate_lowdose",
    "train",
    "write",
]

# Imported on first use, so that `ctdenoise --help` does not wait for NumPy and Numba.
_HOMES = {
    "Volume": "image.volume",
    "batch": "workflows.batch.run",
    "bench": "workflows.bench.run",
    "choose_parameters": "workflows.choose_parameters",
    "create_study": "workflows.study.create",
    "denoise": "engine.api",
    "evaluate": "workflows.evaluate",
    "filter_file": "workflows.filter.run",
    "harm": "workflows.bench.run",
    "info": "workflows.info",
    "phantom": "simulate.phantoms",
    "phantom_file": "workflows.simulate",
    "read": "formats.reading",
    "score_study": "workflows.study.score",
    "simulate_file": "workflows.simulate",
    "simulate_lowdose": "workflows.simulate",
    "train": "workflows.training",
    "write": "formats.writing",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'ctdenoise' has no attribute {name!r}")
    from ctdenoise.public import public_function

    found = getattr(import_module(f"ctdenoise.{_HOMES[name]}"), name)
    return globals().setdefault(name, found if isinstance(found, type) else public_function(found))


def __dir__() -> list[str]:
    return __all__
