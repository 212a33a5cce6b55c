"""The SSIM map of one plane (Wang et al. 2004), where the whole window lies inside the image."""

from ctdenoise.kernels.jit import kernel
from ctdenoise.kernels.layout import LANES, Floats
from ctdenoise.kernels.simd import splat, start_of


@kernel
def ssim_plane(
    first: Floats,
    second: Floats,
    rows: int,
    width: int,
    taps: Floats,
    z_taps: Floats,
    centre: float,
    data_range: float,
    ring: Floats,
    out: Floats,
) -> None:
    """The images are flat, begin at the window's first plane, and have a vector to spare at their end.

    `out` has a row for each valid y, and `ring` one more than there are taps; both rows are padded alike.
    """
    a, b, count, pitch = start_of(first), start_of(second), len(taps), out.shape[1]
    line, scale, offset = (start_of(ring) + 4 * count * pitch, splat(1 / data_range), splat(centre / data_range))
    for y in range(rows):
        slot = start_of(ring) + y % count * 4 * pitch
        for x in range(0, width, LANES):
            # Moments of the sum and the difference give those of both images with four blurs, not five.
            s = d = ss = dd = splat(0.0)
            for k in range(len(z_taps)):
                at = (k * rows + y) * width + x
                total, gap = ((a[at] - centre) + (b[at] - centre)) * scale, (a[at] - b[at]) * scale
                s, d = s + z_taps[k] * total, d + z_taps[k] * gap
                ss, dd = ss + z_taps[k] * total * total, dd + z_taps[k] * gap * gap
            slot[x], slot[pitch + x], slot[2 * pitch + x], slot[3 * pitch + x] = s, d, ss, dd
        if y < count - 1:
            continue
        for x in range(0, 4 * pitch, LANES):
            line[x] = 0.0
        for k in range(count):
            slot = start_of(ring) + (y + 1 + k) % count * 4 * pitch
            for x in range(0, 4 * pitch, LANES):
                line[x] += taps[k] * slot[x]
        result = start_of(out) + (y + 1 - count) * pitch
        for x in range(0, width - count + 1, LANES):
            s = d = ss = dd = splat(0.0)
            for k in range(count):
                here = line + (x + k)
                s, d = s + taps[k] * here[0], d + taps[k] * here[pitch]
                ss, dd = ss + taps[k] * here[2 * pitch], dd + taps[k] * here[3 * pitch]
            spread, gap = ss - s * s + 2 * 0.03**2, dd - d * d
            level = (s + 2.0 * offset) * (s + 2.0 * offset) + 2 * 0.01**2
            result[x] = (level - d * d) * (spread - gap) / ((level + d * d) * (spread + gap))
