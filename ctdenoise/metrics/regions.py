"""Uniform regions, and the noise in them."""

from typing import NamedTuple

import numpy as np

from ctdenoise.errors import ParameterError
from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import cut

_MOST_PLANES = 24
_REGION_SIZE, _REGION_COUNT = 10, 5


class Region(NamedTuple):
    """A square in a slice, about the voxel (x, y, z)."""

    x: int
    y: int
    z: int
    size: int

    def of(self, image: Array) -> Array:
        top, left = self.y - self.size // 2, self.x - self.size // 2
        return np.asarray(image[self.z, top : top + self.size, left : left + self.size])

    def check(self, shape: tuple[int, ...]) -> None:
        starts = (self.z, self.y - self.size // 2, self.x - self.size // 2)
        if self.size < 2 or any(
            not 0 <= at <= n - m for at, n, m in zip(starts, shape, (1, self.size, self.size), strict=True)
        ):
            raise ParameterError(
                f"--roi {','.join(map(str, self))} does not fit in {' × '.join(map(str, shape[::-1]))} voxels. "
                "X, Y and Z count from 0 and give the centre; SIZE is at least 2."
            )


class _Candidates(NamedTuple):
    """Blocks in the object, the most uniform first."""

    centres: Array  # x, y, z
    mean: Array
    unevenness: Array


def _candidates(guide: Array, noisy: Array, size: int, is_ct: bool) -> _Candidates:
    """Judged by coarse variation, so that a block is not chosen for having little noise by chance."""
    planes = np.unique(np.linspace(0, len(guide) - 1, min(len(guide), _MOST_PLANES) + 2)[1:-1].round().astype(int))
    pool, found = max(1, size // 4), []
    for z in planes:
        blocks, measured = cut(guide[z], size), cut(noisy[z], size)
        coarse = cut(guide[z], pool).mean((2, 3), dtype=float) if size % pool == 0 else guide[z]
        coarse = cut(coarse, size // pool if size % pool == 0 else size)[: blocks.shape[0], : blocks.shape[1]]
        y, x = np.indices(blocks.shape[:2]) * size + size // 2
        is_clipped = np.mean(measured == measured.min((2, 3), keepdims=True), axis=(2, 3)) > max(0.1, 2 / size**2)
        columns = x, y, np.full_like(x, z), coarse.mean((2, 3)), coarse.std((2, 3)), is_clipped
        found.append(np.stack(columns, -1)[~np.isnan(coarse.sum((2, 3)) + measured.sum((2, 3)))])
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
    return _Candidates(table[:, :3].astype(int), table[:, 3], table[:, 4])


def find_regions(guide: Array, noisy: Array, is_ct: bool) -> list[Region]:
    """Five of 10 × 10, each in the middle of a larger uniform block. The last is of another tissue, for the CNR."""
    for size in (20, 12, min(_REGION_SIZE, *guide.shape[1:])):
        found = _candidates(guide, noisy, size, is_ct) if size >= 2 and size <= min(guide.shape[1:]) else None
        if found and len(found.mean) >= (_REGION_COUNT if size > _REGION_SIZE else 1):
            break
    else:
        return []
    regions = [Region(*map(int, centre), min(size, _REGION_SIZE)) for centre in found.centres]  # type: ignore[call-arg]
    noise = regions[0].of(noisy).std()
    is_uniform = found.unevenness <= max(2 * found.unevenness[0], 0.1 * noise)
    others = np.flatnonzero(is_uniform & (abs(found.mean - found.mean[0]) > noise))
    if len(others) and others[0] >= _REGION_COUNT:
        return [*regions[: _REGION_COUNT - 1], regions[others[0]]]
    return regions[:_REGION_COUNT]


def find_spectrum_regions(guide: Array, noisy: Array, is_ct: bool) -> list[Region]:
    """As large as is uniform."""
    for size in (64, 32, 16):
        if size <= min(guide.shape[1:]):
            found = _candidates(guide, noisy, size, is_ct)
            regions = [Region(x, y, z, size) for x, y, z in found.centres[:256].tolist()]
            noise = np.array([region.of(noisy).std() for region in regions])
            # White noise gives 4 / size, and CT noise less; the allowance is for faint texture.
            is_uniform = found.unevenness[:256] <= (6 / size) * noise
            # Strong noise hides anatomy from that test, but a cleaner guide still shows it.
            is_uniform &= found.unevenness[:256] <= np.maximum(1.6 * found.unevenness[:4].max(initial=0), 0.02 * noise)
            if np.count_nonzero(is_uniform) >= (8 if size > 16 else 1):
                return [region for region, keep in zip(regions, is_uniform, strict=True) if keep]
    return []


def region_statistics(image: Array, regions: list[Region]) -> tuple[Array, Array]:
    """Means and SDs."""
    values = [region.of(image).astype(float) for region in regions]
    return np.array([each.mean() for each in values]), np.array([each.std(ddof=1) for each in values])


def region_metrics(image: Array, noisy: Array | None, regions: list[Region]) -> dict[str, float]:
    means, sds = region_statistics(image, regions)
    with np.errstate(invalid="ignore", divide="ignore"):
        metrics = {"noise_sd": sds.mean(), "snr": np.mean(abs(means) / sds)}
        if len(regions) > 1:
            ends = [means.argmax(), means.argmin()]
            metrics["cnr"] = np.ptp(means) / np.sqrt(np.mean(sds[ends] ** 2))
        if noisy is not None:
            noisy_means, noisy_sds = region_statistics(noisy, regions)
            # Near 0 HU the means are themselves noise. A filter keeps them, so they cancel.
            is_water = np.mean(abs(noisy_means) / noisy_sds) < 1
            gain = np.mean(noisy_sds / sds) if is_water else metrics["snr"] / np.mean(abs(noisy_means) / noisy_sds)
            metrics["snr_gain"] = gain
    return metrics
