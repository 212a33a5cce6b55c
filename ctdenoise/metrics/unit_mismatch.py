"""Notice two images of one object that are in different units."""

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.metrics.images import Image
from ctdenoise.metrics.regions import block_means
from ctdenoise.noise.blocks import MAD_TO_SD

_PLANES, _BLOCK, _FEWEST_BLOCKS = 5, 16, 8
_LEAST_SCALE, _LEAST_OFFSET = 0.05, 0.01  # off 1, and of the span of the values
_CLEAR = 3.0  # times the scatter that is left


def _scale(own: Array, truth: Array) -> float | None:
    slope = np.cov(own, truth)[0, 1] / truth.var(ddof=1)
    is_clear = _CLEAR * np.std(own - slope * truth) < min(np.std(own - truth), own.std())
    return float(slope) if is_clear and abs(slope - 1) > _LEAST_SCALE else None


def _offset(gaps: Array, truth: Array, variance: Array) -> float | None:
    """Judged in the flatter blocks, which blur leaves alone. Noise can lift dark parts, so bright ones must agree."""
    low, high = np.percentile(truth, [2, 98])
    halves = [half for half in (truth < (low + high) / 2, truth >= (low + high) / 2) if half.any()]
    flat = [gaps[half & (variance <= np.median(variance[half]))] for half in halves]
    offset = float(np.median(np.concatenate(flat)))
    scatter = max(MAD_TO_SD * np.median(abs(each - offset)) for each in flat)
    return offset if abs(offset) > max(_CLEAR * scatter, _LEAST_OFFSET * (high - low)) else None


def unit_mismatch(image: Image, reference: Image) -> str | None:
    """How the image differs, if a scale or an offset explains nearly all of it. Block means leave the noise out."""
    size = max(1, min(_BLOCK, min(image.shape[1:]) // 16))
    places = np.unique((np.arange(_PLANES) + 0.5) * len(image) // _PLANES).astype(int)
    each = [
        [block_means(plane, size).ravel() for plane in (image[z], reference[z], reference[z].astype(float) ** 2)]
        for z in places
    ]
    blocks: Array = np.concatenate(each, axis=1)
    own, truth, squares = blocks[:, ~np.isnan(blocks.sum(0))]
    if truth.size < _FEWEST_BLOCKS or not np.ptp(truth) or not np.ptp(own):
        return None
    if slope := _scale(own, truth):
        return f"scaled by about {slope:.3g} against"
    offset = _offset(own - truth, truth, squares - truth**2)
    return f"about {abs(offset):.4g} {'above' if offset > 0 else 'below'}" if offset else None
