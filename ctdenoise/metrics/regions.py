"""Uniform regions, and the noise in them."""

from typing import NamedTuple

import numpy as np

from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.image.volume import Array
from ctdenoise.metrics.images import Image
from ctdenoise.noise.blocks import cut_into_blocks

_MOST_PLANES = 24
_REGION_SIZE, _REGION_COUNT = 10, 5


class Region(NamedTuple):
    """A square in a slice, about the voxel (x, y, z)."""

    x: int
    y: int
    z: int
    size: int

    def of(self, plane: Array) -> Array:
        top, left = self.y - self.size // 2, self.x - self.size // 2
        return np.array(plane[top : top + self.size, left : left + self.size])

    def check(self, shape: tuple[int, ...]) -> None:
        starts = (self.z, self.y - self.size // 2, self.x - self.size // 2)
        if self.size < 2 or any(
            not 0 <= at <= n - m for at, n, m in zip(starts, shape, (1, self.size, self.size), strict=True)
        ):
            raise ParameterError(
                MessageOption("roi"),
                f" {','.join(map(str, self))} does not fit in {' × '.join(map(str, shape[::-1]))} voxels. X, Y and Z "
                "count from 0 and give the centre; SIZE is at least 2.",
            )


def region_pixels(image: Image, regions: list[Region]) -> list[Array]:
    """The regions' values. Each plane is read once."""
    found: dict[Region, Array] = {}
    for z in sorted({region.z for region in regions}):
        plane = image[z]
        found |= {region: region.of(plane) for region in regions if region.z == z}
    return [found[region] for region in regions]


def block_means(plane: Array, size: int) -> Array:
    """What is left at the far borders is dropped."""
    rows, columns = plane.shape[0] // size, plane.shape[1] // size
    bands = plane[: rows * size, : columns * size].reshape(rows, size, columns * size).sum(1, dtype=float)
    return np.asarray(sum(bands[:, k::size] for k in range(size)) / size**2)


class _CandidateBlocks(NamedTuple):
    """Blocks in the object, the most uniform first."""

    centres: Array  # x, y, z
    mean: Array
    unevenness: Array


def _candidates(guide: Image, noisy: Image, size: int, is_ct: bool) -> _CandidateBlocks:
    """Judged by coarse variation, so that a block is not chosen for having little noise by chance."""
    planes = np.unique(np.linspace(0, len(guide) - 1, min(len(guide), _MOST_PLANES) + 2)[1:-1].round().astype(int))
    pool, found = max(1, size // 4), []
    for z in planes:
        measured = cut_into_blocks(noisy[z], size)
        coarse = block_means(guide[z], pool) if size % pool == 0 else guide[z]
        coarse = cut_into_blocks(coarse, size // pool if size % pool == 0 else size)[
            : measured.shape[0], : measured.shape[1]
        ]
        y, x = np.indices(measured.shape[:2]) * size + size // 2
        least = measured.min((2, 3))
        is_clipped = np.count_nonzero(measured == least[..., None, None], axis=(2, 3)) / size**2 > max(0.1, 2 / size**2)
        columns = x, y, np.full_like(x, z), coarse.mean((2, 3)), coarse.std((2, 3)), is_clipped
        found.append(np.stack(columns, -1)[~np.isnan(coarse.sum((2, 3)) + least)])
    table = np.concatenate(found)
    if len(table):
        low, high = np.percentile(table[:, 3], [2, 95])
        is_object = (table[:, 3] > -200) & (table[:, 3] < 400) if is_ct else table[:, 3] > low + 0.2 * (high - low)
        for wanted in (is_object & (table[:, 5] == 0), is_object, table[:, 5] == 0):
            if wanted.any():
                table = table[wanted]
                break
    # In a noise-free guide many blocks tie: spread the choice over them.
    table = table[np.lexsort((np.arange(len(table)) * 0.618034 % 1, table[:, 4]))]
    return _CandidateBlocks(table[:, :3].astype(int), table[:, 3], table[:, 4])


def find_regions(guide: Image, noisy: Image, is_ct: bool) -> list[Region]:
    """Five of 10 × 10, each in the middle of a larger uniform block. The last is of another tissue, for the CNR."""
    for size in (20, 12, min(_REGION_SIZE, *guide.shape[1:])):
        found = _candidates(guide, noisy, size, is_ct) if size >= 2 and size <= min(guide.shape[1:]) else None
        if found and len(found.mean) >= (_REGION_COUNT if size > _REGION_SIZE else 1):
            break
    else:
        return []

    def region(k: int) -> Region:
        x, y, z = found.centres[k].tolist()
        return Region(x, y, z, min(size, _REGION_SIZE))

    chosen = list(range(min(_REGION_COUNT, len(found.mean))))
    noise = region_pixels(noisy, [region(0)])[0].std()
    is_uniform = found.unevenness <= max(2 * found.unevenness[0], 0.1 * noise)
    others = np.flatnonzero(is_uniform & (abs(found.mean - found.mean[0]) > noise))
    if len(others) and others[0] >= _REGION_COUNT:
        chosen[-1] = others[0]
    return list(map(region, chosen))


def find_spectrum_regions(guide: Image, noisy: Image, is_ct: bool) -> list[Region]:
    """As large as is uniform."""
    for size in (64, 32, 16):
        if size <= min(guide.shape[1:]):
            found = _candidates(guide, noisy, size, is_ct)
            regions = [Region(x, y, z, size) for x, y, z in found.centres[:256].tolist()]
            noise = np.array([square.std() for square in region_pixels(noisy, regions)])
            # White noise gives 4 / size, and CT noise less; the allowance is for faint texture.
            is_uniform = found.unevenness[:256] <= (6 / size) * noise
            # Strong noise hides anatomy from that test, but a cleaner guide still shows it.
            is_uniform &= found.unevenness[:256] <= np.maximum(1.6 * found.unevenness[:4].max(initial=0), 0.02 * noise)
            if np.count_nonzero(is_uniform) >= (8 if size > 16 else 1):
                return [region for region, keep in zip(regions, is_uniform, strict=True) if keep]
    return []


class RegionValues(NamedTuple):
    """Of one image, in each region."""

    means: Array
    sds: Array

    @staticmethod
    def of(image: Image, regions: list[Region]) -> "RegionValues":
        values = [square.astype(float) for square in region_pixels(image, regions)]
        return RegionValues(np.array([each.mean() for each in values]), np.array([each.std(ddof=1) for each in values]))

    @property
    def snr(self) -> float:
        return float(np.mean(abs(self.means) / self.sds))

    @property
    def cnr(self) -> float:
        ends = [self.means.argmax(), self.means.argmin()]
        return float(np.ptp(self.means) / np.sqrt(np.mean(self.sds[ends] ** 2)))

    def gain_over(self, noisy: "RegionValues") -> float:
        # Near 0 HU the means are themselves noise. A filter keeps them, so they cancel.
        return float(np.mean(noisy.sds / self.sds) if noisy.snr < 1 else np.divide(self.snr, noisy.snr))


def region_metrics(image: Image, noisy: Image | None, regions: list[Region]) -> dict[str, float]:
    """The metrics of these regions alone."""
    own = RegionValues.of(image, regions)
    with np.errstate(invalid="ignore", divide="ignore"):
        metrics = {"noise_sd": own.sds.mean(), "snr": own.snr} | ({"cnr": own.cnr} if len(regions) > 1 else {})
        return metrics | ({} if noisy is None else {"snr_gain": own.gain_over(RegionValues.of(noisy, regions))})
