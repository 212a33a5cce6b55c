"""Test objects at any size and spacing. All are noise-free."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctdenoise.errors import ParameterError
from ctdenoise.image.volume import Array, Volume, checked_spacing
from ctdenoise.simulate.body import body
from ctdenoise.simulate.drawing import Canvas

# Value, half-axes x y z, centre x y z, turn in degrees: Toft's contrast-enhanced Shepp-Logan head.
_SHEPP_LOGAN = (
    (1.0, 0.69, 0.92, 0.81, 0, 0, 0, 0),
    (-0.8, 0.6624, 0.874, 0.78, 0, -0.0184, 0, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.22, 0, 0, -18),
    (-0.2, 0.16, 0.41, 0.28, -0.22, 0, 0, 18),
    (0.1, 0.21, 0.25, 0.41, 0, 0.35, -0.15, 0),
    (0.1, 0.046, 0.046, 0.05, 0, 0.1, 0.25, 0),
    (0.1, 0.046, 0.046, 0.05, 0, -0.1, 0.25, 0),
    (0.1, 0.046, 0.023, 0.05, -0.08, -0.605, 0, 0),
    (0.1, 0.023, 0.023, 0.02, 0, -0.606, 0, 0),
    (0.1, 0.023, 0.046, 0.02, 0.06, -0.605, 0, 0),
)
TUBES = tuple((width, value) for value in (20.0, -500.0) for width in (1, 2, 4))
LOW_CONTRASTS = (5.0, 10.0, 20.0, 40.0)
INSERT_VALUES = (-950.0, -100.0, 120.0, 340.0, 950.0)


def shepp_logan(canvas: Canvas) -> None:
    z, y, x = (axis / (half or 1) for axis, half in zip(canvas.axes, canvas.half_span, strict=True))
    for value, a, b, c, x0, y0, z0, degrees in _SHEPP_LOGAN:
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        dx, dy = x - x0, -y - y0
        in_plane = ((dx * cos + dy * sin) / a) ** 2 + ((dy * cos - dx * sin) / b) ** 2
        along_z = ((z - z0) / c) ** 2 if len(canvas.image) > 1 else np.zeros_like(z)
        for plane, rest in zip(canvas.image, 1 - along_z.ravel(), strict=True):
            plane[in_plane[0] <= rest] += value
    np.round(np.maximum(canvas.image, 0), 6, out=canvas.image)


def tube_masks(shape: tuple[int, ...]) -> list[Array]:
    """(z, x) cross-sections of the six tubes, which run along y through the middle plane."""
    z, x = np.ogrid[: shape[0], : shape[2]]
    return [
        (z - shape[0] // 2 + (width + 1) % 2 / 2) ** 2 + (x - shape[2] * (k + 1) // 7 + (width + 1) % 2 / 2) ** 2
        <= width**2 / 4
        for k, (width, _) in enumerate(TUBES)
    ]


def tubes(canvas: Canvas) -> None:
    canvas.image[:] = -1000
    for mask, (_, value) in zip(tube_masks(canvas.image.shape), TUBES, strict=True):
        canvas.image.transpose(0, 2, 1)[mask] = value


def low_contrast(canvas: Canvas) -> None:
    """Rows of one size and columns of one contrast, on 100."""
    canvas.image[:] = 100
    for y, radius in ((-0.55, 0.17), (0, 0.11), (0.5, 0.055)):
        for k, contrast in enumerate(LOW_CONTRASTS):
            canvas.cylinder(100 + contrast, (y, 0.44 * (k - 1.5)), radius)


def inserts(canvas: Canvas) -> None:
    canvas.image[:] = -1000
    canvas.cylinder(0, (0, 0), 0.86)
    for k, value in enumerate(INSERT_VALUES):
        angle = 2 * np.pi * k / len(INSERT_VALUES)
        canvas.cylinder(value, (-0.5 * np.cos(angle), 0.5 * np.sin(angle)), 0.1)


class _PhantomDefinition(NamedTuple):
    draw: Callable[[Canvas], None]
    shape: tuple[int, int, int]
    spacing: tuple[float, float, float]
    dtype: str


_KINDS = {
    "shepp-logan": _PhantomDefinition(shepp_logan, (1, 512, 512), (1.0, 1.0, 1.0), "f4"),
    "tubes": _PhantomDefinition(tubes, (32, 256, 128), (1.0, 1.0, 1.0), "i2"),
    "low-contrast": _PhantomDefinition(low_contrast, (1, 256, 256), (1.0, 1.0, 1.0), "f4"),
    "inserts": _PhantomDefinition(inserts, (16, 512, 512), (1.0, 0.5, 0.5), "i2"),
    "body": _PhantomDefinition(body, (20, 160, 208), (1.5, 1.0, 1.0), "i2"),
}


def phantom_with_mask(
    kind: str, shape: tuple[int, ...] | None = None, spacing: tuple[float, ...] | None = None
) -> tuple[Volume, Volume | None]:
    """The second volume is the liver of `body`."""
    if kind not in _KINDS:
        raise ParameterError(f"There is no phantom {kind!r}. Choose from {', '.join(_KINDS)}.")
    draw, usual_shape, usual_spacing, dtype = _KINDS[kind]
    sizes = usual_shape if shape is None else (1, *shape)[-3:]
    if len(shape or sizes) not in (2, 3) or not all(size == int(size) >= 1 for size in sizes):
        raise ParameterError(f"The size is {shape}. Give two or three whole numbers from 1 up.")
    steps = usual_spacing if spacing is None else checked_spacing(spacing)
    canvas = Canvas(tuple(map(int, sizes)), steps)
    draw(canvas)
    image = Volume.from_array((canvas.image if dtype == "f4" else np.rint(canvas.image)).astype(dtype), steps)
    mask = None if canvas.organ is None else Volume.from_array(canvas.organ.astype("u1"), steps)
    return image.with_data(image.data.astype(np.float32)), mask


def phantom(kind: str, shape: tuple[int, ...] | None = None, spacing: tuple[float, ...] | None = None) -> Volume:
    """Make a noise-free test object.

    Parameters
    ----------
    kind : {"shepp-logan", "tubes", "low-contrast", "inserts", "body"}
        A head with values from 0 to 1, thin tubes in air, faint discs, a water cylinder with rods, or a chest.
    shape : (z, y, x) tuple, optional
        In voxels. Two numbers give a single slice.
    spacing : (z, y, x) tuple, optional
        Voxel size in mm.

    Returns
    -------
    Volume
        In HU, except for "shepp-logan".

    Examples
    --------
    >>> import ctdenoise
    >>> ctdenoise.phantom("shepp-logan", (4, 64, 64)).data.shape
    (4, 64, 64)
    """
    return phantom_with_mask(kind, shape, spacing)[0]
