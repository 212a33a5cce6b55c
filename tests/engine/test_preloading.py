"""Kernels that are loaded or compiled beside the reading. Each run is in a process that has not imported Numba."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from helpers import voxels

import ctdenoise

# Prints what the first process compiled, and what was loaded or compiled after the preloader had finished.
WATCHED_RUN = """
import json, sys, threading, ctdenoise
from ctdenoise.engine.preloading import KernelPreloader
import ctdenoise.cli.filter, ctdenoise.workflows.filter.run
assert "numba" not in sys.modules

def versions(is_counted):
    modules = [module for name, module in sys.modules.items() if name.startswith("ctdenoise.kernels.")]
    found = {each for module in modules for each in vars(module).values() if hasattr(each, "signatures")}
    return {each.__name__ for each in found if is_counted(each)}

def wait(self, wait=KernelPreloader.wait):
    wait(self)
    global ready
    ready = versions(lambda each: each.signatures)

KernelPreloader.wait = wait
ctdenoise.filter_file(sys.argv[1], "out.nii", threads=2, force=True, dtype="float32", **json.loads(sys.argv[2]))
assert threading.active_count() == 1
late = versions(lambda each: each.signatures) - ready
print(json.dumps([sorted(versions(lambda each: each.stats.cache_misses)), sorted(late)]))
"""


def watched(scan, environment=os.environ, **options):
    words = [sys.executable, "-c", WATCHED_RUN, scan, json.dumps(options)]
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return map(set, json.loads(done.stdout))


def test_cached_kernels_are_loaded_before_the_filter_starts(scan):
    for options in ({}, {"dims": 2}, {"method": "geometric"}, {"method": "learned"}, {"method": "platero"}):
        expected = ctdenoise.denoise(ctdenoise.read(scan), **options)
        assert list(watched(scan, **options)) == [set(), set()]
        np.testing.assert_array_equal(voxels("out.nii"), expected.data)


def test_a_first_run_shares_the_compiling_and_compiles_only_what_it_needs(scan, tmp_path):
    compiled, late = watched(scan, os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
    assert {"load", "unload", "_reusing_tile"} <= compiled
    assert late == {"_tensor_tile"} and "_tensor_tile" not in compiled
    # One version of each: so the parts were compiled for the types that the kernel calls them with.
    kept = sorted(path.name.split("-")[0].split(".")[1] for path in tmp_path.glob("cache/**/*.nbc"))
    parts = ["add_fluxes", "add_fluxes", "compose_3d", "decompose_3d", "diffusivities", "store_tensor"]
    parts += ["add_east_faces", "edge_stop", "finish_row", "rows_around", "wide_products"]
    parts += ["removed_squares", "put_back_excess", "put_back_one_sign", "enter_sheets", "leave_sheets"]
    parts += ["rough_residual", "sum_along_rays", "remove_wedges", "add_change"]
    assert kept == sorted(["_reusing_tile", "_tensor_tile", "load", "unload", *parts])
    np.testing.assert_array_equal(voxels("out.nii"), ctdenoise.denoise(ctdenoise.read(scan)).data)


def test_the_default_filter_imports_no_part_of_scipy_that_is_slow_to_load(scan):
    ctdenoise.denoise(ctdenoise.read(scan))  # so that the kernels are in the cache
    script = "import sys, ctdenoise; ctdenoise.filter_file(sys.argv[1], 'out.nii.gz'); print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", script, scan], text=True).split())
    assert "numba" in modules and not modules & {"scipy.fft", "scipy.linalg", "scipy.ndimage", "scipy.special"}


def test_a_first_run_that_fails_leaves_no_process_behind(tmp_path):
    Path("bad.nii").write_text("not an image")
    script = """
import ctdenoise, subprocess
started, popen = [], subprocess.Popen
subprocess.Popen = lambda *words, **options: started.append(popen(*words, **options)) or started[-1]
try:
    ctdenoise.filter_file("bad.nii", "out.nii", threads=2)
except ctdenoise.InputError:
    print([each.returncode is not None for each in started])
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "[True]\n"


def test_a_helper_does_not_outlive_a_parent_that_is_killed():
    Path("helper.py").write_text("import time\ndef work(): print(1, flush=True); time.sleep(60); print('outlived')")
    script = """
import helper, subprocess
from ctdenoise.engine.preloading import subprocess_command
subprocess.run(subprocess_command(helper.work))
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as parent:
        assert parent.stdout.readline() == "1\n"
        parent.kill()
        assert parent.stdout.read() == ""  # it ends once the helper has closed it too
