"""For maintainers: is a scan that a pipeline has altered denoised as well as the original?

python examples/altered.py abdomen_low.nii.gz abdomen_full.nii.gz
"""

import argparse
import warnings

import numpy as np
from scipy import ndimage

import ctdenoise

BOX = np.s_[4:16, 160:352, 160:352]
IN_DISC = np.hypot(*(np.indices((192, 192)) - 95.5)) < 20
# Each change, and the factor by which it makes the pixels smaller.
CHANGES = {
    "Upsampled 1.5 times, linearly": (lambda image: ndimage.zoom(image, (1, 1.5, 1.5), order=1), 1.5),
    "Upsampled 2 times, linearly": (lambda image: ndimage.zoom(image, (1, 2, 2), order=1), 2),
    "Each pixel repeated 2 × 2 times": (lambda image: image.repeat(2, 1).repeat(2, 2), 2),
    "Clipped to −160..240 HU": (lambda image: image.clip(-160, 240), 1),
    "Clipped to −45..105 HU": (lambda image: image.clip(-45, 105), 1),
    "All but a disc of radius 20 pixels set to −1024": (lambda image: np.where(IN_DISC, image, -1024), 1),
    "HU + 1024": (lambda image: image + 1024, 1),
}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("low", help="a low-dose scan of at least 16 slices of 512 × 512")
parser.add_argument("full", help="its full-dose twin")
options = parser.parse_args()

scan = ctdenoise.read(options.low)
low, full = scan.data[BOX], ctdenoise.read(options.full).data[BOX]
denoised_first = ctdenoise.denoise(low, scan.spacing)
print("| Change | Unfiltered | Altered, then denoised | Denoised, then altered |\n|---|---|---|---|")
for name, (alter, factor) in CHANGES.items():
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = ctdenoise.denoise(alter(low), tuple(np.divide(scan.spacing, (1, factor, factor))))
    scored = np.s_[:, IN_DISC] if "disc" in name else ...
    before, after, ideal = (
        np.sqrt(np.mean((image - alter(full))[scored] ** 2)) for image in (alter(low), result, alter(denoised_first))
    )
    print(f"| {name} | {before:.1f} | {after:.1f}{', with a warning' if caught else ''} | {ideal:.1f} |")
