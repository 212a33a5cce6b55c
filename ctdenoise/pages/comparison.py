"""The page of `evaluate --html`: chosen planes of every image, with their real values."""

import base64
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ctdenoise.image.orientation import View, views_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.metrics.glossary import MEANINGS
from ctdenoise.metrics.images import value_span
from ctdenoise.metrics.regions import Region
from ctdenoise.pages.display import CT_WINDOWS, SLAB_SETTINGS, window_for
from ctdenoise.pages.page import write_page
from ctdenoise.report.document import Report

PLANE_BUDGET = 23_000_000  # bytes of text, which leaves the page under 25 MB
_SLAB_MM = 7.0  # stretches of planes are this thick, for Mendrik's projections
_BEST_BYTES_PER_VOXEL = 0.5
_NO_VALUE = 0xFFFF


def _by_priority(count: int, step: float, singles: list[int]) -> list[int]:
    """A stretch in the middle, then `singles`, then stretches that halve the gaps."""
    length = min(count, int(np.ceil(_SLAB_MM / step)) | 1)
    order: list[int] = []
    for parts in (2**k for k in range(1, count.bit_length() + 2)):
        for odd in range(1, parts, 2):
            centre = count * odd // parts
            order += sorted(
                range(max(0, centre - length // 2), min(count, centre + length // 2 + 1)), key=lambda k: abs(k - centre)
            )
        order += singles
    return list(dict.fromkeys(order))


def _packed(plane: Array, offset: float, step: float) -> str:
    """16-bit codes, as differences along the rows with their low and high bytes apart, which deflate well."""
    codes = np.nan_to_num(np.rint((plane - offset) / step), nan=_NO_VALUE).astype(np.uint16).ravel()
    rises = np.diff(codes, prepend=np.uint16(0)) + np.uint16(128)
    return base64.b64encode(zlib.compress(rises.astype("<u2").view(np.uint8).reshape(-1, 2).T.tobytes(), 4)).decode()


class ComparisonPage:
    """Shows the first time point."""

    def __init__(self, grid: Source, images: int, regions: list[Region]) -> None:
        self._header, self._is_ct, self._views = grid.header, grid.is_ct, views_of(grid.header)
        self._regions = [region for region in regions if region.z < grid.header.shape[0]]
        self._images: list[dict[str, Any]] = []
        ranked = []
        for weight, (name, view) in zip((1, 2.5), self._views.items(), strict=False):
            marks = [
                int(view.place((r.z, r.y, r.x), grid.header.shape)[0]) for r in self._regions if view.order[0] == 0
            ]
            order = _by_priority(grid.header.shape[view.order[0]], view.steps[0], marks)
            # Both views get their middle stretch first; after that the first view gets more.
            ranked += [
                (k * (weight if k * view.steps[0] > _SLAB_MM else 1), name, index) for k, index in enumerate(order)
            ]
        self._planes = [(name, index) for _, name, index in sorted(ranked)]
        self._keep([images * _BEST_BYTES_PER_VOXEL * self._size(self._views[name]).prod() for name, _ in self._planes])

    def _size(self, view: View) -> Array:
        return np.array(self._header.shape)[list(view.order[1:])]

    def _keep(self, costs: Any) -> None:
        count = max(len(self._views), int(np.searchsorted(np.cumsum(costs), PLANE_BUDGET)))
        self._planes = self._planes[:count]
        for image in self._images:
            del image["planes"][count:]

    def add(self, name: str, role: str, values: Array, measured: Report) -> None:
        values = values[: self._header.shape[0]]
        sample = values.ravel()[:: max(1, values.size // 2_000_000) | 1]
        sample = sample[~np.isnan(sample)]
        low, high = np.nan_to_num(value_span(values)).tolist()
        is_whole = high - low < _NO_VALUE and not np.any(sample % 1)
        step = 1.0 if is_whole else (high - low) / (_NO_VALUE - 1) or 1.0
        if self._is_ct and not is_whole:
            step = max(step, 0.25)
        if not self._images:
            self._window = window_for(sample, self._is_ct)
            level, width = self._window
            self._bins = (
                np.arange(-200.5, 400, 4) if self._is_ct else np.linspace(level - width / 2, level + width / 2, 129)
            )
        planes = [_packed(self._views[view].arrange(values)[index], low, step) for view, index in self._planes]
        histogram = 100 * np.histogram(sample, self._bins)[0] / max(1, sample.size)
        self._images.append(
            {"name": name, "role": role, "offset": low, "step": step, "planes": planes, "histogram": histogram}
            | {key: measured[key] for key in ("nps", "ttf") if key in measured}
        )
        self._keep(np.sum([list(map(len, image["planes"])) for image in self._images], axis=0))

    def _view(self, view: View, report: Report) -> Report:
        shape = self._header.shape

        def box(z: float, y: float, x: float, half_y: float, half_x: float) -> Any:
            corners = [view.place((z, y + sign * half_y, x + sign * half_x), shape) for sign in (-1, 1)]
            return np.sort(corners, axis=0)

        def square(region: Region) -> Any:
            shift = (region.size + 1) % 2 / 2
            return box(region.z, region.y - shift, region.x - shift, *[(region.size - 1) / 2] * 2)

        spectra = [Region(**region) for region in report["parameters"]["nps_regions"]]
        inserts = report["parameters"]["inserts"] if view.order[0] == 0 else []
        return {
            "count": shape[view.order[0]],
            "size": self._size(view),
            "steps": view.steps,
            "sides": view.sides,
            "regions": list(map(square, self._regions)),
            "spectra": [square(region) for region in spectra if region.z < shape[0]],
            "inserts": [
                box(0, each["y"], each["x"], *np.divide(each["radius_mm"], self._header.spacing[1:]))
                for each in inserts
            ],
        }

    def save(self, path: Path, report: Report) -> None:
        data = {
            "report": report,
            "meanings": MEANINGS,
            "views": {name: self._view(view, report) for name, view in self._views.items()},
            "planes": self._planes,
            "images": sorted(self._images, key=lambda image: ("noisy", "image", "reference").index(image["role"])),
            "bins": (self._bins[1:] + self._bins[:-1]) / 2,
            "unit": "HU" if self._is_ct else "value",
            "inverted": self._header.is_inverted,
            "windows": CT_WINDOWS if self._is_ct else {"automatic": self._window},
            "settings": SLAB_SETTINGS if self._is_ct else {},
        }
        write_page(path, "comparison", "Image comparison", data)
