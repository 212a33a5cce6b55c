"""Learned diffusion in plain NumPy, in float64. NaN marks a closed voxel."""

import numpy as np


def moved(image, offset, beyond):
    """The value at `offset` from each voxel."""
    padded = np.pad(image, 4, constant_values=beyond)
    return padded[tuple(slice(4 + d, 4 + d + n) for d, n in zip(offset, image.shape, strict=True))]


def next_plane(planes, side, planar):
    """At the volume's ends, the plane itself."""
    return planes[np.clip(np.arange(len(planes)) + (0 if planar else side), 0, len(planes) - 1)]


def limited(rise, limit):
    return np.nan_to_num(rise / np.sqrt(1 + (rise / limit) ** 2))


def features(image, level, is_ct, noise_map, planar):
    """(z, 16, y / 2, x / 2)."""
    even = np.pad(image, [(0, 0), *((0, n % 2) for n in image.shape[1:])], constant_values=np.nan)
    cells = np.stack([even[:, y::2, x::2] for y in (0, 1) for x in (0, 1)], 1)
    with np.errstate(invalid="ignore"):
        mean = np.nansum(cells, 1) / np.sum(~np.isnan(cells), 1)
    beside = np.stack([moved(mean, offset, np.nan) - mean for offset in ((0, 0, 1), (0, 1, 0))], 1)
    rises = [cells - mean[:, None], beside, *(next_plane(cells, side, planar) - cells for side in (-1, 1))]
    context = np.stack([limited(mean / 300, 1) if is_ct else np.zeros_like(mean), np.log(noise_map[:, ::2, ::2])], 1)
    return np.concatenate([limited(np.concatenate(rises, 1) / level, 6), context], 1)


def convolved(planes, kernels, bias):
    half = kernels.shape[-1] // 2
    padded = np.pad(planes, ((0, 0), (0, 0), (half, half), (half, half)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, kernels.shape[2:], axis=(2, 3))
    return np.einsum("zcyxij,ocij->zoyx", windows, kernels, optimize=True) + bias[:, None, None]


def denoise(image, network, conditions, level, is_ct, noise_map, planar, duration=1.0):
    image, design = np.asarray(image, float), network.design

    def layer(name, planes):
        return convolved(planes, network.weights[name].astype(float), conditions @ network.weights[f"{name}_bias"])

    hidden = layer("read", features(image, level, is_ct, noise_map, planar))
    for k, count in enumerate(design.layers):
        active = np.maximum(hidden, 0)
        below, above = next_plane(active, -1, planar)[:, :count], next_plane(active, 1, planar)[:, count : 2 * count]
        hidden = hidden + layer(f"layer{k}", np.concatenate([below, above, active[:, 2 * count :]], 1))
    depth, _, rows, columns = hidden.shape
    powers = layer("links", hidden).reshape(depth, -1, 2, 2, rows, columns).transpose(1, 0, 4, 2, 5, 3)
    powers = powers.reshape(-1, depth, 2 * rows, 2 * columns)[..., : image.shape[1], : image.shape[2]]
    ends = {}
    for link, power in zip(design.links, powers, strict=True):
        is_open = ~np.isnan(moved(image, link, np.nan) - image) & (not (planar and link[0]))
        ends[link] = np.where(power < 0, np.exp(np.minimum(power, 0)), 1 + power) * is_open
        back = tuple(-d for d in link)
        ends[back] = moved(ends[link], back, 0)
    sums, count = sum(ends.values()), int(np.ceil(design.steps * duration))
    for _ in range(count):
        flows = [
            conductance / (1 + np.maximum(sums, moved(sums, link, 0))) * np.nan_to_num(moved(image, link, 0) - image)
            for link, conductance in ends.items()
        ]
        image = image + design.steps * duration / count * sum(flows)
    return image
