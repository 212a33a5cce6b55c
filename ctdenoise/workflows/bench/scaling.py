"""Time and memory against size and threads, and the whole command against a SimpleITK script."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from ctdenoise.errors import CtdenoiseError
from ctdenoise.formats.reading import read
from ctdenoise.formats.writing import ImageOutput, write
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Storage, Volume
from ctdenoise.system.resources import Workers
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.workflows.bench.common import BenchRun, median_and_range, run_plan, time_interleaved
from ctdenoise.workflows.simulate import simulate_lowdose

_MEASURED_RUN = """
import json, sys, ctdenoise
from ctdenoise.system.resources import resident_memory
report = ctdenoise.filter_file(sys.argv[1], sys.argv[2], threads=int(sys.argv[3]), iterations=6, force=True)
print(json.dumps([report["seconds"]["total"], resident_memory(peak=True)]))
"""
_COPY_SCRIPT = "import sys, ctdenoise; ctdenoise.write(ctdenoise.read(sys.argv[1]), sys.argv[2], force=True)"
_ITK_SCRIPT = """
import sys, SimpleITK as sitk
sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(int(sys.argv[3]))
image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(sys.argv[1]), sitk.sitkFloat32)
smooth = sitk.CurvatureAnisotropicDiffusion(image, min(image.GetSpacing()) / 17, 3.0, numberOfIterations=5)
sitk.WriteImage(sitk.Cast(smooth, sitk.sitkInt16), sys.argv[2])
"""


class _RepeatedVolume(Source):
    """A volume, back and forth along z for as long as is wanted."""

    def __init__(self, volume: Volume, depth: int) -> None:
        plain = Volume.from_array(volume.data, volume.spacing)._header
        super().__init__(replace(plain, shape=(depth, *plain.shape[1:]), storage=Storage(np.dtype("f4"))))
        self._planes = np.nan_to_num(np.concatenate([volume.data, volume.data[::-1]]))

    def _stored(self, first: int, end: int) -> Array:
        return self._planes.take(range(first, end), axis=0, mode="wrap")

    def save(self, path: Path) -> Path:
        with StagedOutputs(force=True) as outputs:
            ImageOutput(outputs, path, self, dtype="int16" if self.is_ct or not path.suffix else None).add_all(
                self, "bench", ""
            )
        return path


def _python(*arguments: Any, **environment: str) -> str:
    words = [sys.executable, *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, check=False, env=os.environ | environment)
    if done.returncode:
        raise CtdenoiseError(f"A benchmark run failed: {done.stderr.strip().splitlines()[-1:]}")
    return done.stdout


def _by_size(bench: BenchRun, volume: Volume, usual: int, folder: Path) -> None:
    rows = []
    for depth in (max(1, usual // 3), usual, 3 * usual, 10 * usual):
        path, voxels = _RepeatedVolume(volume, depth).save(folder / "in.nii"), depth * volume.data[0].size
        runs = [
            json.loads(_python("-c", _MEASURED_RUN, path, folder / "out.nii", bench.workers.count))
            for _ in range(bench.repeats)
        ]
        peak = max(run[1] for run in runs) / 2**20 if runs[0][1] else None
        nanoseconds = median_and_range("ns_per_voxel", np.array([1e9 * run[0] / voxels for run in runs]))
        rows.append({"slices": depth, **nanoseconds, "peak_mb": peak, "float32_volume_mb": 4 * voxels / 2**20})
    for row in rows:
        row["over_usual"] = row["ns_per_voxel"] / rows[1]["ns_per_voxel"]
    bench.table("size", "Size", rows, "HDCS with 6 exact iterations from .nii to .nii, each in a process of its own.")
    for key, label in (("ns_per_voxel", "ns for each voxel"), ("peak_mb", "peak memory, MB")):
        curve = [row["slices"] for row in rows], [row[key] for row in rows]
        bench.plot(f"Size: {label}", "slices", label, {"hdcs": curve}, log_x=True)


def _by_threads(bench: BenchRun, volume: Volume) -> None:
    def run(count: int) -> None:
        with Workers(count) as workers:
            run_plan(replace(plan, scan=replace(plan.scan, threads=count)), workers)

    plan, most = bench.plan(volume.data, volume.spacing, "hdcs", iterations=10), bench.workers.count
    counts = sorted({most, *(2**k for k in range(most.bit_length()))})
    times = time_interleaved({str(count): partial(run, count) for count in counts}, bench.repeats)
    rows = [{"threads": int(count), **median_and_range("speedup", times["1"] / each)} for count, each in times.items()]
    bench.table("threads", "Threads", rows, "HDCS with 10 exact iterations, against one thread.")


def _whole_command(bench: BenchRun, volume: Volume, depth: int, folder: Path) -> None:
    series, threads = _RepeatedVolume(volume, depth).save(folder / "series"), bench.workers.count
    loaded = read(series)

    def command(*arguments: Any) -> Callable[..., str]:
        return partial(_python, "-m", "ctdenoise", *arguments, "--force", "--threads", threads)

    filtered, noisy = folder / "a.nii.gz", folder / "noisy.nii.gz"
    runners: dict[str, Callable[[], object]] = {
        "ours": command("filter", series, filtered),
        "itk": partial(_python, "-c", _ITK_SCRIPT, series, folder / "b.nii.gz", threads),
        "copy": partial(_python, "-c", _COPY_SCRIPT, series, folder / "c.nii.gz"),
        "learned": command("filter", series, folder / "d.nii.gz", "--method", "learned"),
        "simulate": command("simulate-lowdose", series, noisy, "--noise", 20),
        "evaluate": command("evaluate", filtered, "--reference", series, "--noisy", noisy),
        "read": partial(read, series),
        "write": partial(write, loaded, folder / "copy", force=True),
        "help": partial(_python, "-m", "ctdenoise", "--help"),
        "click": partial(_python, "-c", "import click"),
    }
    labels = {
        "SimpleITK script over ctdenoise filter": ("itk", "ours"),
        "filter over only reading and writing": ("ours", "copy"),
        "filter --method learned over filter": ("learned", "ours"),
        "simulate-lowdose over filter": ("simulate", "ours"),
        "evaluate over filter": ("evaluate", "ours"),
        "writing DICOM over reading it": ("write", "read"),
        "ctdenoise --help over importing click": ("help", "click"),
    }
    times = time_interleaved(runners, bench.repeats)
    if bench.shape is None:  # it takes as long at any size
        started = perf_counter()
        command("filter", series, filtered)(NUMBA_CACHE_DIR=str(folder / "kernels"))
        times["first"] = np.array([perf_counter() - started])
        labels["the first run, which compiles, over a later one"] = ("first", "ours")
    rows = [
        {
            "times": label,
            **median_and_range("ratio", times[a] / times[b]),
            "seconds": [np.median(times[a]), np.median(times[b])],
        }
        for label, (a, b) in labels.items()
    ]
    note = f"{depth} slices from DICOM to .nii.gz, start-up included. filter has its default settings."
    note += " The script runs 5 curvature iterations."
    bench.table("command", "Whole commands", rows, note)


def scaling(bench: BenchRun) -> None:
    usual = bench.size((300, 512, 512))
    body = replace(bench, shape=(min(usual[0], 32), *usual[1:]))
    volume = bench.scan or simulate_lowdose(body.body((1, 1, 1)), noise=25, seed=1, threads=bench.workers.count)
    with tempfile.TemporaryDirectory() as folder:
        _by_threads(bench, volume)
        _whole_command(bench, volume, min(128, usual[0]), Path(folder))
        _by_size(bench, volume, usual[0], Path(folder))
