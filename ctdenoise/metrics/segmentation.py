"""Platero's experiment: threshold an organ by the Gaussian that fits its histogram."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from ctdenoise.image.volume import Array
from ctdenoise.metrics.images import Image
from ctdenoise.noise.blocks import MAD_TO_SD

THRESHOLD_SDS = 2.5
_FITTED_VOXELS = 2_000_000


def fit_gaussian(values: Array) -> tuple[float, float]:
    """The main peak's mean and SD. Vessels and lesions in the tails barely move it."""
    centre = float(np.median(values))
    spread = float(MAD_TO_SD * np.median(abs(values - centre)))
    if spread == 0:
        return centre, 0.0
    # Whole numbers need bins of a whole width, or the histogram is a comb.
    width = max(1.0, np.rint(spread / 4)) if not np.any(values[:1000] % 1) else spread / 4
    count = int(4 * spread / width) + 2
    edges = (round(centre) + 0.5 if width % 1 == 0 else centre) + width * np.arange(-count, count + 1)
    heights, places = np.histogram(values, edges)[0], (edges[1:] - width / 2 - centre) / spread
    fit = optimize.least_squares(
        lambda p: p[0] * np.exp(-0.5 * ((places - p[1]) / p[2]) ** 2) - heights / heights.max(),
        [1.0, 0.0, 1.0],
        bounds=([0, -3, 0.05], [np.inf, 3, 5]),
    )
    return centre + spread * fit.x[1], spread * fit.x[2]


def segmentation_metrics(image: Image, organ: Image) -> dict[str, float]:
    """The organ is where its mask is not 0. A mask of one time point serves all."""

    def planes() -> Iterator[tuple[Array, Array]]:
        """Each plane, and the organ's values in it."""
        for z, plane in enumerate(image):
            values = plane[abs(organ[z % len(organ)]) > 0]
            yield plane, values[~np.isnan(values)]

    counts = [values.size for _, values in planes()]
    if not (size := sum(counts)):
        return {}
    stride, starts = max(1, size // _FITTED_VOXELS), np.cumsum(counts) - counts
    sample = [values[-start % stride :: stride].copy() for start, (_, values) in zip(starts, planes(), strict=True)]
    mean, sd = fit_gaussian(np.concatenate(sample))
    low, high = mean - THRESHOLD_SDS * sd, mean + THRESHOLD_SDS * sd
    within = [[np.count_nonzero((each >= low) & (each <= high)) for each in pair] for pair in planes()]
    found, shared = np.sum(within, axis=0).tolist()
    return {
        **{"organ_mean": mean, "organ_sd": sd, "threshold_low": low, "threshold_high": high},
        "overlap_error": 100 * (1 - shared / (found + size - shared)),
        "volume_difference": 100 * abs(found - size) / size,
    }
