"""A chest at the level of the liver's dome, in HU. It fills the plane at any size; the patient's left is at +x."""

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.simulate.drawing import Canvas

AIR, LUNG, FAT, MUSCLE, LIVER, BLOOD, MARROW, BONE = -1000, -850, -100, 50, 110, 180, 230, 900
_ENDLESS = 1e15


def _vessel_tree(canvas: Canvas, lung: Array, root: Array, heading: float, unit: float, seed: int) -> None:
    random = np.random.default_rng(seed)
    branches = [
        (root, heading + turn, 0.022 * unit, 0) for turn in random.uniform(-0.3, 0.3) + np.array([-0.9, 0, 0.9])
    ]
    while branches:
        start, angle, radius, generation = branches.pop()
        length = unit * random.uniform(0.13, 0.2) * 0.85**generation
        rise = random.uniform(-0.3, 0.3) * (1.0 if len(canvas.image) > 1 else 0.0)
        end = start + length * np.array([rise, np.sin(angle), np.cos(angle)])
        canvas.vessel(MUSCLE, start, end, radius, lung)
        if generation < 4:
            branches += [
                (end, angle + side * random.uniform(0.3, 0.7), 0.74 * radius, generation + 1) for side in (-1, 1)
            ]


def body(canvas: Canvas) -> None:
    scale = np.array([1.0, *(canvas.half_span + canvas.spacing / 2)[1:]])
    unit = scale[0] = scale[1:].mean()
    top = canvas.half_span[0] / unit

    def blob(value: float, centre: tuple[float, ...], radii: tuple[float, ...], **options: Array) -> None:
        """Two coordinates make a column along z."""
        canvas.ellipsoid(value, (0, *centre)[-3:] * scale, (_ENDLESS, *radii)[-3:] * scale, **options)

    canvas.image[:] = AIR
    blob(FAT, (0, 0), (0.9, 0.94))
    blob(MUSCLE, (0, 0), (0.8, 0.86))
    lungs = np.zeros(canvas.image.shape, bool)
    for side in (-1, 1):
        blob(LUNG, (-0.02, 0.39 * side), (0.6, 0.34), mark=lungs)
    levels = np.arange(-int(top / 0.14), int(top / 0.14) + 1) * 0.14
    for k, z in enumerate(levels):
        for side in (-1, 1):
            root = np.array([z, 0.05, 0.16 * side]) * scale
            _vessel_tree(canvas, lungs, root, np.pi / 2 * (1 - side), unit, 2 * k + side + 1)
    for angle in np.radians([35, 62, 90, 118, 146]):
        for side in (-1, 1):
            rib = (0.71 * np.cos(angle), 0.795 * side * np.sin(angle))
            blob(BONE, rib, (0.062, 0.034))
            blob(MARROW, rib, (0.038, 0.016))
    blob(FAT, (-0.1, 0), (0.48, 0.15))
    canvas.organ = np.zeros(canvas.image.shape, bool)
    dome = (-top, 0.02, -0.43)
    blob(LIVER, dome, (max(1.5 * top, 0.1), 0.46, 0.27), mark=canvas.organ)
    blob(LIVER - 30, (-0.4 * top, 0.1, -0.46), (0.055, 0.065, 0.05), within=canvas.organ)
    blob(MUSCLE, (-0.27, 0.08), (0.3, 0.25))
    blob(BLOOD, (-0.27, 0.1), (0.21, 0.17))
    blob(BLOOD, (0.22, 0.11), (0.115, 0.09))
    for value, centre, radii in (
        (BONE, (0.48, 0), (0.16, 0.13)),
        (MARROW, (0.48, 0), (0.135, 0.11)),
        (BONE, (0.69, 0), (0.085, 0.07)),
        (MUSCLE, (0.675, 0), (0.045, 0.037)),
        (BONE, (-0.7, 0), (0.045, 0.1)),
        (MARROW, (-0.7, 0), (0.025, 0.08)),
    ):
        blob(value, centre, radii)
    # A calcification in the heart's wall, 2.5 mm across unless the voxels are larger.
    radius = max(min(1.25, 0.03 * unit), 0.8 * canvas.spacing[1:].max())
    canvas.ellipsoid(BONE, np.array([0, -0.43, 0.24]) * scale, [radius] * 3)
