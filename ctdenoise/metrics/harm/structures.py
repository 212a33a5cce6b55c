"""The structures that are put in, and how they are drawn."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ctdenoise.image.volume import Array, Spacing

_SCANNER_BLUR = 0.5  # grains, as the SD of a Gaussian
_VESSEL_MM = 14.0  # its length
_FINE = 4  # samples along each side of a voxel
FINEST_MM = 0.05  # between those samples, which bounds the memory that they take
_VESSEL_DIAMETERS, _VESSEL_CONTRASTS = (1.0, 2.0), (100.0, 400.0)  # mm and HU, as in a scan with contrast agent

Vector = tuple[float, float, float]  # z, y, x
DIRECTIONS: dict[str, Vector] = {"along x": (0, 0, 1), "along y": (0, 1, 0), "along z": (1, 0, 0), "oblique": (1, 1, 1)}


class Structure(NamedTuple):
    kind: str
    diameter: float  # mm
    contrast: float  # HU
    in_lung: bool = False
    direction: Vector | str | None = None  # of a vessel: a vector of any length, or a name in DIRECTIONS

    @property
    def axis(self) -> Array | None:
        """A vessel's direction, as a unit vector."""
        if self.direction is None:
            return None
        vector = np.array(DIRECTIONS[self.direction] if isinstance(self.direction, str) else self.direction, float)
        return np.asarray(vector / np.linalg.norm(vector))

    @property
    def direction_name(self) -> str | None:
        """As reports give it, with a vector in x, y, z order."""
        if (axis := self.axis) is None:
            return None
        for name, vector in DIRECTIONS.items():
            if np.allclose(np.cross(axis, vector), 0):
                return name
        return "along ({:.2f}, {:.2f}, {:.2f})".format(*axis[::-1])

    @property
    def label(self) -> str:
        return f"{self.diameter:g} mm {self.kind}" + (f", {self.direction_name}" if self.direction else "")

    @property
    def full_label(self) -> str:
        return f"{self.label}, {self.contrast:+g} HU"


LESION, CALCIFICATION = Structure("lesion", 6, -20), Structure("calcification", 2, 900)
SMALL_LESION = LESION._replace(diameter=4)
VESSEL = Structure("vessel", 1.5, 300, direction=DIRECTIONS["along z"])
STRUCTURES = (
    SMALL_LESION,
    LESION,
    LESION._replace(diameter=10),
    CALCIFICATION,
    *(VESSEL._replace(direction=vector) for vector in DIRECTIONS.values()),
    # These cross the slices, so that their contrast is not diluted by the slices' thickness.
    *(VESSEL._replace(diameter=mm, contrast=hu) for mm, hu in ((1.5, 200), (1.5, 100), (1, 300))),
    Structure("nodule", 4, 200, in_lung=True),
)


def random_vessel(random: np.random.Generator) -> Structure:
    """Of 1 to 2 mm and 100 to 400 HU. Every direction is as likely as any other."""
    z, y, x = random.normal(size=3).tolist()
    diameter, contrast = random.uniform(*_VESSEL_DIAMETERS), random.uniform(*_VESSEL_CONTRASTS)
    return Structure("vessel", diameter, contrast, direction=(z, y, x))


def draw_structure(structure: Structure, spacing: Spacing, grain: float, offset: Vector = (0, 0, 0)) -> Array:
    """In a box with odd sides. Voxels hold their share of it, blurred in the plane like a scanner's edges.

    `offset` moves it from the centre of the middle voxel, in mm.
    """
    radius, axis = structure.diameter / 2, structure.axis
    reach = radius if axis is None else _VESSEL_MM / 2
    # A tight box lets more copies fit into a scan.
    extents = np.abs(offset) + (radius if axis is None else np.minimum(reach, reach * abs(axis) + radius))
    halves = (extents / spacing + [0, 2 * grain, 2 * grain] + 0.5).astype(int)
    samples = [max(min(_FINE, round(step / FINEST_MM)), round(_FINE * step / radius), 1) for step in spacing]
    axes = [
        ((np.arange((2 * half + 1) * count) + 0.5) / count - half - 0.5) * step - shift
        for half, count, step, shift in zip(halves, samples, spacing, offset, strict=True)
    ]
    places = np.ix_(*axes)
    squared = sum(place**2 for place in places)
    inside = squared <= reach**2
    if axis is not None:
        inside &= squared - sum(step * place for step, place in zip(axis, places, strict=True)) ** 2 <= radius**2
    shape = [side for half, count in zip(halves, samples, strict=True) for side in (2 * half + 1, count)]
    shares = np.reshape(inside, shape).mean(axis=(1, 3, 5))
    blur = _SCANNER_BLUR * grain
    return np.asarray(structure.contrast * ndimage.gaussian_filter(shares, (0, blur, blur)), np.float32)


def core_of(shape: Array) -> Array:
    """Where the structure has most of its full contrast."""
    return np.asarray(abs(shape) >= 0.8 * abs(shape).max())
