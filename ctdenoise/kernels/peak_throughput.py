"""The most multiply-adds that a core can do, for the benchmarks to compare with."""

from ctdenoise.kernels.jit import kernel
from ctdenoise.kernels.layout import LANES, Floats
from ctdenoise.kernels.simd import start_of

MULTIPLY_ADDS = 10 * LANES  # in each round


@kernel
def multiply_add_loop(vectors: Floats, rounds: int) -> None:
    """Ten chains that never leave the registers, which is enough to hide each one's latency."""
    v = start_of(vectors)
    a, b, c, d, e, f, g, h, i, j, x = v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[10]
    for _ in range(rounds):
        a, b, c, d, e = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x
        f, g, h, i, j = f * x + x, g * x + x, h * x + x, i * x + x, j * x + x
    v[0] = a + b + c + d + e + f + g + h + i + j
