"""An image in memory, and what is known about it."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ctdenoise.errors import SPACING, InputError, Message, MessageOption, ParameterError, for_python

Spacing = tuple[float, float, float]
Array = NDArray[Any]
Matrix = NDArray[np.float64]


class Storage(NamedTuple):
    """How a file holds values: real = stored × slope + intercept. Either factor may differ by plane."""

    dtype: np.dtype[Any]
    slope: Any = 1.0
    intercept: Any = 0.0
    bits: int | None = None  # when fewer than the type's

    @property
    def used_bits(self) -> int:
        return self.bits or 8 * self.dtype.itemsize

    def scaling(self, plane: int) -> tuple[float, float]:
        slope, intercept = (float(factor[plane] if np.ndim(factor) else factor) for factor in self[1:3])
        return slope, intercept

    def followed_by(self, slope: float, intercept: float) -> Self:
        return self._replace(slope=self.slope * slope, intercept=self.intercept * slope + intercept)


class SliceRun(NamedTuple):
    """Planes z0 to z1, which are evenly spaced."""

    z0: int
    z1: int
    step: float


class Acquisition(NamedTuple):
    """How the scan was made, as far as the file says."""

    maker: str = ""
    kernel: str = ""
    kvp: float | None = None
    mas: Matrix | None = None  # of each plane, through all time points
    series: tuple[Mapping[str, Any], ...] = ()  # a summary of each series that the image is made of
    names: frozenset[str] = frozenset()  # the values of --series that mean it
    thickness: float | None = None  # of a slice, in mm


class Rescale(NamedTuple):
    """HU = the file's value × slope + intercept, as the user has declared."""

    slope: float
    intercept: float
    own: "Header"  # as it was before


@dataclass(frozen=True, eq=False)
class Header:
    shape: tuple[int, int, int]
    spacing: Spacing
    affine: Matrix  # from (x, y, z, 1) indices to mm in DICOM's LPS frame
    storage: Storage
    times: int = 1
    format: str = "array"
    time_axis: tuple[float, float] = (1.0, 0.0)  # the step and the first time, in seconds where a unit is named
    modality: str | None = None
    other_unit: str = ""  # where the file names one that is not HU, as for an iodine map
    padding: Matrix | None = None  # the declared lowest and highest padding value of each plane
    runs: tuple[SliceRun, ...] = ()  # only when the planes are not evenly spaced
    gap: str = ""  # where, in that case
    is_inverted: bool = False  # viewers show low values as white
    is_placed: bool = True  # the file says how the patient lies
    warnings: tuple[str, ...] = ()
    native: object = None  # the format's own header, which only that format reads, to write it again
    positions: Matrix | None = None  # of each plane's first voxel, when the planes are not evenly spaced
    acquisition: Acquisition = field(default_factory=Acquisition)
    rescale: Rescale | None = None
    identity: uuid.UUID = field(default_factory=uuid.uuid4)  # shared by all that is made from one opened image

    @property
    def origins(self) -> Matrix:
        """The place of each plane's first voxel."""
        if self.runs and self.positions is not None:
            return self.positions
        return self.affine[:3, 3] + np.arange(self.shape[0])[:, None] * self.affine[:3, 2]

    @property
    def tilt(self) -> float:
        """Degrees between the stacking direction and the planes' normal."""
        x, y, z = self.affine[:3, :3].T
        normal = np.cross(x, y)
        return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(normal, z)), abs(normal @ z))))

    @property
    def is_tilted(self) -> bool:
        return self.tilt > 0.05

    def describe_grid(self) -> str:
        def join(values: Any, separator: str) -> str:
            return separator.join(f"{round(value, 4) + 0:g}" for value in values)

        axes = ", ".join(f"({join(axis / np.linalg.norm(axis), ' ')})" for axis in self.affine[:3, :3].T)
        return (
            f"{join(self.shape[::-1], ' × ')} voxels of {join(self.spacing[::-1], ' × ')} mm, "
            f"from ({join(self.affine[:3, 3], ' ')}) along {axes}"
        )


def checked_spacing(spacing: Any) -> Spacing:
    """(z, y, x); two values are (y, x) of a single plane."""
    try:
        sizes = [float(size) for size in spacing]
    except (TypeError, ValueError):
        sizes = []
    if len(sizes) not in (2, 3) or not all(1e-12 < size < 1e12 for size in sizes):
        wrong = next((f"holds {size:g}" for size in sizes if not 1e-12 < size < 1e12), f"is {spacing!r}")
        raise ParameterError(f"The spacing {wrong}. Give a positive size in mm for each axis.")
    return sizes[0], sizes[-2], sizes[-1]


def spacing_of(affine: Matrix) -> Spacing:
    """Under shear, the spacing in z is the distance between the planes."""
    x, y, z = affine[:3, :3].T
    normal = np.cross(x, y)
    return float(abs(normal @ z) / np.linalg.norm(normal)), float(np.linalg.norm(y)), float(np.linalg.norm(x))


def is_usable_affine(affine: Matrix) -> bool:
    lengths = np.linalg.norm(affine[:3, :3], axis=0) if np.all(abs(affine) < 1e12) else np.zeros(3)
    return bool(np.all(lengths > 1e-12) and abs(np.linalg.det(affine[:3, :3] / lengths)) > 1e-3)


def spacing_to_use(
    found: ArrayLike, given: Spacing | None, shape: tuple[int, ...], name: object, warnings: list[str]
) -> Spacing:
    """What to use when a header's (z, y, x) spacing may be missing or 0."""
    if given:
        return given
    sizes = np.asarray(found, float)
    is_known = (sizes > 1e-12) & (sizes < 1e12)
    if not all(is_known | (np.array(shape) == 1)):
        if min(shape) > 1:
            raise InputError(f"{name} does not give its voxel size. Give it in mm with ", SPACING, ".")
        warnings.append(
            Message(
                "The image does not give its pixel size, so 1 mm is assumed. ", MessageOption("spacing"), " sets it."
            )
        )
    return checked_spacing(np.where(is_known, sizes, 1.0))


def as_real(data: ArrayLike) -> NDArray[Any]:
    array = np.asarray(data)
    if array.dtype.kind not in "biuf" or not 2 <= array.ndim <= 4 or array.size == 0:
        raise ParameterError(
            f"The image is a {array.dtype} array of shape {array.shape}. "
            "Give real numbers as (y, x), (z, y, x) or (t, z, y, x)."
        )
    return array


@dataclass(frozen=True, eq=False, repr=False)
class Volume:
    """An image and its place in space. Get one from `read`, `phantom` or `Volume.from_array`.

    `data` is (z, y, x), or (t, z, y, x), in real units: HU for CT. A single image has one plane.
    """

    data: NDArray[Any]
    _header: Header

    @classmethod
    def from_array(cls, data: ArrayLike, spacing: tuple[float, ...]) -> Self:
        """Axial planes with the first voxel at the origin. `spacing` is in the order of the axes, in mm."""
        array, sizes = as_real(data), checked_spacing(spacing)
        array = array[None] if array.ndim == 2 else array
        storage = Storage(np.dtype({"?": "u1", "e": "f4"}.get(array.dtype.char, array.dtype)).newbyteorder("="))
        times = len(array) if array.ndim == 4 else 1
        return cls(array, Header(array.shape[-3:], sizes, np.diag([*sizes[::-1], 1.0]), storage, times))

    @property
    def spacing(self) -> Spacing:
        """(z, y, x) in mm."""
        return self._header.spacing

    @property
    def affine(self) -> Matrix:
        """From (x, y, z, 1) indices to mm in DICOM's LPS frame."""
        return self._header.affine.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(for_python, self._header.warnings))

    def with_data(self, data: ArrayLike) -> Self:
        """Other values on the same grid, to be written with the same header and stored type."""
        array = as_real(data)
        if array.shape != self.data.shape and (1, *array.shape) != self.data.shape:
            raise ParameterError(f"The new data has the shape {array.shape}, but the grid has {self.data.shape}.")
        return replace(self, data=array.reshape(self.data.shape))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.data, dtype, copy=copy)

    def __repr__(self) -> str:
        shape, sizes = " × ".join(map(str, self.data.shape)), " × ".join(f"{size:.4g}" for size in self.spacing)
        kind = " ".join(filter(None, [self._header.modality, self.data.dtype.name]))
        return f"<Volume: {kind}, {shape} voxels ({'t, ' if self.data.ndim == 4 else ''}z, y, x) of {sizes} mm>"

    def _repr_html_(self) -> str:
        from ctdenoise.image.notebook import volume_html

        return volume_html(self)
