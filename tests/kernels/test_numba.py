"""The parts of Numba that are not public, and that the kernels rely on."""

import tomllib
from pathlib import Path
from types import SimpleNamespace

import numba
from packaging.requirements import Requirement

from ctdenoise.kernels import compiler, jit, transfer


def test_no_numba_is_allowed_that_is_newer_than_the_tested_one():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
    (allowed,) = (each.specifier for each in map(Requirement, project["dependencies"]) if each.name == "numba")
    assert numba.__version__ in allowed
    assert f"{numba.version_info.major}.{numba.version_info.minor + 1}" not in allowed


def test_the_passes_that_are_left_out_exist():
    names = set()

    class Listing(compiler.Compiler):
        def define_pipelines(self):
            pipelines = super().define_pipelines()
            names.update(each[0].name() for pipeline in pipelines for each in pipeline.passes)
            return pipelines

    assert numba.njit(pipeline_class=Listing)(lambda: 1)() == 1
    assert names >= compiler._UNUSED_PASSES


def test_the_quick_loader_exists():
    assert callable(transfer.load._cache._load_overload)


def test_cached_code_for_other_types_is_not_used():
    found = SimpleNamespace(signature=numba.none(numba.int64))
    store = SimpleNamespace(load_overload=lambda *_: found, save_overload=None)  # without the quick loader
    jit._tolerate_cache_faults(SimpleNamespace(_cache=store))
    assert store.load_overload((numba.int64,), None) is found
    assert store.load_overload((numba.float32,), None) is None


def test_a_block_for_cached_kernels_compiles_nothing():
    doubled, results = numba.njit(lambda x: 2 * x), []
    with jit.cached_only():
        results.append(doubled(3))
    assert (results, doubled.signatures) == ([], [])
    assert doubled(3) == 6
