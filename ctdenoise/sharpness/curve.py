"""The modulation transfer function (MTF): the share of its contrast that a pattern of each frequency keeps."""

from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array

_PREFIX = "mtf:"


class SharpnessCurve(NamedTuple):
    """The MTF is (1 + (boost f)²) exp(−(blur f)² − (roll_off f)³ − (cut f)⁴). All four are lengths in mm.

    Stored reports rely on this form.
    """

    boost: float  # the edge enhancement of a lung or bone kernel
    blur: float
    roll_off: float
    cut: float

    @staticmethod
    def of_soft_kernel(f50: float) -> "SharpnessCurve":
        """In the shape that such kernels have in real scans."""
        return SharpnessCurve(0, (0.7 * np.log(2)) ** (1 / 2) / f50, (0.3 * np.log(2)) ** (1 / 3) / f50, 0).rounded()

    def rounded(self) -> "SharpnessCurve":
        """So that its text holds all of it."""
        return SharpnessCurve(*(float(f"{length:.4g}") if length > 1e-3 * max(self) else 0.0 for length in self))

    @property
    def text(self) -> str:
        return _PREFIX + ":".join(f"{length:g}" for length in self)

    def log_at(self, f: Array) -> Array:
        return np.asarray(
            np.log1p((self.boost * f) ** 2) - (self.blur * f) ** 2 - (self.roll_off * f) ** 3 - (self.cut * f) ** 4
        )

    @property
    def f50(self) -> float:
        """The frequency, per mm, at which the MTF falls to a half."""
        frequencies = np.linspace(0, 4 / max(self[1:]), 2000)
        return float(f"{np.interp(np.log(2), np.maximum.accumulate(-self.log_at(frequencies)), frequencies):.3g}")


def is_curve_text(value: object) -> bool:
    return isinstance(value, str) and value.startswith(_PREFIX)


def curve_of(value: float | str) -> SharpnessCurve:
    """From an f50, or from a curve's text. Raises ValueError for any other."""
    if not isinstance(value, str):
        return SharpnessCurve.of_soft_kernel(value)
    lengths = list(map(float, value.removeprefix(_PREFIX).split(":")))
    if len(lengths) != 4 or not all(0 <= length < 1e3 for length in lengths) or max(lengths[1:]) < 1e-4:
        raise ValueError(f"{value!r} is no curve")
    return SharpnessCurve(*lengths)
