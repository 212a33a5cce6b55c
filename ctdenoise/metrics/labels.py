"""Measure an image in each label of a label map, in one pass over its planes."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import ndimage

from ctdenoise.formats.label_map import LabelMap
from ctdenoise.formats.labels import Label
from ctdenoise.image.volume import Array, Header
from ctdenoise.metrics.distribution import MOST_BINS, Distribution
from ctdenoise.metrics.images import LazyPlanes

THRESHOLD = 130.0  # HU
STANDARD_STEP = 3.0  # mm
_LEAST_AREA = 1.0  # mm²
_HEAVIER_FROM = (200.0, 300.0, 400.0)  # HU
_DENSEST_TISSUE = 80.0  # HU. Without a contrast agent, blood and organs stay below it
_CLEAR_SDS = 3.0
_LARGEST_CALCIFICATION = 5.0  # ml


def is_near_threshold(values: Distribution, volume_ml: float) -> bool:
    """Whether the label's own tissue, or its noise, would be scored as calcium."""
    low, median, high = map(values.percentile, (16, 50, 84))
    if median >= THRESHOLD and volume_ml <= _LARGEST_CALCIFICATION:  # the label outlines the calcium itself
        return False
    # Fat widens only the lower side, and calcium only the upper. Noise widens both.
    return median > _DENSEST_TISSUE or median + _CLEAR_SDS * min(median - low, high - median) >= THRESHOLD


def slice_score(places: Array, values: Array, width: int, pixel_area: float) -> float:
    """Each lesion's area times the weight of its peak. `places` are flat indices in a plane of that `width`."""
    is_dense = values >= THRESHOLD
    if not is_dense.any():
        return 0.0
    y, x = (along - along.min() for along in np.divmod(places[is_dense], width))
    flags = np.zeros((y.max() + 1, x.max() + 1), bool)
    flags[y, x] = True
    numbered, count = ndimage.label(flags, np.ones((3, 3)))
    lesions, peaks = numbered[y, x] - 1, np.zeros(count, values.dtype)
    np.maximum.at(peaks, lesions, values[is_dense])
    areas, weights = np.bincount(lesions) * pixel_area, 1 + np.searchsorted(_HEAVIER_FROM, peaks, "right")
    return float(np.sum(areas * weights, where=areas >= _LEAST_AREA - 1e-4))  # pixel sizes are rounded


Row = dict[str, Any]

MEASURES = ("mean", "sd", "median", "p15", "below_950", "agatston")  # those that depend on the image's values
BYTES_PER_LABEL = 24 * MOST_BINS
_EMPHYSEMA = -950.0  # HU
_MOST_NAMED = 10


def _is_axial(grid: Header) -> bool:
    return not grid.is_placed or int(abs(np.cross(grid.affine[:3, 0], grid.affine[:3, 1])).argmax()) == 2


def _steps(grid: Header) -> Array:
    """The thickness that each plane stands for."""
    steps = np.full(grid.shape[0], grid.spacing[0])
    for run in grid.runs:
        steps[run.z0 : run.z1] = run.step
    return steps


class _LabelSums:
    def __init__(self) -> None:
        self.values, self.volume, self.below, self.calcium = Distribution(), 0.0, 0, 0.0


class LabelMeasures:
    def __init__(self, labels: LabelMap, grid: Header, is_ct: bool) -> None:
        self._labels, self._grid, self._is_ct = labels, grid, is_ct
        self._scores_calcium = is_ct and _is_axial(grid)
        self._unscored: dict[Label, None] = {}

    @property
    def warnings(self) -> list[str]:
        note = "The Agatston score needs axial slices, and these are stored in another plane. Reorient the image first."
        if names := [label.name or str(label.number) for label in self._unscored]:
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            listed = ", ".join(names[:_MOST_NAMED]) + more
            return [
                f"There is no Agatston score where a label's own tissue is near or above {THRESHOLD:g} HU. It would "
                f"count bone, contrast agent or noise as calcium. The labels: {listed}."
            ]
        return [note] if self._is_ct and not self._scores_calcium else []

    def _sums(self, image: LazyPlanes, time: int) -> dict[Label, _LabelSums]:
        (depth, _, width), (_, dy, dx) = self._grid.shape, self._grid.spacing
        sums: dict[Label, _LabelSums] = defaultdict(_LabelSums)
        for z, step in enumerate(_steps(self._grid), time * depth):
            if not (present := self._labels.in_plane(z)):
                continue
            plane = image[z].ravel()
            for label, places in present:
                places = places[~np.isnan(plane[places])]
                values, own = plane[places], sums[label]
                own.values.add(values)
                own.volume += values.size * step * dy * dx
                own.below += int(np.count_nonzero(values < _EMPHYSEMA))
                if self._scores_calcium:
                    own.calcium += slice_score(places, values, width, dy * dx) * step / STANDARD_STEP
        return sums

    def _measures(self, label: Label, sums: _LabelSums) -> Row:
        values = sums.values
        row: Row = {"voxels": values.count, "volume_ml": float(sums.volume) / 1000}
        if not values.count:
            return row | dict.fromkeys(MEASURES if self._is_ct else MEASURES[:4])
        row |= {"mean": values.mean, "sd": values.sd, "median": values.percentile(50), "p15": values.percentile(15)}
        if self._is_ct:
            row["below_950"] = sums.below / values.count
            row["agatston"] = float(sums.calcium) if self._scores_calcium else None
            if self._scores_calcium and is_near_threshold(values, row["volume_ml"]):
                row["agatston"] = self._unscored[label] = None
        return row

    def of(self, image: LazyPlanes) -> list[Row]:
        """A row for each label, at each time point. The image is in HU for CT, with NaN for what does not count."""
        rows = []
        for time in range(self._grid.times):
            sums, when = self._sums(image, time), {"time": time} if self._grid.times > 1 else {}
            rows += [
                {"label": label.number, "name": label.name, **when, **self._measures(label, sums[label])}
                for label in self._labels.labels
            ]
        return rows


def with_bias(rows: list[Row], reference: list[Row]) -> list[Row]:
    """Adds each measure less that of the reference."""

    def bias(row: Row, truth: Row, key: str) -> float | None:
        return None if row[key] is None or truth[key] is None else float(row[key] - truth[key])

    return [
        row | {f"bias_{key}": bias(row, truth, key) for key in MEASURES if key in row}
        for row, truth in zip(rows, reference, strict=True)
    ]
