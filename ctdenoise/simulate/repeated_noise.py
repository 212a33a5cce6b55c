"""Notice noise that an image already holds. Added again, its SD would double where its variance should."""

import numpy as np

from ctdenoise.image.laplacian import laplacian
from ctdenoise.image.volume import Array

_TILE = 8
_LEAST_SDS, _LEAST_CORRELATION = 5.0, 0.02
_MOST_SIDE = 512


def _detail(plane: Array) -> Array:
    """The Laplacian of the plane's middle."""
    part = plane[tuple(slice(max(0, (n - _MOST_SIDE) // 2), (n + _MOST_SIDE) // 2) for n in plane.shape)]
    return np.nan_to_num(laplacian(part))


def contains_noise(image: Array, noise: Array) -> bool:
    """Whether the fine detail of some planes follows this noise far more than chance allows."""
    sums, power, count = [], 0.0, 0
    for plane, drawn in zip(image, noise, strict=True):
        # Only the image's signs, so that its edges weigh no more than its noise.
        products = np.sign(_detail(plane)) * _detail(drawn).astype(float)
        if products.size:
            rows, columns = (np.arange(0, size, _TILE) for size in products.shape)
            sums.append(np.add.reduceat(np.add.reduceat(products, columns, 1), rows).ravel())
            power, count = power + float(np.square(products).sum()), count + int(np.count_nonzero(products))
    if not count:
        return False
    # Tiles are nearly independent, so their own scatter says what chance gives.
    tiles = np.concatenate(sums)
    return bool(
        tiles.sum() > max(_LEAST_SDS * np.sqrt(np.square(tiles).sum()), _LEAST_CORRELATION * np.sqrt(power * count))
    )
