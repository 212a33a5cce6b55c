"""Sums for the stopping rules and the error curve, in float64."""

import numpy as np
from numpy.typing import NDArray

from ctdenoise.kernels.jit import kernel
from ctdenoise.kernels.layout import Floats


@kernel
def plane_sums(
    image: Floats, start: Floats, reference: Floats, centre: float, keep: float, out: NDArray[np.float64]
) -> None:
    """With u about `centre` and r = start − image: n, Σu, Σu², Σr, Σr², Σru, then n and Σ of squared errors."""
    n = su = suu = sr = srr = sru = known = errors = 0.0
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            value = np.float64(image[y, x])
            if value == value:
                u, r = value - centre, start[y, x] - value
                error = value + keep * r - reference[y, x]
                n, su, suu, sr, srr, sru = n + 1, su + u, suu + u * u, sr + r, srr + r * r, sru + r * u
                if error - error == 0:
                    known, errors = known + 1, errors + error * error
    for k, total in enumerate((n, su, suu, sr, srr, sru, known, errors)):
        out[k] = total
