"""The parts of Numba that are not public, and that the kernels rely on."""

import tempfile
import tomllib
from pathlib import Path

import numba
import pytest
from packaging.requirements import Requirement

from ctdenoise.kernels import cache, compiler, jit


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


def successor():
    """A kernel as a new process would get it."""
    return jit.kernel(lambda x: x + 1)


def is_loaded(value=1):
    function = successor()
    assert function(value) == value + 1
    return bool(function.stats.cache_hits)


@pytest.fixture
def chosen(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    cache._folders.cache_clear()
    yield tmp_path / "chosen"
    cache._folders.cache_clear()


def test_cached_code_is_used_only_for_its_own_types_and_while_it_is_whole(chosen):
    assert [is_loaded(), is_loaded()] == [False, True]
    (path,) = chosen.rglob("*.nbc")
    code = path.read_bytes()
    start = code.index(b"\0" * 16) + 64  # inside the object file, where unpickling notices nothing
    path.write_bytes(code[:start] + bytes(300) + code[start + 300 :])
    assert [is_loaded(), is_loaded(), is_loaded(1.5)] == [False, True, False]


def test_a_read_only_cache_serves_other_users_and_what_it_lacks_is_kept_at_home(chosen, monkeypatch):
    def writable(dir, make=tempfile.TemporaryFile):  # permissions would not stop root
        if chosen in dir.parents:
            raise PermissionError
        return make(dir=dir)

    assert not is_loaded()
    assert (chosen / "ctdenoise").stat().st_mode & 0o005 == chosen.stat().st_mode & 0o005
    monkeypatch.setattr(tempfile, "TemporaryFile", writable)
    cache._folders.cache_clear()
    assert [is_loaded(), is_loaded(1.5), is_loaded(1.5)] == [True, False, True]
    assert [len(list(Path(name).rglob("*.nbc"))) for name in ("chosen", "home")] == [1, 1]


def test_a_block_for_cached_kernels_compiles_nothing():
    doubled, results = numba.njit(lambda x: 2 * x), []
    with jit.cached_only():
        results.append(doubled(3))
    assert (results, doubled.signatures) == ([], [])
    assert doubled(3) == 6
