"""Put structures into a scan, filter it with and without them, and compare."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import laguerre

from ctdenoise.image.volume import Array, Spacing
from ctdenoise.metrics.harm.sites import InsertionSites, squares
from ctdenoise.metrics.harm.structures import Structure, core_of, draw_structure
from ctdenoise.noise.blocks import MAD_TO_SD, detrended, mean_frequency, radial_spectrum

CHANNELS = 5
_RESAMPLES = 200


def channels(halves: tuple[int, int], steps: tuple[float, ...], width: float) -> Array:
    """(pixels, 6): an orthonormal basis of five Laguerre-Gauss channels and a constant."""
    y, x = (np.arange(-half, half + 1) * step for half, step in zip(halves, steps, strict=True))
    argument = (2 * np.pi * (y[:, None] ** 2 + x**2) / width**2).ravel()
    shapes = np.exp(-argument / 2)[:, None] * laguerre.lagvander(argument, CHANNELS - 1)
    return np.asarray(np.linalg.qr(np.column_stack([shapes, np.ones_like(argument)]))[0])


def d_prime(absent: Array, present: Array) -> Array:
    """From the channels' responses, as (..., site, channel), without and with the structure: d′² = Δᵀ C⁻¹ Δ."""
    means = [responses.mean(-2, keepdims=True) for responses in (absent, present)]
    change, spread = means[1] - means[0], np.concatenate([absent - means[0], present - means[1]], -2)
    covariance = spread.mT @ spread / (spread.shape[-2] - 2)
    squared = change @ np.linalg.pinv(covariance, hermitian=True) @ change.mT
    return np.asarray(np.sqrt(np.maximum(0.0, squared[..., 0, 0])))


def resamples(count: int) -> Array:
    """Sites drawn with replacement, for bootstrap intervals. The first row is all of them."""
    return np.vstack([np.arange(count), np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))])


def interval(estimates: list[float] | Array) -> tuple[float, float, float]:
    """The estimate, and its 95% interval, from one value for each row of `resamples`."""
    low, high = np.percentile(estimates[1:], [2.5, 97.5])
    return float(estimates[0]), float(low), float(high)


Filter = Callable[[Array], Array]
FEWEST_SITES, ENOUGH_SITES = 40, 300
_MOST_LAYOUTS = 5
_CHANNEL_WIDTH, _REGION = 1.5, 1.2  # in diameters, and in channel widths from the site
_GAP_MM = 4.0
_SHARED_SITES = 30  # for each structure, where several share a filter run
_EVENEST, _MOST_SQUARES = 0.4, 3000
_SPECK_SDS, _SPECK_HALF = 4.0, 8


class StructureHarm(NamedTuple):
    """Each figure comes with its 95% interval."""

    sites: int
    contrast_kept: tuple[float, float, float]
    d_prime_ratio: tuple[float, float, float]
    d_prime_before: float
    examples: Array  # (before and after, site, rows, columns), with the structure


class RemainingNoise(NamedTuple):
    specks: float  # per thousand voxels
    sd: float
    mean_frequency: float  # 1/mm


def specks(blocks: Array) -> float:
    """The voxels per thousand that lie beyond 4 robust SDs of their own block."""
    sizes = abs(blocks - np.median(blocks, axis=(1, 2), keepdims=True))
    return float(1000 * np.mean(sizes > _SPECK_SDS * MAD_TO_SD * np.median(sizes, axis=(1, 2), keepdims=True)))


def _boxes(depth: int, places: Array, size: tuple[int, ...]) -> Iterator[tuple[tuple[slice, ...], slice]]:
    """For each place: a box of `size` around it, and which of the box's planes lie in the volume."""
    for z, y, x in (places - np.array(size) // 2).tolist():
        first, end = max(0, z), min(depth, z + size[0])
        yield np.s_[first:end, y : y + size[1], x : x + size[2]], slice(first - z, end - z)


def _around(site: tuple[int, ...], halves: Array) -> tuple[slice, ...]:
    return tuple(slice(max(0, at - half), at + half + 1) for at, half in zip(site, halves, strict=True))


def contrast_kept(response: Array, added: Array, core: Array | None = None) -> float:
    """The share of the structure `added` that is left in its core.

    `response` is the filter's result with the structure less its result without. Give `core` where `added` holds
    several structures.
    """
    core = (core_of(added) if core is None else core) & ~np.isnan(response)
    return float(response[core].sum(dtype=float) / added[core].sum(dtype=float))


def with_copies(image: Array, shape: Array, places: Array) -> Array:
    """`image`, with the drawn structure added at each place."""
    marked = image.copy()
    for box, planes in _boxes(len(image), places, shape.shape):
        marked[box] += shape[planes]
    return marked


def contrast_kept_at(response: Array, shape: Array, places: Array, core: Array | None = None) -> list[float]:
    """The contrast kept by each copy of the drawn structure."""
    core, where = core_of(shape) if core is None else core, _boxes(len(response), places, shape.shape)
    return [contrast_kept(response[box], shape[planes], core[planes]) for box, planes in where]


class Ruler:
    """For CT in HU, with NaN for closed voxels. Every filter is tried at the same sites."""

    def __init__(self, image: Array, spacing: Spacing, grain: float = 1.0, enough: int = ENOUGH_SITES) -> None:
        self.image, self._spacing, self._grain, self._enough = image, spacing, grain, enough
        self._sites = {in_lung: InsertionSites(image, spacing, in_lung) for in_lung in (False, True)}
        self._layouts: dict[Structure, list[Array]] = {}
        self._gap = np.ceil(np.maximum(_GAP_MM / np.array(spacing), [2, 0, 0])).astype(int)

    def _drawn(self, structure: Structure) -> Array:
        return draw_structure(structure, self._spacing, self._grain)

    def _width(self, structure: Structure) -> float:
        """Of the channels, which must span a few pixels."""
        return max(_CHANNEL_WIDTH * structure.diameter, 4 * max(self._spacing[1:]))

    def _halves(self, structure: Structure) -> tuple[int, int]:
        down, across = (int(np.ceil(_REGION * self._width(structure) / step)) for step in self._spacing[1:])
        return down, across

    def layouts(self, structure: Structure) -> list[Array]:
        """Each is one filter run's sites. A small scan takes several to have enough."""
        if structure not in self._layouts:
            own = np.array(self._drawn(structure).shape) // 2
            seen = np.maximum(own, [0, *self._halves(structure)])
            apart = own + seen + self._gap
            found: list[Array] = []
            while len(found) < _MOST_LAYOUTS and sum(map(len, found)) < self._enough:
                found.append(self._sites[structure.in_lung].layout(apart, tuple(seen), len(found))[: 2 * ENOUGH_SITES])
            self._layouts[structure] = found
        return self._layouts[structure]

    def count(self, structure: Structure) -> int:
        """Of the distinct sites."""
        return len(np.unique(np.concatenate(self.layouts(structure)), axis=0))

    def marked(self, structure: Structure) -> Iterator[Array]:
        """The scan with the structure put in, once for each layout."""
        shape = self._drawn(structure)
        return (with_copies(self.image, shape, places) for places in self.layouts(structure))

    def harm(self, structure: Structure, apply: Filter, plain: Array) -> StructureHarm:
        """`plain` is what `apply` makes of the scan itself."""
        return self.harm_in(structure, ((plain, apply(marked)) for marked in self.marked(structure)))

    def harm_in(self, structure: Structure, results: Iterable[tuple[Array, Array]]) -> StructureHarm:
        """For each image of `marked`, takes from `results` what a filter made of the scan itself and of that image."""
        shape, halves = self._drawn(structure), self._halves(structure)
        kept, regions = [], []
        for places, marked, (plain, result) in zip(
            self.layouts(structure), self.marked(structure), results, strict=False
        ):
            kept += contrast_kept_at(result - plain, shape, places)
            regions.append([squares(image, places, halves) for image in (self.image, marked, plain, result)])
        seen = np.concatenate(regions, axis=1).astype(float)
        seen = np.where(np.isnan(seen), np.nanmean(seen, axis=(2, 3), keepdims=True), seen)
        responses = seen.reshape(4, len(kept), -1) @ channels(halves, self._spacing[1:], self._width(structure))
        draws = resamples(len(kept))
        before, after = (d_prime(*pair[:, draws]) for pair in (responses[:2], responses[2:]))
        contrast = interval(np.array(kept)[draws].mean(1))
        return StructureHarm(len(kept), contrast, interval(after / before), float(before[0]), seen[1::2, :6])

    def shared_layouts(self, structures: Sequence[Structure]) -> list[dict[Structure, Array]]:
        """A few of each structure's sites, packed into few filter runs. That is enough for the contrast, not for d′."""
        runs: list[tuple[Array, dict[Structure, Array]]] = []
        for structure in structures:
            half, wanted = np.array(self._drawn(structure).shape) // 2, _SHARED_SITES
            sites = list(dict.fromkeys(map(tuple, np.concatenate(self.layouts(structure)))))
            # What does not fit beside the other structures goes into one more run.
            for is_taken, layout in [*runs, (np.zeros(self.image.shape, bool), {})]:
                chosen: list[tuple[int, ...]] = []
                for site in sites:
                    if len(chosen) < wanted and not is_taken[_around(site, half + self._gap)].any():
                        is_taken[_around(site, half)] = True
                        chosen.append(site)
                if chosen:
                    if not layout:
                        runs.append((is_taken, layout))
                    layout[structure], wanted = np.array(chosen), wanted - len(chosen)
                    sites = [site for site in sites if site not in chosen]
        return [layout for _, layout in runs]

    def kept_together(
        self, layouts: list[dict[Structure, Array]], apply: Filter, plain: Array
    ) -> dict[Structure, float]:
        """The mean contrast kept by each structure of `shared_layouts`."""
        kept: dict[Structure, list[float]] = {}
        for layout in layouts:
            marked, shapes = self.image, {structure: self._drawn(structure) for structure in layout}
            for structure, places in layout.items():
                marked = with_copies(marked, shapes[structure], places)
            response = apply(marked) - plain
            for structure, places in layout.items():
                kept.setdefault(structure, []).extend(contrast_kept_at(response, shapes[structure], places))
        return {structure: float(np.mean(shares)) for structure, shares in kept.items()}

    def noise_left(self, image: Array) -> RemainingNoise:
        """In squares of 16 pixels in the most uniform tissue, since a small vessel would count as a speck."""
        places = np.random.default_rng(0).permutation(self._sites[False].evenest(_EVENEST))[:_MOST_SQUARES]
        places = places[
            np.all((places[:, 1:] >= _SPECK_HALF) & (places[:, 1:] < np.subtract(image.shape[1:], _SPECK_HALF)), 1)
        ]
        blocks = squares(image, places, (_SPECK_HALF, _SPECK_HALF))[:, :-1, :-1]
        blocks = detrended(np.ascontiguousarray(blocks[~np.isnan(blocks).any(axis=(1, 2))], np.float32))
        frequency = mean_frequency(*radial_spectrum(blocks, self._spacing[1:]))
        return RemainingNoise(specks(blocks), float(np.median(blocks.std(axis=(1, 2)))), frequency)
