"""Places in uniform tissue, where a structure can be put."""

import numpy as np
from scipy import ndimage

from ctdenoise.image.volume import Array, Spacing

_SOFT_TISSUE, _LUNG = (-130.0, 260.0), (-940.0, -650.0)  # HU
_SMOOTHING_MM, _UNIFORM_MM, _CELL_MM = 2.0, 15.0, 2.5
# What the smoothed values may vary by around a site, beyond the noise. Lung is never free of small vessels.
_MOST_UNEVEN, _MOST_UNEVEN_LUNG = 7.0, 30.0  # HU
_MARGIN_MM = 14.0


class InsertionSites:
    """`image` is in HU, with NaN for closed voxels."""

    def __init__(self, image: Array, spacing: Spacing, in_lung: bool) -> None:
        self._spacing, self._shape = np.array(spacing), image.shape
        self._cell = np.maximum(1, np.rint(_CELL_MM / self._spacing)).astype(int)
        self._cell[0] = min(self._cell[0], len(image))
        counts, steps = np.array(image.shape) // self._cell, self._cell * self._spacing
        whole = np.nan_to_num(image[tuple(map(slice, counts * self._cell))], nan=-3000.0)
        cells = whole.reshape(np.ravel([counts, self._cell], "F")).mean(axis=(1, 3, 5), dtype=float)
        smooth = ndimage.gaussian_filter(cells, (0, *(_SMOOTHING_MM / steps[1:])))
        window = np.rint(np.array([6.0, _UNIFORM_MM, _UNIFORM_MM]) / steps).astype(int) | 1
        mean = ndimage.uniform_filter(smooth, window)
        variance = ndimage.uniform_filter(smooth**2, window) - mean**2
        low, high = _LUNG if in_lung else _SOFT_TISSUE
        fits = (mean > low) & (mean < high)
        # Noise alone varies too. The allowance is generous, so that no site is chosen for being quiet by chance.
        noise = np.percentile(variance[fits], 5) if fits.any() else 0.0
        most = _MOST_UNEVEN_LUNG if in_lung else _MOST_UNEVEN
        fits &= variance < most**2 + 4 * min(noise, (2 * most) ** 2)
        wide = window + np.array([0, 2, 2])
        ranges = ndimage.maximum_filter(smooth, wide) - ndimage.minimum_filter(smooth, wide)
        places = np.argwhere(fits) * self._cell + self._cell // 2
        margins = np.ceil(_MARGIN_MM / self._spacing[1:])
        has_room = np.all((places[:, 1:] >= margins) & (places[:, 1:] < self._shape[1:] - margins), axis=1)
        self._places, self._ranges = places[has_room], ranges[fits][has_room]

    def evenest(self, share: float) -> Array:
        """That share of the places, with the least anatomy near them."""
        return np.asarray(self._places[self._ranges <= np.quantile(self._ranges, share)])

    def layout(self, apart: Array, halves: tuple[int, ...], number: int) -> Array:
        """(sites, 3): at least `apart` voxels from each other along some axis, with room for `halves` around."""
        room = np.array([min(halves[0], (self._shape[0] - 1) // 2), *halves[1:]])
        places = self._places[np.all((self._places >= room) & (self._places < self._shape - room), axis=1)]
        places = np.random.default_rng(number).permutation(places)[:20_000]
        is_taken, reach, chosen = np.zeros(np.array(self._shape) // self._cell + 1, bool), -(-apart // self._cell), []
        for place, cell in zip(places, (places // self._cell).tolist(), strict=True):
            if not is_taken[*cell]:
                is_taken[tuple(slice(max(0, at - n + 1), at + n) for at, n in zip(cell, reach, strict=True))] = True
                chosen.append(place)
        return np.array(chosen, int).reshape(-1, 3)


def squares(image: Array, places: Array, halves: tuple[int, ...]) -> Array:
    """(sites, rows, columns) around each place, in its own plane."""
    y, x = (places[:, axis, None] + np.arange(-half, half + 1) for axis, half in enumerate(halves, 1))
    return np.asarray(image[places[:, 0, None, None], y[:, :, None], x[:, None, :]])
