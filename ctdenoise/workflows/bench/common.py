"""What the suites share: their inputs, their results, and timing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.image.volume import Array, Volume
from ctdenoise.report.types import Curve, HarmRow, MethodRow, NoiseRow, Plot, StrengthRow, Table
from ctdenoise.simulate.phantoms import phantom
from ctdenoise.system.resources import Workers
from ctdenoise.workflows.bench.outside import OutsideDenoiser

Row = dict[str, Any]


@dataclass
class BenchRun:
    workers: Workers
    scan: Volume | None
    reference: Volume | None
    organ: Array | None
    shape: tuple[int, ...] | None
    repeats: int
    realisations: int
    requests: list[Request] = field(default_factory=list)
    mask: Array | None = None
    has_page: bool = False
    advance: Callable[[float], None] = lambda share: None
    cases: int = 500
    outside: list[OutsideDenoiser] = field(default_factory=list)
    methods: list[MethodRow] = field(default_factory=list)
    harm: list[HarmRow] = field(default_factory=list)
    noise_left: list[NoiseRow] = field(default_factory=list)
    strength_limits: list[StrengthRow] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    pictures: list[Row] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def table(self, name: str, title: str, rows: list[Row], note: str) -> None:
        self.tables.append({"name": name, "title": title, "rows": rows, "note": note})

    def plot(self, title: str, x: str, y: str, curves: Mapping[str, tuple[Any, Any]], log_x: bool = False) -> None:
        series = [Curve(name=name, x=xs, y=ys) for name, (xs, ys) in curves.items()]
        self.plots.append({"title": title, "x_label": x, "y_label": y, "log_x": log_x, "series": series})

    def picture(self, title: str, planes: Mapping[str, Array], level: float, width: float, **more: Any) -> None:
        self.pictures.append({"title": title, "planes": planes, "window": (level, width), **more})

    def size(self, usual: tuple[int, int, int]) -> tuple[int, ...]:
        return (1, *self.shape)[-3:] if self.shape else usual

    def body(self, usual: tuple[int, int, int]) -> Volume:
        shape = self.size(usual)
        pixel = min(360 / shape[2], 1.0)
        return phantom("body", shape, (1.0, pixel, pixel))

    def plan(self, data: Array, spacing: tuple[float, ...], method: str, **options: Any) -> Plan:
        return Plan.make(
            Request.of(method, **options), ArraySource(Volume.from_array(data, spacing)), None, self.workers
        )


def run_plan(plan: Plan, workers: Workers) -> Array:
    return plan.apply(plan.scan.source.read(0, plan.scan.shape[0]), workers)


def time_interleaved(
    runners: Mapping[str, Callable[[], object]], repeats: int, warm_bytes: int = 0
) -> dict[str, Array]:
    """Seconds of each repeat. After a warm-up the runners take turns, so a drift of the machine hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(repeats + 1):
        for name, run in runners.items():
            # A virtual machine gives idle pages back, and whoever ran after a pause would pay to fetch them.
            np.ones(warm_bytes, np.uint8)
            started = perf_counter()
            run()
            seconds[name].append(perf_counter() - started)
    return {name: np.array(times[1:]) for name, times in seconds.items()}


def median_and_range(name: str, values: Array) -> Row:
    return {name: np.median(values), "min": np.min(values), "max": np.max(values)}
