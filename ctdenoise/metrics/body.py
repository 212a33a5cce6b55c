"""Keep what lies around the patient out of the metrics."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ctdenoise.formats.segments import FLAGS
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array, Header
from ctdenoise.metrics.images import LazyPlanes

_TISSUE, _LUNG = -400.0, -900.0  # HU: the least of tissue, and of a lung's median
_FLESH = 300.0  # HU, on either side of water
_THINNEST_MM, _LUNG_MM = 9.0, 25.0  # a table's shell is thinner than the first, and its foam than the second
_LEAST_PART = 0.02  # of the flesh of the largest part, which an arm has
_PADDING_REACH = 8  # pixels, over which a denoiser may smear the padding
_PLANES, _DECISIVE = 5, 1.2


def _near(flags: Array) -> Array:
    return np.asarray(ndimage.maximum_filter(flags, 2 * _PADDING_REACH + 1))


def _counts(numbered: Array, flags: Array) -> Array:
    """How many of the flags lie in each numbered part."""
    return np.bincount(numbered[flags], minlength=numbered.max() + 1)


def body_in(plane: Array, steps: tuple[float, ...]) -> Array:
    """The patient, with the lungs and the bowel's gas. `plane` is in HU, with NaN for padding."""

    def opened(flags: Array, mm: float) -> Array:
        return np.asarray(ndimage.grey_opening(flags, np.rint(mm / np.array(steps)).astype(int) | 1))

    is_padding = np.isnan(plane)
    smooth = ndimage.uniform_filter(np.where(is_padding, -1000, plane), 3)
    is_tissue = (smooth > _TISSUE) & ~is_padding
    # Lungs count before thin things are removed, since a chest wall may be thin, or lie beyond the field of view.
    gaps = ndimage.label(is_gap := ~is_tissue & ~is_padding)[0]
    is_lung = (2 * _counts(gaps, smooth > _LUNG) > _counts(gaps, is_gap)) & (
        _counts(gaps, opened(is_gap, _LUNG_MM)) > 0
    )
    parts = ndimage.label(opened(is_tissue | (is_gap & is_lung[gaps]), _THINNEST_MM))[0]
    flesh = _counts(parts, opened((abs(smooth) < _FLESH) & (parts > 0), _THINNEST_MM))
    is_body = (flesh > _LEAST_PART * flesh.max())[parts]
    holes = ndimage.label(~is_body)[0]
    is_outside = _counts(holes, ndimage.maximum_filter(is_padding, 3, mode="constant", cval=True)) > 0
    return np.asarray((is_body | ~is_outside[holes]) & ~_near(is_padding))


class BodyMask(Source):
    """Of an image whose time points follow each other. It holds one bit for each voxel."""

    def __init__(self, image: LazyPlanes, grid: Header, within: Source | None) -> None:
        """`within` is a mask on the grid, with one time point or all."""
        super().__init__(replace(grid, storage=FLAGS, padding=None, native=None, rescale=None))
        self._bits = []
        for index, plane in enumerate(image):
            (time, z), flags = divmod(index, grid.shape[0]), body_in(plane, grid.spacing[1:])
            if within:
                flags &= abs(within.read(z, z + 1, time % within.header.times)[0]) > 0
            self._bits.append(np.packbits(flags, axis=1))
        self.is_empty = not any(bits.any() for bits in self._bits)

    def _stored(self, first: int, end: int) -> Array:
        return np.unpackbits(np.array(self._bits[first:end]), axis=2, count=self.header.shape[2])


def error_from_padding(image: LazyPlanes, reference: LazyPlanes, unmasked: LazyPlanes) -> tuple[float, float] | None:
    """The RMSE in a few planes with and without what lies beside the reference's padding, if that decides it."""
    sums = np.zeros((2, 2))
    for z in np.unique((np.arange(_PLANES) + 0.5) * len(image) // _PLANES).astype(int):
        squares = np.square(image[z] - reference[z], dtype=float)
        is_known = ~np.isnan(squares)
        sums += [(squares[each].sum(), each.sum()) for each in (is_known, is_known & ~_near(np.isnan(unmasked[z])))]
    if not sums[1, 1]:
        return None
    whole, away = np.sqrt(sums[:, 0] / sums[:, 1]).tolist()
    return (whole, away) if whole > _DECISIVE * away else None
