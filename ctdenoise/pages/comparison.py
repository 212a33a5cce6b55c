"""The page of `evaluate --html` and `filter --html`: chosen planes of every image, with their real values."""

import base64
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ctdenoise.image.orientation import AnatomicalView, views_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.metrics.images import LazyPlanes
from ctdenoise.metrics.regions import Region
from ctdenoise.metrics.table import MAIN_METRICS, metric_rows, verdict
from ctdenoise.pages.display import DisplayOptions, window_for
from ctdenoise.pages.page import write_page
from ctdenoise.pages.presets import CHEST_PRESETS, CT_WINDOWS
from ctdenoise.report.document import Report

PLANE_BUDGET = 23_000_000  # bytes of text, which leaves the page under 25 MB
MOST_BYTES = 350_000_000  # with all slices; browsers cannot read a text that is much longer
_SAMPLED_VOXELS = 2_000_000
_SLAB_MM = 7.0  # stretches of planes are this thick, for Mendrik's projections, and have at least three
_BEST_BYTES_PER_VOXEL = 0.5
_NO_VALUE = 0xFFFF


def _by_priority(count: int, step: float, middle: int, singles: list[int]) -> list[int]:
    """A stretch about `middle`, then `singles`, then stretches that halve the gaps."""
    length = min(count, max(3, int(np.ceil(_SLAB_MM / step)) | 1))
    order: list[int] = []
    for parts in (2**k for k in range(1, count.bit_length() + 3)):
        for odd in range(1, parts, 2):
            centre = count * odd // parts if order else middle
            order += sorted(
                range(max(0, centre - length // 2), min(count, centre + length // 2 + 1)), key=lambda k: abs(k - centre)
            )
        order += singles
    return list(dict.fromkeys(order))


def _packed(codes: Array) -> str:
    """16-bit codes, as differences along the rows with their low and high bytes apart, which deflate well."""
    rises = np.diff(codes.ravel(), prepend=np.uint16(0)) + np.uint16(128)
    return base64.b64encode(zlib.compress(rises.astype("<u2").view(np.uint8).reshape(-1, 2).T.tobytes(), 4)).decode()


def _range_and_sample(image: LazyPlanes, depth: int) -> tuple[float, float, Array]:
    """The lowest and highest value of the first planes, and an even sample of their values, with NaN for padding."""
    area = image.shape[1] * image.shape[2]
    stride, ends, samples = max(1, depth * area // _SAMPLED_VOXELS) | 1, [], []
    for z in range(depth):
        values = image[z].ravel()
        ends += [np.fmin.reduce(values), np.fmax.reduce(values)]
        samples.append(values[-z * area % stride :: stride].copy())
    low, high = np.nan_to_num([np.fmin.reduce(ends), np.fmax.reduce(ends)]).tolist()
    return low, high, np.concatenate(samples)


def _short_names(paths: set[str]) -> dict[str, str]:
    """Folders are shown only where the file names alone would not tell the images apart."""
    names = {path: Path(path).name or path for path in paths}
    return names if len(set(names.values())) == len(paths) else {path: path for path in paths}


class ComparisonPage:
    """Shows the first time point. `choose_planes` comes before the images are added, which are in HU for CT."""

    def __init__(self, grid: Source, images: int, display: DisplayOptions) -> None:
        self._header, self._is_ct, self._views = grid.header, grid.hu_offset is not None, views_of(grid.header)
        self._display, self._middles, self._count = display, display.initial_planes(grid), images
        self._budget = MOST_BYTES if display.all_slices else PLANE_BUDGET
        self._images: list[dict[str, Any]] = []
        self._binned: list[Array] = []  # for each image, the bin of each sampled voxel; 0 is below the first
        self._is_shared: Array = np.empty(0, bool)  # the sampled voxels that have a value in every image

    @property
    def working_bytes(self) -> int:
        """For the codes of one image, and for the text of all while it is written."""
        voxels = int(np.prod(self._header.shape, dtype=np.int64))
        codes = min(voxels, self._budget / (self._count * _BEST_BYTES_PER_VOXEL))
        return int(
            2 * codes + self._count * min(voxels, 2 * _SAMPLED_VOXELS) + 4 * min(self._budget, 3 * self._count * voxels)
        )

    def choose_planes(self, regions: list[Region]) -> None:
        shape, ranked = self._header.shape, []
        self._regions = [region for region in regions if region.z < shape[0]]
        for weight, (name, view) in zip(
            (1, np.inf if self._display.all_slices else 2.5), self._views.items(), strict=False
        ):
            marks = [region.z for region in self._regions if view.order[0] == 0]
            order = _by_priority(shape[view.order[0]], view.steps[0], self._middles[name], marks)
            # Both views get their middle stretch first; after that the first view gets more.
            ranked += [
                (k * (weight if k > max(2, _SLAB_MM / view.steps[0]) else 1), k, name, index)
                for k, index in enumerate(order)
            ]
        self._planes = [(name, index) for _, _, name, index in sorted(ranked)]
        self._wanted = len(self._planes)
        self._keep(
            [self._count * _BEST_BYTES_PER_VOXEL * self._size(self._views[name]).prod() for name, _ in self._planes]
        )

    @property
    def warnings(self) -> list[str]:
        if not self._display.all_slices or len(self._planes) == self._wanted:
            return []
        return [
            f"A page of more than {MOST_BYTES // 10**6} MB does not open in a browser, so some slices were left out. "
            "The page lists those that it holds. Show fewer images, or crop them."
        ]

    def _size(self, view: AnatomicalView) -> Array:
        return np.array(self._header.shape)[list(view.order[1:])]

    def _keep(self, costs: Any) -> None:
        count = max(len(self._views), int(np.searchsorted(np.cumsum(costs), self._budget)))
        self._planes = self._planes[:count]
        for image in self._images:
            del image["planes"][count:]

    def _packed_planes(self, image: LazyPlanes, low: float, step: float) -> list[str]:
        """In one pass. A view across the stored planes is gathered row by row."""

        def coded(values: Array) -> Array:
            return np.asarray(np.nan_to_num(np.rint((values - low) / step), nan=_NO_VALUE).astype(np.uint16))

        depth, packed, gathered = self._header.shape[0], {}, {}
        wanted = {name: [index for view, index in self._planes if view == name] for name in self._views}
        for z in range(depth):
            plane = image[z][None]
            for name, view in self._views.items():
                if view.order[0] > 0:
                    rows = coded(plane.take(wanted[name], view.order[0]))[0]
                    if z == 0:
                        gathered[name] = np.empty((depth, *rows.shape), np.uint16)
                    gathered[name][z] = rows
                elif z in wanted[name]:
                    packed[name, z] = _packed(coded(view.arrange(plane)))
        for name, codes in gathered.items():
            for index, section in zip(wanted[name], self._views[name].arrange(codes), strict=True):
                packed[name, index] = _packed(section)
        return [packed[place] for place in self._planes]

    def add(self, name: str, role: str, image: LazyPlanes, measured: Report) -> None:
        low, high, sample = _range_and_sample(image, self._header.shape[0])
        is_known = ~np.isnan(sample)
        is_whole = high - low < _NO_VALUE and not np.any(sample[is_known] % 1)
        step = 1.0 if is_whole else (high - low) / (_NO_VALUE - 1) or 1.0
        if self._is_ct and not is_whole:
            step = max(step, 0.25)
        if not self._images:
            self._window = window_for(sample, self._is_ct)
            level, width = self._window
            self._bins = (
                np.arange(-200.5, 400, 4) if self._is_ct else np.linspace(level - width / 2, level + width / 2, 129)
            )
        planes = self._packed_planes(image, low, step)
        self._is_shared = is_known & self._is_shared if self._images else is_known
        self._binned.append(np.searchsorted(self._bins, sample, "right").astype(np.uint8))
        self._images.append(
            {"name": name, "role": role, "offset": low, "step": step, "planes": planes}
            | {key: measured[key] for key in ("nps", "ttf") if key in measured}
        )
        self._keep(np.sum([list(map(len, image["planes"])) for image in self._images], axis=0))

    def _view(self, view: AnatomicalView, report: Report) -> Report:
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

    def _histogram(self, binned: Array) -> Array:
        """In percent of the same voxels for every image, or padding in one alone would lift its curve."""
        counts = np.bincount(binned[self._is_shared], minlength=len(self._bins) + 1)
        return np.asarray(100 * counts[1:-1] / max(1, counts.sum()))

    def save(self, path: Path, report: Report) -> None:
        images: list[Report] = [
            image | {"histogram": self._histogram(binned)}
            for image, binned in zip(self._images, self._binned, strict=True)
        ]
        ordered = sorted(images, key=lambda image: ("noisy", "image", "reference").index(image["role"]))
        names = _short_names({image["name"] for image in images})
        data = {
            "report": report,
            "metrics": [row._asdict() for row in metric_rows(report)],
            "main": MAIN_METRICS,
            "verdict": verdict(report, names),
            "views": {name: self._view(view, report) for name, view in self._views.items()},
            "planes": self._planes,
            "images": [image | {"name": names[image["name"]]} for image in ordered],
            "bins": (self._bins[1:] + self._bins[:-1]) / 2,
            "unit": "HU" if self._is_ct else "value",
            "inverted": self._header.is_inverted,
            "windows": ({"chosen": self._display.window} if self._display.window else {})
            | (CT_WINDOWS if self._is_ct else {"automatic": self._window}),
            "settings": {name: setting._asdict() for name, setting in CHEST_PRESETS.items() if self._is_ct},
        }
        write_page(path, "comparison", "Image comparison", data)
