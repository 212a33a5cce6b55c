"""The papers' equations in plain NumPy and SciPy, in float64. Arrays are (z, y, x)."""

import numpy as np
from scipy import linalg, ndimage


def neighbour(u, offset):
    """The value at `offset` from each voxel, or the voxel's own value beyond the border."""
    padded = np.pad(u, 1, constant_values=np.nan)
    moved = padded[tuple(slice(1 + d, 1 + d + n) for d, n in zip(offset, u.shape, strict=True))]
    return np.where(np.isnan(moved), u, moved)


def rise(u, axis, direction):
    return neighbour(u, direction * np.eye(3, dtype=int)[axis]) - u


def gradient(u, spacing, axes):
    return np.stack([(rise(u, a, 1) - rise(u, a, -1)) / (2 * spacing[a]) for a in axes], axis=-1)


def gaussian(u, sigma, spacing, axes, cut=3.0):
    voxels = [sigma / spacing[a] if a in axes else 0.0 for a in range(3)]
    return ndimage.gaussian_filter(u, voxels, radius=[int(cut * each + 1e-4) for each in voxels])


def median(u, axes):
    offsets = [(z, y, x) for z in ((-1, 0, 1) if 0 in axes else (0,)) for y in (-1, 0, 1) for x in (-1, 0, 1)]
    return np.median([neighbour(u, offset) for offset in offsets], axis=0)


def edge_stop(gradient2, contrast):
    with np.errstate(divide="ignore"):
        return 1 - np.exp(-3.31488 / (gradient2 / contrast**2) ** 4)


def diffusivities(method, mu, gradient2, p):
    """Eigenvalues of D from those of J, largest μ first. Works for two or three of them."""
    one, count = np.ones_like(gradient2), len(mu)
    if method == "weickert":
        return [1 / (1 + gradient2 / p["kappa"] ** 2)] + [one] * (count - 1)
    g = edge_stop(gradient2, p.get("lambda_e", 1.0))
    eed = [g] + [one] * (count - 1)
    if method in ("rpm", "eed"):
        return [g] * count if method == "rpm" else eed
    alpha = p["alpha"]
    if method in ("hfh", "hfl"):
        ced = [alpha * one] * (count - 1)
        ced.append(alpha + (1 - alpha) * np.exp(-(p["lambda_c"] ** 2) / (mu[0] - mu[-1]) ** 2))
        if method == "hfl" and count == 3:
            gap = mu[0] - mu[1]
            in_plane = alpha + (1 - alpha) * np.exp(-(p["lambda_c"] ** 2) / gap**2)
            ced[1] = np.where((gap > mu[1] - mu[2]) & (gap > mu[2]), in_plane, alpha)
        return np.where(mu[0] - mu[-1] > p["t_ec"], ced, [g] * (count - 1) + [one])
    tube = mu[-2] / (p["mu_floor"] + mu[-1])
    ced = [alpha * one] * (count - 1) + [alpha + (1 - alpha) * np.exp(-np.log(2) * p["lambda_c"] ** 2 / tube**4)]
    if method == "ced":
        return ced
    h2 = p["lambda_h"] ** 2
    if count == 2:
        share = np.exp(-((mu[1] / h2) ** 2))
    else:
        xi = mu[0] / (p["mu_floor"] + mu[1]) - tube
        share = np.exp(mu[1] / h2 * ((xi - abs(xi)) / 2 - mu[2] / h2))
    brake = 1 / (1 + mu[0] / p["lambda_s"] ** 2) if p["lambda_s"] else 1
    brake = brake / (1 + (np.array(mu) / p["lambda_t"] ** 2) ** 4) if p["lambda_t"] else brake
    return brake * ((1 - share) * np.array(ced) + share * np.array(eed))


def diffusion_tensor(u, spacing, axes, method, p, gain=1.0, rounding=None):
    """`rounding` is a random generator that disturbs J as much as float32 does."""
    smooth = median(u, axes) if method == "weickert" else gaussian(u, p["sigma"], spacing, axes)
    g = gradient(smooth, spacing, axes)
    count = len(axes)
    structure = np.empty((*u.shape, count, count))
    for i, j in np.ndindex(count, count):
        structure[..., i, j] = gain * gaussian(g[..., i] * g[..., j], p.get("rho", 0.0), spacing, axes)
    if rounding:
        noise = np.triu(rounding.uniform(-1, 1, structure.shape))
        structure += 1e-6 * np.einsum("...ii", structure)[..., None, None] * (noise + noise.swapaxes(-1, -2))
    mu, vectors = np.linalg.eigh(structure)
    mu, vectors = np.moveaxis(np.maximum(mu[..., ::-1], 0), -1, 0), vectors[..., ::-1]
    lambdas = np.moveaxis(np.array(diffusivities(method, mu, gain * (g**2).sum(-1), p)), 0, -1)
    return np.einsum("...ik,...k,...jk->...ij", vectors, lambdas, vectors)


def tensor_step(u, spacing, axes, tensor, p):
    slope = gradient(u, spacing, axes)
    steep = (slope**2).sum(-1) / p["lambda_b"] ** 2 if p["lambda_b"] else 0 * u
    tensor, gentle = tensor / (1 + (steep / 4) ** 2)[..., None, None], 1 / (1 + steep**2)
    flux = np.einsum("...ij,...j->...i", tensor, slope)
    change = np.zeros_like(u)
    for i, axis in enumerate(axes):
        compact = gentle * (1 - p["blend_z" if axis == 0 else "blend"]) * tensor[..., i, i]

        def on_faces(values, axis=axis):
            return ndimage.uniform_filter1d(values, 2, axis).take(range(1, u.shape[axis]), axis)

        face = on_faces(compact) * np.diff(u, axis=axis) / spacing[axis]
        face += on_faces(flux[..., i] - compact * slope[..., i])
        change += np.diff(face, axis=axis, prepend=0, append=0) / spacing[axis]
    return u + p["time_step"] * change


def side_mean(u, axis, direction):
    return np.mean([neighbour(u, (0, direction, k) if axis == 1 else (0, k, direction)) for k in (-1, 0, 1)], axis=0)


def geometric_step(u, spacing, axes, method, p):
    change = np.zeros_like(u)
    delta = np.reshape(p["delta"], (-1, 1, 1))
    for axis in axes:
        if method == "geometric" or axis == 0:
            east, west = u + rise(u, axis, 1), u + rise(u, axis, -1)
        else:
            east, west = side_mean(u, axis, 1), side_mean(u, axis, -1)
        d = np.where(abs(east - west) > delta, abs(east - west) - delta, 0)
        average = (east + west) / 2
        peak = np.where(u > average, u - d / 2, u + d / 2) - average
        with np.errstate(divide="ignore", invalid="ignore"):
            c = np.where(d == 0, 1, 1 / (1 + (d / peak) ** 2))
        change += c * (east + west - 2 * u) / spacing[axis] ** 2
    return u + p["time_step"] * change


def perona_malik_step(u, spacing, axes, method, p):
    guide = median(u, axes) if p["regularize"] == "median" else u
    change = np.zeros_like(u)
    for axis in axes:
        for direction in (1, -1):
            x2 = (rise(guide, axis, direction) / spacing[axis] / np.reshape(p["kappa"], (-1, 1, 1))) ** 2
            c = {"rational": 1 / (1 + x2), "exponential": np.exp(-x2), "tukey": np.maximum(1 - x2, 0) ** 2}
            change += c[p["diffusivity"]] * rise(u, axis, direction) / spacing[axis] ** 2
    return u + p["time_step"] * change


def platero_step(u, spacing, axes, method, p):
    def solve(line, h):
        g = 1 / (abs(np.diff(line)) / h + p["epsilon"]) ** p["power"] / h**2
        a = np.diag(g, 1) + np.diag(g, -1)
        a -= np.diag(a.sum(1))
        return linalg.solve(np.eye(len(line)) - len(axes) * p["time_step"] * a, line)

    return np.mean([np.apply_along_axis(solve, a, u, spacing[a] / min(spacing[1:])) for a in axes], axis=0)


def denoise(data, spacing, method, p, **extra):
    u, axes = np.asarray(data, np.float64), (0, 1, 2)[3 - p["dims"] :]
    if method == "gaussian":
        return gaussian(u, p["sigma"], spacing, axes, cut=4.5)
    steps = {"perona-malik": perona_malik_step, "platero": platero_step}
    steps |= dict.fromkeys(["geometric", "im2df", "3df"], geometric_step)
    for done in range(p["iterations"]):
        if method in steps:
            u = steps[method](u, spacing, axes, method, p)
            continue
        if done % p["tensor_every"] == 0:
            tensor = diffusion_tensor(u, spacing, axes, method, p, **extra)
        u = tensor_step(u, spacing, axes, tensor, p)
    return u


def bounded(before, after, most):
    """Of one plane, before its mean is restored. `most` is the noise map times the limit."""
    energy = ndimage.gaussian_filter((before - after) ** 2, 1.5, mode="constant", radius=4)
    return before - (before - after) * np.minimum(1, most**2 / np.maximum(energy, 1e-30))


def destreaked(plane, filters, floor=-300):
    """The streak step on one plane without padding. `filters` are the six wedges."""
    rows, width = plane.shape
    own = plane[: -1 : max(1, rows // 64), :-1]
    beside = plane[1 :: max(1, rows // 64), :-1], plane[: -1 : max(1, rows // 64), 1:]
    rises = np.sort(abs(np.concatenate([(each - own)[own > floor] for each in beside])))
    kappa, smooth = 2.6 * rises[len(rises) // 2], plane[None].astype(float)
    rough = {"kappa": kappa, "time_step": 0.2, "regularize": "none", "diffusivity": "rational"}
    for _ in range(8):
        smooth = perona_malik_step(smooth, (1, 1, 1), (1, 2), "perona-malik", rough)
    smooth = smooth[0]

    def around(image, far):
        padded = np.pad(image, far, constant_values=np.nan)
        return [padded[far + y :, far + x :][:rows, :width] for y, x in ((0, far), (0, -far), (far, 0), (-far, 0))]

    span = np.nanmax(abs(np.array(around(smooth, 1) + around(smooth, 3)) - smooth), axis=0)
    weight = 1 / (1 + (span / (6 * kappa)) ** 4)
    residual, weight = weight * (plane - smooth), weight * (smooth > floor)
    wedges = [ndimage.correlate(residual, each, mode="constant") for each in filters]

    count, (y, x) = int(np.hypot(rows, width + 16) / 4) + 3, np.indices(plane.shape)
    places, variances, counts = [], [], []
    for k, wedge in enumerate(wedges):
        steps = np.rint(y * np.tan(angle := (k + 0.5) * np.pi / 6))
        places.append((steps - steps.min() + x) * abs(np.cos(angle)) / 4)
        rays = np.rint(places[-1][::2]).astype(int).ravel()
        squares, voxels = (
            np.convolve(np.bincount(rays, each[::2].ravel(), count), np.exp(-(np.arange(-8, 9) ** 2) / 8), "same")
            for each in (weight * wedge**2, weight**3)
        )
        variances, counts = [*variances, squares / np.maximum(voxels, 1e-9)], [*counts, voxels]
    variances, counts = np.array(variances), np.array(counts)
    usual = np.quantile(variances.ravel(), 0.5, weights=counts.ravel(), method="inverted_cdf")
    shares = 1 - np.minimum(1, usual * (counts + 8) / (counts * variances + 8 * usual)) ** 0.7
    change = -sum(
        np.interp(at, np.arange(count), own) * wedge for at, own, wedge in zip(places, shares, wedges, strict=True)
    )
    peak = np.nan_to_num(plane + change - np.mean(around(plane - residual, 3), axis=0))
    change = np.clip(plane + change / (1 + (peak**2 / (144 * usual)) ** 2), plane.min(), plane.max()) - plane
    is_free = (plane > plane.min()) & (plane < plane.max())
    return plane + is_free * (change - change[is_free].mean())
