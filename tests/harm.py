"""Small structures put into an image, and how much of each the default filter leaves."""

import numpy as np
from scipy import ndimage

import ctdenoise


def solid(shape, spacing, inside, blur):
    """Partial-volume shares, from 4 × 4 × 4 samples of each voxel about the array's middle."""
    axes = [(np.arange(4 * n) / 4 - 3 / 8 - n // 2) * h for n, h in zip(shape, spacing, strict=True)]
    fine = np.broadcast_to(inside(*np.ix_(*axes)), [4 * n for n in shape])
    shares = fine.reshape(shape[0], 4, shape[1], 4, shape[2], 4).mean((1, 3, 5))
    return ndimage.gaussian_filter(shares, (0, blur / spacing[1], blur / spacing[2]))


STRUCTURES = {
    "calcification": (900, lambda z, y, x: z**2 + (y - 0.2) ** 2 + x**2 <= 1),
    "vessel along x": (850, lambda z, y, x: (z**2 + y**2 <= 0.75**2) & (abs(x) < 9)),
    "vessel along z": (850, lambda z, y, x: (y - 0.2) ** 2 + x**2 <= 0.75**2),
    "oblique vessel": (850, lambda z, y, x: ((y - x) ** 2 / 2 + (2 * z - x - y) ** 2 / 6 <= 0.75**2) & (abs(x) < 9)),
    "lesion": (20, lambda z, y, x: z**2 + y**2 + x**2 <= 25),
}


def contrast_kept(background, spacing, centres, blur=0.0, **options):
    """The filter's response to each structure, with the noise's own share taken off, as a mean over places."""
    shape = (len(background), 32, 32)
    without, kept = ctdenoise.denoise(background, spacing, **options), {}
    for name, (contrast, inside) in STRUCTURES.items():
        insert, image = contrast * solid(shape, spacing, inside, blur), background.copy()
        core = insert >= 0.95 * insert.max()
        if name == "lesion":
            core = solid(shape, spacing, lambda z, y, x: z**2 + y**2 + x**2 <= 9, 0) > 0.5
        boxes = [np.s_[:, y - 16 : y + 16, x - 16 : x + 16] for y, x in centres]
        for box in boxes:
            image[box] += insert
        response = ctdenoise.denoise(image, spacing, **options) - without
        kept[name] = float(np.mean([response[box][core].mean() for box in boxes]) / insert[core].mean())
    return kept
