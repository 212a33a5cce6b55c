"""The inputs of the runs in `stored/runs`, which earlier releases made. Neither may ever change."""

from pathlib import Path

import nibabel
import numpy as np

FOLDER = Path(__file__).parent / "stored/runs"
KEPT = np.s_[1::3, 2::5, 2::5]  # the voxels of each result that are stored


def _doubled(image):
    for axis in (1, 2):
        image = image.repeat(2, axis)
        image = (image + np.roll(image, 1, axis)) // 2
    return image


def _inputs():
    ct = np.asarray(nibabel.load(FOLDER / "scan.nii.gz").dataobj).T.astype(np.int32)
    y, x = np.indices(ct.shape[1:])
    disc = np.broadcast_to((y - 85) ** 2 + (x - 100) ** 2 < 60**2, ct.shape)
    spacing = (2.0, 1.5, 1.5)
    return {
        "plain": (ct, spacing, None, []),
        "learned": (ct, spacing, None, ["--method", "learned"]),
        "slices": (ct, spacing, None, ["--method", "perona-malik", "--dims", "2", "--preset", "paper"]),
        "masked": (ct, (6.0, 1.5, 1.5), disc & (np.arange(len(ct)) % 4 != 2)[:, None, None], []),
        "clipped": (np.where(disc, np.clip(ct, -60, 200), -60), spacing, None, []),
        "upsampled": (_doubled(ct[:, 40:130, 50:160]), (2.0, 0.75, 0.75), None, []),
        "repeated": (ct[:, 40:130, 50:160].repeat(2, 1).repeat(2, 2), (2.0, 0.75, 0.75), None, []),
        "coronal": (ct.transpose(1, 0, 2), (1.5, 2.0, 1.5), None, ["--method", "eed"]),
        "magnitude": (abs(ct + 900) // 4, spacing, None, ["--rician"]),
        "given": (ct, spacing, None, ["--noise", "70"]),
    }


def save_input(name):
    """As scan.nii. Returns its voxels, the options for the input, and those that chose the run."""
    values, spacing, mask, options = _inputs()[name]
    for path, each in (("scan.nii", values), ("mask.nii", mask)):
        if each is not None:
            nibabel.save(nibabel.Nifti1Image(each.astype(np.int16).T, np.diag([*spacing[::-1], 1])), path)
    return values, ["--dtype", "float32", *([] if mask is None else ["--mask", "mask.nii"])], options
