"""The structures that are put in, and how they are drawn."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ctdenoise.image.volume import Array, Spacing

_SCANNER_BLUR = 0.5  # grains, as the SD of a Gaussian
_VESSEL_MM = 14.0  # its length
_FINE = 4  # samples along each side of a voxel


class Structure(NamedTuple):
    kind: str
    diameter: float  # mm
    contrast: float  # HU
    in_lung: bool = False
    direction: str | None = None  # of a vessel

    @property
    def label(self) -> str:
        return f"{self.diameter:g} mm {self.kind}" + (f", {self.direction}" if self.direction else "")


DIRECTIONS = {"along x": (0, 0, 1), "along y": (0, 1, 0), "along z": (1, 0, 0), "oblique": (1, 1, 1)}
LESION, CALCIFICATION = Structure("lesion", 6, -20), Structure("calcification", 2, 900)
STRUCTURES = (
    *(LESION._replace(diameter=diameter) for diameter in (4, 6, 10)),
    CALCIFICATION,
    *(Structure("vessel", 1.5, 300, direction=direction) for direction in DIRECTIONS),
    Structure("nodule", 4, 200, in_lung=True),
)


def drawn(structure: Structure, spacing: Spacing, grain: float) -> Array:
    """In a box with odd sides. Voxels hold their share of it, blurred in the plane like a scanner's edges."""
    radius = structure.diameter / 2
    reach = _VESSEL_MM / 2 if structure.direction else radius
    halves = [int(reach / spacing[0] + 0.5), *(int(reach / step + 2 * grain + 0.5) for step in spacing[1:])]
    samples = [max(_FINE, round(_FINE * step / radius)) for step in spacing]
    axes = [
        ((np.arange((2 * half + 1) * count) + 0.5) / count - half - 0.5) * step
        for half, count, step in zip(halves, samples, spacing, strict=True)
    ]
    places = np.ix_(*axes)
    squared = sum(place**2 for place in places)
    inside = squared <= reach**2
    if structure.direction:
        line = np.array(DIRECTIONS[structure.direction])
        inside &= (
            squared - sum(step * place for step, place in zip(line, places, strict=True)) ** 2 / (line @ line)
            <= radius**2
        )
    shape = [side for half, count in zip(halves, samples, strict=True) for side in (2 * half + 1, count)]
    shares = np.reshape(inside, shape).mean(axis=(1, 3, 5))
    blur = _SCANNER_BLUR * grain
    return np.asarray(structure.contrast * ndimage.gaussian_filter(shares, (0, blur, blur)), np.float32)


def core_of(shape: Array) -> Array:
    """Where the structure has most of its full contrast."""
    return np.asarray(abs(shape) >= 0.8 * abs(shape).max())
